import errno
import fcntl
import json
import os
import time
from pathlib import Path

import pytest
from jobs import SAMPLE, forked, until

import popas
from popas.bank import lock

STRANGER = json.dumps({"host": "another-node", "pid": 1, "born": 0})


@pytest.fixture(params=["with locks", "without locks"])
def bank(request, tmp_path, monkeypatch):
    def refuse(*arguments):
        raise OSError(errno.ENOLCK, "No locks available")

    if request.param == "without locks":
        monkeypatch.setattr(fcntl, "flock", refuse)
    return tmp_path / "run.h5"


def search(bank, max_evals=3, **options):
    return popas.minimize(lambda x: 0.0, **SAMPLE, bank=bank, max_evals=max_evals, **options)


def test_a_second_job_is_refused_and_a_dead_jobs_lock_is_taken_over(bank):
    with forked(lambda: search(bank, callback=lambda so_far: time.sleep(300))) as job:
        until(lambda: bank.exists() and len(popas.open_bank(bank)))
        with pytest.raises(popas.BankError, match=f"in use by process {job.pid}"):
            search(bank)
        assert lock.running(bank)["pid"] == job.pid
    assert lock.running(bank) is None and search(bank).nfev == 3 and os.listdir(bank.parent) == [bank.name]


def test_of_several_jobs_that_start_together_one_gets_the_bank(bank):
    go, won = bank.with_name("go"), bank.with_name("won")

    def job():
        until(go.exists)
        try:
            search(bank, callback=lambda so_far: won.touch() or time.sleep(300))
        except popas.BankError:
            return 3

    with forked(job) as a, forked(job) as b, forked(job) as c:
        go.touch()
        until(lambda: won.exists() and [each.exitcode for each in (a, b, c)].count(3) == 2)
    assert len(popas.open_bank(bank)) == 1


def test_another_nodes_lock_holds_while_it_beats_and_falls_when_it_stops(bank):
    path = Path(f"{bank}.lock")
    path.write_text(STRANGER)

    def beat():
        while True:
            path.touch()
            time.sleep(0.05)

    with forked(beat), pytest.raises(popas.BankError, match="another-node"):
        search(bank)
    os.utime(path, (0, time.time() - lock.STALE))
    assert search(bank).nfev == 3


def test_a_job_that_was_given_up_for_dead_writes_no_more(bank, monkeypatch):
    def take_over(so_far):
        Path(f"{bank}.lock").write_text(STRANGER)
        monkeypatch.setattr(lock, "STALE", 0.0)

    with pytest.raises(popas.BankError, match="lost the lock"):
        search(bank, callback=take_over)
    assert len(popas.open_bank(bank)) == 1 and Path(f"{bank}.lock").read_text() == STRANGER
