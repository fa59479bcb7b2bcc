"""Steps, stated scales, log-scaled integers, and the reading of points."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, NonlinearConstraint

import popas
from popas import Integer, Real
from popas.problem.domain import Domain
from popas.problem.known import Known
from popas.problem.scaling import Scaling
from popas.problem.variables import Variables, shortened

BOUNDS = {"gap": Real(0.25, 3, step=0.1), "cells": Integer(7, 10**6, step=5, log=True), "a": (-2, 2)}
START = {"gap": 2.45, "cells": 100_002, "a": 0}


def simulate(x):
    assert type(x["cells"]) is int and x["cells"] % 5 == 2 and x["gap"] in np.arange(25, 300, 10) / 100
    return (x["gap"] - 1.13) ** 2 + np.log(x["cells"] / 31) ** 2 + (x["a"] - x["gap"]) ** 2


def scaling_of(variables):
    return Scaling(variables, None, local=False, held=np.empty(0, int))


@pytest.mark.parametrize("method", ["mixed", "pattern", "aposmm"])
def test_grids_are_kept_and_searched(method):
    least = simulate({"gap": 1.15, "cells": 32, "a": 1.15})
    result = popas.minimize(simulate, START, bounds=BOUNDS, method=method, target=least + 1e-8, max_evals=400, seed=0)
    assert result.stop == "target" and (result.history.status == "ok").all()
    assert result.x == {"gap": 1.15, "cells": 32, "a": pytest.approx(1.15, abs=1e-3)}


def test_a_sample_is_even_in_the_logarithm_and_a_finite_grid_is_exhausted():
    cells = popas.minimize(simulate, bounds=BOUNDS, method="sample", max_evals=64, seed=0).history.x[:, 1]
    assert 1000 < np.median(cells) < 5000
    bounds = [Integer(1, 12, log=True), Real(0, 0.35, step=0.1)]
    x = popas.minimize(sum, bounds=bounds, max_evals=100, seed=0).history.x
    assert sorted(map(tuple, x)) == [(k, gap) for k in range(1, 13) for gap in (0, 0.1, 0.2, 0.3)]


def test_a_grid_needs_no_high_bound():
    result = popas.minimize(lambda x: (x[0] - 731.3) ** 2, [0], bounds=[Real(0, step=0.25)], seed=0)
    assert result.success and result.x[0] == 731.25 and result.nfev < 60


@pytest.mark.parametrize("constraint", [LinearConstraint([1, 1], ub=0.3), NonlinearConstraint(sum, 0.3, 0.3)])
def test_on_a_grid_one_tenth_and_two_tenths_make_three(constraint):
    bounds = [Real(0, 1, step=0.1)] * 2
    result = popas.minimize(lambda x: np.sum((x - [0.15, 0.25]) ** 2), [0.3, 0], bounds=bounds, constraints=constraint)
    assert result.x.tolist() == [0.1, 0.2]


@given(
    st.sampled_from([0.001, 0.3, 1, 1 / 3, 7e5, 2.5e-19]),
    st.integers(1, 999),
    st.integers(1, 10**9),
    st.floats(0, 1),
    st.booleans(),
)
def test_one_spacing_either_way_leads_to_the_next_value(step, first, count, share, log):
    variables = Variables.read([Real(first * step, (first + count + 0.5) * step, step=step, log=log)])
    scaling = scaling_of(variables)
    domain = Domain.of(scaling, None)
    z = domain.from_unit(np.array([share]))
    level = domain.lattice.levels(z)[0]
    assert domain.lattice.counts == [count + 1] and variables.admits(scaling.decode(z))
    assert np.array_equal(scaling.encode(scaling.decode(z)), z)
    moved = [domain.lattice.levels(z + sign * domain.spacing(z))[0] for sign in (-1, 1)]
    assert moved == [max(level - 1, 0), min(level + 1, count)]


def test_a_bank_keeps_the_declarations_and_resumes_on_another_grid(tmp_path):
    def bowl(x):
        return (x["gap"] - 1.33) ** 2 + (x["a"] - x["gap"]) ** 2

    bank, start = tmp_path / "run.h5", {"gap": 2.0, "a": 0}
    for step, best in ((0.1, 1.3), (0.25, 1.25)):
        bounds = {"gap": Real(0, 3, step=step), "a": Real(scale=0.5)}
        result = popas.minimize(bowl, start, bounds=bounds, bank=bank, seed=0)
        assert result.success and result.x == {"gap": best, "a": pytest.approx(best, abs=1e-5)}
    variables = Variables.read(BOUNDS | bounds)
    assert Variables.from_json(variables.to_json()) == variables
    assert Variables.read([Integer(0, 3)]).to_json()["list"] == [{"name": "x0", "type": "integer", "low": 0, "high": 3}]


@pytest.mark.parametrize("method", ["trust-region", "nelder-mead", "pattern", "random-search", "spsa"])
def test_a_stated_scale_sets_the_steps(method):
    def pulse(x):
        return ((x[0] - 1.7e9) / 3 - 1) ** 2 + (x[1] / 1e-9 - 2) ** 2

    bounds = [Real(scale=3), Real(0, 1, scale=1e-9)]
    result = popas.minimize(pulse, [1.7e9, 0], bounds=bounds, method=method, target=1e-4, max_evals=300, seed=0)
    assert result.stop == "target" and result.history.f.max() < 100


@pytest.mark.parametrize(
    ("kind", "value", "start"),
    [
        (Real(0, 0.3), 0.1 + 0.2, 0.3),
        (Real(0, 0.3), np.float32(0.3), 0.3),
        (Real(0, None), 0.3 - 0.1 - 0.2, 0),
        (Real(1e-9, 1, log=True), np.nextafter(1e-9, 0), 1e-9),
        (Real(0, 1, step=0.1), 0.1 * 7, 0.7),
    ],
)
def test_a_start_that_is_off_by_rounding_is_moved(kind, value, start):
    assert popas.Optimizer([value], bounds=[kind]).ask()[0].x[0] == start


@pytest.mark.parametrize("x0", [{"b": 0.5}, [0.5]])
def test_a_start_need_not_repeat_fixed_variables(x0):
    bounds = {"a": (2, 2), "b": (0, 1), "c": popas.Categorical(["only"]), "d": Integer(3, 3)}
    assert popas.Optimizer(x0, bounds=bounds).ask()[0].x == {"a": 2, "b": 0.5, "c": "only", "d": 3}


@given(st.floats(-1e300, 1e300))
def test_a_shortened_value_fits_twenty_characters(value):
    short = shortened(value)
    assert len(repr(short)) <= 20 and short == pytest.approx(value, rel=1e-12, abs=0) and shortened(short) == short


def test_short_points_keep_to_the_bounds_and_constraints_as_given():
    low, high = -2e-5 / 3, 1e-5 / 7
    variables = Variables.read([(low, high)] * 2, short=True)
    scaling = scaling_of(variables)
    domain = Domain.of(scaling, Known([LinearConstraint([1, 3], ub=low / 2)], variables, scaling))
    points = [scaling.decode(domain.project(z)) for z in np.random.default_rng(0).normal(0, 1, (30, 2))]
    for x in [*points, variables.code([high, low])]:
        assert max(len(repr(value)) for value in x.tolist()) <= 20
        assert low <= x.min() and x.max() <= high and x @ [1, 3] <= low / 2


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Real(0, 1, step=0), "step must be positive"),
        (lambda: Real(0, 1, scale=-1), "scale must be positive"),
        (lambda: Real(None, 1, step=0.1), "needs a low bound"),
        (lambda: Real(0, 1e6, step=1e-12), "lost in the rounding"),
        (lambda: Integer(0, 9, step=1.5), "whole number"),
        (lambda: Integer(0, 9, log=True), "positive low bound"),
        (lambda: Integer(1, 9, log="yes"), "True or False"),
        (lambda: popas.Optimizer([0.26], bounds=[Real(0, 1, step=0.1)]), "not on its grid.*nearest is 0.3"),
        (lambda: popas.Optimizer([4], bounds=[Integer(1, 9, step=2)]), "not on its grid"),
        (lambda: popas.Optimizer([0.3 + 1e-12], bounds=[(0, 0.3)]), "outside"),
        (lambda: popas.Optimizer([0.2], bounds=[Real(0, 1, step=0.1)], method="spsa"), "discrete"),
    ],
)
def test_bad_declarations_name_their_cause(make, words):
    with pytest.raises(popas.InputError, match=words):
        make()
