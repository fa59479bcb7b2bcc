"""Known constraints as people write them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, NonlinearConstraint

import popas
from popas.problem.problem import Problem
from popas.problem.qp import solve_qp

INF, BOX, TARGET = np.inf, [(-5, 5)] * 3, np.array([1.0, 2.0, 2.0])


def square(x):
    return x @ x


def distance(x):
    return square(x - TARGET)


def domain_of(constraints, x0=(1.0, 0.0, 0.0), bounds=BOX):
    return Problem(x0, bounds, None, constraints, None, local=True).domain


SPHERE = NonlinearConstraint(square, 1, 1)
# The constraints, the dimension that they leave, and the least distance.
FORMS = {
    "dependent rows": ([LinearConstraint([[1, 1, 0], [0, 0, 1], [1, 1, 1]], [1, 0, 1], [1, 0, 1])], 1, 6),
    "repeated in other units": ([SPHERE, NonlinearConstraint(lambda x: 3e9 * np.linalg.norm(x), 3e9, 3e9)], 2, 4),
    "sphere, cylinder and plane": (
        [SPHERE, NonlinearConstraint(lambda x: square(x[:2]), 1, 1), NonlinearConstraint(lambda x: x[2], 0, 0)],
        1,
        4 + (5**0.5 - 1) ** 2,
    ),
    "two sides, written differently": (
        [NonlinearConstraint(np.linalg.norm, 1, INF), NonlinearConstraint(lambda x: 1e-12 * square(x), -INF, 1e-12)],
        2,
        4,
    ),
    "a matrix against a function": ([LinearConstraint([1, 1, 1], ub=2), NonlinearConstraint(sum, 2, INF)], 2, 3),
    "a cycle of inequalities": ([LinearConstraint([[1, -1, 0], [0, 1, -1], [-1, 0, 1]], lb=0)], 1, 2 / 3),
    "limits that cross by rounding": (
        [LinearConstraint([1, 0, 0], lb=0.1 + 0.2), LinearConstraint([1, 0, 0], ub=0.3)],
        2,
        0.49,
    ),
    "against the bounds": ([LinearConstraint([1, 1, 0], lb=10)], 1, 25),
    "always true": (
        [
            NonlinearConstraint(lambda x: 0 * x[0], 0, 0),
            NonlinearConstraint(lambda x: np.sin(x[0]) ** 2 + np.cos(x[0]) ** 2 - 1, 0, 0),
        ],
        3,
        0,
    ),
    "a band at rounding level": ([NonlinearConstraint(square, 1, 1 + 1e-13)], 2, 4),
    "a thin band": ([NonlinearConstraint(square, 1 - 1e-8, 1)], 3, 4),
    "tiny units": ([NonlinearConstraint(lambda x: 1e-200 * square(x), -INF, 1e-200)], 3, 4),
    "huge units": ([NonlinearConstraint(lambda x: 1e200 * square(x), 1e200, 1e200)], 2, 4),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_default_method_finds_the_minimum(form):
    constraints, freedom, least = FORMS[form]
    domain = domain_of(constraints)
    assert domain.tangent(domain.project(np.full(3, 0.1))).shape[1] == freedom == 3 - domain.known.equality.sum()
    result = popas.minimize(distance, [1, 0, 0], bounds=BOX, constraints=constraints, max_evals=150, seed=0)
    assert result.success and result.fun == pytest.approx(least, abs=1e-6)


@pytest.mark.parametrize("method", ["pattern", "nelder-mead", "random-search", "spsa", "aposmm"])
@pytest.mark.parametrize("form", ["dependent rows", "two sides, written differently"])
def test_so_do_the_other_families(method, form):
    constraints, _, least = FORMS[form]
    options = {"constraints": constraints, "max_evals": 200, "target": least + 1e-3, "seed": 0}
    result = popas.minimize(distance, [1, 0, 0], bounds=BOX, method=method, **options)
    assert result.stop == "target" and result.history.f.min() > least - 1e-9


def test_a_thin_band_holds_exactly_and_is_cheap_to_project_onto():
    calls = []
    domain = domain_of(NonlinearConstraint(lambda x: calls.append(x) or square(x), 1, 1 + 1e-10))
    start = domain.project(np.full(3, 0.1))
    calls.clear()
    for step in np.random.default_rng(0).normal(0, 0.05, (20, 3)):
        assert (domain.stated(domain.project(start + step)) <= 0).all()
    assert len(calls) < 20 * 50
    assert [domain.tangent(start, length).shape[1] for length in (1e-3, 1e-12)] == [2, 3]


@pytest.mark.parametrize(
    "constraint",
    [
        NonlinearConstraint(lambda x: abs(sum(x) - 2), -INF, 1e-8),
        NonlinearConstraint(lambda x: (sum(x) - 2) ** 2, 0, 0),
    ],
)
def test_an_equality_inside_an_absolute_value_or_a_square_can_be_reached(constraint):
    problem = Problem([1, 0, 0], BOX, None, constraint, None, local=True)
    x = problem.scaling.decode(problem.domain.project(problem.scaling.encode(TARGET)))
    assert x == pytest.approx(TARGET - 1, abs=1e-6)


def test_a_range_that_is_only_small_beside_the_bounds_is_no_equality():
    domain = domain_of(LinearConstraint([[1]], 1e-12, 5e-12), [0.5], [(0, 1)])
    assert not domain.known.equality.any()


@pytest.mark.parametrize("x0", [(1.0, 0.0), (4.0, 0.0)])
def test_the_tip_of_a_cusp_is_no_equality(x0):
    sides = NonlinearConstraint(lambda x: (1 - x[0]) ** 3 + np.array([x[1], -x[1]]), 0, INF)
    assert not domain_of(sides, x0, BOX[:2]).known.equality.any()


def test_sides_that_meet_for_one_category_stay_apart_for_the_others():
    bounds = {"hole": popas.Categorical([0.0, 1.0]), "a": (-2, 2)}
    sides = NonlinearConstraint(lambda x: [x["hole"] - x["a"], x["hole"] + x["a"]], 0, INF)
    result = popas.minimize(
        lambda x: (x["a"] + 0.5) ** 2, {"hole": 0.0, "a": 0}, bounds=bounds, constraints=sides, seed=0
    )
    assert result.x == pytest.approx({"hole": 1.0, "a": -0.5})


def test_an_equality_that_looks_redundant_near_the_start_is_still_enforced():
    domain = domain_of(NonlinearConstraint(lambda x: max(x[0] - 50, 0), 0, 0), [0.0], [(None, None)])
    assert not domain.known.equality.any() and not domain.contains(np.array([60.0]))
    assert domain.project(np.array([60.0])) == pytest.approx(50)


def test_constraints_on_fixed_variables_hold_within_rounding_or_are_named():
    bounds = [(-5, 5), (-5, 5), (0.1, 0.1)]
    restated = [LinearConstraint([0, 0, 3], 0.3, 0.3), NonlinearConstraint(lambda x: x[2] ** 2 - 0.01, 0, 0)]
    result = popas.minimize(distance, [0, 0], bounds=bounds, constraints=restated, seed=0)
    assert result.success and result.x == pytest.approx([1, 2, 0.1])
    with pytest.raises(popas.InputError, match=r"LinearConstraint 0 .* row 1 has only fixed"):
        popas.Optimizer([0, 0], bounds=bounds, constraints=LinearConstraint([[1, 0, 0], [0, 0, 1]], lb=0.2))


def test_equalities_that_contradict_each_other_are_refused():
    with pytest.raises(popas.InputError, match="empty"):
        popas.Optimizer([0, 0, 0], constraints=LinearConstraint([[1, 1, 0], [2, 2, 0]], [1, 2.001], [1, 2.001]))


def test_each_component_leads_back_to_the_users_constraint_row_and_side():
    constraints = [NonlinearConstraint(square, 0, 1e6), LinearConstraint(1e-9 * np.eye(3)[:2], [-INF, 0], [2e-9, INF])]
    known = Problem([1, 2, 2], BOX, None, constraints, None, local=True).known
    slack = dict(
        zip(zip(known.constraint, known.row, known.sign, strict=True), -known.at(TARGET) * known.unit, strict=True)
    )
    assert slack == pytest.approx({(0, 0, 1): 1e6 - 9, (0, 0, -1): 9, (1, 0, 1): 1e-9, (1, 1, -1): 2e-9}, abs=0)


def test_a_rescaled_domain_is_the_same_set():
    domain, factor = (
        domain_of(FORMS["against the bounds"][0] + [NonlinearConstraint(square, 54, 54)]),
        np.exp2([3, -9, 5]),
    )
    view, z = domain.rescaled(factor), domain.project(np.full(3, 0.1))
    assert view.contains(z / factor) and view.known(z / factor) == pytest.approx(domain.known(z))
    assert view.project(1.01 * z / factor) == pytest.approx(z / factor)


def test_a_quadratic_program_takes_dependent_and_nearly_parallel_equalities():
    rows, box = np.array([[1, 1e-7, 0], [1, 0, 1e-7], [2, 1e-7, 1e-7]]), np.full(3, INF)
    s, multipliers = solve_qp(np.eye(3), np.zeros(3), -box, box, rows, rows @ [0, 1, -1], np.ones(3, bool))
    assert s == pytest.approx([0, 1, -1], abs=1e-6) and multipliers @ rows == pytest.approx(-s, abs=1e-6)


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(1, 3), st.booleans(), st.booleans())
def test_redundant_rows_split_sides_and_units_leave_the_projection_unchanged(seed, rank, split, called):
    rng = np.random.default_rng(seed)
    rows, x0 = rng.standard_normal((rank, 4)), rng.uniform(-1, 1, 4)
    more = np.vstack([np.eye(rank), rng.standard_normal((2, rank))]) @ rows * 10 ** rng.uniform(-9, 9, (rank + 2, 1))
    limits = [(more @ x0, INF), (-INF, more @ x0)] if split else [(more @ x0, more @ x0)]
    written = [
        NonlinearConstraint(more.__matmul__, *each) if called else LinearConstraint(more, *each) for each in limits
    ]
    plain, odd = (
        domain_of(each, x0, [(-9, 9)] * 4) for each in (LinearConstraint(rows, rows @ x0, rows @ x0), written)
    )
    z = rng.uniform(-0.3, 0.3, 4)
    assert odd.known.equality.tolist() == [True] * rank
    assert odd.project(z) == pytest.approx(plain.project(z), abs=1e-6)
