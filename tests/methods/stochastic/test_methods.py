import copy
import runpy
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import drive, hostile, rosenbrock, sphere
from scipy.optimize import LinearConstraint

import popas
from popas.methods.stochastic.parts import Scenarios

RATES = runpy.run_path(str(Path(__file__).parents[3] / "benchmarks" / "rates.py"))
X0 = [2.0, -1.0, 1.5]
METHODS = {
    "search": (popas.RandomSearch(), None),
    "gradient-free": (popas.RandomGradient(), None),
    "accelerated": (popas.RandomGradient(accelerated=True), None),
    "coordinates": (popas.CoordinateDescent(), None),
    "greedy": (popas.CoordinateDescent(greedy=True), None),
    "known slopes": (popas.CoordinateDescent(greedy=True), "g"),
    "kiefer-wolfowitz": (popas.KieferWolfowitz(), None),
    "spsa": (popas.SPSA(), None),
    "stochastic gradient": (popas.StochasticGradient(), "g"),
}
each_method = pytest.mark.parametrize("name", METHODS)


def bowl(x):
    return np.r_[sphere(x), 2 * (x - 0.3)]


def noisy_bowl(seed=0):
    rng = np.random.default_rng(seed)
    return lambda x: bowl(x) + 0.1 * rng.standard_normal(len(x) + 1)


def named(simulate):
    return lambda x: {"f": (y := simulate(x))[0], "g": y[1:]}


def optimizer(name, x0=X0, **options):
    method, partials = METHODS[name]
    return popas.Optimizer(x0, method=method, partials=partials, **{"seed": 0, **options})


def solve(name, simulate, workers=1, **options):
    search = optimizer(name, **options)
    time = drive(search, named(simulate), workers)
    return popas.Result(search.result(), time=time)


@each_method
def test_without_noise_it_converges_in_its_box_and_repeats_no_point(name):
    result = solve(name, bowl, bounds=[(0.5, 3), (-2, 2), (-2, 2)], max_evals=350)
    assert result.fun - 0.04 < 1e-3
    assert result.fun == result.history.f.min()
    assert result.history.feasible.all()
    assert len(np.unique(result.history.x, axis=0)) == result.nfev


@each_method
def test_the_hard_test_on_four_workers(name):
    result = solve(name, hostile(bowl), workers=4, max_evals=600)
    assert sphere(result.x) < 0.02 * sphere(X0)
    assert result.time < result.nfev / 1.5


@each_method
def test_the_answer_is_an_estimate_and_not_the_luckiest_draw(name):
    seeds = range(3 if name == "search" else 1)  # its error scatters most: one run in eight passes 0.05
    results = [solve(name, noisy_bowl(seed), max_evals=500, seed=seed) for seed in seeds]
    assert np.median([sphere(result.x) for result in results]) < 0.05
    result = results[0]
    assert abs(result.fun - sphere(result.x)) < 4 * result.uncertainty < 0.2
    assert result.fun > result.history.f.min() + 0.1
    assert result.row > 470


@each_method
def test_it_resumes_from_where_it_was(name, tmp_path):
    simulate, bank = noisy_bowl(), tmp_path / "run.h5"
    first, again, more = (solve(name, simulate, bank=bank, max_evals=budget) for budget in (150, 150, 170))
    assert (again.nfev, again.fun, again.row, more.nfev) == (150, first.fun, first.row, 170)
    assert np.median(more.history.f[150:]) < 0.3 * sphere(X0)
    assert "start" not in more.history.origin[150:]


@each_method
def test_a_copy_takes_the_same_steps(name):
    search = optimizer(name, max_evals=70)
    for _ in range(11):
        (trial,) = search.ask(1)
        search.tell(trial, named(bowl)(trial.x))
    twin = copy.deepcopy(search)
    for each in (search, twin):
        drive(each, named(bowl), 3)
    assert np.array_equal(search.history.x, twin.history.x)


@pytest.mark.parametrize("name", RATES["CASES"])
def test_rates_are_about_those_of_theory(name):
    case = RATES["CASES"][name]
    # A run this short fits the exponent only roughly, and one problem's slope scatters by about 0.3.
    assert RATES["rate"](case, 1500, 3)[0] < 0.5 * case.theory


@pytest.mark.parametrize("name", ["search", "gradient-free", "spsa", "stochastic gradient"])
def test_known_constraints_are_kept(name):
    result = solve(name, bowl, x0=[1.0, -2.0, 0.5], constraints=LinearConstraint([[1, 1, 1]], ub=0), max_evals=300)
    assert result.history.x.sum(axis=1).max() <= 0
    assert result.fun - 0.27 < 0.02


@pytest.mark.parametrize("name", ["search", "coordinates", "known slopes", "stochastic gradient"])
def test_it_ends_by_itself_at_a_minimum_and_stays_ended(name, tmp_path):
    result, again = (solve(name, bowl, x0=[2.0, -1.0], bank=tmp_path / "run.h5") for _ in range(2))
    assert result.success
    assert result.minima[0].x == pytest.approx([0.3, 0.3], abs=1e-6)
    assert again.nfev == result.nfev < 600


@pytest.mark.parametrize("name", ["search", "gradient-free", "spsa", "stochastic gradient"])
def test_a_start_that_fails_is_left_and_an_edge_is_no_minimum(name):
    result = solve(name, lambda x: bowl(x) * (1 if 1 < x[0] < 1.9 else np.nan), x0=[2.0], max_evals=400)
    assert result.x[0] < 1.1
    assert not result.success
    assert not result.minima


