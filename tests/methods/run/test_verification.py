"""A claim of success is true: other points are left, or reported as what they are."""

import copy

import numpy as np
import pytest
from problems import drive, rosenbrock, sphere
from scipy.optimize import LinearConstraint, NonlinearConstraint

import popas

METHODS = ["trust-region", "orbit", "pattern", "nelder-mead"]


def solve(function, x0, workers=1, **arguments):
    optimizer = popas.Optimizer(x0, **{"seed": 0, "max_evals": 3000, **arguments})
    drive(optimizer, function, workers)
    return optimizer.result()


SADDLES = {
    "flat axes": (lambda x: (x[0] * x[1] + 2) ** 2, 2, 0.0),
    "three flat axes": (lambda x: (x.prod() - 1) ** 2, 3, 0.0),
    "rising axes": (lambda x: x @ x - 2.5 * x[1] * x[3] + (x @ x) ** 2, 4, -1 / 64),
}


@pytest.mark.parametrize("method, workers", [*((method, 1) for method in METHODS), ("trust-region", 5)])
@pytest.mark.parametrize("name", SADDLES)
def test_a_saddle_is_left(name, method, workers):
    function, n, least = SADDLES[name]
    result = solve(function, np.zeros(n), workers, method=method, target=least + 1e-8)
    assert result.fun <= least + 1e-8


def test_a_saddle_in_the_corner_of_the_bounds_is_left():
    result = solve(lambda x: x @ x - 3 * x[0] * x[1], [0, 0], bounds=[(0, 1), (0, 1)])
    assert result.success
    assert result.x == pytest.approx([1, 1])


@pytest.mark.parametrize("simulated", [False, True])
def test_a_maximum_along_an_equality_is_left(simulated):
    circle = popas.OutputConstraint("c", lower=1, upper=1) if simulated else NonlinearConstraint(lambda x: x @ x, 1, 1)
    result = solve(lambda x: {"f": x[0], "c": x @ x}, [1, 0], constraints=circle)
    assert result.success
    assert result.x == pytest.approx([-1, 0], abs=1e-3)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("value", [0.0, 1.0, 1e30])
def test_a_plateau_is_no_success(method, value):
    result = solve(lambda x: value, [0.5, 1.0], method=method)
    assert not result.success
    assert result.minima == []
    assert "plateau" in result.message
    assert result.nfev < 200


@pytest.mark.parametrize("method", METHODS)
def test_a_staircase_is_followed_to_its_floor(method):
    result = solve(lambda x: np.sum(np.floor(x) ** 2), [7.5, -4.5], method=method)
    assert result.fun == 0
    assert result.success


def test_a_slope_that_levels_off_for_good_is_no_minimum():
    result = solve(lambda x: 1 + x[0] ** 2 + np.exp(-x[1]), [1.0, 0.0])
    assert not result.success
    assert result.fun == pytest.approx(1)


def test_a_peak_that_starts_beside_the_data_is_found_or_no_success():
    t = np.linspace(0, 10, 30)

    def peak(p):
        return p[0] * np.exp(-(((t - p[1]) / p[2]) ** 2))

    result = solve(peak, [1, 30, 1], objective=popas.SumOfSquares(data=peak([2, 4, 1.5])))
    assert result.success == (result.fun < 1e-10)


@pytest.mark.parametrize("method", METHODS)
def test_a_sharp_ridge_is_no_minimum_before_its_end(method):
    result = solve(lambda x: 30 * abs(x[0] - x[1]) + (x[0] + x[1] - 2) ** 2, [-2, -2], method=method)
    assert result.fun < 1e-4


@pytest.mark.parametrize("method", METHODS)
def test_a_kink_that_is_a_minimum_is_a_success(method):
    result = solve(lambda x: np.abs(x - [0.33, 0.71]).sum(), [2.0, -1.0], method=method)
    assert result.success
    assert result.x == pytest.approx([0.33, 0.71], abs=1e-6)


@pytest.mark.parametrize("objective", [None, popas.SumOfSquares()])
def test_a_minimum_with_a_singular_hessian_is_no_kink(objective):
    def powell(x):
        residuals = np.array([x[0] + 10 * x[1], 2 * (x[2] - x[3]), (x[1] - 2 * x[2]) ** 2, 3 * (x[0] - x[3]) ** 2])
        return residuals if objective else residuals @ residuals

    result = solve(powell, [30.0, -10, 0, 10], objective=objective)
    assert result.success
    assert result.fun < 1e-12


