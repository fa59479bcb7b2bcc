"""What a history says in words and numbers, for the page and the command line alike."""

import itertools
import re
import time
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from popas.bank import verdict
from popas.bank.history import History
from popas.problem.arrays import Array
from popas.problem.errors import InputError
from popas.report.quantities import Quantities

UNITS = (("days", 86400.0), ("h", 3600.0), ("min", 60.0), ("s", 1.0), ("ms", 1e-3))
# Paths and numbers differ between failures of one kind; an exit status or a signal's number makes the kind.
PARTICULARS = re.compile(
    r"(?<![\w<])/[^\s'\"]+|(?<!status )(?<!signal )(?<!code )(?<![\w.\[])[-+]?\d[\d.]*(?:e[-+]?\d+)?"
)
FOLDER = re.compile(r" \(in /(?:(?! \(in /).)*\)$")
EXCEPTION = re.compile(r"^(?!Traceback|During handling|The above)[\w.<>]+(?::.*)?$", re.MULTILINE)


@dataclass(frozen=True)
class FailureKind:
    title: str
    rows: list[int]


def failure_kinds(history: History) -> list[FailureKind]:
    """The failures that are not excluded, grouped by reason, the commonest first."""
    reasons, groups = history.reason, defaultdict(list)
    rows = np.flatnonzero((history.status != "ok") & verdict.counted(history)).tolist()
    lines = {reason: _headline(reason) for reason in {reasons[row] for row in rows}}
    general = {line: PARTICULARS.sub("…", line) for line in set(lines.values())}
    for row in rows:
        groups[general[lines[reasons[row]]]].append(row)
    kinds = []
    for title, group in groups.items():
        own = {lines[reasons[row]] for row in group}
        kinds.append(FailureKind((own.pop() if len(own) == 1 else title)[:400], group))
    return sorted(kinds, key=lambda kind: -len(kind.rows))


def _headline(reason: str) -> str:
    """A traceback's exception, or the first line of anything else."""
    _, traceback, after = reason.rpartition("Traceback (most recent call last):")
    first = FOLDER.sub("", reason.strip().partition("\n")[0][:5000])
    if traceback and (match := EXCEPTION.search(after)):
        return (f"{first} {match[0]}" if first.endswith("raised:") else match[0])[:1000]
    return first[:1000] or "no reason given"


def clock(history: History) -> tuple[Array, Array]:
    """When each row began and ended, in seconds of running: the time between launches is left out."""
    if not len(history):
        return history.start, history.end
    launch, count = history.launch, int(history.launch.max()) + 1
    first, last = np.full(count, np.inf), np.full(count, -np.inf)
    np.minimum.at(first, launch, history.start)
    np.maximum.at(last, launch, history.end)
    spans = np.maximum(last - first, 0.0)
    before = np.cumsum(spans) - spans
    return history.start - first[launch] + before[launch], history.end - first[launch] + before[launch]


def time_unit(seconds: float) -> tuple[str, float]:
    return next((unit for unit in UNITS if seconds >= unit[1]), UNITS[-1])


def duration(seconds: float) -> str:
    name, size = time_unit(seconds)
    return f"{seconds / size:.0f} {name}" if seconds >= 100 * size else f"{seconds / size:.3g} {name}"


def date(seconds: float | None) -> str:
    return "" if seconds is None else time.strftime("%Y-%m-%d %H:%M", time.localtime(seconds))


def named_point(history: History, row: int) -> dict[str, Any]:
    point = history.point(row)
    return point if isinstance(point, dict) else dict(zip(history.names, point.tolist(), strict=True))


def describe(history: History, row: int) -> dict[str, Any]:
    """A row as plain data."""
    return {
        "row": int(row),
        "f": history.f[row].tolist(),
        "x": named_point(history, row),
        "folder": history._texts["folder"][row],
    }


def objective_names(history: History) -> list[str]:
    """For each objective, the output or formula that it is, if it is one."""
    outputs = {name: values for name, values in history.outputs.items() if values.ndim == 1}
    quantities = Quantities(history)
    names = []
    for index, f in enumerate(history._f.values.T):
        rows = np.isfinite(f)
        same = (name for name, values in outputs.items() if rows.any() and np.array_equal(values[rows], f[rows]))
        formulas = (
            name for name in quantities.formulas.texts if _equals(quantities, name, f, np.flatnonzero(rows)[-3:])
        )
        names.append(next(itertools.chain(same, formulas), "f" if len(history.maximize) == 1 else f"f[{index}]"))
    return names


def _equals(quantities: Quantities, name: str, f: Array, rows: Array) -> bool:
    try:
        return bool(len(rows)) and np.array_equal(quantities.values(name, rows), f[rows])
    except InputError:
        return False


def counts(history: History) -> dict[str, int]:
    """`evaluations` are the rows that cost budget: those that are ok, failed or timed out, and not excluded."""
    status = history.status[verdict.counted(history)]
    by_status = {name: int((status == name).sum()) for name in ("ok", "failed", "timeout")}
    return {"evaluations": len(status), **by_status, "excluded": len(history) - len(status)}


def launches(history: History) -> list[dict[str, Any]]:
    rows = np.bincount(history.launch, minlength=len(history.launches)).tolist()
    keys = ("method", "simulation", "source", "max_evals", "start", "end", "stop")
    return [
        {"launch": number, "rows": rows[number], **{key: launch.get(key) for key in keys}}
        for number, launch in enumerate(history.launches)
    ]


def show(value: Any) -> str:
    """A value with the digits that a reader wants."""
    if isinstance(value, list):
        return ", ".join(map(show, value))
    return f"{value:.7g}" if isinstance(value, float) else str(value)


def one_line(text: str, most: int) -> str:
    """Users' text, cut short and without the control characters that a terminal or a font would choke on."""
    text = "".join(c if c.isprintable() else " " for c in text[: most + 1])
    return text if len(text) <= most else text[: most - 1] + "…"
