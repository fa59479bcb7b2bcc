import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import drive, rosenbrock, rosenbrock_residuals, sphere
from scipy.optimize import LinearConstraint, linprog, nnls

import popas
from popas.manager.engine import Engine
from popas.methods.direct.directions import conforming


def solve(simulate, x0, options, workers=1, max_evals=3000, **arguments):
    method = popas.PatternSearch(**options)
    optimizer = popas.Optimizer(x0, method=method, seed=0, max_evals=max_evals, **arguments)
    drive(optimizer, simulate, workers)
    return optimizer.result()


def slope(x):
    return float((x[0] - 3) ** 2 + 4 * (x[1] + 9) ** 2)


COMPASS = {"search": None, "directions": "2n", "radius": 1.0}


@pytest.mark.parametrize(
    ("poll", "points"),
    [
        ("complete", [(1, 0), (0, 1), (-1, 0), (0, -1), (1, -1), (-1, -1), (0, -2)]),
        ("opportunistic", [(1, 0), (2, 0), (4, 0), (2, 2), (2, -2), (4, -2)]),
        ("dynamic", [(1, 0), (2, 0), (4, 0), (2, 2), (2, -2), (2, -4)]),
    ],
)
def test_each_poll_visits_its_own_sequence(poll, points):
    result = solve(slope, [0.0, 0.0], {**COMPASS, "poll": poll}, max_evals=len(points) + 1)
    assert result.history.x[1:].tolist() == list(map(list, points))


@pytest.mark.parametrize("poll", ["dynamic", "opportunistic", "complete"])
@pytest.mark.parametrize("directions", ["dense", "2n", "n+1", [[1, 1], [-1, 1], [0, -1]]], ids=str)
@pytest.mark.parametrize(("search", "workers"), [(None, 1), ("model", 3)])
def test_every_combination_converges(poll, directions, search, workers):
    options = {"poll": poll, "directions": directions, "search": search, "tolerance": 1e-5}
    result = solve(slope, [1.0, -5.0], options, workers)
    assert result.success and result.x == pytest.approx([3, -9], abs=1e-3)


def test_a_poll_goes_out_all_at_once():
    optimizer = popas.Optimizer([0.0] * 4, method=popas.PatternSearch(**COMPASS, poll="complete"))
    optimizer.tell(optimizer.ask(1)[0], 0.0)
    assert sorted(map(tuple, (trial.x for trial in optimizer.ask(8)))) == sorted(
        map(tuple, np.r_[np.eye(4), -np.eye(4)])
    )


def test_dense_directions_get_off_the_ridge_that_stops_the_compass():
    def ridge(x):
        return float(np.abs(x).max())

    compass, dense = (solve(ridge, [1.0, 1.0], {"search": None, "directions": kind}) for kind in ("2n", "dense"))
    assert compass.history.f[:40].min() == 1 and dense.history.f[:40].min() < 0.9
    assert compass.fun < 1e-6 and dense.fun < 1e-6  # the verification of its end sets the compass going again


def test_the_users_directions_are_in_the_users_units():
    directions = [[1, 100], [-1, 100], [0, -100]]
    options = {"search": None, "poll": "complete", "directions": directions}
    steps = solve(sphere, [0.5, 300], options, max_evals=4, bounds=[(0, 1), (0, 1000)]).history.x[1:] - [0.5, 300]
    assert steps / steps[0, 0] == pytest.approx(np.array(directions))


def test_the_model_search_saves_evaluations_and_structure_saves_more():
    bare = solve(rosenbrock, [-1.2, 1.0], {"search": None}, max_evals=500, target=1e-8)
    model = solve(rosenbrock, [-1.2, 1.0], {}, target=1e-8)
    squares = solve(rosenbrock_residuals, [-1.2, 1.0], {}, target=1e-8, objective=popas.SumOfSquares())
    assert squares.nfev < model.nfev < 160 and bare.stop == "max_evals"


def test_the_search_uses_known_partials():
    def simulate(x):
        weights = np.arange(1, 7)
        return {"f": weights @ (x - 0.3) ** 2, "g": 2 * weights * (x - 0.3)}

    with_, without = (solve(simulate, [2.0] * 6, {}, target=1e-8, partials=given).nfev for given in ("g", None))
    assert with_ < 0.75 * without


def test_a_biased_surrogate_is_corrected_by_the_bank():
    def surrogate(x):
        return rosenbrock(x) + 0.5 * x[0] - 0.3 * x[1] + 7

    guided = solve(rosenbrock, [-1.2, 1.0], {"search": surrogate}, target=1e-6)
    assert guided.stop == "target" and guided.nfev < 0.5 * solve(rosenbrock, [-1.2, 1.0], {}, target=1e-6).nfev


@pytest.mark.parametrize("surrogate", [lambda x: -sphere(x), lambda x: sphere(x) if x[0] > 0.9 else 1 / 0])
def test_a_wrong_or_failing_surrogate_only_costs_evaluations(surrogate):
    result = solve(sphere, [1.0, 1.0], {"search": surrogate, "tolerance": 1e-5})
    assert result.success and result.fun < 1e-8