def ridge(x):
    """With x[2] >= 0, the least is 1 at (1, 1, 0). From (0, 0, 0) it rises along every axis."""
    return 1 + 30 * abs(x[0] - x[1]) + (x[0] + x[1] - 2) ** 2 / 4 + x[2]


RIDGE_LIMITS = {
    "bound": {"bounds": [(None, None), (None, None), (0, None)]},
    "linear": {"constraints": LinearConstraint([0, 0, 1], 0, np.inf)},
    "equality": {"constraints": LinearConstraint([1, -1, 1], 0, 0)},
    "curved": {"constraints": NonlinearConstraint(lambda x: np.expm1(x[2]), 0, np.inf)},
    "output": {"constraints": popas.OutputConstraint("z", lower=0)},
}


@pytest.mark.parametrize("limit", RIDGE_LIMITS)
def test_a_falling_ridge_beside_a_constraint_is_followed(limit):
    result = solve(lambda x: {"f": ridge(x), "z": x[2]}, [0.0, 0, 0], max_evals=1000, **RIDGE_LIMITS[limit])
    assert result.fun == pytest.approx(1, abs=1e-2)


@pytest.mark.parametrize("limit", RIDGE_LIMITS)
def test_the_foot_of_a_ridge_beside_a_constraint_is_a_minimum(limit):
    result = solve(lambda x: {"f": ridge(x), "z": x[2]}, [1.0, 1, 0], max_evals=400, **RIDGE_LIMITS[limit])
    assert result.success
    assert result.fun == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("seed", range(8))
def test_a_kink_is_not_taken_for_noise(seed):
    rng = np.random.default_rng(seed)
    normal, wanted = rng.standard_normal(2), rng.standard_normal(2)
    result = solve(
        lambda x: {"f": 1 + 0.1 * (x - wanted) @ (x - wanted) + abs(normal @ x), "size": x @ x},
        rng.uniform(-0.5, 0.5, 2),
        constraints=popas.OutputConstraint("size", upper=1),
        max_evals=400,
    )
    assert result.uncertainty is None
    assert "noise" not in result.message


@pytest.mark.parametrize("method", METHODS)
def test_a_cliff_is_followed_and_is_no_success(method):
    def cliff(x):
        return sphere(x) + 100 * (x[0] + 2 * x[1] < 2)

    # An edge has no slope to model, so now and then a run stops short along it. That is why it is no success.
    results = [solve(cliff, start, method=method, max_evals=500) for start in ([3, 0.5], [2, 2], [0, 3])]
    assert not any(result.success for result in results)
    assert min(result.fun for result in results) == pytest.approx(1.1**2 / 5, abs=0.02)


def test_a_cliff_is_no_success_wherever_a_run_meets_it():
    starts = np.random.default_rng(0).uniform(1, 4, (15, 2))
    results = [solve(lambda x: sphere(x) + 100 * (x[0] + 2 * x[1] < 2), start, max_evals=500) for start in starts]
    assert not any(result.success for result in results)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "limit", [{"bounds": [(-9, 1), (-9, 9)]}, {"constraints": LinearConstraint([1, 0], ub=1)}], ids=["bound", "linear"]
)
def test_a_cliff_that_a_constraint_hides_from_one_axis_is_no_success(method, limit):
    """From the corner (1, 1), f rises along each open axis, yet falls along the cliff."""
    result = solve(
        lambda x: 1 + (x[0] - 3) ** 2 + 1.2 * (x[1] - 3) ** 2 + 1e3 * (x[0] + x[1] > 2),
        [1.0, 1.0],
        method=method,
        max_evals=400,
        **limit,
    )
    assert not result.success and result.fun <= 9.8 + 1e-9


def test_a_yes_no_constraint_is_followed_along_its_edge():
    result = solve(
        lambda x: {"f": sphere(x), "crashes": int(x[0] + 2 * x[1] < 2)},
        [3.0, 0.5],
        constraints=popas.OutputConstraint("crashes", upper=0),
    )
    assert result.fun == pytest.approx(1.1**2 / 5, abs=2e-3)
    assert result.maxcv == 0
    assert result.nfev < 600


def test_a_plateau_of_violation_is_left():
    result = solve(
        lambda x: {"f": sphere(x), "ok": x[0] > 2}, [0.0, 0.0], constraints=popas.OutputConstraint("ok", lower=1)
    )
    assert result.maxcv == 0
    assert result.x == pytest.approx([2, 0.3], abs=0.05)


