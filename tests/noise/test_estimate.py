import sys

import numpy as np
import pytest
from problems import hostile, sphere
from scipy.optimize import LinearConstraint, NonlinearConstraint

import popas
from popas.noise import ecnoise


def noisy(function, level, seed=0):
    rng = np.random.default_rng(seed)
    return lambda x: function(x) + level * rng.standard_normal(np.shape(level))


def near(estimate, level):
    return np.all(np.abs(np.log(np.divide(estimate, level))) < np.log(4))


@pytest.mark.parametrize(
    ("values", "status"),
    [
        (np.ones(7), "h too small"),
        ([1, 1, 1, 2, 2, 2, 2], "h too small"),
        (np.exp(np.arange(7)), "h too large"),
        (np.sin(np.arange(7)) + np.cos(np.arange(7)), "h too large"),
    ],
)
def test_ecnoise_says_which_way_h_is_wrong(values, status):
    estimate = ecnoise(values)
    assert (estimate.status, estimate.order) == (status, 0)
    assert not estimate.level > 0
    assert ("larger" if "small" in status else "smaller") in estimate.message


def test_ecnoise_finds_noise_about_zero_and_in_each_column():
    values = np.random.default_rng(0).normal(size=(9, 2)) * [1, 1e-6]
    assert near(ecnoise(values).level, [1, 1e-6])
    assert ecnoise(values).levels.shape == (2, 8)
    assert ecnoise(3 * values[:, 0] + 1e3).level == pytest.approx(3 * ecnoise(values).level[0])


@pytest.mark.parametrize("values", [[1, 2, 3], [1, 2, np.nan, 4], "abcd", None, 1.0, [[1], [2, 3], [4], [5]], [1j] * 5])
def test_ecnoise_refuses_what_is_no_table(values):
    with pytest.raises(popas.InputError, match="ecnoise needs"):
        ecnoise(values)


def test_nine_evaluations_give_each_outputs_level():
    levels = np.array([1e-2, 1e-5, 1e-8])
    simulate = noisy(lambda x: np.array([1, 2, 3]) * np.sin(x["a"] * 1e9) * x["b"] / 1e8, levels)
    estimate = popas.estimate_noise(lambda x: {"v": (y := simulate(x))[:2], "w": y[2]}, {"a": 1e-9, "b": 1e8}, seed=0)
    assert (estimate.status, estimate.nfev) == ("ok", 9)
    assert near([*estimate.level["v"], estimate.level["w"]], levels)
    assert estimate.level["w"] == estimate.levels["w"][estimate.order["w"] - 1]


def test_an_objective_is_measured_instead_of_the_outputs():
    estimate = popas.estimate_noise(noisy(np.array, np.full(2, 1e-4)), [3, 4], objective=popas.SumOfSquares(), seed=0)
    assert near(estimate.level, 1e-3)


def test_h_is_the_distance_between_points_in_the_users_units():
    estimate = popas.estimate_noise(noisy(sphere, 1.0), [300, 4], h=1e-3, points=6, seed=0)
    assert np.linalg.norm(np.diff(estimate.history.x, axis=0), axis=1) == pytest.approx([1e-3] * 6)


@pytest.mark.parametrize(("h", "status"), [(1e-11, "h too small"), (1.0, "h too large")])
def test_a_wrong_h_is_reported_or_improved(h, status):
    def simulate(x):
        return round(np.exp(x[0]), 6)

    assert popas.estimate_noise(simulate, [1.0], h=h, attempts=1, direction=[1]).status == status
    estimate = popas.estimate_noise(simulate, [1.0], h=h, direction=[1])
    assert estimate.status == "ok"
    assert near(estimate.level, 1e-6 / np.sqrt(12))
    assert 1e-11 < estimate.h < 1


def test_a_constant_output_has_no_noise_and_spoils_no_other():
    simulate = noisy(sphere, 1e-3)
    estimate = popas.estimate_noise(lambda x: [simulate(x), 7.0], [1, 2], seed=0)
    assert (estimate.status, estimate.level[1]) == ("ok", 0)
    assert near(estimate.level[0], 1e-3)
    assert popas.estimate_noise(lambda x: 7.0, [1, 2]).status == "h too small"


@pytest.mark.parametrize(
    "constraints",
    [(), LinearConstraint([[1, 1, 0, 0]], ub=3), NonlinearConstraint(lambda x: x[0] ** 2 + x[1] ** 2, 5, 5)],
)
def test_the_line_from_a_corner_stays_inside(constraints):
    bounds = [(1, 2), (0, 2), popas.Integer(0, 5), (4, 4)]
    estimate = popas.estimate_noise(noisy(sphere, 1e-3), [1, 2, 3, 4], bounds=bounds, constraints=constraints, seed=0)
    assert near(estimate.level, 1e-3)
    assert len(np.unique(estimate.history.x, axis=0)) == 9
    assert estimate.history.feasible.all()
    assert (estimate.history.x[:, 2:] == [3, 4]).all()


def test_failed_and_wild_points_are_replaced():
    for salt in range(15):
        estimate = popas.estimate_noise(hostile(sphere, salt), [1, 2], seed=salt)
        assert near(estimate.level, sphere([1, 2]) * 0.2 / np.sqrt(3))


def test_a_simulation_that_fails_nearly_everywhere_is_an_error_with_its_reason():
    with pytest.raises(popas.SimulationError, match="(?s)too many evaluations.*ZeroDivisionError"):
        popas.estimate_noise(lambda x: 1 / int(x[0] == 1), [1.0])


def test_a_second_call_is_answered_from_the_bank(tmp_path):
    simulate = noisy(sphere, 1e-3)
    first, second = (popas.estimate_noise(simulate, [1, 2], bank=tmp_path / "noise.h5") for _ in range(2))
    assert (second.level, second.nfev) == (first.level, 9)
    assert set(popas.open_bank(tmp_path / "noise.h5").origin) == {"noise"}


def test_a_command_is_measured_on_several_workers(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    script = "import random, sys; random.seed(sys.argv[2]); print(float(sys.argv[1]) + random.gauss(0, 0.01))"
    command = popas.Command([sys.executable, "-S", "-c", script, "{{ a }}", "{{ seed }}"])
    estimate = popas.estimate_noise(command, {"a": 1.0}, workers=2, seed=0)
    assert near(estimate.level, 0.01)
    assert len(set(estimate.history.worker)) == 2


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"h": 0}, "h must be positive"),
        ({"points": 2}, "points must be"),
        ({"points": 10**9}, "at most"),
        ({"direction": [0, 0]}, "not zero"),
        ({"direction": [1]}, "each of the 2"),
        ({"direction": [1, 1], "bounds": [(0, 2), (2, 2)]}, "fixed or discrete"),
        ({"direction": [1, 1], "bounds": [(1, 2), (0, 2)]}, "no room"),
        ({"bounds": [popas.Integer(0, 3)] * 2}, "continuous"),
        ({"constraints": LinearConstraint([[1, 1]], ub=0)}, "violates"),
        ({"worker": 2}, "did you mean 'workers'"),
    ],
)
def test_bad_arguments_are_refused_before_any_evaluation(options, words):
    calls = []
    with pytest.raises(popas.InputError, match=words):
        popas.estimate_noise(calls.append, [1, 2], **options)
    assert not calls
