import copy
import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import drive, hostile
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.spatial.distance import pdist

import popas
from popas import Categorical, Integer
from popas.methods.direct.pattern.lattice import closest

both = pytest.mark.parametrize("method", [None, popas.PatternSearch(tolerance=1e-5)], ids=["mixed", "pattern"])
BOUNDS = {"shape": Categorical(["rod", "tube", "beam"]), "n": Integer(1, 40), "a": (-2, 2), "b": (-2, 2)}
START = {"shape": "rod", "n": 5, "a": -1.0, "b": 1.0}
ANSWER = {"shape": "tube", "n": 17, "a": pytest.approx(0.85, abs=1e-4), "b": pytest.approx(-0.4, abs=1e-4)}


def residuals(x):
    assert type(x["n"]) is int
    floor = {"rod": 1.0, "tube": 0.5, "beam": 2.0}[x["shape"]]
    return np.array([floor, (x["n"] - 17.3) / 5, x["a"] - x["n"] / 20, 2 * (x["b"] + 0.4)])


def design(x):
    return float(np.sum(residuals(x) ** 2))


def solve(simulate, x0, bounds, workers=1, max_evals=2000, seed=0, **arguments):
    optimizer = popas.Optimizer(x0, bounds=bounds, max_evals=max_evals, seed=seed, **arguments)
    drive(optimizer, simulate, workers)
    return optimizer.result()


@both
@pytest.mark.parametrize("workers", [1, 4, 30])
def test_finds_the_best_category_integer_and_reals(method, workers):
    result = solve(design, START, BOUNDS, workers, method=method)
    assert result.success and result.x == ANSWER and (result.history.status == "ok").all()
    assert pdist(result.history.x, "chebyshev").min() > 1e-12
    assert workers > 1 or result.nfev < 250


def test_is_the_default_with_a_start_and_serves_aposmm_without():
    assert solve(design, START, BOUNDS, max_evals=1).history.launches[0]["method"] == "mixed"
    result = solve(design, None, BOUNDS, 4, 300)
    assert result.x == ANSWER and [each.x for each in result.minima] == [ANSWER]


def test_the_extended_poll_finds_a_category_that_looks_worse_at_first():
    def moved(x):
        return (x["a"] - 1.5) ** 2 + (x["b"] - 1) ** 2 if x["kind"] == "far" else 1 + x["a"] ** 2 + x["b"] ** 2

    problem = (
        moved,
        {"kind": "near", "a": 0.0, "b": 0.1},
        {"kind": Categorical(["near", "far"]), "a": (-2, 2), "b": (-2, 2)},
    )
    assert solve(*problem, method=popas.MixedSearch(extended=0)).fun == pytest.approx(1)
    assert solve(*problem).fun < 1e-12


def test_models_follow_a_valley_that_no_single_integer_step_descends():
    def valley(x):
        return (
            100 * (x[0] - 2 * x[1] + x[2]) ** 2
            + 50 * (x[0] - x[2] - 3) ** 2
            + (x[1] - x[2] - 1.5) ** 2
            + 0.1 * (x[2] - 9) ** 2
        )

    bounds = [Integer(-20, 20)] * 3
    best = min(map(valley, itertools.product(range(-20, 21), repeat=3)))
    stuck = solve(valley, [1, -1, -3], bounds, method=popas.PatternSearch(search=None, radius=0.02))
    result = solve(valley, [1, -1, -3], bounds)
    assert stuck.fun > best + 1 and result.fun == best and result.nfev < 100


def test_a_long_poll_finds_a_deeper_dip_in_an_integer():
    def dips(x):
        return min(1 + (x[0] - 4) ** 2, 2.0 * abs(x[0] - 24)) + x[1] ** 2

    problem = dips, [4, 0.5], [Integer(0, 40), (-1, 1)]
    assert solve(*problem, method=popas.MixedSearch(extended=0)).x[0] == 4
    assert solve(*problem).x[0] == 24


@both
def test_a_wide_integer_range_takes_few_evaluations(method):
    result = solve(lambda x: abs(x[0] - 612_345_678) ** 1.5, [5], [Integer(0, 10**9)], method=method)
    assert result.success and result.x[0] == 612_345_678 and result.nfev < 120


