"""Failures that follow a worker or a stretch of time, and points that are cut short."""

import os
import signal
import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jobs import BOX, SAMPLE, Calls, forked, status, until
from problems import sphere

import popas
from popas.cluster import chain
from popas.manager import controls
from popas.manager.diagnosis import kind_of, summary


def counted(history):
    return history.status[~history.excluded].tolist()


def with_outage(function, calls, down, error=lambda call: OSError(f"no licence from port {call}")):
    """A simulation that fails at the calls whose numbers are in `down`."""

    def simulate(x):
        calls.append(x)
        if len(calls) - 1 in down:
            raise error(len(calls))
        return function(x)

    return simulate


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(controls, "EXTRA", 0.2)
    monkeypatch.setattr(controls, "SHORTEST", 0.2)


@given(first=st.integers(1, 25), length=st.integers(3, 12))
def test_an_outage_costs_no_budget_and_no_point(first, length):
    plain = popas.minimize(sphere, **SAMPLE, max_evals=30).history
    result = popas.minimize(with_outage(sphere, [], range(first, first + length)), **SAMPLE, max_evals=30)
    history = result.history
    assert counted(history) == ["ok"] * 30 and result.nfev == 30 and history.excluded.sum() == 2
    assert sorted(history.x[~history.excluded].tolist()) == sorted(plain.x.tolist())


@pytest.mark.parametrize("method", ["trust-region", "nelder-mead", "pattern"])
@pytest.mark.parametrize("first", [2, 9])
def test_a_local_search_finds_its_minimum_across_an_outage(method, first):
    simulate = with_outage(lambda x: float(np.sum((x - 0.3) ** 2)), [], range(first, first + 12))
    result = popas.minimize(simulate, [-0.8, 0.9], bounds=BOX, method=method)
    assert result.success and result.x == pytest.approx([0.3, 0.3], abs=1e-3) and set(counted(result.history)) == {"ok"}


def test_an_outage_is_seen_also_in_nans_and_in_messages_that_never_repeat():
    calls = []
    nans = popas.minimize(lambda x: calls.append(x) or (np.nan if 5 < len(calls) < 15 else 1.0), **SAMPLE, max_evals=20)
    words = with_outage(sphere, [], range(5, 18), lambda call: OSError("ab" * call))
    assert counted(nans.history) == counted(popas.minimize(words, **SAMPLE, max_evals=20).history) == ["ok"] * 20


@pytest.mark.parametrize("length", [3, 5, 15])
def test_an_outage_at_the_very_start_is_withdrawn_once_something_works(length):
    assert (
        counted(popas.minimize(with_outage(sphere, [], range(length)), **SAMPLE, max_evals=25).history) == ["ok"] * 25
    )


def test_listed_points_are_all_evaluated_when_the_last_ones_meet_an_outage():
    method = popas.Sample(points=[[i / 10, 0] for i in range(6)])
    result = popas.minimize(with_outage(sphere, [], range(3, 9)), bounds=BOX, method=method)
    assert result.stop == "completed" and counted(result.history) == ["ok"] * 6


def on_a_broken_worker(folder, *, works=0):
    """The worker that is first to call fails at once, for ever after `works` calls."""
    calls = Calls(folder / "calls")

    def simulate(x):
        calls.add(os.getpid())
        lines = calls.lines
        if lines[0] == str(os.getpid()) and lines.count(lines[0]) > works:
            raise RuntimeError(f"ECC error at 0x{len(lines):x}")
        time.sleep(0.02)
        return sphere(x)

    return simulate


@pytest.mark.parametrize("works", [0, 3])
def test_a_broken_worker_is_set_aside_and_named(tmp_path, caplog, works):
    result = popas.minimize(on_a_broken_worker(tmp_path, works=works), **SAMPLE, max_evals=40, workers=3)
    (aside,) = result.history.launches[-1]["set_aside"]
    assert counted(result.history) == ["ok"] * 40 and result.exit_code == 0 and result.history.excluded.sum() <= 2
    assert "ECC error" in aside["reason"] and f"worker {aside['worker']} " in caplog.text


def test_a_worker_that_fails_only_now_and_then_is_found_out(tmp_path):
    calls = Calls(tmp_path / "calls")

    def simulate(x):
        calls.add(os.getpid())
        lines = calls.lines
        if lines[0] == str(os.getpid()) and lines.count(lines[0]) % 4:
            raise RuntimeError("ECC error")
        time.sleep(0.01)
        return sphere(x)

    assert counted(popas.minimize(simulate, **SAMPLE, max_evals=60, workers=3).history) == ["ok"] * 60


def test_the_next_launch_knows_the_fault_and_records_nothing_of_it(tmp_path):
    for budget in (20, 40):
        (tmp_path / "calls").unlink(missing_ok=True)
        options = {**SAMPLE, "max_evals": budget, "workers": 3, "bank": tmp_path / "run.h5"}
        history = popas.minimize(on_a_broken_worker(tmp_path), **options).history
    assert history.status[history.launch == 1].tolist() == ["ok"] * 20


def test_failures_at_the_end_of_a_launch_are_withdrawn_when_the_next_finds_the_outage(tmp_path):
    simulate = with_outage(sphere, [], range(8, 16))
    assert counted(popas.minimize(simulate, **SAMPLE, max_evals=10, bank=tmp_path / "run.h5").history)[-1] == "failed"
    assert counted(popas.minimize(simulate, **SAMPLE, max_evals=20, bank=tmp_path / "run.h5").history) == ["ok"] * 20


