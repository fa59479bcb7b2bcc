import copy

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import drive, hostile, rosenbrock, rosenbrock_residuals, sphere

import popas

START = [-1.2, 1.0]
MODELS = [popas.TrustRegion(), *(popas.Orbit(kernel=kernel) for kernel in ("cubic", "gaussian", "multiquadric"))]


@pytest.mark.parametrize("method", MODELS, ids=repr)
def test_solves_rosenbrock(method):
    result = popas.minimize(rosenbrock, START, method=method, seed=0)
    assert result.success
    assert result.x == pytest.approx([1, 1], abs=1e-4)
    assert result.nfev < (170 if method.name == "trust-region" else 400)
    assert len(np.unique(result.history.x, axis=0)) == result.nfev
    assert [minimum.fun for minimum in result.minima] == [result.fun]


@given(st.integers(0, 10**6), st.integers(1, 6))
def test_meets_the_optimality_conditions_of_a_bounded_quadratic(seed, n):
    rng = np.random.default_rng(seed)
    root, center = rng.normal(size=(n + 1, n)), rng.normal(size=n)
    hessian = root.T @ root + 0.05 * np.eye(n)
    result = popas.minimize(
        lambda x: (x - center) @ hessian @ (x - center), rng.choice([-1, 0.3, 1], n), bounds=[(-1, 1)] * n, seed=0
    )
    gradient = hessian @ (result.x - center)
    assert np.clip(result.x - gradient, -1, 1) == pytest.approx(result.x, abs=1e-5)
    assert np.abs(result.history.x).max() <= 1
    assert result.success
    assert result.nfev <= 20 * (n + 1)


def test_a_minimum_on_a_bound_lies_exactly_on_it():
    result = popas.minimize(rosenbrock, [0.0, 0.0], bounds=[(-2, 0.7), (None, None)])
    assert result.x[0] == 0.7
    assert result.x[1] == pytest.approx(0.49, abs=1e-6)


@pytest.mark.parametrize("bounds", [None, [(0, 1e-8), (1e7, 1e9)]])
def test_variables_of_very_different_size(bounds):
    result = popas.minimize(lambda x: rosenbrock(x / [1e-9, 1e8]), [3e-9, 2e8], bounds=bounds)
    assert result.x / [1e-9, 1e8] == pytest.approx([1, 1], abs=1e-4)
    assert result.nfev < 250


@pytest.mark.parametrize("size", [1e-30, 1e30])
def test_the_size_of_f_does_not_matter(size):
    result = popas.minimize(lambda x: size * rosenbrock(x), START)
    assert result.x == pytest.approx([1, 1], abs=1e-4)
    assert result.nfev < 170


def test_goes_on_when_the_start_fails():
    result = popas.minimize(lambda x: np.nan if np.abs(x - 1).max() < 0.3 else sphere(x), [1.0, 1.0], seed=0)
    assert result.history.status[0] == "failed"
    assert result.x == pytest.approx([0.3, 0.3], abs=1e-6)


def test_slides_along_a_failing_region_and_does_not_call_its_edge_a_minimum():
    result = popas.minimize(lambda x: sphere(x) if x[0] + 2 * x[1] >= 2 else np.nan, [3.0, 0.5], seed=0)
    assert result.fun == pytest.approx(1.1**2 / 5, abs=5e-3)
    assert result.minima == []
    assert "edge" in result.message
    assert result.nfev < 400


def test_scattered_failures_do_not_stop_convergence():
    rng = np.random.default_rng(0)
    result = popas.minimize(lambda x: None if rng.random() < 1 / 7 else rosenbrock(x), START, seed=0)
    assert result.success
    assert result.x == pytest.approx([1, 1], abs=1e-4)
    assert result.nfev < 250


def test_says_when_f_is_unbounded():
    result = popas.minimize(lambda x: x[0] + x[1] ** 2, [0.0, 1.0])
    assert not result.success
    assert "without limit" in result.message


def test_points_in_the_bank_replace_the_initial_design(tmp_path):
    box, start = [(-1, 1)] * 4, np.zeros(4)
    cold = popas.minimize(sphere, start, bounds=box, target=1e-10)
    popas.minimize(sphere, bounds=box, method="sample", max_evals=30, bank=tmp_path / "b.h5", seed=0)
    warm = popas.minimize(sphere, start, bounds=box, target=1e-10, bank=tmp_path / "b.h5")
    assert warm.nfev - 30 <= min(4, cold.nfev / 2)


def test_a_run_in_many_launches_costs_little_more_than_one(tmp_path):
    whole = popas.minimize(rosenbrock, START)
    for budget in [*range(10, 400, 25), 400]:
        result = popas.minimize(rosenbrock, START, max_evals=budget, bank=tmp_path / "b.h5")
    assert result.success
    assert result.x == pytest.approx([1, 1], abs=1e-4)
    assert result.nfev < 1.4 * whole.nfev


def test_spare_workers_save_time():
    times = []
    for workers in (1, 8):
        optimizer = popas.Optimizer(np.zeros(4), target=1e-6, seed=0)
        times.append(drive(optimizer, rosenbrock, workers))
        assert optimizer.result().fun <= 1e-6
    assert times[1] < times[0] / 2.5


@pytest.mark.parametrize("straggler", [0, 1, 7, 20])
def test_never_waits_for_a_straggler(straggler):
    optimizer, waiting = popas.Optimizer(START, target=1e-8, max_evals=1500, seed=0), []
    while not optimizer.done:
        waiting += [trial for trial in optimizer.ask(6 - len(waiting)) if trial.id != straggler]
        trial = waiting.pop(0)
        optimizer.tell(trial, rosenbrock(trial.x))
    assert optimizer.result().fun <= 1e-8


def test_a_copy_goes_on_like_the_original():
    original = popas.Optimizer(START, objective=popas.SumOfSquares(), seed=0)
    for _ in range(8):
        (trial,) = original.ask()
        original.tell(trial, rosenbrock_residuals(trial.x))
    twin = copy.deepcopy(original)
    for optimizer in (original, twin):
        drive(optimizer, rosenbrock_residuals)
    assert np.array_equal(original.history.x, twin.history.x)


@pytest.mark.parametrize("salt", range(3))
@pytest.mark.parametrize(
    "method, objective",
    [("trust-region", None), ("orbit", None), ("pounders", popas.SumOfSquares()), ("trust-region", popas.SumOfAbs())],
)
def test_the_hard_test(method, objective, salt):
    function = sphere if objective is None else lambda x: x - 0.3
    start = np.array([2.0, -1.0, 1.5])
    result = popas.minimize(hostile(function, salt), start, objective=objective, method=method, max_evals=300, seed=0)
    assert sphere(result.x) < 0.01 * sphere(start)


def test_a_run_that_lands_among_an_earlier_runs_points_ends_quickly(tmp_path):
    first = popas.minimize(rosenbrock, START, bounds=[(-2, 2)] * 2, bank=tmp_path / "b.h5")
    second = popas.minimize(rosenbrock, [1.05, 0.95], bounds=[(-2, 2)] * 2, bank=tmp_path / "b.h5")
    assert second.success
    assert second.nfev - first.nfev < 15
