import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import popas
from popas.bank import surrogate

KINDS = pytest.mark.parametrize("kind", ["rbf", "quadratic"])
SQUARE = [(0, 1), (0, 1)]


def recorded(simulate, points, bounds=SQUARE, **search):
    optimizer = popas.Optimizer(bounds=bounds, method="sample", **search)
    for x in points:
        optimizer.add(x, simulate(x))
    return optimizer.history


def uniform(count, n=2, seed=0):
    return np.random.default_rng(seed).random((count, n))


def wave(x):
    return np.sin(3 * x[..., 0]) * np.cos(2 * x[..., 1])


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@given(st.integers(1, 4), st.integers(0, 100))
def test_a_quadratic_is_recovered_whatever_the_units(n, seed):
    rng = np.random.default_rng(seed)
    units, hessian, gradient = 10.0 ** rng.integers(-9, 9, n), rng.normal(size=(n, n)), rng.normal(size=n)

    def f(x):
        return 7 + gradient @ (x / units) + (x / units) @ hessian @ (x / units)

    model = surrogate.fit(recorded(f, uniform(30, n, seed) * units, [(0, unit) for unit in units]), "quadratic")
    x = rng.random(n) * units
    assert model(x) == pytest.approx(f(x), abs=1e-8)
    assert model.error < 1e-8


def test_the_rbf_interpolates_and_its_error_tells_the_truth():
    x, fresh = uniform(120), uniform(2000, seed=1)
    model = surrogate.fit(recorded(wave, x), "rbf")
    assert model(x) == pytest.approx(wave(x), abs=1e-6)
    assert model.error / 4 < rms(model(fresh) - wave(fresh)) < min(4 * model.error, 0.01)


@KINDS
def test_the_error_is_that_of_refitting_without_each_row(kind):
    x = uniform(20)
    x[:4] = [[0, 0], [0, 1], [1, 0], [1, 1]]  # so that the range survives the loss of any row
    misses = [surrogate.fit(recorded(wave, np.delete(x, i, 0)), kind)(x[i]) - wave(x[i]) for i in range(len(x))]
    assert surrogate.fit(recorded(wave, x), kind).error == pytest.approx(rms(misses), rel=1e-4)


def test_noise_is_smoothed_even_among_clustered_rows():
    rng, fresh = np.random.default_rng(0), uniform(500, seed=1)
    x = np.vstack([uniform(150), 0.5 + rng.normal(size=(100, 2)) * np.logspace(-1, -12, 100)[:, None]])
    model = surrogate.fit(recorded(lambda x: wave(x) + 0.05 * rng.normal(), x), "rbf")
    assert rms(model(fresh) - wave(fresh)) < 0.04
    assert model.error == pytest.approx(0.05, rel=0.3)


@KINDS
def test_failed_and_excluded_rows_are_left_out_and_replicates_averaged(kind):
    x = uniform(30)
    values = iter([*(x[:, 0] + 1), *(x[:, 0] - 1), None, np.nan, 1e9])
    history = recorded(lambda _: next(values), [*x, *x, *uniform(3, seed=1)])
    history._excluded.append(62)
    assert surrogate.fit(history, kind)([0.4, 0.7]) == pytest.approx(0.4)


@KINDS
def test_named_logarithmic_categorical_and_fixed_variables(kind):
    bounds = {"density": popas.Real(1e15, 1e20, log=True), "gas": popas.Categorical(["H", "He", "Ar"]), "cells": (4, 4)}

    def simulate(x):
        return np.log10(x["density"]) + {"H": 0, "He": 5, "Ar": 1}[x["gas"]]

    history = popas.minimize(simulate, bounds=bounds, method="sample", max_evals=40, seed=0).history
    model = pickle.loads(pickle.dumps(surrogate.fit(history, kind)))
    point = {"density": 1e17, "gas": "He", "cells": 4}
    assert model(point) == pytest.approx(22) == model([1e17, 1, 4])
    assert model([point, point | {"gas": "Ar"}]) == pytest.approx([22, 18])
    assert model(point | {"density": np.array([1e16, 1e18])}) == pytest.approx([21, 23])
    assert model(history.x) == pytest.approx(history.f)
    for bad, message in [([1e17, 0.5, 4], "index"), ([-1, 0, 4], "positive"), ([1, 2], "3 values"), ("x", "dict")]:
        with pytest.raises(popas.InputError, match=message):
            model(bad)


@KINDS
def test_outputs_and_objectives_keep_their_shape_and_sign(kind):
    def simulate(x):
        return {"a": x[0], "b": x[1], "field": np.outer([1, 2], [x[0], x[1], 1])}

    history = recorded(simulate, uniform(20), objective=["a", popas.Maximize("b")])
    field = surrogate.fit(history, kind, output="field")
    assert field([0.2, 0.3]) == pytest.approx(simulate([0.2, 0.3])["field"])
    assert field(uniform(5)).shape == (5, 2, 3) and field.error.shape == (2, 3)
    assert surrogate.fit(history, kind)([0.2, 0.3]) == pytest.approx([0.2, 0.3])


def test_a_quadratic_with_more_terms_than_rows_still_fits():
    x = uniform(30, 10)
    model = surrogate.fit(recorded(lambda x: x.sum() + 0.1 * x[0] ** 2, x, [(0, 1)] * 10), "quadratic")
    assert model(np.full(10, 0.5)) == pytest.approx(5.025, abs=0.03)


@KINDS
def test_a_history_too_large_for_one_fit_is_thinned(kind, monkeypatch):
    monkeypatch.setattr(surrogate, "MAX_CENTERS", 100)
    monkeypatch.setattr(surrogate, "MAX_NUMBERS", 1000)
    x = uniform(1000)
    model = surrogate.fit(recorded(lambda x: x @ x, x), kind)
    assert model(x) == pytest.approx((x * x).sum(axis=1), abs=0.01)


@pytest.mark.parametrize(
    ("count", "kind", "output", "message"),
    [
        (9, "rbff", None, "did you mean 'rbf'"),
        (9, "rbf", "g", "output cannot be 'g'"),
        (3, "quadratic", None, "too few"),
        (1, "rbf", None, "too few"),
        (0, "rbf", None, "no successful"),
    ],
)
def test_what_cannot_be_fitted_is_refused(count, kind, output, message):
    with pytest.raises(popas.InputError, match=message):
        surrogate.fit(recorded(wave, uniform(count)), kind, output=output)
