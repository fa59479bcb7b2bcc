import os
import signal
import subprocess
import threading
import time

import numpy as np
import pytest
from jobs import BOX, SAMPLE, Calls, forked, gone, status, until
from problems import sphere

import popas
from popas.bank.writer import request_stop
from popas.manager import pace


def test_a_budget_of_two_on_eight_workers_calls_the_simulation_twice(tmp_path):
    calls = Calls(tmp_path / "calls")
    assert popas.minimize(calls.counting(sphere), bounds=BOX, max_evals=2, workers=8).nfev == len(calls) == 2


def test_with_no_limit_the_budget_is_a_thousand_for_each_variable_and_one_more():
    assert popas.minimize(sphere, bounds=[(0, 1)], method="sample").nfev == 2000
    listed = popas.Sample(points=np.linspace(0, 1, 2001)[:, None])
    assert popas.minimize(sphere, bounds=[(0, 1)], method=listed).nfev == 2001


def test_the_target_ends_the_search():
    result = popas.minimize(sphere, **SAMPLE, target=0.05)
    assert result.stop == "target" and result.success and (result.history.f[:-1] > 0.05).all()


def test_the_callback_sees_the_best_so_far_after_each_evaluation():
    seen = []
    result = popas.minimize(
        lambda x: -x["a"],
        bounds={"a": (0, 1)},
        objective=popas.Maximize("f"),
        method="sample",
        max_evals=6,
        callback=lambda so_far: seen.append((so_far.nfev, so_far.fun, -so_far.x["a"])) or seen,  # true, but not True
    )
    best = np.maximum.accumulate(result.history.f)
    assert seen == list(zip(range(1, 7), best, best, strict=True))


def test_stop_iteration_from_the_callback_stops_gently():
    def callback(so_far):
        if so_far.minima:
            raise StopIteration

    result = popas.minimize(sphere, bounds=BOX, callback=callback)
    assert result.stop == "callback" and result.finished and len(result.minima) == 1


class Clock:
    """Stands in for the time module: it moves only when a simulation says so."""

    def __init__(self, monkeypatch):
        self.now = 1000.0
        for module in (popas.api, pace, popas.workers.simulation):
            monkeypatch.setattr(module, "time", self)

    def time(self):
        return self.now

    monotonic = time

    def taking(self, seconds):
        def simulate(x):
            self.now += seconds
            return sphere(x)

        return simulate


@pytest.mark.parametrize(("max_time", "count"), [(350, 3), (50, 1), (0, 0)])
def test_nothing_starts_that_is_unlikely_to_end_within_max_time(monkeypatch, max_time, count):
    result = popas.minimize(Clock(monkeypatch).taking(100), **SAMPLE, max_time=max_time)
    assert (result.nfev, result.stop, result.finished, result.exit_code) == (count, "max_time", False, 75)


def test_the_allocations_end_is_a_limit_too(monkeypatch):
    monkeypatch.setenv("SLURM_JOB_ID", "1")
    monkeypatch.setenv("SLURM_JOB_END_TIME", "1502")
    result = popas.minimize(Clock(monkeypatch).taking(100), **SAMPLE)
    assert (result.nfev, result.stop) == (4, "max_time")


def test_a_budget_spent_just_in_time_counts_as_finished(monkeypatch):
    assert popas.minimize(Clock(monkeypatch).taking(100), **SAMPLE, max_time=350, max_evals=3).finished


def waiting_job(folder, workers):
    """Three evaluations pass; the next ones wait for the file `go`."""
    calls = Calls(folder / "calls")

    def simulate(x):
        calls.add(os.getpid())
        if x[0] > 0.025:
            Calls(folder / "waiting").add()
            until(lambda: (folder / "go").exists())
        return 0.0

    method = popas.Sample(points=[[i / 100, 0] for i in range(50)])
    return forked(
        lambda: popas.minimize(simulate, bounds=BOX, method=method, bank=folder / "run.h5", workers=workers).exit_code
    )


