"""What every kind of worker must do. The MPI kinds run under `mpiexec -n 5 python -m pytest --only-mpi`."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from jobs import BOX, SAMPLE, Calls, gone, segfault, until
from problems import sphere

import popas

POINTS = [[0.1 * i, 0.0] for i in range(7)]
LISTED = {"bounds": BOX, "method": popas.Sample(points=POINTS)}


@dataclass
class Kind:
    workers: object
    size: int
    folder: Path
    comm: object = None

    def minimize(self, simulate, x0=None, **options):
        """Every rank gets the history, so that all can make the same assertions."""
        options = {"bank": self.folder / "run.h5", "progress": False, **options}
        result = popas.minimize(simulate, x0, workers=self.workers, **options)
        if self.comm:
            assert (result.history is not None) == popas.is_manager() == (self.comm.rank == 0)
            result.history, result.calls = self.comm.bcast((result.history, self.calls.lines))
        else:
            result.calls = self.calls.lines
        return result

    @property
    def calls(self):
        return Calls(self.folder / "calls")


@pytest.fixture(params=["serial", "processes", "threads", "process pool", pytest.param("mpi", marks=pytest.mark.mpi)])
def kind(request, tmp_path):
    if request.param == "mpi":
        from mpi4py.MPI import COMM_WORLD as world

        yield Kind(None, max(1, world.size - 1), world.bcast(tmp_path), world)
    elif request.param in ("serial", "processes"):
        yield Kind(None, 1, tmp_path) if request.param == "serial" else Kind(3, 3, tmp_path)
    else:
        fork = multiprocessing.get_context("fork")
        with ThreadPoolExecutor(3) if request.param == "threads" else ProcessPoolExecutor(3, fork) as executor:
            yield Kind(executor, 3, tmp_path)


def test_each_result_lands_in_its_own_row(kind):
    result = kind.minimize(lambda x: {"f": sphere(x), "twice": 2 * x}, **SAMPLE, max_evals=25)
    history = result.history
    assert result.nfev == len(np.unique(history.x, axis=0)) == 25
    assert history.f.tolist() == [sphere(x) for x in history.x]
    assert np.array_equal(history.outputs["twice"], 2 * history.x)
    assert (history.start <= history.end).all() and set(history.worker) <= set(range(kind.size))
    assert result.fun == history.f.min() and history.launches[-1]["workers"] == kind.size


def test_all_workers_run_at_once(kind):
    calls, size = kind.calls, kind.size

    def meet(x):
        calls.add()
        until(lambda: len(calls) >= size)
        return 0.0

    history = kind.minimize(meet, **SAMPLE, max_evals=size).history
    assert set(history.status) == {"ok"} and sorted(history.worker) == list(range(size))


def test_a_straggler_holds_up_no_other_worker(kind):
    calls, size = kind.calls, kind.size

    def simulate(x):
        calls.add()
        until(lambda: x[0] > 0 or size == 1 or len(calls) == len(POINTS))
        return 0.0

    assert set(kind.minimize(simulate, **LISTED).history.status) == {"ok"}


@pytest.mark.parametrize("method", ["sample", "aposmm", "trust-region"])
def test_the_budget_is_exact_and_a_second_run_pays_only_the_difference(kind, method):
    simulate = kind.calls.counting(lambda x: float(np.sum(np.cos(3 * x) + x**4)))
    for budget in (2, 2, 11):
        result = kind.minimize(simulate, [0.4, -0.2], bounds=BOX, method=method, max_evals=budget)
        assert len(result.calls) == len(set(result.calls)) == result.nfev == budget
        assert result.finished and result.exit_code == 0


def test_failures_are_rows_that_say_why(kind):
    def simulate(x):
        case = round(10 * x[0])
        if case == 1:
            raise ZeroDivisionError("no flux")
        if case == 2:
            sys.exit(3)
        return {3: None, 4: np.nan, 5: threading.Lock()}.get(case, 1.0)

    history = kind.minimize(simulate, **LISTED).history
    reasons = [history.reason[row] for row in np.argsort(history.x[:, 0])]
    assert reasons[0] == reasons[6] == "" and list(history.status).count("failed") == 5
    assert "in simulate" in reasons[1] and reasons[1].endswith("ZeroDivisionError: no flux")
    for reason, word in zip(reasons[2:6], ["SystemExit: 3", "None", "nan", "not a real number"], strict=True):
        assert word in reason


def test_a_simulation_that_never_works_raises_its_first_error_soon(kind):
    with pytest.raises(popas.SimulationError, match="KeyError: 'flux'"):
        kind.minimize(kind.calls.counting(lambda x: {}["flux"]), **SAMPLE, max_evals=1000)
    assert len(kind.calls) <= 20 + kind.size


def test_an_outage_costs_no_budget(kind):
    calls = kind.calls

    def simulate(x):
        calls.add()
        if 10 < len(calls) <= 30:
            raise OSError("no licence")
        return sphere(x)

    history = kind.minimize(simulate, **SAMPLE, max_evals=25).history
    assert history.status[~history.excluded].tolist() == ["ok"] * 25


def test_a_required_seed_is_given_and_stored(kind):
    history = kind.minimize(lambda x, seed: float(seed), **SAMPLE, max_evals=6).history
    assert history.f.tolist() == history.seed.tolist() and len(set(history.seed)) == 6


def test_a_retried_evaluation_is_one_row_at_the_same_point(kind):
    calls = kind.calls

    def simulate(x):
        calls.add(key := str(x[0]))
        first, x[0] = float(x[0]), 9.0
        return 1 / (calls.lines.count(key) >= 3 and first > 0)

    result = kind.minimize(simulate, **LISTED, retries=2)
    assert result.nfev == 7 and len(result.calls) == 21
    assert result.history.x[result.history.status == "failed"].tolist() == [[0, 0]]


def test_a_hang_a_segfault_and_an_exit_each_cost_one_row_and_leave_no_process(kind):
    calls = kind.calls

    def simulate(x):
        case = round(10 * x[0])
        if case in (1, 2):
            calls.add(subprocess.Popen(["sleep", "300"], start_new_session=True).pid)
            calls.add(os.getpid())
            time.sleep(300) if case == 1 else segfault()
        return os._exit(7) if case == 3 else 1.0

    result = kind.minimize(simulate, **LISTED, timeout=3)
    rows = np.argsort(result.history.x[:, 0])
    assert result.history.status[rows].tolist() == ["ok", "timeout", "failed", "failed", "ok", "ok", "ok"]
    assert "SIGSEGV" in result.history.reason[rows[2]] and "status 7" in result.history.reason[rows[3]]
    assert len(result.calls) == 4 and all(map(gone, result.calls))


def test_a_callback_stops_gently(kind):
    result = kind.minimize(kind.calls.counting(sphere), **SAMPLE, callback=lambda so_far: so_far.nfev >= 5)
    assert result.stop == "callback" and 5 <= result.nfev == len(result.calls) < 5 + kind.size


def test_an_error_on_the_manager_is_raised_and_keeps_the_rows(kind):
    with pytest.raises(ZeroDivisionError):
        kind.minimize(sphere, **SAMPLE, callback=lambda so_far: 1 / (so_far.nfev - 4))
    assert len(popas.open_bank(kind.folder / "run.h5")) >= 4


def test_a_million_outputs_pass_and_one_more_is_refused(kind):
    options = {**SAMPLE, "objective": lambda x, y: y[-1], "max_evals": 2}
    assert kind.minimize(lambda x: np.arange(1e6), **options).fun == 999_999
    with pytest.raises(popas.InputError, match="limit is 1,000,000"):
        kind.minimize(lambda x: np.arange(1e6 + 1), **options, bank=kind.folder / "other.h5")


def test_bad_input_is_refused_before_any_evaluation(kind):
    for options, word in [({"bounds": [(1, 0)]}, "low"), ({"method": "aposm"}, "aposmm"), ({"retries": -1}, "retries")]:
        with pytest.raises(popas.InputError, match=word):
            kind.minimize(kind.calls.counting(sphere), **{**SAMPLE, **options})
    assert not list(kind.folder.iterdir())


def test_a_simulation_may_run_a_search_of_its_own(kind, capfd):
    def outer(x):
        handler = signal.getsignal(signal.SIGTERM)
        inner = popas.minimize(
            lambda y: (y[0] - x[0]) ** 2 + float(signal.getsignal(signal.SIGTERM) != handler),
            **LISTED,
        )
        assert len(inner.history) == 7
        return inner.x[0] + inner.fun

    history = kind.minimize(outer, **LISTED).history
    assert history.f.tolist() == history.x[:, 0].tolist() and not capfd.readouterr().err


def test_a_command_runs(kind, monkeypatch):
    monkeypatch.chdir(kind.folder)
    history = kind.minimize(popas.Command(["echo", "{{ seed }}"]), **SAMPLE, max_evals=4).history
    assert history.f.tolist() == history.seed.tolist() and len(set(history.folder)) == 4
