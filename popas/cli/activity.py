"""The part of `popas status` that is about the run: its state, its workers and the time that it still needs."""

import time
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from popas.bank.history import History
from popas.cluster import chain
from popas.manager import activity
from popas.report import facts

# The pace is that of this many of the latest rows, or of five for each worker.
WINDOW, ROUNDS = 100, 5
# Beyond this many workers, the lines go to those that have been at their work longest.
SHOWN = 16


def of(history: History, bank: Path, summary: dict[str, Any]) -> dict[str, Any]:
    """What to add to, or correct in, a bank's summary."""
    number = max((each["launch"] for each in summary["launches"] if not each["source"]), default=None)
    launch = {} if number is None else history.launches[number]
    state, detail = summary["state"], summary["detail"]
    live = activity.read(bank, number) if state == "running" and number is not None else {}
    workers = live.get("workers", [])
    if live.get("stopping"):
        detail += "; it stops once its running evaluations end"
    elif workers and all(each["state"] == "queued" for each in workers if each["state"] != "idle"):
        detail += "; its jobs wait in the queue" * any(each["state"] == "queued" for each in workers)
    elif state != "running" and (job := chain.waiting(bank)):
        state, detail = "queued", f"job {job} waits in the queue"
    elif state != "running" and launch.get("error"):
        state, detail = "crashed", launch["error"]
    elif state != "running" and launch.get("stop") == "outage":
        state, detail = "stopped", "nothing worked any more; put that right, and run it again to go on"
    ongoing = state in ("running", "queued")
    return {
        "state": state,
        "detail": detail,
        "workers": workers,
        "set_aside": launch.get("set_aside", []),
        "time_left": _time_left(history, summary, workers, launch.get("workers", 1)) if ongoing else None,
    }


def _time_left(history: History, summary: dict[str, Any], workers: list[dict[str, Any]], size: int) -> float | None:
    """Seconds of running to the end of the budget, at the latest pace. The method may finish sooner."""
    rows = np.flatnonzero(~history.excluded & (history.end > history.start))
    if summary["max_evals"] is None or not len(rows):
        return None
    left = max(summary["max_evals"] - summary["evaluations"], 0)
    size = len(workers) or size
    rows = rows[history.launch[rows] == history.launch[rows[-1]]][-max(WINDOW, ROUNDS * size) :]
    start, end = history.start[rows], history.end[rows]
    typical = float(np.mean(end - start))
    spent = [min(time.time() - each["since"], typical) for each in workers if each["state"] == "running"]
    # Evaluations at once: a local method may leave workers idle, and so does the manager between quick ones.
    at_once = float(np.sum(end - start) / (end.max() - start.min()))
    if len(rows) < ROUNDS * size:  # too few to show it
        at_once = len(spent) or at_once
    usable = size - sum(each["state"] == "set aside" for each in workers)
    return max(left * typical - sum(spent), 0.0) / min(at_once, max(usable, 1), max(left, 1))


def lines(summary: dict[str, Any]) -> list[str]:
    text, now, workers = [], time.time(), summary["workers"]
    if summary["time_left"] is not None:
        text.append(f"About {facts.duration(summary['time_left'])} of running to the end of the budget.")
    if workers:
        states = Counter(each["state"] for each in workers)
        text.append("Workers: " + ", ".join(f"{count:,} {state}" for state, count in states.items()))
    busy = [each for each in workers if "trial" in each]
    for each in sorted(sorted(busy, key=lambda each: each["since"])[:SHOWN], key=lambda each: each["worker"]):
        doing = {"checking": "is checked with a known point", "queued": f"waits with trial {each['trial']}"}
        text.append(
            f"  worker {each['worker']} {doing.get(each['state']) or 'runs trial ' + str(each['trial'])}"
            + (f" in job {each['job']}" if each.get("job") else "")
            + f", for {facts.duration(max(now - each['since'], 0.0))}"
        )
    text += [f"  and {len(busy) - SHOWN:,} more"] * (len(busy) > SHOWN)
    if aside := summary["set_aside"]:
        text.append("Set aside" if summary["state"] == "running" else "Set aside when the last launch ended")
        for each in aside[:SHOWN]:
            where = f" ({each['place']})" * bool(each["place"])
            text.append(f"  worker {each['worker']}{where}, since {facts.date(each['since'])}: {each['reason']}")
        text += [f"  and {len(aside) - SHOWN:,} more"] * (len(aside) > SHOWN)
    return [facts.one_line(line, 400) for line in text]