@pytest.mark.parametrize("method", [None, "pattern", "aposmm"])
@pytest.mark.parametrize("workers", [1, 16])
def test_a_small_finite_space_ends_the_run_cleanly(method, workers):
    bounds = {"flag": Categorical([False, True]), "k": Integer(1, 3)}
    x0 = None if method == "aposmm" else {"flag": False, "k": 1}
    result = solve(lambda x: (x["k"] - 2) ** 2 - x["flag"], x0, bounds, workers, method=method)
    assert result.success and result.stop == "completed" and result.nfev <= 6
    assert result.x == {"flag": True, "k": 2}


@both
def test_goes_round_settings_that_always_fail_even_the_start(method):
    result = solve(lambda x: None if x["shape"] == "rod" or x["n"] == 16 else design(x), START, BOUNDS, method=method)
    assert result.success and result.x == ANSWER


@both
@pytest.mark.parametrize("salt", range(3))
def test_gets_through_noise_crashes_and_wild_values(method, salt):
    def bowl(x):
        return float(np.sum((x - [7, -3, 0.3, 0.3]) ** 2 * [0.1, 0.1, 1, 1]))

    x0, bounds = [-5, 8, 2.0, -1.0], [Integer(-10, 10)] * 2 + [(-3, 3)] * 2
    result = solve(hostile(bowl, salt), x0, bounds, 1 + salt, 500, method=method)
    assert bowl(result.x) < 0.02 * bowl(np.array(x0))


@both
def test_exchanges_integers_along_a_known_equality(method):
    budget = LinearConstraint([[2, 3, 1]], 30, 30)
    result = solve(
        lambda x: float(np.sum((x - [6, 5, 3]) ** 2)),
        [15, 0, 0],
        [Integer(0, 30)] * 3,
        constraints=budget,
        method=method,
    )
    assert result.fun == 0 and (result.history.x @ [2, 3, 1] == 30).all()


@both
@pytest.mark.parametrize("kind", ["linear", "nonlinear", "output"])
def test_a_constraint_couples_an_integer_with_a_real(method, kind):
    constraint = {
        "linear": LinearConstraint([[0, 0.1, 1, 0]], ub=2),
        "nonlinear": NonlinearConstraint(lambda x: np.exp(0.1 * x["n"] + x["a"]), 0, np.exp(2)),
        "output": popas.OutputConstraint("load", upper=2),
    }[kind]
    result = solve(
        lambda x: {"f": design(x), "load": 0.1 * x["n"] + x["a"]}, START, BOUNDS, constraints=constraint, method=method
    )
    assert result.success and result.x == ANSWER | {"n": 16, "a": pytest.approx(0.4, abs=1e-4)}
    assert kind == "output" or result.history.outputs["load"].max() <= 2 + 1e-12


def test_leaves_a_category_that_cannot_meet_an_output_constraint():
    def simulate(x):
        return {"f": design(x), "stress": x["b"] ** 2 + (0.0 if x["shape"] == "beam" else 5.0)}

    result = solve(simulate, START, BOUNDS, constraints=popas.OutputConstraint("stress", upper=0.5))
    assert result.success and result.x == ANSWER | {"shape": "beam"}


@both
@pytest.mark.parametrize(
    ("objective", "fun"),
    [
        (popas.SumOfSquares(), 0.2536),
        (popas.SumOfAbs(), 0.56),
        (popas.MaxOf(), 0.5),
        (popas.Composite(lambda x, r: float(r @ r) + 0.001 * x["n"]), 0.2706),
    ],
    ids=["squares", "abs", "max", "composite"],
)
def test_structured_objectives(method, objective, fun):
    result = solve(residuals, START, BOUNDS, objective=objective, method=method, target=fun + 1e-7)
    assert result.fun == pytest.approx(fun) and result.nfev < 120


def test_partials_of_the_continuous_variables_are_used():
    def simulate(x):
        r = residuals(x)
        return {"f": r @ r, "g": [2 * r[2], 4 * r[3]]}

    result = solve(simulate, START, BOUNDS, partials=popas.Partials("g", variables=["a", "b"]))
    assert result.x == ANSWER and result.nfev < solve(simulate, START, BOUNDS).nfev


