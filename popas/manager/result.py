"""What a search returns."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from popas.bank.history import History
from popas.manager import sensitivity
from popas.methods.protocol import Context, Found, Search
from popas.problem.dominance import nondominated
from popas.problem.objectives import OfResiduals
from popas.problem.problem import Problem

# sysexits.h's EX_TEMPFAIL: the work is unfinished, so run the same command again.
RUN_AGAIN = 75


class Stop(IntEnum):
    """Why a search ended: `Result.status`. Its name in lower case is `Result.stop`."""

    COMPLETED = 0
    TARGET = 1
    MAX_EVALS = 2
    CALLBACK = 3
    FAILURES = 4
    MAX_TIME = 5
    INTERRUPTED = 6
    RUNNING = 7
    OUTAGE = 8

    @property
    def finished(self) -> bool:
        return self < Stop.MAX_TIME


MESSAGES = {
    Stop.TARGET: "Reached the target.",
    Stop.MAX_EVALS: "The budget is spent. To go on, run again on the same bank with a larger max_evals.",
    Stop.CALLBACK: "Stopped by the callback.",
    Stop.FAILURES: "Every evaluation failed. Run the simulation by hand at one point.",
    Stop.MAX_TIME: "Out of time. To go on, run again on the same bank.",
    Stop.INTERRUPTED: "Stopped on request. To go on, run again on the same bank.",
    Stop.RUNNING: "The search has not ended.",
    Stop.OUTAGE: "Nothing works any more, not even a point that worked before. Put that right and run again on the same bank.",
}


@dataclass(frozen=True)
class Solution:
    """A local minimum, or a point of the Pareto front."""

    x: Any
    fun: Any
    #: Its row in the history.
    row: int
    #: How many local runs reached it.
    runs: int = 1
    #: Under noise, the standard error of `fun`.
    uncertainty: float | None = None


class Result(OptimizeResult):
    """SciPy's result, with `minima`, `history`, `pareto` and more; see the API reference."""

    def __repr__(self) -> str:
        shown = OptimizeResult({key: value for key, value in self.items() if value is not None})
        for key in ("minima", "pareto"):
            if key in shown:
                shown[key] = f"{len(shown[key])} found"
        if isinstance(shown.get("x"), dict):
            shown["x"] = repr(shown["x"])
        shown.pop("outputs", None)
        return repr(shown)


def solution(found: Found, problem: Problem, history: History) -> Solution:
    f = history._f.values[found.row]
    fun = f.copy() if problem.several else float(f[0] if found.f is None else found.f * problem.signs[0])
    return Solution(history.point(found.row), fun, int(found.row), found.runs, found.error)


def ranked_minima(search: Search, context: Context) -> list[Found]:
    f = context.points.f
    return sorted(search.minima(), key=lambda found: f[found.row] if found.f is None else found.f)


def build(problem: Problem, history: History, context: Context, search: Search, stop: Stop, nfev: int) -> Result:
    points, called_off = context.points, history.launches[-1].get("stop_requested")  # then no job should requeue
    result = Result(
        message=MESSAGES.get(stop) or search.message,
        success=False,
        status=int(stop),
        stop=stop.name.lower(),
        finished=stop.finished,
        exit_code=1 if stop is Stop.FAILURES else 0 if stop.finished or called_off else RUN_AGAIN,
        fun=np.nan,
        x=None,
        row=None,
        outputs=None,
        maxcv=np.nan,
        uncertainty=None,
        nfev=nfev,
        minima=[solution(found, problem, history) for found in ranked_minima(search, context)],
        pareto=None,
        history=history,
    )
    if problem.several:
        rows = np.flatnonzero(points.violation == 0)
        front = rows[nondominated(points.y[rows])] if len(rows) else rows
        result.pareto = [solution(Found(row), problem, history) for row in front]
    if points.best is None or history._layout is None:
        return result
    found = search.best() or Found(points.best)
    best = solution(found, problem, history)
    outputs = history._outputs.values[best.row]
    result.update(x=best.x, fun=best.fun, row=best.row, uncertainty=best.uncertainty)
    result.update(outputs=history._layout.present(outputs), maxcv=float(context.excess(found).max(initial=0.0)))
    if not context.feasible(found):
        result.message = f"No feasible point was found; the least violation is {result.maxcv:.3g}. {result.message}"
    else:
        result.success = stop is Stop.TARGET or (search.succeeded and stop is not Stop.OUTAGE)
    if isinstance(problem.objectives[0], OfResiduals) and problem.form.kind not in ("scalar", "several"):
        result.residuals = points.y[best.row].copy()
    result.update(sensitivity.describe(problem, context, search, found, history.x[best.row]))
    return result
