"""Units, offsets and careless bounds do not change the answer."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import rosenbrock_residuals

import popas

powers = st.lists(st.integers(-9, 9), min_size=3, max_size=3).map(lambda each: 10.0 ** np.array(each))
BEST = np.array([1.0, 2.0, -0.5])


def bowl(u):
    d = u - BEST
    return np.cosh(np.clip(d, -300, 300)).sum() + (d[0] - d[1]) ** 2


@settings(max_examples=12)
@given(powers, st.integers(-12, 12), st.sampled_from([0.0, 1e-17, 3.0]))
def test_other_units(units, f_power, start):
    result = popas.minimize(lambda x: 10.0**f_power * bowl(x / units), np.array([start, 1, 1]) * units, max_evals=600)
    assert result.success
    assert result.x / units == pytest.approx(BEST, abs=1e-4)


@settings(max_examples=10)
@given(st.lists(st.sampled_from([0, 1e4, -3e6, 1.7e9]), min_size=3, max_size=3), st.sampled_from([0, 1e4]))
def test_offsets(shifts, f_shift):
    result = popas.minimize(lambda x: f_shift + bowl(x - shifts), np.add(shifts, 0.5), max_evals=600)
    assert result.success
    assert result.x - shifts == pytest.approx(BEST, abs=1e-3)


@settings(max_examples=8)
@given(powers, powers)
def test_careless_bounds(below, above):
    bounds = list(zip(-3 - below, 3 + above, strict=True))
    result = popas.minimize(bowl, [0, 1, 1], bounds=bounds, max_evals=200)
    assert result.success
    assert result.x == pytest.approx(BEST, abs=1e-4)


@pytest.mark.parametrize("method", ["trust-region", "pattern", "nelder-mead"])
@pytest.mark.parametrize("shape", [lambda u: (u - 1) ** 2, lambda u: np.log(u + 1e-20) ** 2], ids=["square", "log"])
@pytest.mark.parametrize("others", [0, 1])
def test_a_tiny_optimum_in_unit_bounds(method, shape, others):
    result = popas.minimize(
        lambda x: shape(x[0] / 1e-9) + np.sum((x[1:] - 0.7) ** 2),
        [0.5] * (1 + others),
        bounds=[(0, 1)] * (1 + others),
        method=method,
        seed=0,
    )
    assert result.success
    assert result.x == pytest.approx([1e-9, 0.7][: 1 + others], rel=1e-3)


@pytest.mark.parametrize("bounded", [False, True])
def test_start_values_that_are_near_0_by_chance_cost_little(bounded):
    rng = np.random.default_rng(0)
    turn, start = np.linalg.qr(rng.standard_normal((12, 12)))[0], 10 ** rng.uniform(-2.5, 0, 12)
    units = 10 ** rng.uniform(-3, 3, 12) if bounded else np.ones(12)
    result = popas.minimize(
        lambda x: np.linspace(1, 3, 12) @ (turn @ (x / units - 2)) ** 2,
        start * units,
        bounds=list(zip(-5 * units, 5 * units, strict=True)) if bounded else None,
        max_evals=90,
    )
    assert result.fun < 1e-3


@pytest.mark.parametrize("bounds", [None, [(0, 10), (0, 1e10), (0, 100)]])
def test_a_line_at_a_high_frequency(bounds):
    frequencies = 9.2e9 + np.linspace(-40, 40, 41)

    def line(p):
        return p[0] / (1 + ((frequencies - p[1]) / p[2]) ** 2)

    fit = popas.SumOfSquares(data=line([3, 9.2e9 + 4, 7]))
    result = popas.minimize(line, [1, 9.2e9, 10], bounds=bounds, objective=fit)
    assert result.success
    assert result.x - [0, 9.2e9, 0] == pytest.approx([3, 4, 7], abs=1e-3)
    assert result.nfev < 80


def test_sound_scales_cost_nothing():
    result = popas.minimize(rosenbrock_residuals, [-1.2, 1], objective=popas.SumOfSquares())
    assert "scale" not in list(result.history.origin)
