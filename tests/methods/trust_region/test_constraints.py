import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import drive, hostile, rosenbrock, sphere
from scipy.optimize import LinearConstraint, NonlinearConstraint, minimize

import popas

DISC = NonlinearConstraint(lambda x: x @ x, -np.inf, 1)
IN_DISC = [0.7864152, 0.6176983]  # Rosenbrock's minimum there
SIMULATED = ["trust-region", "orbit", "augmented-lagrangian"]


@pytest.mark.parametrize("workers", [1, 6])
@pytest.mark.parametrize("method", ["trust-region", "orbit"])
def test_no_point_violates_a_known_constraint_even_from_outside(method, workers):
    optimizer = popas.Optimizer([-1.5, 2.0], constraints=DISC, method=method, seed=0)
    drive(optimizer, rosenbrock, workers)
    result = optimizer.result()
    assert all(x @ x <= 1 for x in result.history.x)
    assert result.x == pytest.approx(IN_DISC, abs=1e-5)
    assert result.success
    assert result.nfev < 150 * workers


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.booleans())
def test_linear_constraints_agree_with_slsqp(seed, with_equality):
    rng = np.random.default_rng(seed)
    rows, center = rng.normal(size=(4, 4)), 2 * rng.normal(size=4)
    constraints = [LinearConstraint(rows[1:], -np.inf, 0.5)] + [LinearConstraint(rows[0], 0.01, 0.01)] * with_equality
    problem = {"bounds": [(-1, 1)] * 4, "constraints": constraints}
    exact = minimize(lambda x: np.cosh(x - center).sum(), np.zeros(4), method="SLSQP", tol=1e-12, **problem)
    result = popas.minimize(lambda x: np.cosh(x - center).sum(), np.ones(4), **problem)
    assert result.fun == pytest.approx(exact.fun, rel=1e-7)
    assert all((rows[1:] @ x <= 0.5).all() for x in result.history.x)
    assert not with_equality or result.history.x @ rows[0] == pytest.approx(0.01, abs=1e-9)
    assert result.nfev < 90


def test_a_known_nonlinear_equality():
    result = popas.minimize(lambda x: x @ [1, 2, 2], [1, 1, 0], constraints=NonlinearConstraint(lambda x: x @ x, 9, 9))
    assert (result.history.x**2).sum(axis=1) == pytest.approx(9, abs=1e-8)
    assert result.x == pytest.approx([-1, -2, -2], abs=1e-5)
    assert result.nfev < 50


def test_an_empty_region_is_an_error_before_any_evaluation():
    with pytest.raises(popas.InputError, match="empty"):
        popas.minimize(pytest.fail, [0, 0], constraints=[DISC, LinearConstraint([1, 1], 3, np.inf)])


def hs71(x):
    return {"f": x[0] * x[3] * x[:3].sum() + x[2], "product": x.prod(), "norm": x @ x}


@pytest.mark.parametrize("method", SIMULATED)
def test_an_output_inequality_and_equality(method):
    constraints = [popas.OutputConstraint("product", lower=25), popas.OutputConstraint("norm", lower=40, upper=40)]
    result = popas.minimize(hs71, [1, 5, 5, 1], bounds=[(1, 5)] * 4, constraints=constraints, method=method)
    assert result.fun == pytest.approx(17.0140173, abs=1e-5)
    assert result.success
    assert result.maxcv <= 1e-6
    assert result.nfev < (200 if method == "augmented-lagrangian" else 70)


@pytest.mark.parametrize("objective", [popas.SumOfSquares("r"), popas.SumOfAbs("r"), popas.MaxOf("r")], ids=repr)
def test_structured_objectives_under_both_kinds_of_constraint(objective):
    result = popas.minimize(
        lambda x: {"r": 2 - x, "c": np.exp(x[2])},
        [0, 0, 0],
        objective=objective,
        constraints=[NonlinearConstraint(lambda x: x[:2] @ x[:2], 0, 2), popas.OutputConstraint("c", upper=np.e)],
    )
    assert result.fun == pytest.approx(1 if objective.kind == "max" else 3, abs=1e-5)
    assert result.success
    assert result.nfev < 50


@pytest.mark.parametrize("method", SIMULATED)
def test_an_infeasible_point_is_never_a_success(method):
    result = popas.minimize(
        lambda x: {"f": x[0], "c": 1 + x @ x},
        [1, 1],
        constraints=popas.OutputConstraint("c", upper=0),
        method=method,
        target=5,
    )
    assert not result.success
    assert result.maxcv == pytest.approx(1, abs=1e-3)
    assert result.minima == []
    assert "No feasible point" in result.message


@pytest.mark.parametrize("method", SIMULATED)
def test_the_hard_test_with_a_constraint(method):
    noisy = hostile(sphere)
    result = popas.minimize(
        lambda x: {"f": noisy(x), "c": x[0]},
        [2.0, -1.0, 1.5],
        constraints=popas.OutputConstraint("c", lower=0.31),
        method=method,
        max_evals=300,
        seed=0,
    )
    assert result.x[0] >= 0.31 - 1e-6
    assert sphere(result.x) < 0.1


@pytest.mark.parametrize("size, tolerance", [(1, 0), (1e-9, None), (1e13, None)])
def test_an_output_constraint_of_any_size_is_met_within_its_tolerance(size, tolerance):
    limit = popas.OutputConstraint("c", upper=size, tolerance=tolerance)
    result = popas.minimize(lambda x: {"f": rosenbrock(x), "c": size * x @ x}, [1.5, 2.0], constraints=limit)
    assert result.success
    assert result.x == pytest.approx(IN_DISC, abs=1e-5)
    assert result.maxcv <= (0 if tolerance == 0 else 1e-6 * size)
