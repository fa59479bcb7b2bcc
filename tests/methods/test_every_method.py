"""What every method promises, whatever it does inside."""

import numpy as np
import pytest
from problems import drive, hostile, sphere
from scipy.optimize import LinearConstraint

import popas
from popas.methods import choice as methods

START, BOX = [0.9, -0.8], [(-1, 1)] * 2
NEEDS = {
    "pounders": {"objective": popas.SumOfSquares("r")},
    "augmented-lagrangian": {"constraints": [popas.OutputConstraint("g", upper=5)]},
    "pareto": {"objective": ["f", "other"]},
    "stochastic-gradient": {"partials": "g"},
}
NAMES = list(methods.NAMED)


def simulate(x):
    return {"f": sphere(x), "r": x - 0.3, "g": 2 * (x - 0.3), "other": sphere(x - 0.1)}


def arguments(name, **more):
    return {"x0": START, "bounds": BOX, "method": name, "seed": 1, **NEEDS.get(name, {}), **more}


@pytest.mark.parametrize("name", NAMES)
def test_a_serial_run_repeats_exactly(name):
    first, second = (popas.minimize(simulate, **arguments(name, max_evals=40)).history for _ in range(2))
    assert np.array_equal(first.x, second.x)
    assert np.array_equal(first.seed, second.seed)


@pytest.mark.parametrize("name", NAMES)
def test_a_finished_job_costs_nothing_and_a_larger_budget_only_the_difference(name, tmp_path):
    calls = []

    def counted(x):
        calls.append(x)
        return simulate(x)

    for budget in (12, 12, 60, 60):
        before = len(calls)
        result = popas.minimize(counted, **arguments(name, max_evals=budget, bank=tmp_path / "b.h5"))
        assert len(calls) == result.nfev == len(result.history)
        assert result.nfev == budget or result.stop == "completed"
    assert len(calls) == before


@pytest.mark.parametrize("name", NAMES)
def test_known_constraints_are_honoured_or_refused(name):
    given = arguments(name, max_evals=60)
    given["constraints"] = [*given.get("constraints", []), LinearConstraint([1, 1], -np.inf, 0.2)]
    try:
        optimizer = popas.Optimizer(**given)
    except popas.InputError as error:
        assert "known constraints" in str(error)
    else:
        drive(optimizer, simulate, workers=3)
        assert optimizer.history.x.sum(axis=1).max() <= 0.2


@pytest.mark.parametrize("name", ["trust-region", "orbit", "pattern", "nelder-mead"])
def test_a_stated_noise_level_carries_a_local_method_through_the_hard_test(name):
    result = popas.minimize(
        hostile(lambda x: 1 + sphere(x)), [2.0, -1.0], method=name, noise=0.3, max_evals=250, seed=0
    )
    assert sphere(result.x) < 0.5
