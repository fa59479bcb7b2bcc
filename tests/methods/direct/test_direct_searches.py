"""What every direct search promises, whatever its options."""

import copy
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import CAMEL_BOUNDS, CAMEL_MINIMA, camel, drive, hostile, rosenbrock, sphere
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.spatial.distance import pdist

import popas
from popas.manager.engine import Engine

METHODS = {
    "nelder-mead": popas.NelderMead(),
    "pattern": popas.PatternSearch(),
    "bare pattern": popas.PatternSearch(search=None),
}
each_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


def solve(simulate, x0, workers=1, max_evals=3000, seed=0, **arguments):
    optimizer = popas.Optimizer(x0, max_evals=max_evals, seed=seed, **arguments)
    drive(optimizer, simulate, workers)
    return optimizer.result()


def bowl(x):
    return float((x[0] - 1) ** 2 + 3 * (x[1] + 0.5) ** 2 + x[0] * x[1] + 2)


BOWL = np.linalg.solve([[2, 1], [1, 6]], [2, -3])


@each_method
@pytest.mark.parametrize("workers", [1, 3, 20])
def test_converges_without_evaluating_a_point_again_even_within_rounding(method, workers):
    result = solve(bowl, [2.3, 1.7], workers, method=method)
    assert result.success and result.stop == "completed"
    assert result.x == pytest.approx(BOWL, abs=1e-6)
    assert pdist(result.history.x, "chebyshev").min() > 1e-12
    assert workers > 1 or result.nfev < 300


@each_method
def test_spare_workers_save_time(method):
    serial, parallel = (
        drive(popas.Optimizer([2.0] * 3, method=method, seed=0, target=1e-8), sphere, w) for w in (1, 12)
    )
    assert parallel < 0.75 * serial


@each_method
@pytest.mark.parametrize("held", [5, 9, 14])
def test_a_straggler_does_not_stall_the_run(method, held):
    optimizer, queue = popas.Optimizer([2.3, 1.7], method=method, seed=0, max_evals=2000, target=bowl(BOWL) + 1e-8), []
    while not optimizer.done:
        queue += [trial for trial in optimizer.ask(3 - len(queue)) if trial.id != held]
        assert queue, "it waits for the straggler"
        trial = queue.pop(0)
        optimizer.tell(trial, bowl(trial.x))
    assert optimizer.result().stop == "target"


@each_method
def test_lands_on_bounds(method):
    result = solve(sphere, [0.9, 0.9, 0.1], bounds=[(0.5, 1), (0, 1), (-1, 0.2)], method=method)
    assert result.success and result.x == pytest.approx([0.5, 0.3, 0.2], abs=1e-6)


@each_method
@pytest.mark.parametrize(
    ("constraint", "answer"),
    [
        (LinearConstraint([[1, 2, 1]], 2.4), [0.5, 0.7, 0.5]),
        (LinearConstraint([[1, 2, 1]], 2.4, 2.4), [0.5, 0.7, 0.5]),
        (NonlinearConstraint(lambda x: np.sum((x - [1.3, 0.3, 0.3]) ** 2), 0, 0.25), [0.8, 0.3, 0.3]),
    ],
    ids=["plane", "equality", "ball"],
)
def test_asks_only_for_points_inside_the_known_constraints(method, constraint, answer, monkeypatch):
    admit = Engine._point

    def checked(optimizer, request):
        assert optimizer.context.domain.contains(request.z)
        return admit(optimizer, request)

    monkeypatch.setattr(Engine, "_point", checked)
    result = solve(sphere, [1.4, 0.4, 0.2], 2, constraints=constraint, method=replace(method, tolerance=1e-6))
    assert result.success and result.x == pytest.approx(answer, abs=1e-4)


@each_method
@pytest.mark.parametrize("salt", range(3))
def test_gets_through_noise_crashes_and_wild_values(method, salt):
    result = solve(hostile(sphere, salt), [2.0, -1.0, 1.5], 1 + salt, 600, method=method)
    assert sphere(result.x) < 1e-3 * sphere([2.0, -1.0, 1.5])


@each_method
def test_the_edge_of_a_failing_region_is_no_minimum(method):
    result = solve(lambda x: sphere(x) if x[0] > 0.5 else np.nan, [1.0, 1.0], method=method)
    assert not result.success and not result.minima and "edge" in result.message
    assert result.x[0] == pytest.approx(0.5, abs=1e-5)


@each_method
def test_scattered_failures_are_no_edge(method):
    luck = hostile(lambda x: 1.0)

    def simulate(x):
        return bowl(x) if luck(x) < 2 else None

    result = solve(simulate, [2.3, 1.7], method=method)
    assert result.success and result.x == pytest.approx(BOWL, abs=1e-4)


@each_method
def test_says_when_f_falls_without_limit(method):
    result = solve(lambda x: -x[0] - x[1], [1.0, 1.0], method=method)
    assert not result.success and "without limit" in result.message


@each_method
def test_a_flat_function_ends_the_run(method):
    result = solve(lambda x: 1.0, [1.0, 2.0], method=method)
    assert result.stop == "completed" and result.nfev < 200


@each_method
def test_buys_few_values_below_the_last_printed_digit(method):
    result = solve(lambda x: float(f"{bowl(x) + 10:.3e}"), [2.3, 1.7], method=method)
    assert result.success and bowl(result.x) < bowl(BOWL) + 0.02
    assert np.unique(result.history.f, return_counts=True)[1].max() < 40


