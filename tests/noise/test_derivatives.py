import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from problems import hostile, rosenbrock, rosenbrock_residuals
from scipy.optimize import LinearConstraint, rosen_der

import popas
from popas.noise import derivative, difference_step, gradient, jacobian


def noisy(function, level, seed=0):
    rng = np.random.default_rng(seed)
    return lambda x: function(x) + level * rng.standard_normal(np.shape(level))


def honest(found, truth, within):
    return np.all(np.abs(found.value - truth) <= 5 * found.error) and np.all(found.error < within)


def test_the_steps_have_the_papers_constants():
    steps = [difference_step(1e-12, 1.0, scheme=scheme) for scheme in ("forward", "central", "second")]
    assert steps == pytest.approx([8**0.25 * 1e-6, 3 ** (1 / 3) * 1e-4, 864**0.125 * 1e-3])


@pytest.mark.parametrize(("scheme", "least"), [("forward", 1.19e-3), ("central", 6.0e-5), ("second", 6.4e-4)])
def test_the_error_is_near_the_least_possible_and_as_predicted(scheme, least):
    found = [derivative(noisy(np.exp, 1e-6, seed), [0.0], scheme=scheme, seed=seed) for seed in range(25)]
    error = np.sqrt(np.mean([(each.value - 1) ** 2 for each in found]))
    assert error < 1.6 * least
    assert 0.5 < error / np.mean([each.error for each in found]) < 2
    assert max(each.nfev for each in found) <= 20


@pytest.mark.parametrize(("scheme", "within"), [("forward", 1e-4), ("central", 1e-6)])
def test_a_gradient_without_noise_is_good_to_rounding(scheme, within):
    x = np.array([-1.2, 1.0, 0.0])
    assert honest(gradient(rosenbrock, x, scheme=scheme, seed=0), rosen_der(x), within)


@pytest.mark.parametrize("scheme", ["forward", "central"])
@pytest.mark.parametrize(
    ("function", "slope"), [(np.sin, 1), (np.cos, 0), (lambda x: 3 * x, 3), (lambda x: x**3, 0), (lambda x: 0 * x, 0)]
)
@pytest.mark.parametrize("level", [0, 1e-6])
def test_inflections_zeros_and_straight_lines_deceive_no_step(function, slope, scheme, level):
    assert honest(derivative(noisy(function, level), [0.0], scheme=scheme, seed=0), slope, 5e-3 if level else 1e-6)


def test_each_output_gets_a_step_for_its_own_noise():
    x, levels = np.array([-1.2, 1.0]), np.array([1e-4, 1e-12])
    found = jacobian(noisy(lambda x: np.exp(x.sum()) * np.ones(2), levels), x, seed=0)
    assert honest(found, np.exp(x.sum()), 5 * np.sqrt(levels)[:, None])
    assert (found.h[0] > 1e3 * found.h[1]).all()


def test_names_units_and_signs_are_the_users():
    bounds = {"gap": popas.Real(1e-10, 1e-8, log=True), "power": (0, 1e9), "cells": popas.Integer(1, 9)}
    x = {"gap": 2e-9, "power": 3e8, "cells": 4}

    def simulate(x):
        return {"gain": x["gap"] ** 2 * x["power"] * 1e9, "field": np.array([1, 2]) * x["power"]}

    slopes = gradient(simulate, x, bounds=bounds, objective=popas.Maximize("gain"), seed=0).value
    assert slopes == pytest.approx({"gap": 1.2e9, "power": 4e-9, "cells": np.nan}, rel=1e-5, nan_ok=True)
    assert jacobian(simulate, x, bounds=bounds, seed=0).value["field"]["power"] == pytest.approx([1, 2])
    assert derivative(simulate, x, {"power": 2}, bounds=bounds, seed=0).value["field"] == pytest.approx([2, 4])


@pytest.mark.parametrize("scheme", ["forward", "central", "second"])
@pytest.mark.parametrize("fence", [{"bounds": [(0, 1)]}, {"constraints": LinearConstraint([[1]], ub=1)}])
def test_at_a_bound_the_stencil_is_one_sided(scheme, fence):
    found = derivative(noisy(np.exp, 1e-9), [1.0], scheme=scheme, seed=0, **fence)
    assert honest(found, np.e, 1e-3)
    assert found.history.x.max() == 1


@pytest.mark.parametrize("scheme", ["forward", "central"])
def test_beside_a_region_that_fails_it_turns_round(scheme):
    simulate = noisy(lambda x: np.exp(x) if x[0] <= 1 else np.nan, 1e-9)
    assert honest(derivative(simulate, [1.0], scheme=scheme, noise=1e-9), np.e, 1e-3)
    # A level from nine points is now and then several times too low, and the error estimate with it.
    found = [derivative(simulate, [1.0], scheme=scheme, seed=seed) for seed in range(10)]
    assert [each.value for each in found] == pytest.approx([np.e] * 10, abs=2e-3)
    assert sum(honest(each, np.e, 1e-3) for each in found) >= 8


def test_failures_leave_the_error_estimate_honest():
    x, answered = np.array([-1.2, 1.0]), 0
    for salt in range(12):
        simulate = hostile(rosenbrock, salt)
        found = gradient(lambda z, f=simulate: rosenbrock(z) if (z == x).all() else f(z), x, seed=salt)
        assert not (np.abs(found.value - rosen_der(x)) > 5 * found.error).any()
        answered += np.isfinite(found.value).sum()
    assert answered >= 22


def test_a_given_level_saves_its_evaluations_and_a_bank_saves_all(tmp_path):
    simulate, x = noisy(rosenbrock_residuals, np.full(2, 1e-6)), [-1.2, 1.0]
    estimate = popas.estimate_noise(simulate, x, seed=0)
    first, second = (jacobian(simulate, x, noise=estimate, bank=tmp_path / "slopes.h5") for _ in range(2))
    assert honest(first, np.array([[24, 10], [-1, 0]]), 0.05)
    assert (first.history.origin == "noise").sum() == 1
    assert np.array_equal(first.value, second.value)
    assert first.nfev == second.nfev == len(np.unique(second.history.x, axis=0))


@pytest.mark.parametrize(
    ("call", "options", "words"),
    [
        (gradient, {"scheme": "second"}, "scheme cannot be"),
        (gradient, {"noise": -1}, "not negative"),
        (gradient, {"noise": "loud"}, "must be a level"),
        (gradient, {"noise": [1, 2]}, "one number"),
        (gradient, {"constraints": LinearConstraint([[1, 1]], 3, 3)}, "no room"),
        (derivative, {}, "each of the 2"),
    ],
)
def test_bad_arguments_are_refused_before_any_evaluation(call, options, words):
    calls = []
    with pytest.raises(popas.InputError, match=words):
        call(calls.append, [1, 2], **options)
    assert not calls


def test_every_mpi_rank_gets_the_gradient(tmp_path):
    mpiexec = Path(sys.executable).with_name("mpiexec")
    if not mpiexec.exists():
        pytest.skip("needs the mpich extra")
    (tmp_path / "job.py").write_text(
        "import numpy as np, popas\n"
        "found = popas.noise.gradient(lambda x: float(x @ x), [1.0, 2.0, 3.0], progress=False)\n"
        "assert np.allclose(found.value, [2, 4, 6])\n"
        "assert len(set(found.history.worker)) == 2 if popas.is_manager() else found.history is None\n"
    )
    subprocess.run([mpiexec, "-n", "3", sys.executable, "job.py"], cwd=tmp_path, check=True, timeout=120)
