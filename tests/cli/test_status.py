"""`popas status` while a study runs, and after each way in which it ends."""

import json
import os
import signal
import time

import pytest
from jobs import SAMPLE, Calls, forked, status, until

import popas
from popas.manager import controls


@pytest.fixture
def look(popas_cli):
    return lambda: json.loads(popas_cli("status", "run.h5", "--json"))


def slow_job(calls):
    """On three workers. The first to call is broken; after 20 results the others never return."""

    def simulate(x):
        calls.add(os.getpid())
        if calls.lines[0] == str(os.getpid()):
            raise OSError("GPU has fallen off the bus")
        time.sleep(0.05 if len(calls) - calls.lines.count(calls.lines[0]) <= 20 else 300)
        return 0.0

    return forked(lambda: popas.minimize(simulate, **SAMPLE, max_evals=2020, workers=3, bank="run.h5").exit_code)


@pytest.mark.parametrize(("how", "state"), [(signal.SIGTERM, "stopped"), (signal.SIGKILL, "crashed")])
def test_workers_their_work_and_the_time_left(popas_cli, look, how, state):
    seen = {}

    def settled():
        seen.update(look())
        states = sorted(each["state"] for each in seen["workers"])
        return seen["ok"] >= 19 and states == ["running", "running", "set aside"] and seen["set_aside"]

    with slow_job(calls := Calls("calls")) as job:
        until(lambda: len(calls) > 20 and settled())
        text = popas_cli("status", "run.h5")
        os.kill(job.pid, how)
        status(job)
    assert seen["state"] == "running" and seen["failed"] == 0 and seen["time_left"] > 45  # 2,000 × 0.05 s on two
    assert all(0 <= time.time() - each["since"] < 180 for each in seen["workers"])
    assert text.count("runs trial") >= 2 and "fallen off the bus" in text and "to the end of the budget" in text
    after = look()
    assert (after["state"], after["workers"], after["time_left"], len(after["set_aside"])) == (state, [], None, 1)


def test_an_error_is_no_clean_stop(look):
    with pytest.raises(ZeroDivisionError):
        popas.minimize(lambda x: 0.0, **SAMPLE, bank="run.h5", callback=lambda so_far: 1 / 0)
    assert (look()["state"], look()["detail"]) == ("crashed", "ZeroDivisionError: division by zero")


def test_an_outage_is_named(popas_cli, look, monkeypatch):
    monkeypatch.setattr(controls, "EXTRA", 0.0)
    calls = []
    popas.minimize(lambda x: calls.append(x) or 1 / (len(calls) < 4), **SAMPLE, bank="run.h5")
    assert (look()["state"], look()["evaluations"]) == ("stopped", 3) and "nothing worked" in look()["detail"]
    assert "ZeroDivisionError" in popas_cli("status", "run.h5")
