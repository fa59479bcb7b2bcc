import copy
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import CAMEL_BOUNDS, CAMEL_MINIMA, camel, drive, hostile, sphere
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.spatial.distance import cdist, pdist

import popas
from popas.manager.engine import Engine

HIMMELBLAU_MINIMA = [(3, 2), (-2.805118, 3.131313), (-3.779310, -3.283186), (3.584428, -1.848127)]
WELLS = [(-2, 2), (-2, 2)]


def himmelblau(x):
    return np.array([x[0] ** 2 + x[1] - 11, x[0] + x[1] ** 2 - 7])


def wells(x):
    """Minima near (-1, 0), the lower, and (1, 0)."""
    return (x[0] ** 2 - 1) ** 2 + 0.1 * x[0] + x[1] ** 2


def search(simulate, bounds, budget, workers=3, seed=0, **arguments):
    optimizer = popas.Optimizer(bounds=bounds, max_evals=budget, seed=seed, **arguments)
    drive(optimizer, simulate, workers, seed)
    return optimizer.result()


def assert_minima(result, expected, tolerance=1e-5):
    distances = cdist([minimum.x for minimum in result.minima], expected)
    assert len(distances) == len(expected) and distances.min(axis=0).max() < tolerance


@pytest.mark.parametrize(("workers", "seed"), [(3, 0), (3, 1), (64, 2)])
def test_the_camels_six_minima_are_found_once_each(workers, seed):
    result = search(camel, CAMEL_BOUNDS, 1500, workers, seed)
    assert_minima(result, CAMEL_MINIMA)
    values = [minimum.fun for minimum in result.minima]
    assert result.success and values == sorted(values) and result.minima[0].runs > 1
    assert pdist(result.history.x).min() > 1e-13


@pytest.mark.parametrize("filler", [7, 30])
def test_samples_given_out_during_slow_fits_leave_the_runs_enough(filler):
    optimizer = Engine(bounds=CAMEL_BOUNDS, max_evals=1500, seed=0, method=popas.APOSMM(max_minima=6))
    while not optimizer.done:
        for trial in optimizer.ask(3) + optimizer.ask(filler, quickly=True):
            optimizer.tell(trial, camel(trial.x))
    assert_minima(optimizer.result(), CAMEL_MINIMA)


def test_max_minima_stops_at_that_many_distinct_ones():
    result = search(camel, CAMEL_BOUNDS, 1500, method=popas.APOSMM(max_minima=6))
    assert_minima(result, CAMEL_MINIMA)
    assert result.stop == "completed" and result.nfev < 1000


def test_runs_cut_short_by_the_budget_give_no_minima():
    result = search(camel, CAMEL_BOUNDS, 16)
    assert result.minima == [] and not result.success and result.fun == result.history.f.min()


def test_minima_on_bounds_are_found_exactly_there():
    result = search(lambda x: -((x[0] - 0.1) ** 2) + (x[1] - 0.5) ** 2, [(-1, 1)] * 2, 200)
    assert_minima(result, [(-1, 0.5), (1, 0.5)])
    assert [minimum.x[0] for minimum in result.minima] == [-1, 1]


def test_the_edge_of_a_failing_region_holds_no_minima():
    result = search(lambda x: camel(x) if x[0] < 1.4 and x[1] > -0.65 else math.nan, CAMEL_BOUNDS, 1500)
    assert_minima(result, [x for x in CAMEL_MINIMA if x[0] < 1.4 and x[1] > -0.65])


@pytest.mark.parametrize("method", ["aposmm", "mlsl"])
def test_a_constant_has_no_minimum(method):
    result = search(lambda x: 1.0, WELLS, 150, method=method)
    assert result.minima == [] and not result.success