@pytest.mark.parametrize("form", [".3e", ".5e", ".3f"])
@pytest.mark.parametrize("method", ["trust-region", "orbit"])
def test_printed_digits_are_used_to_the_last(form, method):
    result = solve(lambda x: 0.7 * float(format(3 + rosenbrock(x), form)), [-1.2, 1], method=method)
    assert rosenbrock(result.x) < (3e-5 if form == ".5e" else 3e-3)
    assert result.success
    assert result.nfev < 350


@pytest.mark.parametrize("start", [[0, 0, 0], [2, -1, 1], [-2, 2, 0.5]])
def test_a_ratio_of_printed_outputs(start):
    def lift_to_drag(x):
        lift, drag = 1.5 / (1 + 0.1 * sphere(x - [0.5, 0, 0])), 0.009 * (1 + 0.2 * sphere(x) + (x[0] - x[1]) ** 2)
        return lift, drag

    best = solve(lambda x: -np.divide(*lift_to_drag(x)), start).fun
    result = solve(lambda x: -round(lift_to_drag(x)[0], 4) / round(lift_to_drag(x)[1], 5), start)
    assert -np.divide(*lift_to_drag(result.x)) == pytest.approx(best, rel=3e-3)
    assert result.success
    assert result.nfev < 700


@pytest.mark.parametrize("digits", [3, 5])
@pytest.mark.parametrize("round_f", [False, True])
def test_a_printed_constraint(digits, round_f):
    def simulate(x):
        f, stress = x @ [1, 2, 3], np.sum(1 / x)
        return {"f": float(f"{f:.{digits}e}") if round_f else f, "stress": float(f"{stress:.{digits}e}")}

    result = solve(simulate, [2, 2, 2], bounds=[(0.1, 5)] * 3, constraints=popas.OutputConstraint("stress", upper=3))
    assert result.fun == pytest.approx(np.sqrt([1, 2, 3]).sum() ** 2 / 3, rel=10.0**-digits * 2)
    assert result.success
    assert result.nfev < 150


def test_a_vertex_of_constraints_is_a_success():
    result = solve(lambda x: -x.sum(), [0, 0], constraints=LinearConstraint([[1, 2], [2, 1]], -np.inf, 3))
    assert result.success
    assert result.x == pytest.approx([1, 1])
    assert result.nfev < 35


def test_verification_survives_a_copy_and_a_resume_at_every_point(tmp_path):
    whole = popas.minimize(sphere, [1.0, -1.0], seed=0)
    optimizer = popas.Optimizer([1.0, -1.0], seed=0)
    while not optimizer.done:
        optimizer = copy.deepcopy(optimizer)
        (trial,) = optimizer.ask()
        optimizer.tell(trial, sphere(trial.x))
    assert np.array_equal(optimizer.history.x, whole.history.x)
    first = list(whole.history.origin).index("verification")
    for budget in range(first + 1, whole.nfev + 2):
        result = popas.minimize(sphere, [1.0, -1.0], seed=0, max_evals=budget, bank=tmp_path / "b.h5")
        assert budget >= whole.nfev or not result.success
    assert result.success
    assert result.nfev == whole.nfev


@pytest.mark.parametrize("start", [[-0.2476, 0.3415], [0.7054, 0.2041]])
def test_a_lower_tread_between_two_equal_ones_is_found(start):
    method = popas.TrustRegion(radius=1e-3)
    assert solve(lambda x: np.sum(np.round(3 * x - 0.7) ** 2), start, bounds=[(-2, 2)] * 2, method=method).fun == 0


def test_a_run_that_ends_on_a_bound_looks_at_the_opposite_one():
    result = solve(lambda x: x[1] ** 2 - x[0] ** 2, [-0.3, 1.0], bounds=[(-0.5, 1), (-2, 2)])
    assert result.success
    assert result.x == pytest.approx([1, 0], abs=1e-6)


@pytest.mark.parametrize("slant", [1e-7, 1e-3])
def test_a_variable_whose_last_bit_matters_is_no_success(slant):
    def valley(x):
        return 1 + (1e5 * (x[0] - 1e9 - slant * x[1])) ** 2 + 1e-3 * (x[1] - 50) ** 2

    result = solve(valley, [1e9, 0.0])
    assert not result.success
    assert "offset" in result.message