@each_method
@pytest.mark.parametrize("noise", [1e-3, "auto"])
def test_stops_at_the_noise_with_an_honest_estimate(method, noise):
    errors, used = [], []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        result = solve(
            lambda x, rng=rng: bowl(x) + 1e-3 * rng.normal(), [2.3, 1.7], seed=seed, noise=noise, method=method
        )
        assert result.success and "within the noise" in result.message
        assert bowl(result.x) < bowl(BOWL) + 1e-2 and 1e-4 < result.uncertainty < 2e-3
        errors.append(result.fun - bowl(result.x))
        used.append(result.nfev)
    assert abs(np.mean(errors)) < 6e-4  # the luckiest draw is about 1.5e-3 too low
    assert np.mean(used) < 110


@each_method
def test_noise_that_repeats_itself_is_replicated_only_once(method):
    result = solve(lambda x: bowl(x) + 1e-3 * np.sin(1e9 * x.prod()), [2.3, 1.7], noise=7e-4, method=method)
    assert result.success and list(result.history.origin).count("replicate") == 1
    assert abs(result.fun - bowl(result.x)) < 3 * result.uncertainty


@each_method
def test_resumes_where_it_stopped(method, tmp_path):
    whole = solve(bowl, [2.3, 1.7], method=method)
    for budget in [*range(7, 70, 9), 3000]:
        result = solve(bowl, [2.3, 1.7], max_evals=budget, method=method, bank=tmp_path / "run.h5")
        assert result.nfev == budget or result.success
    assert result.success and result.nfev < 1.5 * whole.nfev
    assert solve(pytest.fail, [2.3, 1.7], method=method, bank=tmp_path / "run.h5").nfev == result.nfev


@each_method
def test_a_warm_bank_saves_evaluations(method):
    cold = solve(bowl, [2.3, 1.7], method=method, target=bowl(BOWL) + 1e-4)
    optimizer = popas.Optimizer([2.3, 1.7], method=method, seed=0, target=bowl(BOWL) + 1e-4)
    for x in np.linspace([2.3, 1.7], BOWL + 0.02, 20):
        optimizer.add(x, bowl(x))
    drive(optimizer, bowl)
    new = optimizer.history.x[21:]
    assert len(new) < cold.nfev and np.abs(new - BOWL).max() < 1


@each_method
def test_a_deep_copy_and_a_second_run_go_the_same_way(method):
    first = popas.Optimizer([-1.2, 1.0], method=method, seed=3, max_evals=60)
    for _ in range(10):
        for trial in first.ask(3):
            first.tell(trial, rosenbrock(trial.x))
    second = copy.deepcopy(first)
    for optimizer in (first, second):
        drive(optimizer, rosenbrock, 3)
    assert np.array_equal(first.history.x, second.history.x)
    runs = [solve(rosenbrock, [-1.2, 1.0], 3, 40, method=method).history.x for _ in range(2)]
    assert np.array_equal(*runs)


@pytest.mark.parametrize("local", [popas.NelderMead, popas.PatternSearch])
def test_serves_aposmm(local):
    result = solve(camel, None, 4, 900, bounds=CAMEL_BOUNDS, method=popas.APOSMM(local=local(tolerance=1e-5)))
    distances = np.abs(np.array([each.x for each in result.minima])[:, None] - CAMEL_MINIMA).max(axis=2)
    assert len(result.minima) >= 3 and distances.min(axis=1).max() < 1e-3
    assert len(set(distances.argmin(axis=1))) == len(result.minima)


@given(st.integers(0, 10**6), st.sampled_from(list(METHODS)), st.integers(1, 3), st.integers(1, 5))
def test_finds_the_minimum_of_any_separable_bowl_in_a_box(seed, name, n, workers):
    rng = np.random.default_rng(seed)
    center, weights = rng.uniform(-1.5, 1.5, n), rng.uniform(0.3, 3, n)
    method = replace(METHODS[name], tolerance=1e-5)
    x0 = rng.choice([-1.0, 0.1, 1.0], n)
    result = solve(lambda x: weights @ (x - center) ** 2, x0, workers, bounds=[(-1, 1)] * n, method=method)
    assert result.success and result.x == pytest.approx(np.clip(center, -1, 1), abs=1e-3)


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.sampled_from(["pattern", "nelder-mead", "mixed", "random-search"]))
def test_units_offsets_and_a_redundant_constraint_leave_the_answer_unchanged(seed, method):
    rng = np.random.default_rng(seed)
    unit, size, shift = 10 ** rng.uniform(-6, 6, 2), 10 ** rng.uniform(-6, 6), rng.choice([0, -30, 30], 2)
    limit = LinearConstraint(np.array([[1, 1], [3e5, 3e5]]) / unit, ub=np.array([1, 3e5]) * (shift.sum() - 0.6))
    bounds = np.column_stack([shift - 4, shift + 4]) * unit[:, None]
    x0 = (shift + np.array([-2.3, 0.7])) * unit
    result = solve(lambda x: size * bowl(x / unit - shift), x0, bounds=bounds, constraints=limit, method=method)
    assert result.success and result.x / unit - shift == pytest.approx([1 / 3, -14 / 15], abs=1e-3)
