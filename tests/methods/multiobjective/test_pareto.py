import copy

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import drive, hostile
from scipy.optimize import LinearConstraint, NonlinearConstraint

import popas
from popas.problem.dominance import hypervolume

BOTH = [lambda x, y: y[0], lambda x, y: y[1]]
CUBE = [(0, 1)] * 3


def concave(x):
    """The front is the quarter circle, where x[1:] = 0.4. Against (1.1, 1.1) its hypervolume is 0.4246."""
    return (1 + np.sum((x[1:] - 0.4) ** 2)) * np.array([np.cos(np.pi / 2 * x[0]), np.sin(np.pi / 2 * x[0])])


def bowls(x):
    """The Pareto set is the segment from 0 to 1, on which the roots of the objectives sum to 1."""
    return np.array([np.mean(x**2), np.mean((x - 1) ** 2)])


def search(simulate, max_evals, workers=1, **keywords):
    optimizer = popas.Optimizer(**{"bounds": CUBE, "objective": BOTH, "seed": 0} | keywords, max_evals=max_evals)
    drive(optimizer, simulate, workers)
    return optimizer.result()


def front(result):
    return np.array([point.fun for point in result.pareto])


@pytest.mark.parametrize(("workers", "least"), [(1, 0.41), (16, 0.40)])
def test_a_concave_front_is_covered_from_end_to_end(workers, least):
    result = search(concave, 120, workers)
    assert result.success and result.history.hypervolume([1.1, 1.1]) > least
    assert front(result).min(axis=0).max() < 0.02
    assert [point.row for point in result.pareto] == result.history.pareto.tolist()
    assert result.hypervolume == result.history.hypervolume()
    assert len(np.unique(result.history.x, axis=0)) == 120


def test_every_piece_of_a_broken_front_is_found():
    def broken(x):
        g = 1 + 9 * x[1:].mean()
        return [x[0], g - np.sqrt(x[0] * g) - x[0] * np.sin(10 * np.pi * x[0])]

    first = front(search(broken, 300))[:, 0]
    assert np.histogram(first, [0, 0.1, 0.3, 0.5, 0.7, 0.9])[0].min() >= 2


def test_three_objectives():
    def sphere(x):
        return np.r_[concave(x[1:]) * np.cos(np.pi / 2 * x[0]), np.sin(np.pi / 2 * x[0]) * (1 + (x[2] - 0.4) ** 2)]

    result = search(sphere, 150, objective=[*BOTH, lambda x, y: y[2]])
    assert result.history.hypervolume([1.1] * 3) > 0.72  # of 0.807 for infinitely many points


@settings(max_examples=3)
@given(st.integers(-9, 9), st.integers(-9, 9))
def test_units_and_signs_do_not_matter(first, second):
    def simulate(x):
        cost, loss = concave(x / 1e-6)
        return {"cost": 10.0**first * (cost + 1000), "gain": -(10.0**second) * loss}

    result = search(simulate, 70, bounds=[(0, 1e-6)] * 3, objective=["cost", popas.Maximize("gain")])
    assert hypervolume(front(result) / [10.0**first, -(10.0**second)] - [1000, 0], np.full(2, 1.1)) > 0.39


def test_without_bounds_it_starts_from_x0():
    result = search(bowls, 100, x0=[4, -3], bounds=None)
    assert result.history.x[0].tolist() == [4, -3]
    assert result.history.hypervolume([1, 1]) > 0.8  # of 5/6


def test_objectives_that_agree_give_their_one_minimum():
    result = search(lambda x: np.sum((x - 0.3) ** 2) * np.array([1, 2]), 80)
    assert len(result.pareto) == 1 and result.fun[0] < 1e-8


@pytest.mark.parametrize(
    "constraint", [LinearConstraint([0, 1, 0], 0.6), NonlinearConstraint(lambda x: x[1] ** 2, 0.36, 0.36)]
)
def test_known_constraints_hold_at_every_point(constraint):
    result = search(concave, 70, constraints=constraint)
    assert result.history.x[:, 1].min() >= 0.6 - 1e-9
    assert hypervolume(front(result) / 1.04, np.full(2, 1.1)) > 0.39


@pytest.mark.parametrize("limits", [{"upper": 0.01}, {"lower": 0.01, "upper": 0.01}])
def test_a_front_along_an_output_constraint_that_no_sample_meets(limits):
    def simulate(x):
        return {"a": x[0], "b": x[1], "r": np.sum((x - 0.5) ** 2)}

    result = search(simulate, 150, objective=["a", "b"], constraints=popas.OutputConstraint("r", **limits))
    assert result.success and all(result.history.violation[point.row] == 0 for point in result.pareto)
    assert result.history.hypervolume([0.5, 0.5]) > 0.88 * np.pi * 0.01 / 4


def test_an_infeasible_problem_has_no_front():
    constraint = popas.OutputConstraint("a", upper=-1)
    result = search(lambda x: {"a": x[0], "b": x[1]}, 40, objective=["a", "b"], constraints=constraint)
    assert not result.success and result.pareto == [] and result.hypervolume == 0
    assert result.maxcv == pytest.approx(1)