@pytest.mark.parametrize(
    ("simulate", "least"),
    [
        (lambda x: square if (square := np.sum((x - [0.6, -0.8]) ** 2)) < 0.3 else 1e30, 0),
        (lambda x: np.sum(np.round(3 * x - 0.7) ** 2), 0),
        (lambda x: float(f"{10 + 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2:.2e}"), 10),
    ],
    ids=["penalty", "stairs", "three digits"],
)
def test_flat_patches_are_not_minima(simulate, least):
    assert [minimum.fun for minimum in search(simulate, WELLS, 600).minima] == [pytest.approx(least, abs=1e-10)]


@pytest.mark.parametrize("simulate", [lambda x: 1 + float(np.sum((x - 0.3) ** 6)), lambda x: max(sphere(x), 0.2)])
def test_a_flat_minimum_is_one_minimum(simulate):
    assert len(search(simulate, [(-1, 1)] * 2, 500).minima) == 1


def test_minima_much_closer_than_the_box_is_wide_stay_distinct():
    method = popas.APOSMM(starts=[(-1.2, 0.1), (1.2, 0.1)], local=popas.TrustRegion(radius=1e-4))
    result = search(lambda x: (x[0] ** 2 - 1) ** 2 + x[1] ** 2, [(-1000, 1000)] * 2, 600, method=method)
    assert_minima(result, [(-1, 0), (1, 0)], 1e-3)


@pytest.mark.parametrize("local", ["trust-region", "pounders", "orbit", "pattern", popas.NelderMead()])
def test_every_local_method_serves(local):
    method = popas.APOSMM(local=local, max_minima=4)
    result = search(himmelblau, [(-6, 6)] * 2, 1500, objective=popas.SumOfSquares(), method=method)
    assert_minima(result, HIMMELBLAU_MINIMA)


def test_least_squares_gives_standard_errors_at_the_best_minimum():
    t = np.linspace(0, 1, 20)
    objective = popas.SumOfSquares(data=2 + 3 * t, sigma=0.1)
    result = search(lambda x: x[0] + x[1] * t, [(-9, 9)] * 2, 80, objective=objective)
    design = np.c_[np.ones(20), t] / 0.1
    assert result.stderr == pytest.approx(np.sqrt(np.diag(np.linalg.inv(design.T @ design))), rel=1e-3)


def test_feasible_points_rank_first():
    result = search(
        lambda x: {"f": wells(x), "c": x[0]}, WELLS, 300, constraints=popas.OutputConstraint("c", lower=-0.5)
    )
    assert_minima(result, [(0.987257, 0), (-0.5, 0)], 1e-4)
    assert result.x[0] > 0 and result.success and result.history.f.min() < result.fun


def test_with_no_feasible_point_there_is_no_minimum():
    result = search(lambda x: {"f": wells(x), "c": x[0]}, WELLS, 150, constraints=popas.OutputConstraint("c", lower=5))
    assert not result.success and result.minima == [] and result.maxcv == pytest.approx(3)


def test_known_constraints_hold_at_every_point():
    ring = NonlinearConstraint(lambda x: x @ x, 2.25, np.inf)
    result = search(lambda x: x[0] ** 2 + 2 * x[1] ** 2, WELLS, 250, constraints=ring)
    assert (result.history.x**2).sum(axis=1).min() >= 2.25 - 1e-15
    assert_minima(result, [(-1.5, 0), (1.5, 0)], 1e-4)


def test_a_known_equality_is_searched_along():
    result = search(lambda x: wells(x) - x[1] ** 2, WELLS, 150, constraints=LinearConstraint([[1, -1]], 0, 0))
    assert_minima(result, [(-1.012273,) * 2, (0.987257,) * 2], 1e-4)


@pytest.mark.parametrize("noise", [0.02, "auto"])
def test_ripples_are_not_minima_and_the_answer_is_not_the_luckiest_draw(noise):
    rng = np.random.default_rng(0)
    result = search(lambda x: wells(x) + 0.02 * rng.standard_normal(), WELLS, 800, noise=noise)
    assert_minima(result, [(-1, 0), (1, 0)], 0.2)
    assert result.fun > result.history.f.min() and abs(result.fun - wells(result.x)) < 0.03
    assert 0 < result.uncertainty <= 0.03


