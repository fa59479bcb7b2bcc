import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from popas.methods.noise.steps import PROBES, SCHEMES
from popas.methods.noise.table import tabulate


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(4, 14), st.integers(0, 10**6), st.integers(-290, 290))
def test_the_estimates_are_the_papers_at_any_magnitude(count, seed, exponent):
    values = np.random.default_rng(seed).normal(size=count)
    expected = [np.sqrt(np.mean(np.diff(values, k) ** 2) / math.comb(2 * k, k)) for k in range(1, count)]
    levels = tabulate(values[:, None] * 10.0**exponent).levels[:, 0]
    assert levels / 10.0**exponent == pytest.approx(expected, rel=1e-8)


def test_gaps_bias_no_order():
    positions = np.array([0, 1, 3, 4, 7, 8, 9])
    values = 50 * positions[:, None] + np.random.default_rng(0).normal(size=(7, 20_000))
    levels = tabulate(values, positions).levels[1:]
    assert np.sqrt(np.mean(levels**2, axis=1)) == pytest.approx(1, rel=0.03)


@pytest.mark.parametrize("formula", [each for table in (SCHEMES, PROBES) for row in table.values() for each in row])
def test_each_formula_has_the_error_it_predicts_and_is_best_at_its_step(formula):
    noise, rng = 1e-9, np.random.default_rng(0)
    for side in (formula, formula.mirrored()):
        h = side.best_step(noise, 1.0)
        values = np.exp(h * np.array(side.offsets))[:, None] + noise * rng.normal(size=(len(side.offsets), 4000))
        error = np.sqrt(np.mean((side.apply(values, h) - 1) ** 2))
        assert error == pytest.approx(side.error(noise, 1.0, h), rel=0.1)
        assert side.error(noise, 1.0, h) < side.error(noise, 1.0, np.array([0.95, 1.05]) * h).min()
