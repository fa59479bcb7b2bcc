"""The gradient, Hessian, multipliers and error bars at the answer, against known values."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint, rosen, rosen_hess

import popas

TIMES = np.linspace(0, 3, 20)
ERRORS = 0.05 * np.random.default_rng(1).normal(size=20)


@pytest.mark.parametrize("method", ["trust-region", "pattern"])
def test_the_hessian_in_the_users_units(method):
    units = np.array([1e-6, 1.0, 1e4])
    result = popas.minimize(lambda x: 5 + rosen(x / units), 0.8 * units, method=method, seed=0)
    assert result.hess * np.outer(units, units) == pytest.approx(rosen_hess(np.ones(3)), abs=2)
    assert result.jac * units == pytest.approx(0, abs=1e-3)
    assert result.undetermined == []
    assert result.multipliers == []


def test_derivatives_have_the_objectives_sign_and_undo_a_logarithm():
    bounds = {"a": popas.Real(0.1, 2, log=True), "fixed": (1, 1), "b": (-5, 5)}
    result = popas.minimize(
        lambda p: -((p["a"] - 3) ** 2) - 2 * p["b"] ** 2, [1, 1, 1], bounds=bounds, objective=popas.Maximize()
    )
    assert result.jac == pytest.approx([2, np.nan, 0], abs=1e-4, nan_ok=True)
    assert result.hess[::2, ::2] == pytest.approx(np.diag([-2, -4]), abs=0.02)


def test_multipliers_are_what_relaxing_by_one_unit_gains():
    constraints = [
        popas.OutputConstraint("c", upper=[1000, 50]),
        LinearConstraint([[0, 2, 0, 0], [1, 1, 1, 1]], [-np.inf, -9], [2, 99]),
        NonlinearConstraint(lambda x: -(x[2] ** 2), -1, np.inf),
        popas.OutputConstraint("e", lower=1, upper=1),
    ]
    result = popas.minimize(
        lambda x: {"f": np.sum((x - 3) ** 2), "c": [1000 * x[0], x[1]], "e": x[3]}, np.zeros(4), constraints=constraints
    )
    assert result.success
    for found, exact in zip(result.multipliers, [[0.004, 0], [2, 0], [2], [4]], strict=True):
        assert found == pytest.approx(exact, rel=1e-3)


def test_a_known_equality_has_no_multiplier_to_give():
    result = popas.minimize(lambda x: x @ x, [1, 0], constraints=LinearConstraint([1, 1], 1, 1))
    assert np.isnan(result.multipliers[0]).all()


@pytest.mark.parametrize("offset", [0, 7])
def test_variables_that_f_does_not_fix_are_named(offset):
    bounds = dict.fromkeys(["a", "b", "c", "idle"], (None, None))
    result = popas.minimize(lambda p: offset + (p["a"] * p["b"] - 2) ** 2 + p["c"] ** 2, [1, 1, 1, 1], bounds=bounds)
    assert result.undetermined == ["a", "b", "idle"]


@pytest.mark.parametrize("digits", [16, 4])
def test_a_product_of_parameters_spares_the_others_errors(digits):
    def decay(p):
        return [float(f"{y:.{digits}e}") for y in p[0] * p[1] * np.exp(-p[2] * TIMES)]

    fit = popas.SumOfSquares(data=3 * np.exp(-0.7 * TIMES) + ERRORS, sigma=0.05)
    result = popas.minimize(decay, [1, 1, 1], objective=fit, seed=0)
    fall = np.exp(-result.x[2] * TIMES)
    slopes = np.column_stack([fall, result.x[0] * result.x[1] * TIMES * fall]) / 0.05
    assert len(result.undetermined) == 2
    assert result.stderr == pytest.approx([np.inf, np.inf, np.sqrt(np.linalg.inv(slopes.T @ slopes)[1, 1])], rel=0.1)


def test_there_are_no_derivatives_at_a_kink():
    result = popas.minimize(lambda x: x - 1, [0, 0], objective=popas.SumOfAbs())
    assert result.success
    assert result.jac is None
    assert result.hess is None


def test_idle_parameters_that_leak_rounding_errors_are_undetermined():
    def decay(p):
        return np.exp(-(p[0] + p[1]) * TIMES) * (1 + p[2] - p[2]) * 3

    fit = popas.SumOfSquares(data=3 * np.exp(-0.7 * TIMES) + ERRORS)
    result = popas.minimize(decay, [1, 1, 0.3], bounds=[popas.Real(0.01, 10, log=True)] * 3, objective=fit, seed=0)
    assert result.success
    assert len(result.undetermined) == 3
    assert np.isinf(result.stderr).all()