@pytest.mark.parametrize("workers", [None, 2])
@pytest.mark.parametrize("how", [signal.SIGUSR1, signal.SIGINT], ids=["SIGUSR1", "Ctrl-C"])
def test_a_gentle_stop_finishes_what_runs_and_starts_nothing(tmp_path, workers, how):
    with waiting_job(tmp_path, workers) as job:
        until(lambda: len(Calls(tmp_path / "waiting")) == (workers or 1))
        os.killpg(job.pid, how)
        (tmp_path / "go").touch()
        assert status(job) == 75
    history = popas.open_bank(tmp_path / "run.h5")
    assert history.status.tolist() == ["ok"] * len(Calls(tmp_path / "calls")) == ["ok"] * (3 + (workers or 1))
    assert history.launches[0]["stop"] == "interrupted"


@pytest.mark.parametrize("workers", [None, 2])
@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGINT], ids=["SIGTERM", "Ctrl-C twice"])
def test_an_urgent_stop_saves_and_leaves_at_once(tmp_path, workers, how):
    with waiting_job(tmp_path, workers) as job:
        until(lambda: len(Calls(tmp_path / "waiting")) == (workers or 1))
        os.kill(job.pid, how)
        if how == signal.SIGINT:
            time.sleep(1)  # two signals that are both pending count as one
            os.kill(job.pid, how)
        assert status(job) == 75
    assert all(map(gone, Calls(tmp_path / "calls").lines))
    assert popas.open_bank(tmp_path / "run.h5").status.tolist() == ["ok"] * 3
    assert [path.name for path in tmp_path.glob("run.h5*")] == ["run.h5"]


def test_the_stop_file_stops_gently_and_is_removed(tmp_path):
    bank = tmp_path / "run.h5"

    def simulate(x):
        request_stop(bank)
        time.sleep(0.11)
        return 0.0

    result = popas.minimize(simulate, **SAMPLE, bank=bank)
    assert (result.nfev, result.stop, result.finished, result.exit_code) == (1, "interrupted", False, 0)
    assert result.history.launches[0]["stop_requested"] and os.listdir(tmp_path) == ["run.h5"]


def test_a_failure_that_the_stop_itself_caused_is_no_row():
    def simulate(x):
        signal.raise_signal(signal.SIGINT)
        subprocess.run(["sh", "-c", "kill -INT $$"], check=True)

    result = popas.minimize(simulate, **SAMPLE)
    assert (result.nfev, result.stop) == (0, "interrupted")


def test_a_simulation_that_swallows_the_stop_gives_no_row():
    def simulate(x):
        try:
            signal.raise_signal(signal.SIGTERM)
        except BaseException:
            return 1e10

    assert popas.minimize(simulate, **SAMPLE).nfev == 0


@pytest.mark.parametrize(("how", "rows"), [(signal.SIGUSR1, [5.0]), (signal.SIGTERM, [])])
def test_a_stop_is_for_the_outer_search_and_never_shortens_an_inner_one(how, rows):
    def outer(x):
        return popas.minimize(lambda y: signal.raise_signal(how) or 0.0, **SAMPLE, max_evals=5).nfev

    assert popas.minimize(outer, **SAMPLE).history.f.tolist() == rows


def test_a_process_that_a_simulation_forks_dies_of_an_immediate_sigterm():
    def simulate(x):
        if not (pid := os.fork()):
            time.sleep(20)
            os._exit(0)
        os.kill(pid, signal.SIGTERM)
        return float(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))

    assert set(popas.minimize(simulate, **SAMPLE, max_evals=5).history.f) == {-signal.SIGTERM}


def test_signal_handlers_are_put_back_and_other_threads_need_none():
    before = [signal.getsignal(each) for each in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)]
    results = [popas.minimize(sphere, **SAMPLE, max_evals=2)]
    thread = threading.Thread(target=lambda: results.append(popas.minimize(sphere, **SAMPLE, max_evals=2)))
    thread.start()
    thread.join(60)
    assert [each.nfev for each in results] == [2, 2]
    assert before == [signal.getsignal(each) for each in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)]