def test_the_hard_test():
    history = search(hostile(concave), 200, workers=4).history
    assert len(history) == 200 and (history.status == "failed").any()
    true = np.array([concave(x) for x in history.x])
    assert hypervolume(true, np.full(2, 1.1)) > 0.32 and history.f[history.pareto].max() < 2


def test_a_failing_region_and_a_wild_value_in_one_objective():
    def simulate(x):
        return None if x[1] < 0.35 else [0, 1e30] if x[2] > 0.8 else concave(x)

    history = search(simulate, 120).history
    assert history.hypervolume([1.1, 1.1]) > 0.39 and (history.status == "failed").sum() < 40


@pytest.mark.parametrize(("noise", "workers"), [(0.05, 1), ("auto", 4)])
def test_under_noise_the_front_holds_estimates_and_not_the_luckiest_draws(noise, workers):
    rng = np.random.default_rng(0)
    result = search(lambda x: concave(x) + 0.05 * rng.standard_normal(2), 150, workers, noise=noise)
    true = np.array([concave(point.x) for point in result.pareto])
    errors = np.array([point.uncertainty for point in result.pareto])
    assert hypervolume(true, np.full(2, 1.1)) > 0.38 and abs(np.mean(front(result) - true)) < 0.02
    assert 0.3 < np.sqrt(np.mean(((front(result) - true) / errors) ** 2)) < 3
    assert sorted(point.row for point in result.pareto) == sorted(result.history.pareto)


def test_only_a_rugged_problem_gets_many_trend_points():
    def rugged(x):
        u = 12 * (x[1:] - [0.23, 0.71])
        return np.array([x[0], 1 - x[0]]) + np.sum(u * u + 3 - 3 * np.cos(2 * np.pi * u))

    rough, smooth = (np.sum(search(each, 250).history.origin == "trend") for each in (rugged, bowls))
    assert smooth <= 6 and rough >= 10


@pytest.mark.parametrize("objectives", [2, 3, 4])
def test_hypervolume_agrees_with_moocore(objectives):
    moocore = pytest.importorskip("moocore")
    f, reference = np.random.default_rng(0).random((60, objectives)), np.full(objectives, 0.9)
    assert hypervolume(f, reference) == pytest.approx(moocore.hypervolume(f, ref=reference))


def test_mixed_variables():
    bounds = {"t": (0, 1), "k": popas.Integer(0, 9), "c": popas.Categorical(["a", "b", "c"])}

    def simulate(x):
        return concave(np.array([x["t"], x["k"] / 10])) + {"a": 0.3, "b": 0, "c": 0.2}[x["c"]]

    assert search(simulate, 120, bounds=bounds).history.hypervolume([1.1, 1.1]) > 0.40


def test_a_finite_space_is_used_up():
    bounds = {"i": popas.Integer(0, 5), "j": popas.Integer(0, 4)}
    result = search(lambda x: [x["i"] + x["j"], 5 - x["i"] + x["j"]], 100, workers=3, bounds=bounds)
    assert result.nfev == 30 and result.stop == "completed"
    assert [point.x for point in result.pareto] == [{"i": i, "j": 0} for i in range(6)]


@pytest.mark.parametrize("local", ["PatternSearch", "NelderMead", "Orbit"])
def test_other_local_methods(local):
    result = search(concave, 80, workers=2, method=popas.Pareto(local=getattr(popas, local)()))
    assert result.history.hypervolume([1.1, 1.1]) > 0.38


def test_a_resumed_search_pays_only_the_difference(tmp_path):
    calls = []
    for budget in (50, 50, 100):
        result = search(lambda x: calls.append(tuple(x)) or concave(x), budget, bank=tmp_path / "run.h5")
        assert len(calls) == len(set(calls)) == budget
    assert result.history.hypervolume([1.1, 1.1]) > 0.40


def test_a_bank_of_one_objective_serves_for_two(tmp_path):
    search(concave, 40, objective=BOTH[0], method="sample", bank=tmp_path / "run.h5")
    history = search(concave, 50, bank=tmp_path / "run.h5").history
    assert (history.origin[40:] == "sample").sum() <= 1


def test_a_seed_repeats_and_a_copy_goes_on_alike():
    optimizer = popas.Optimizer(bounds=CUBE, objective=BOTH, seed=0, max_evals=40)
    for _ in range(20):
        (trial,) = optimizer.ask()
        optimizer.tell(trial, concave(trial.x))
        optimizer.result()
    twin = copy.deepcopy(optimizer)
    drive(twin, concave)
    assert np.array_equal(twin.history.x, search(concave, 40).history.x)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"objective": "f", "method": "pareto"}, "two or more"),
        ({"bounds": [(0, None)]}, "x0"),
        ({"method": "trust-region"}, "several objectives"),
    ],
)
def test_what_cannot_be_honoured_is_refused(keywords, message):
    with pytest.raises(popas.InputError, match=message):
        search(concave, 10, **keywords)
