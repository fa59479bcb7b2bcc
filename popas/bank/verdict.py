"""Which rows count, and what the answer is. The search, the result, `status` and the report all ask here."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from popas.bank.evaluations import Evaluations
from popas.problem.arrays import Array
from popas.problem.dominance import nondominated

# A row from before launches noted their timeout is tried again under one this many times as long as it ran.
LONGER = 1.5


@dataclass(frozen=True)
class Answer:
    """The point that a study stands for."""

    row: int
    #: A number, or a list for several objectives. Under noise, the search's estimate.
    fun: Any
    uncertainty: float | None = None
    feasible: bool = True
    success: bool = False
    message: str = ""
    #: The result's error bars and derivatives, as plain data.
    sensitivity: dict[str, Any] = field(default_factory=dict)
    #: Whether the search chose it, as under noise. If not, a better row takes its place.
    chosen: bool = False
    #: Under noise with several objectives, the rows of the front.
    front: list[int] | None = None


def counted(rows: Evaluations) -> Array:
    """The rows that cost budget."""
    return ~rows.excluded


def stale(rows: Evaluations) -> Array:
    """The rows, not excluded, that a simulation made which has changed since."""
    return _by_launch(rows, [bool(launch.get("changed")) for launch in rows.launches]) & ~rows.excluded


def searched(rows: Evaluations, timeout: float | None) -> Array:
    """The rows that a search takes as facts about the simulation, its failures included."""
    status = rows._number("status")
    # A launch in which nothing worked says that the simulation was broken, not where it fails.
    broken = _by_launch(rows, [launch.get("stop") == "failures" for launch in rows.launches]) & (status != 0)
    return ~(rows.excluded | stale(rows) | broken | hurried(rows, timeout))


def hurried(rows: Evaluations, timeout: float | None) -> Array:
    """The rows that timed out under a shorter limit than this."""
    noted = _by_launch(rows, [launch.get("timeout") or np.nan for launch in rows.launches])
    limits = np.where(np.isnan(noted), LONGER * (rows.end - rows.start), noted)
    return (rows._number("status") == 2) & (limits > 0) & (limits < (timeout or np.inf))


def usable(rows: Evaluations) -> Array:
    """The rows that may be modelled and shown. Stale ones serve only while there is no other."""
    worked = (rows._number("status") == 0) & ~rows.excluded
    current = worked & ~stale(rows)
    return current if (current & np.isfinite(rows.violation)).any() or not stale(rows).any() else worked


def inside(rows: Evaluations) -> Array:
    """The rows that meet the latest launch's bounds and known constraints."""
    mask = rows._variables.admits(rows.x)
    mask[rows._outside] = False
    return mask


def feasible(rows: Evaluations) -> Array:
    """The rows that may be the answer."""
    return usable(rows) & (rows.violation == 0) & inside(rows)


def pareto(rows: Evaluations) -> Array:
    if rows._answer and rows._answer["chosen"] and (found := answer(rows)) and found.chosen:
        front = np.array(found.front or [found.row] * found.feasible, int)
        return front[usable(rows)[front]]
    candidates = np.flatnonzero(feasible(rows))
    return candidates[nondominated(rows._f.values[candidates] * np.where(rows.maximize, -1.0, 1.0))]


def answer(rows: Evaluations) -> Answer | None:
    """The latest search's answer if it still stands; else the best row, feasible first, with no claim of success."""
    noted = Answer(**rows._answer) if rows._answer and not stale(rows)[rows._answer["row"]] else None
    candidates = np.flatnonzero(usable(rows) & inside(rows) & np.isfinite(rows.violation))
    if noted and noted.chosen and noted.row in candidates:
        return noted
    if not len(candidates):
        return None
    f = rows._f.values[candidates, 0] * (-1 if rows.maximize[0] else 1)
    row = int(candidates[np.lexsort((f, rows.violation[candidates]))[0]])
    return (
        noted if noted and noted.row == row else Answer(row, rows.f[row].tolist(), None, bool(rows.violation[row] == 0))
    )


def change(rows: Evaluations) -> str:
    """What to tell the user if some rows are stale; else nothing."""
    if not (mask := stale(rows)).any():
        return ""
    parts = list(dict.fromkeys(part for n in np.unique(rows.launch[mask]) for part in rows.launches[n]["changed"]))
    what = "; ".join(parts[:5]) + f"; and {len(parts) - 5} more" * (len(parts) > 5)
    return (
        f"The simulation has changed since {mask.sum():,} of the bank's rows were made: {what}. They count towards "
        'max_evals, but the search does not use them. Settle it with on_change="exclude", which frees their budget, '
        'or on_change="keep" if the change does not affect the outputs.'
    )


def _by_launch(rows: Evaluations, values: list[Any]) -> Array:
    return np.array([*values, False])[np.minimum(rows.launch, len(values))]
