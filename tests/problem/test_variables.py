import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import popas
from popas.problem.scaling import Scaling
from popas.problem.variables import Variables

BOX = [(0, 1), (0, 1)]


@given(st.floats(-1e12, 1e12), st.floats(1e-3, 1e3), st.floats(0, 1), st.booleans(), st.booleans())
def test_scaling_returns_to_the_users_point_and_exactly_to_the_bounds(low, stretch, share, log, local):
    low = abs(low) + 1e-12 if log else low
    high = low + stretch * (abs(low) + 1e-12)
    x = np.array([min(low + share * (high - low), high)])
    scaling = Scaling(Variables.read([popas.Real(low, high, log=log)]), x, local=local, held=np.empty(0, int))
    assert scaling.decode(scaling.encode(x)) == pytest.approx(x, rel=1e-12, abs=1e-300)
    assert scaling.decode(scaling.lower)[0] == low
    assert scaling.decode(scaling.upper + 1)[0] == high


def test_named_open_fixed_and_log_variables():
    bounds = {"gap": popas.Real(1e-12, 1e-3, log=True), "mode": (2, 2), "field": (None, None), "power": (1e7, 1e9)}

    def simulate(p):
        assert p["mode"] == 2
        return np.log(p["gap"] / 1e-9) ** 2 + (p["field"] + 3) ** 2 + (p["power"] / 1e8 - 1) ** 2

    result = popas.minimize(simulate, {"power": 5e8, "field": 0, "gap": 1e-5, "mode": 2}, bounds=bounds)
    assert result.x == pytest.approx({"gap": 1e-9, "mode": 2, "field": -3, "power": 1e8}, rel=1e-6)
    assert result.history.x[0].tolist() == [1e-5, 2, 0, 5e8]
    assert result.nfev < 60


@pytest.mark.parametrize("bounds", [Bounds(0, 1), Bounds([0, 0], [1, 1]), np.array(BOX), [[0, 1], (0, np.inf)]])
def test_every_form_of_bounds(bounds):
    assert popas.minimize(lambda x: np.sum((x - [-1, 0.25]) ** 2), [0.5, 0.5], bounds=bounds).x == pytest.approx(
        [0, 0.25]
    )


@pytest.mark.parametrize("width, answer", [(1e20, 3.0), (1e6, 3.0), (1e8, 3e7)])
def test_wide_bounds_from_a_start_of_zero(width, answer):
    result = popas.minimize(
        lambda x: np.cosh(np.clip(x[0] / answer - 1, -30, 30)) + (x[1] * 1e9 - 2) ** 2,
        [0, 0],
        bounds=[(-width, width), (0, 1e-8)],
    )
    assert result.x == pytest.approx([answer, 2e-9], rel=1e-3)


@pytest.mark.parametrize(
    "arguments, words",
    [
        ({}, "give bounds"),
        ({"bounds": [(0, 1), (3, 2)]}, r"x\[1\].*above"),
        ({"bounds": {"gap": (1, np.nan)}}, "'gap'"),
        ({"bounds": (0, 1)}, "pair"),
        ({"bounds": [(0, 1)] * 1001}, "1,000"),
        ({"x0": np.zeros(10**6)}, "1,000"),
        ({"bounds": BOX, "x0": [0.5, 2]}, r"x\[1\].*outside"),
        ({"bounds": BOX, "x0": [0.5]}, "1 values for 2"),
        ({"x0": [np.nan]}, "finite"),
        ({"bounds": {"a": (0, 1)}, "x0": {"b": 0}}, "missing.*'a'.*'b'"),
        ({"bounds": [(1, 1)]}, "fixed"),
        ({"bounds": [(0, None)]}, "finite bounds"),
        ({"bounds": BOX, "method": "trustregion"}, "did you mean 'trust-region'"),
        ({"bounds": BOX, "method": "pounders"}, "SumOfSquares"),
        ({"bounds": {"k": popas.Integer(1, 5)}, "method": "trust-region"}, "discrete"),
        ({"bounds": BOX, "objective": ["a", "b"], "method": "trust-region"}, "several objectives"),
        ({"bounds": BOX, "objective": popas.SumOfSquares}, "call it"),
        ({"bounds": BOX, "objective": 3}, "objective"),
        ({"bounds": BOX, "objective": lambda outputs: 0}, "two arguments"),
        ({"bounds": BOX, "constraints": {"type": "ineq"}}, "LinearConstraint"),
        ({"bounds": BOX, "constraints": LinearConstraint([1, 1, 1], 0, 1)}, "2 columns"),
        ({"bounds": {"a": (0, 1)}, "constraints": NonlinearConstraint(lambda x: x[0], 0, 1)}, "as a dict"),
        ({"bounds": BOX, "noise": -1}, "noise"),
        ({"bounds": BOX, "noise": "atuo"}, "'auto'"),
        ({"bounds": BOX, "max_evals": 2.5}, "max_evals"),
        ({"bounds": BOX, "seed": -1}, "seed"),
        ({"bounds": BOX, "target": "low"}, "target"),
        ({"bounds": BOX, "partials": popas.Partials("g", variables=[7])}, "no variable"),
    ],
)
def test_bad_input_is_named_before_any_evaluation_or_file(arguments, words, tmp_path):
    with pytest.raises(popas.InputError, match=words):
        popas.minimize(pytest.fail, bank=tmp_path / "b.h5", **arguments)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "make",
    [
        lambda: popas.Real(0, 1, log=True),
        lambda: popas.Integer(0, 2.5),
        lambda: popas.Categorical("abc"),
        lambda: popas.Categorical(["a", "a"]),
        lambda: popas.SumOfSquares(np.ones(3)),
        lambda: popas.SumOfSquares(sigma=0),
        lambda: popas.SumOfAbs(data=[1, 2], sigma=[1, 2, 3]),
        lambda: popas.OutputConstraint("c"),
        lambda: popas.OutputConstraint("c", lower=2, upper=1),
        lambda: popas.Composite("h"),
        lambda: popas.Orbit(kernel="thin"),
        lambda: popas.TrustRegion(tolerance=0),
    ],
)
def test_bad_declarations_are_refused_where_they_are_made(make):
    with pytest.raises(popas.InputError):
        make()
