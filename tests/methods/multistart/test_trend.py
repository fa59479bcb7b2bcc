import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import drive

import popas
from popas.manager.engine import Engine
from popas.methods.multistart.trend import without_penalties
from popas.models.process import GaussianProcess

BOX = [(-30, 30)] * 4
TURN = np.linalg.qr(np.random.default_rng(0).standard_normal((4, 4)))[0]
LOWEST = np.array([17.0, -9.0, 4.0, -21.0])


def ackley(x):
    """Millions of minima, turned and far from the middle. Below 4, a point is within a few ripples of the lowest."""
    u = TURN @ (x - LOWEST)
    return 20 + math.e - 20 * math.exp(-0.2 * math.sqrt(np.mean(u * u))) - math.exp(np.mean(np.cos(2 * np.pi * u)))


def search(simulate, budget, workers=1, seed=0, **arguments):
    optimizer = popas.Optimizer(**{"bounds": BOX, **arguments}, max_evals=budget, seed=seed)
    drive(optimizer, simulate, workers, seed)
    return optimizer.result()


@pytest.mark.parametrize(("workers", "budget"), [(1, 200), (8, 400)])
def test_the_trend_beneath_ripples_is_followed(workers, budget):
    assert search(ackley, budget, workers).fun < 4


@pytest.mark.parametrize("bad", [1e30, math.nan])
def test_a_region_of_penalties_or_failures_does_not_hide_the_trend(bad):
    result = search(lambda x: bad if x[0] < 5 or x[1] > 0 else ackley(x), 300)
    assert result.fun < 5 and np.mean(result.history.f[result.history.origin == "trend"] < 30) > 0.5


def test_the_trend_is_followed_inside_an_output_constraint():
    limit = popas.OutputConstraint("c", upper=0)
    result = search(lambda x: {"f": ackley(x) + 9 * min(x[0], 0), "c": 10 - x[0]}, 400, constraints=limit)
    assert result.maxcv == 0 and result.fun < 5


def test_on_a_smooth_function_the_trend_search_gives_way():
    origins = search(lambda x: float(np.sum((x - LOWEST) ** 2)), 400).history.origin
    assert np.mean(origins[100:] == "trend") < 0.15


def test_the_samples_that_the_user_asks_for_come_first():
    origins = search(ackley, 30, method=popas.APOSMM(initial_samples=20)).history.origin
    assert set(origins[:20]) == {"sample"} and "trend" in origins[20:]


def test_a_resumed_descent_goes_on_at_its_width(tmp_path):
    study = {"bounds": BOX, "seed": 0, "bank": tmp_path / "run.h5"}
    drive(first := Engine(max_evals=80, **study), ackley)
    first.close()
    with Engine(max_evals=160, **study) as second:
        assert second.search.state()["trend"] == first.search.state()["trend"]
        assert np.trace(second.search.state()["trend"]["covariance"]) < 4 * 0.1**2


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.integers(3, 20), st.integers(1, 20), st.sampled_from([1e9, 1e30, 1.7e308]), st.integers(-6, 3))
def test_penalties_are_brought_down_and_other_values_are_left(regular, penalised, penalty, power):
    values = 10.0**power * np.linspace(-1, 1, regular)
    tamed = without_penalties(np.r_[values, [penalty] * penalised, np.inf])
    assert np.array_equal(tamed[:regular], values) and tamed[-1] == np.inf
    assert values.max() < tamed[regular] == tamed[-2] < 3 * values.max()


def test_equal_minima_do_not_make_penalties_of_the_rest():
    values = np.r_[0, 1e-20, 1e-19, np.arange(1.0, 9)]
    assert np.array_equal(without_penalties(values), values)


def test_the_model_tells_a_quadratic_from_noise():
    rng = np.random.default_rng(0)
    s = rng.standard_normal((80, 3))
    true, model = ((s - 0.3) ** 2) @ [1, 2, 3], GaussianProcess()
    noisy = true + 0.5 * rng.standard_normal(80)
    for _ in range(4):
        estimate, error = model.smooth(s, noisy, 2.0)
    assert np.std(estimate - true) < 0.35 and 0.5 < np.sqrt(np.mean(((estimate - true) / error) ** 2)) < 2
    for _ in range(4):
        model.fit(s, true, np.eye(3), np.ones(3))
    assert model.error < 0.01 and np.array_equal(np.argsort(model.mean(s))[:3], np.argsort(true)[:3])
