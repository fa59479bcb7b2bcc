import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from popas.models.ball import Halfspaces, solve_ball, solve_constrained
from popas.models.quadratic import Quadratic
from popas.models.subproblem import Subproblem

SEEDS = st.integers(0, 10**6)


def in_ball(rng, n, halfspaces):
    s = rng.normal(size=(4000, n))
    s *= np.minimum(1.0, 1.3 * rng.random((4000, 1))) / np.linalg.norm(s, axis=1, keepdims=True)
    return s[(s @ halfspaces.rows.T <= halfspaces.limits).all(axis=1)]


@given(SEEDS, st.integers(1, 6), st.booleans())
def test_the_ball_solution_meets_the_conditions_for_a_global_minimum(seed, n, hard):
    rng = np.random.default_rng(seed)
    h, g = rng.normal(size=(n, n)), rng.normal(size=n)
    h += h.T
    lowest = np.linalg.eigh(h)[1][:, 0]
    g = 0.1 * (g - lowest * (lowest @ g)) if hard else g
    s, multiplier = solve_ball(g, h)
    assert s @ s <= 1 + 1e-12
    assert h @ s + multiplier * s == pytest.approx(-g, abs=1e-6)
    assert np.linalg.eigvalsh(h)[0] + multiplier >= -1e-9
    assert multiplier * (1 - s @ s) < 1e-6


@given(SEEDS, st.integers(2, 4))
def test_no_feasible_point_beats_the_walled_solution_of_a_convex_model(seed, n):
    rng = np.random.default_rng(seed)
    root, g = rng.normal(size=(n, n)), 3 * rng.normal(size=n)
    halfspaces = Halfspaces.within_reach(rng.normal(size=(3, n)), rng.choice([0.0, 0.3], 3))
    model = Quadratic(np.zeros(1), g[None], (root @ root.T)[None])
    s = solve_constrained(g, model.h[0], halfspaces)
    assert (halfspaces.rows @ s <= halfspaces.limits + 1e-9).all()
    assert model.values(s)[0] <= model.values(in_ball(rng, n, halfspaces)).min(initial=0.0) + 1e-9


@given(SEEDS, st.sampled_from(["abs", "max", "squares"]))
def test_no_feasible_point_beats_the_structured_solution(seed, kind):
    rng = np.random.default_rng(seed)
    h = np.zeros((6, 2, 2))
    h[5] = np.eye(2)
    model = Quadratic(np.r_[rng.normal(size=5), -0.2], rng.normal(size=(6, 2)), h)
    problem, halfspaces = Subproblem(kind, model, 5, np.array([False])), Halfspaces(np.eye(2)[:1], np.array([0.4]))
    s, rivals = problem.solve(halfspaces).s, in_ball(rng, 2, halfspaces)[:400]
    assert problem.constraints(s)[0] < 1e-3
    assert problem.value(s) <= min(problem.value(r) for r in rivals if problem.constraints(r)[0] <= 0) + 0.01