@pytest.mark.parametrize("method", ["aposmm", "mlsl"])
def test_a_hostile_simulation_is_survived(method):
    result = search(hostile(sphere), [(-2, 2)] * 3, 400, method=method)
    assert result.nfev == 400 and sphere(result.x) < 0.02


def test_twenty_variables_are_not_spent_on_starting_runs():
    result = search(lambda x: sphere(x * np.linspace(1, 2, 20)), [(-2, 2)] * 20, 400, workers=4)
    assert result.fun < 1e-5


def test_sampling_goes_on_beside_a_long_run():
    result = search(lambda x: np.abs(x - 0.3).max(), [(-1, 1)] * 6, 300, workers=1)
    assert np.count_nonzero(result.history.run[100:] < 0) >= 15


def test_each_category_has_its_own_minima():
    centres = {"a": -0.5, "b": 0.1, "c": 0.6}
    bounds = {"x": (-1, 1), "k": popas.Integer(0, 9), "kind": popas.Categorical(list(centres))}
    result = search(
        lambda x: 9 * (x["x"] - centres[x["kind"]]) ** 2 + (x["k"] - 6) ** 2 + ord(x["kind"]) / 1e3, bounds, 400
    )
    assert result.x == {"x": pytest.approx(-0.5, abs=1e-5), "k": 6, "kind": "a"}
    assert all(m.x["k"] == 6 and abs(m.x["x"] - centres[m.x["kind"]]) < 1e-5 for m in result.minima)
    assert len({minimum.x["kind"] for minimum in result.minima}) == len(result.minima) > 0


@pytest.mark.parametrize("workers", [1, 16])
def test_a_finite_space_is_used_up_cleanly(workers):
    bounds = {"a": popas.Integer(-6, 6), "b": popas.Integer(0, 8)}
    result = search(lambda x: (x["a"] ** 2 - 16) ** 2 + x["a"] + (x["b"] - 3) ** 2, bounds, None, workers)
    assert result.stop == "completed" and result.success and result.nfev == 13 * 9
    assert [minimum.x for minimum in result.minima] == [{"a": -4, "b": 3}, {"a": 4, "b": 3}]


def test_runs_begin_at_the_users_starts():
    method = popas.APOSMM(
        starts=[(1.6, 0.6), (-1.6, -0.6)], initial_samples=1000, max_minima=2, local=popas.TrustRegion(radius=0.01)
    )
    result = search(camel, CAMEL_BOUNDS, 200, method=method)
    assert sorted(result.history.x[result.history.origin == "start"].tolist()) == [[-1.6, -0.6], [1.6, 0.6]]
    assert_minima(result, CAMEL_MINIMA[4:])


def test_max_active_runs_caps_the_runs_but_leaves_no_worker_idle():
    optimizer = Engine(bounds=CAMEL_BOUNDS, seed=0, method=popas.APOSMM(max_active_runs=2))
    most = 0
    for _ in range(12):
        assert len(trials := optimizer.ask(20)) == 20
        most = max(most, len(optimizer.search.active))
        for trial in trials:
            optimizer.tell(trial, camel(trial.x))
    assert most == 2


@pytest.mark.parametrize(("runs", "workers"), [(1, 8), (2, 32)])
def test_few_active_runs_among_many_workers_find_every_minimum(runs, workers):
    method = popas.APOSMM(max_active_runs=runs, max_minima=6)
    assert_minima(search(camel, CAMEL_BOUNDS, 2500, workers, method=method), CAMEL_MINIMA)


@pytest.mark.parametrize("method", [popas.APOSMM(max_active_runs=1, max_minima=2), popas.MLSL(max_minima=2)])
def test_a_run_that_waits_for_a_measurement_of_the_noise_goes_on(method):
    rng, out = np.random.default_rng(0), []
    optimizer = popas.Optimizer(bounds=WELLS, method=method, noise="auto", max_evals=2500, seed=0)
    while not optimizer.done:
        out += optimizer.ask(8 - len(out))
        optimizer.tell(trial := out.pop(0), wells(trial.x) + 1e-5 * rng.normal())
    assert_minima(optimizer.result(), [(-1.012273, 0), (0.987257, 0)], 0.01)


