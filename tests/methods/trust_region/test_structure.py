import numpy as np
import pytest
from problems import drive, rosenbrock, rosenbrock_residuals
from scipy.optimize import curve_fit, linprog, rosen_der

import popas

TIMES = np.linspace(0, 4, 25)


def decay(t, size, rate, floor):
    return size * np.exp(-rate * t) + floor


DATA = decay(TIMES, 2.5, 1.3, 0.5) + 0.05 * np.random.default_rng(1).normal(size=len(TIMES))


def test_residuals_are_far_cheaper_than_their_sum():
    start = np.full(5, -0.5)
    plain = popas.minimize(rosenbrock, start, target=1e-10)
    structured = popas.minimize(rosenbrock_residuals, start, objective=popas.SumOfSquares(), target=1e-10)
    assert structured.history.launches[0]["method"] == "pounders"
    assert structured.fun <= 1e-10
    assert structured.nfev < plain.nfev / 3


@pytest.mark.parametrize("sigma", [None, np.linspace(0.03, 0.08, 25)], ids=["unweighted", "weighted"])
def test_covariance_agrees_with_curve_fit(sigma, tmp_path):
    x, covariance = curve_fit(decay, TIMES, DATA, [1, 1, 1], sigma, absolute_sigma=sigma is not None)
    objective = popas.SumOfSquares(data=DATA, **({} if sigma is None else {"sigma": sigma}))
    bounds = {"size": (0, 10), "rate": popas.Real(0.01, 100, log=True), "floor": (None, None)}
    for _ in range(2):  # the second time from the bank alone
        result = popas.minimize(
            lambda p: decay(TIMES, **p), [1, 1, 1], bounds=bounds, objective=objective, bank=tmp_path / "b.h5"
        )
        assert list(result.x.values()) == pytest.approx(x, rel=1e-5)
        assert result.covariance == pytest.approx(covariance, rel=0.01)
        assert result.stderr["rate"] == pytest.approx(np.sqrt(covariance[1, 1]), rel=0.01)
        assert result.residuals @ result.residuals == pytest.approx(result.fun)
        assert result.nfev < 50


def test_parameters_that_the_data_cannot_tell_apart_have_infinite_errors():
    result = popas.minimize(lambda x: (x[0] + x[1]) * TIMES, [1, 2], objective=popas.SumOfSquares(data=DATA))
    assert (result.stderr > 100).all()


@pytest.mark.parametrize("kind", [popas.SumOfSquares, popas.SumOfAbs, popas.MaxOf])
def test_very_many_residuals(kind):
    times = np.linspace(0, 4, 10**5 if kind is popas.SumOfSquares else 3000)
    sides = np.where(np.arange(len(times)) % 2, 1, -1)
    result = popas.minimize(
        lambda x: sides * (decay(times, *x) - decay(times, 2.5, 1.3, 0.5)), [2, 1, 1], objective=kind(), target=1e-7
    )
    assert result.x == pytest.approx([2.5, 1.3, 0.5], abs=1e-4)
    assert result.nfev < 30


@pytest.mark.parametrize("method", ["trust-region", "orbit"])
def test_least_absolute_deviations_agree_with_a_linear_program(method):
    basis = np.vander(TIMES / 4, 4)
    exact = linprog(np.r_[np.zeros(4), np.ones(50)], A_eq=np.c_[basis, np.eye(25), -np.eye(25)], b_eq=DATA,
                    bounds=[(None, None)] * 4 + [(0, None)] * 50)  # fmt: skip
    result = popas.minimize(lambda x: basis @ x, np.zeros(4), objective=popas.SumOfAbs(data=DATA), method=method)
    assert result.fun == pytest.approx(exact.fun, rel=1e-7)
    assert result.success
    assert result.nfev < 45


@pytest.mark.parametrize("workers", [1, 5])
def test_a_maximum_whose_minimum_needs_curvature(workers):
    """Charalambous and Bandler's second problem: two of its three functions meet at the solution."""
    optimizer = popas.Optimizer([1, -0.1], objective=popas.MaxOf(), seed=0)
    drive(optimizer, lambda x: [x[0] ** 2 + x[1] ** 4, np.sum((2 - x) ** 2), 2 * np.exp(x[1] - x[0])], workers)
    assert optimizer.result().fun == pytest.approx(1.9522245, abs=1e-6)
    assert len(optimizer.history) < 35 * workers


def test_a_composite_is_cheaper_than_its_black_box():
    def h(x, y):
        return np.log1p(100 * (y[0] - y[1] ** 2) ** 2) + (1 - y[1]) ** 2 + (x[2] - y[2]) ** 2

    def simulate(x):
        return np.array([x[1], np.sinh(x[0]), x[0] * x[1]])

    plain, structured = (
        popas.minimize(simulate, [-0.5, 1, 0], objective=o, target=1e-9) for o in (h, popas.Composite(h))
    )
    assert structured.fun <= 1e-9
    assert structured.nfev < plain.nfev / 2


@pytest.mark.parametrize("method", ["trust-region", "nelder-mead"])
def test_cheap_variables_cost_no_evaluations(method):
    def h(p, y):
        return np.sum((p["size"] * y + p["floor"] - DATA) ** 2)

    bounds = {"size": (0, 10), "rate": (0.1, 5), "floor": (-5, 5)}
    objective = popas.Composite(h, cheap=["size", "floor"])
    result = popas.minimize(
        lambda p: np.exp(-p["rate"] * TIMES), [1, 3, 1], bounds=bounds, objective=objective, method=method
    )
    assert list(result.x.values()) == pytest.approx(curve_fit(decay, TIMES, DATA, [1, 1, 1])[0], rel=1e-4)
    assert len(np.unique(result.history.x[:, 1])) == result.nfev
    assert result.nfev < (16 if method == "trust-region" else 70)


def test_each_known_partial_saves_evaluations():
    costs = []
    for known in (0, 3, 6):
        partials = popas.Partials("g", variables=range(known)) if known else None
        result = popas.minimize(
            lambda x, k=known or 1: {"f": rosenbrock(x), "g": rosen_der(x)[:k]},
            np.zeros(6),
            partials=partials,
            target=1e-9,
        )
        assert result.fun <= 1e-9
        costs.append(result.nfev)
    assert costs[2] < 0.7 * costs[1] < 0.7**2 * costs[0]


def test_partials_of_residuals_under_scaling_and_weights():
    def simulate(p):
        fall = np.exp(-p["rate"] * TIMES)
        return {"y": decay(TIMES, **p), "dy": np.c_[np.ones(25), -p["size"] * TIMES * fall, fall]}

    result = popas.minimize(
        simulate,
        [1, 1, 1],
        bounds={"size": (0, 10), "rate": popas.Real(0.01, 100, log=True), "floor": (-9, 9)},
        objective=popas.SumOfSquares("y", data=DATA, sigma=0.05),
        partials=popas.Partials("dy", variables=["floor", "rate", "size"]),
    )
    assert list(result.x.values()) == pytest.approx(curve_fit(decay, TIMES, DATA, [1, 1, 1])[0], rel=1e-5)
    assert result.nfev < 20