TRAPS = {
    "a saddle": (lambda x: (x[0] * x[1] - 1) ** 2, [0.0, 0.0]),
    "a stiff variable": (lambda x: (x[0] - 1) ** 2 + 1e10 * (x[1] - 0.3) ** 2, [0.0, 0.0]),
    "a start at a rounding residue": (lambda x: sphere(x - 1), [0.1 + 0.2 - 0.3, 1.0]),
    "a valley in five digits": (lambda x: float(f"{5 + rosenbrock(x):.4e}") - 5, [-1.2, 1.0]),
}


@pytest.mark.parametrize("method", ["random-gradient", "coordinate-descent", "spsa"])
@pytest.mark.parametrize("trap", TRAPS)
def test_steps_that_die_away_short_of_the_minimum_are_not_the_end(method, trap):
    simulate, x0 = TRAPS[trap]
    result = popas.minimize(simulate, x0, method=method, seed=0, max_evals=3000)
    assert result.success and simulate(result.x) < 5e-3


@pytest.mark.parametrize("name", ["search", "spsa"])
def test_a_penalty_plateau_is_no_minimum(name):
    result = solve(name, lambda x: np.r_[1e30, 0 * x], max_evals=400)
    assert not result.success and not result.minima and "plateau" in result.message


def test_under_noise_a_slow_valley_is_no_minimum():
    for seed in range(3):
        rng = np.random.default_rng(seed)
        result = popas.minimize(
            lambda x, rng=rng: rosenbrock(x) + 0.1 * rng.normal(), [-1.2, 1], method="spsa", seed=seed, max_evals=600
        )
        assert "confirmation" in result.history.origin and result.success <= (rosenbrock(result.x) < 1)


def test_it_resumes_in_the_middle_of_a_confirmation(tmp_path):
    options = {"method": "spsa", "seed": 0, "bank": tmp_path / "run.h5"}
    simulate, x0 = TRAPS["a saddle"]
    for budget in range(20, 400, 7):
        result = popas.minimize(simulate, x0, max_evals=budget, **options)
        if result.nfev < budget:
            break
    assert result.success and result.fun < 1e-8


def test_a_stop_at_any_time_finds_an_estimate_ready():
    simulate = noisy_bowl()
    result = popas.minimize(
        lambda x: simulate(x)[0], X0, method="spsa", seed=0, callback=lambda so_far: so_far.nfev >= 300
    )
    assert result.history.origin[result.row] == "replicate"
    assert abs(result.fun - sphere(result.x)) < 0.2


def test_a_given_step_is_in_the_users_units():
    method = popas.StochasticGradient(step=lambda k: 0.25 / k)
    history = popas.minimize(named(bowl), [200.3, 1.3], method=method, partials="g", noise=1e-3, max_evals=6).history
    assert history.x[-3:] - 0.3 == pytest.approx(np.outer([1, 0.5, 0.375], [200, 1]))


def test_both_ends_of_a_difference_share_a_scenario():
    def simulate(x, seed):
        return sphere(x) + 100 * np.random.default_rng(seed).normal()

    assert sphere(popas.minimize(simulate, X0, method=popas.SPSA(average=False), seed=0, max_evals=400).x) < 1e-2


def test_a_finite_sum_is_sampled_without_replacement():
    data = np.random.default_rng(0).normal(size=(12, 2))

    def simulate(x, seed):
        return {"r": x - data[seed], "dr": np.eye(2)}

    method = popas.StochasticGradient(terms=12, batch=3)
    options = {"objective": popas.SumOfSquares("r"), "partials": "dr", "seed": 0, "max_evals": 600}
    result = popas.minimize(simulate, [2.0, 2.0], method=method, **options)
    assert np.ptp(np.bincount(result.history.seed[result.history.origin == "step"])) <= 2
    assert result.x == pytest.approx(data.mean(axis=0), abs=3 * data.std() / np.sqrt(600))
    assert (result.fun, result.uncertainty) == pytest.approx((((result.x - data) ** 2).sum(axis=1).mean(), 0))


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(1, 30), st.integers(1, 30), st.integers(0, 99))
def test_no_batch_holds_a_term_twice(batch, more, seed):
    scenarios = Scenarios(seed, 0, batch + more)
    for _ in range(5):
        drawn = scenarios.draw(batch)
        assert len(set(drawn) & set(range(batch + more))) == batch


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: popas.SPSA(step=-1), "step must be positive"),
        (lambda: popas.SPSA(terms=3, batch=4), "number of terms"),
        (lambda: popas.SPSA(terms=10**12), "at most"),
        (lambda: popas.RandomSearch(average="yes"), "True or False"),
        (lambda: popas.RandomGradient(accelerated=True, step=1), "leave step out"),
        (lambda: popas.Optimizer(X0, method="stochastic-gradient"), "partials="),
        (
            lambda: popas.Optimizer(X0, method="spsa", constraints=popas.OutputConstraint("c", upper=0)),
            "output constraints",
        ),
        (
            lambda: popas.Optimizer(X0, method="coordinate-descent", partials=popas.Partials("g", variables=[0])),
            "every",
        ),
    ],
)
def test_what_cannot_be_honoured_is_refused(make, words):
    with pytest.raises(popas.InputError, match=words):
        make()
