import math

import pytest
from problems import CAMEL_BOUNDS, camel

from popas.manager.engine import Engine
from popas.manager.pace import Pace
from popas.manager.supply import TrialBuffer
from popas.manager.threads import OneThread


def slow_supply(optimizer, workers):
    pace = Pace(math.inf)
    pace.evaluated(1.0)
    pace.asked(0.5)
    return TrialBuffer(optimizer, workers, pace, OneThread())


def test_a_worker_that_comes_free_during_a_fit_gets_a_fitted_trial_before_a_sample():
    optimizer = Engine([1, 1], bounds=CAMEL_BOUNDS, method="trust-region")
    supply = slow_supply(optimizer, 16)
    assert supply.lacking(1) == 3 and slow_supply(optimizer, 3).lacking(1) == 1
    with supply.fitting(3):
        assert supply.spare(1) == []
    with supply.fitting(1):
        first = supply.spare(2)
    rest = supply.at_hand(9)
    assert len(first) == 2 and list(first[0].x) == [1, 1] and rest
    assert len({tuple(trial.x) for trial in first + rest}) == len(first + rest)


@pytest.mark.parametrize("budget", [17, 18, 40, 101])
def test_fitting_ahead_meets_the_budget_exactly(budget):
    optimizer = Engine(bounds=CAMEL_BOUNDS, max_evals=budget, seed=0)
    supply = slow_supply(optimizer, 16)
    running = supply.ask(16)
    while running:
        trial = running.pop(0)
        optimizer.tell(trial, camel(trial.x))
        running += supply.at_hand(1) or supply.ask(1)
        if lacking := supply.lacking(1):
            with supply.fitting(lacking):
                running += supply.spare(3)
    assert optimizer.done and len(optimizer.history) == budget