def test_a_surrogate_gets_named_values_and_has_the_objectives_sign():
    def gain(x):
        return -((x["n"] - 13) ** 2) - (x["a"] - 0.7) ** 2

    bounds = {"n": popas.Integer(0, 20), "a": (0, 1)}
    result = solve(
        gain, {"n": 2, "a": 0.1}, {"search": gain}, bounds=bounds, objective=popas.Maximize(None), target=-1e-9
    )
    assert result.x["n"] == 13 and result.nfev < 8


@pytest.mark.parametrize("search", [None, "model"])
def test_copes_with_jumps_and_infinite_values(search):
    def cliffs(x):
        return np.inf if x[0] + x[1] > 4.1 else sphere(x) + np.floor(4 * np.abs(x - 0.3).sum())

    result = solve(cliffs, [2.0, 2.0], {"search": search})
    assert result.success and result.fun < 1e-12


@pytest.mark.parametrize("directions", ["2n", "n+1", [[1, 0], [0, 1], [-1, -1]]], ids=str)
def test_polls_slide_along_a_slanted_constraint(directions):
    wall = LinearConstraint([[1, 3]], ub=3)
    options = {"search": None, "directions": directions}
    result = solve(lambda x: float(np.sum((x - 2) ** 2)), [0.0, 1.0], options, constraints=wall, max_evals=400)
    assert result.success and result.x == pytest.approx([1.5, 0.5], abs=1e-6)


@given(st.integers(0, 10**6), st.integers(2, 4), st.integers(1, 6), st.sampled_from(["dense", "2n", "n+1"]))
def test_directions_generate_the_cone_at_any_vertex(seed, n, walls, kind):
    rng = np.random.default_rng(seed)
    normals = rng.standard_normal((walls, n))
    normals *= -np.sign(normals[:, :1])  # the first axis leads inside
    domain = Engine(np.zeros(n), constraints=LinearConstraint(normals, ub=0)).context.domain
    directions = conforming(domain, np.zeros(n), 0.1, kind, rng)
    inside = directions[(directions @ normals.T <= 1e-7).all(axis=1)]
    ray = linprog(rng.standard_normal(n), normals, np.zeros(walls), bounds=(-1, 1)).x
    assert nnls(inside.T, ray)[1] < 1e-6


def disc(x):
    return {"f": x[0] + x[1], "r": x @ x}


@pytest.mark.parametrize("x0", [[0.1, 0.2], [3.0, 2.0]])
@pytest.mark.parametrize(("search", "error"), [("model", 1e-5), (None, 2e-2)])
def test_the_filter_finds_the_optimum_on_an_output_constraint(x0, search, error):
    result = solve(disc, x0, {"search": search}, constraints=popas.OutputConstraint("r", upper=2))
    assert result.maxcv <= 1e-6 and result.fun == pytest.approx(-2, abs=error)
    assert not result.success or result.fun == pytest.approx(-2, abs=1e-4)  # polls alone stall on a curved constraint
    assert result.success or search is None


def test_follows_an_output_equality():
    result = solve(disc, [1.0, -0.5], {}, constraints=popas.OutputConstraint("r", lower=2, upper=2), max_evals=400)
    assert result.success and result.fun == pytest.approx(-2, abs=1e-5)


@pytest.mark.parametrize("method", ["pattern", "mixed"])
@pytest.mark.parametrize("x0", [[0.0, -1.0], [2.0, 1.0]], ids=["from yes", "from no"])
def test_follows_the_edge_of_a_yes_no_output_and_says_so(method, x0):
    def simulate(x):
        return {"f": np.sum((x - 2) ** 2), "stable": float(x[0] + x[1] <= 2)}

    stable = popas.OutputConstraint("stable", lower=0.5)
    result = popas.minimize(simulate, x0, constraints=stable, method=method, max_evals=800, seed=0)
    assert result.maxcv == 0 and result.fun < 2.01 and not result.success and "edge" in result.message


def test_an_impossible_output_constraint_is_no_success():
    result = solve(disc, [1.0, 2.0], {"tolerance": 1e-5}, constraints=popas.OutputConstraint("r", upper=-1))
    assert not result.success and result.stop == "completed" and result.maxcv == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"poll": "complet"}, "did you mean 'complete'"),
        ({"directions": "mads"}, "directions cannot be"),
        ({"directions": [[1, 0], [0]]}, "rows of finite numbers"),
        ({"directions": [[1, 0], [0, 0]]}, "none all 0"),
        ({"directions": [[1, 0, 0], [-1, 0, 0]]}, "needs 2 numbers"),
        ({"directions": [[1, 0], [0, 1], [-1, 0]]}, "span the space positively"),
        ({"search": "rbf"}, "search must be"),
        ({"search": lambda x: x[5]}, "IndexError"),
    ],
)
def test_bad_options_are_refused_before_any_evaluation(options, cause):
    with pytest.raises(popas.InputError, match=cause):
        popas.Optimizer([1.0, 1.0], method=popas.PatternSearch(**options))


def test_directions_cannot_move_a_discrete_variable():
    method = popas.PatternSearch(directions=[[1, 1], [-1, 0]])
    with pytest.raises(popas.InputError, match=r"must be 0 for x\[1\]"):
        popas.Optimizer([1.0, 1], bounds=[(0, 2), popas.Integer(0, 3)], method=method)