@pytest.mark.parametrize("method", ["aposmm", "mlsl"])
def test_a_point_below_every_minimum_is_no_success(method):
    optimizer = popas.Optimizer(bounds=WELLS, method=method, seed=0, max_evals=1000)
    while not optimizer.result().success:
        for trial in optimizer.ask(4):
            optimizer.tell(trial, wells(trial.x))
    optimizer.add([1.5, 1.5], -7.0)
    result = optimizer.result()
    assert result.fun == -7 and result.minima and not result.success


@pytest.mark.parametrize("seed", range(4))
def test_max_minima_sees_the_run_with_the_best_point_to_its_end(seed):
    result = search(camel, CAMEL_BOUNDS, 1000, 1, seed, method=popas.APOSMM(max_minima=1))
    assert result.success and result.fun == pytest.approx(result.minima[0].fun, abs=1e-9)


@pytest.mark.parametrize("option", [{"radius_factor": 4}, {"bound_distance": 0.4}, {"minimum_distance": 0.4}])
def test_the_distance_options_start_fewer_runs(option):
    plain, strict = (search(camel, CAMEL_BOUNDS, 300, method=popas.APOSMM(**each)) for each in ({}, option))
    assert 0 <= strict.history.run.max() < plain.history.run.max()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"local": "patern"}, "did you mean 'pattern'"),
        ({"local": popas.Sample()}, "local method"),
        ({"local": "pounders"}, "SumOfSquares"),
        ({"starts": [(9, 0)]}, r"starts\[0\]"),
        ({"max_minima": 0}, "max_minima"),
        ({"max_active_runs": 1.5}, "max_active_runs"),
        ({"radius_factor": 0}, "radius_factor"),
        ({"bound_distance": 0.5}, "bound_distance"),
    ],
)
def test_bad_options_are_refused_before_any_evaluation(options, cause):
    with pytest.raises(popas.InputError, match=cause):
        popas.Optimizer(bounds=CAMEL_BOUNDS, method=popas.APOSMM(**options))


def test_what_the_local_method_cannot_honour_is_refused():
    with pytest.raises(popas.InputError, match="discrete"):
        popas.Optimizer(bounds={"k": popas.Integer(0, 9)}, method=popas.APOSMM(local="trust-region"))
    with pytest.raises(popas.InputError, match="finite bounds"):
        popas.Optimizer(bounds=[(0, None)], method="aposmm")


def test_a_copy_goes_on_exactly_as_the_original():
    optimizer = popas.Optimizer(bounds=CAMEL_BOUNDS, seed=3, max_evals=150)
    for _ in range(15):
        for trial in optimizer.ask(4):
            optimizer.tell(trial, camel(trial.x))
    twin = copy.deepcopy(optimizer)
    for each in (optimizer, twin):
        drive(each, camel, 4)
    assert np.array_equal(optimizer.history.x, twin.history.x)


@settings(max_examples=8, derandomize=True, deadline=None)
@given(st.integers(1, 3), st.integers(1, 40), st.integers(0, 2**31), st.sampled_from(["aposmm", "mlsl"]))
def test_whatever_is_reported_is_a_distinct_local_minimum(n, workers, seed, method):
    shift = np.random.default_rng(seed).random(n)
    result = search(
        lambda x: float(-np.cos(2 * np.pi * (x - shift)).sum()), [(0, 2)] * n, 200, workers, seed, method=method
    )
    x = np.array([minimum.x for minimum in result.minima]).reshape(-1, n)
    slope = np.sin(2 * np.pi * (x - shift))
    assert result.nfev == len(np.unique(result.history.x, axis=0)) == 200
    assert np.abs(x - np.clip(x - slope, 0, 2)).max(initial=0) < 1e-4 and pdist(x).min(initial=1) > 0.1