def test_replicates_decide_between_noisy_settings():
    bounds = {"tile": Integer(1, 12), "flag": Categorical(["O1", "O2", "O3"])}

    def seconds(x):
        return 1 + 0.1 * abs(x["tile"] - 7) + {"O1": 0.5, "O2": 0.1, "O3": 0.0}[x["flag"]]

    errors, losses = [], []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        result = solve(
            lambda x, rng=rng: seconds(x) + 0.05 * rng.normal(), {"tile": 2, "flag": "O1"}, bounds, noise=0.05
        )
        assert result.success and result.uncertainty == pytest.approx(0.025)
        errors.append(result.fun - seconds(result.x))
        losses.append(seconds(result.x) - 1)
    assert abs(np.mean(errors)) < 0.025 and np.mean(losses) < 0.03


@both
@pytest.mark.parametrize("noise", [1e-3, "auto"])
def test_stops_at_the_noise(method, noise):
    rng = np.random.default_rng(0)
    result = solve(lambda x: design(x) + 1e-3 * rng.normal(), START, BOUNDS, noise=noise, method=method)
    assert result.success and "within the noise" in result.message and result.nfev < 500
    assert design(result.x) < 0.27 and abs(result.fun - design(result.x)) < 4 * result.uncertainty
    assert result.uncertainty < (3e-3 if noise == "auto" else 1e-3)


def test_resumes_in_every_stage(tmp_path):
    whole = solve(design, START, BOUNDS)
    for budget in [*range(2, whole.nfev + 20, 9), 2000]:
        result = solve(design, START, BOUNDS, max_evals=budget, bank=tmp_path / "run.h5")
    assert result.success and result.x == ANSWER and result.nfev < 1.6 * whole.nfev
    assert solve(pytest.fail, START, BOUNDS, bank=tmp_path / "run.h5").nfev == result.nfev


@pytest.mark.parametrize("told", [10, 45, 70])
def test_a_deep_copy_goes_the_same_way(told):
    first = popas.Optimizer(START, bounds=BOUNDS, seed=0, max_evals=told + 25)
    for _ in range(told):
        trial = first.ask(1)[0]
        first.tell(trial, design(trial.x))
    second = copy.deepcopy(first)
    for optimizer in (first, second):
        drive(optimizer, design, 3)
    assert np.array_equal(first.history.x, second.history.x)


def test_without_discrete_variables_it_is_the_trust_region():
    result = solve(lambda x: float((x - 1) @ (x - 1)), [0.0, 3.0], None, method="mixed")
    assert result.success and result.fun < 1e-12 and result.nfev < 40


def test_a_bad_option_is_refused():
    with pytest.raises(popas.InputError, match="extended"):
        popas.MixedSearch(extended=-1)


@given(st.integers(0, 10**6), st.integers(1, 6))
def test_ends_only_where_no_neighbour_is_better(seed, workers):
    table = np.random.default_rng(seed).random((5, 4, 3))
    bounds = {"i": Integer(0, 4), "j": Integer(0, 3), "k": Categorical([0, 1, 2])}
    result = solve(lambda x: table[x["i"], x["j"], x["k"]], {"i": 2, "j": 0, "k": 1}, bounds, workers)
    i, j, k = result.minima[0].x.values()
    around = [*table[max(i - 1, 0) : i + 2, j, k], *table[i, max(j - 1, 0) : j + 2, k], *table[i, j]]
    assert table[i, j, k] == min(around) and len(np.unique(result.history.x, axis=0)) == result.nfev


@given(st.integers(0, 10**6))
def test_the_beam_search_finds_the_closest_lattice_point(seed):
    rng = np.random.default_rng(seed)
    root, target = rng.standard_normal((3, 3)), rng.uniform(0, 2, 3)
    metric = root @ root.T + 0.01 * np.eye(3)
    found = closest(target, metric, np.ones(3, bool), np.zeros(3), np.full(3, 2.0), 9)
    best = min(itertools.product(range(3), repeat=3), key=lambda z: (z - target) @ metric @ (z - target))
    assert tuple(found[0]) == best