@pytest.mark.parametrize("workers", [None, 3])
def test_when_nothing_works_any_more_it_stops_with_the_cause_and_goes_on_later(tmp_path, impatient, workers):
    down, options = tmp_path / "down", {**SAMPLE, "max_evals": 30, "bank": tmp_path / "run.h5", "workers": workers}

    def simulate(x):
        if down.exists():
            raise OSError("the scratch disk is gone")
        return sphere(x)

    result = popas.minimize(simulate, **options, callback=lambda so_far: so_far.nfev == 8 and down.touch())
    assert (result.stop, result.exit_code, result.success, result.finished) == ("outage", 75, False, False)
    assert "scratch disk" in result.message and set(counted(result.history)) == {"ok"}
    with pytest.raises(popas.SimulationError, match="scratch disk"):
        popas.minimize(simulate, **options)
    down.unlink()
    assert counted(popas.minimize(simulate, **options).history) == ["ok"] * 30


@pytest.mark.parametrize("workers", [None, 4])
@pytest.mark.parametrize("edge", [0.0, -0.6])
def test_a_simulation_that_fails_on_much_of_its_domain_costs_little_more(tmp_path, workers, edge):
    calls = Calls(tmp_path / "calls")
    simulate = calls.counting(lambda x: sphere(x) if x[0] < edge else 1 / 0)
    history = popas.minimize(simulate, **SAMPLE, max_evals=300, workers=workers).history
    assert len(history) == 300 and ((history.status == "failed") == (history.x[:, 0] >= edge)).all()
    assert len(calls) <= 316


def test_a_control_lies_within_the_present_bounds(tmp_path, impatient):
    calls = []
    popas.minimize(sphere, **SAMPLE, max_evals=20, bank=tmp_path / "run.h5")
    simulate = with_outage(sphere, calls, range(8))
    simulate.__name__ = "sphere"
    options = {"method": "sample", "max_evals": 30, "bank": tmp_path / "run.h5", "on_change": "keep"}
    assert counted(popas.minimize(simulate, bounds=[(0, 1), (0, 1)], **options).history) == ["ok"] * 30
    assert np.min(calls) >= 0


def test_simulations_that_sigterm_ends_run_again(tmp_path):
    calls = Calls(tmp_path / "calls")

    def simulate(x):
        calls.add(key := str(x[0]))
        if calls.lines.count(key) == 1:
            signal.raise_signal(signal.SIGTERM)
        return 0.0

    assert popas.minimize(simulate, **SAMPLE, max_evals=3, workers=3).history.status.tolist() == ["ok"] * 3


def test_points_that_end_their_own_simulation_by_sigterm_fail_after_all(tmp_path, monkeypatch):
    monkeypatch.setattr(popas.workers.local, "DOUBT", 0.0)
    calls = Calls(tmp_path / "calls")
    simulate = calls.counting(lambda x: signal.raise_signal(signal.SIGTERM) if x[0] else 0.0)
    method = popas.Sample(points=[[0, 0], [1, 0], [0, 1], [1, 1]])
    history = popas.minimize(simulate, bounds=BOX, method=method, workers=1).history
    assert history.status.tolist() == ["ok", "failed"] * 2 and "SIGTERM" in history.reason[1] and len(calls) == 7


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL])
def test_points_that_were_cut_short_come_first_with_their_seeds(tmp_path, how):
    calls = Calls(tmp_path / "calls")

    def simulate(x, seed):
        calls.add((x.tolist(), seed))
        until(lambda: len(calls) <= 5 or (tmp_path / "go").exists())
        return sphere(x)

    options = {"bounds": BOX, "bank": tmp_path / "run.h5", "max_evals": 12}
    with forked(lambda: popas.minimize(simulate, **options, workers=1).exit_code) as job:
        until(lambda: len(calls) == 6)
        os.kill(job.pid, how)
        status(job)
    (tmp_path / "go").touch()
    assert popas.minimize(simulate, **options).nfev == 12 and calls.lines[6] == calls.lines[5] and len(calls) == 13


@pytest.mark.parametrize(("work", "events"), [("echo 1 >>checkpoint", ["progress"]), ("echo still here", [])])
def test_an_evaluation_that_spans_jobs_is_progress_only_if_it_writes_something(tmp_path, monkeypatch, work, events):
    (log := tmp_path / "chain").touch()
    monkeypatch.setenv(chain.VARIABLE, str(log))
    script = f"sleep 0.05; {work}; touch {tmp_path}/busy; sleep 300"
    command = popas.Command(["sh", "-c", script], restart=True, base=tmp_path)
    with forked(lambda: popas.minimize(command, **SAMPLE, bank=tmp_path / "run.h5", workers=1).exit_code) as job:
        until((tmp_path / "busy").exists)
        job.terminate()
        assert status(job) == 75
    assert [name for name, _ in chain.ChainLog(log).events()] == ["begun", *events, "again"]


def test_a_failure_in_a_job_that_is_being_preempted_is_no_row(monkeypatch):
    calls = []
    monkeypatch.setattr(chain, "preempted", lambda: True)
    result = popas.minimize(with_outage(sphere, calls, [4]), **SAMPLE)
    assert (result.history.status.tolist(), result.exit_code, len(calls)) == (["ok"] * 4, 75, 5)


def test_kinds_of_failure_leave_out_numbers_and_paths():
    one, two, other = (
        kind_of(summary(f"cfd exited with status 1 (in /runs/0-{run})\nstep {run}\n{words}"))
        for run, words in ((1, "diverged at 1e5"), (22, "diverged at 3.5"), (1, "no licence"))
    )
    assert one == two != other
