import numpy as np
import pytest
from problems import CAMEL_BOUNDS, CAMEL_MINIMA, camel, drive
from scipy.spatial.distance import cdist

import popas


def launch(bank, budget, simulate=camel, **arguments):
    optimizer = popas.Optimizer(bank=bank, max_evals=budget, **{"bounds": CAMEL_BOUNDS, "seed": 0, **arguments})
    drive(optimizer, simulate, 3)
    return optimizer.result()


def unexpected(x):
    pytest.fail("evaluated")


@pytest.mark.parametrize("method", ["aposmm", "mlsl"])
def test_minima_stay_known_and_a_finished_job_evaluates_nothing(method, tmp_path):
    first = launch(tmp_path / "run.h5", 200, method=method)
    again = launch(tmp_path / "run.h5", 200, unexpected, method=method)
    assert first.minima and [(m.row, m.runs) for m in again.minima] == [(m.row, m.runs) for m in first.minima]


def test_max_minima_is_remembered_and_can_be_raised(tmp_path):
    first = launch(tmp_path / "run.h5", 900, method=popas.APOSMM(max_minima=2))
    assert launch(tmp_path / "run.h5", 900, unexpected, method=popas.APOSMM(max_minima=2)).nfev == first.nfev
    more = launch(tmp_path / "run.h5", 900, method=popas.APOSMM(max_minima=4))
    assert len(more.minima) == 4 and more.stop == "completed"


@pytest.mark.parametrize("method", ["aposmm", "mlsl"])
def test_local_runs_go_on_under_their_numbers(method, tmp_path):
    before = set(launch(tmp_path / "run.h5", 26, method=method).history.run) - {-1}
    assert before & set(launch(tmp_path / "run.h5", 40, method=method).history.run[26:])


def test_many_short_launches_find_all_six_minima_and_repeat_no_point(tmp_path):
    for budget in [*range(7, 100, 17), 150, 250, 500, 1500]:
        result = launch(tmp_path / "run.h5", budget)
    assert len(np.unique(result.history.x, axis=0)) == result.nfev == 1500
    assert len(result.minima) == 6 and cdist([m.x for m in result.minima], CAMEL_MINIMA).min(axis=0).max() < 1e-5


def test_with_other_bounds_the_old_rows_give_the_minima_cheaply(tmp_path):
    launch(tmp_path / "run.h5", 600, method=popas.APOSMM(max_minima=6))
    paid = len(popas.open_bank(tmp_path / "run.h5"))
    result = launch(tmp_path / "run.h5", paid + 90, bounds=[(-3, 1), (-2, 2)])
    assert len(result.minima) >= 3 and cdist([m.x for m in result.minima], CAMEL_MINIMA).min(axis=1).max() < 1e-5
    assert max(minimum.x[0] for minimum in result.minima) < 1


def test_a_point_that_was_not_asked_for_can_start_a_run():
    def needle(x):
        return x @ x - 9 * np.exp(-400 * np.sum((x - 0.8) ** 2))

    optimizer = popas.Optimizer(bounds=[(-1, 1)] * 3, seed=0, max_evals=150)
    optimizer.add(np.full(3, 0.79), needle(np.full(3, 0.79)))
    drive(optimizer, needle)
    assert optimizer.result().minima[0].x == pytest.approx(0.8, abs=1e-3)
