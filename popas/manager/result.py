"""What a search returns."""

import json
import re
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from popas.bank import verdict
from popas.bank.history import History
from popas.manager import sensitivity
from popas.methods.protocol import Context, Found, Search
from popas.problem.objectives import OfResiduals
from popas.problem.problem import Problem

# sysexits.h's EX_TEMPFAIL: the work is unfinished, so run the same command again.
RUN_AGAIN = 75
# A row stands for a converged minimum within this distance in z; or the larger one, if the same run made both;
BESIDE, SAME_RUN = 1e-5, 1e-2
# or if their f agree to this share, or to this many times the noise of f at the minimum.
SAME_F, RESOLUTIONS = 1e-9, 4
# The bank keeps no array of the answer's sensitivity that is larger.
STORED_NUMBERS = 10**4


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
    Stop.INTERRUPTED: "Stopped on request, yours or the scheduler's. To go on, run again on the same bank.",
    Stop.RUNNING: "The search has not ended.",
    Stop.OUTAGE: "Nothing works any more, not even a point that worked before. Put that right and run again on the same bank.",
}


@dataclass(frozen=True)
class Solution:
    """A local minimum, or a point of the Pareto front.

    Attributes:
        x: The point, as the simulation gets it.
        fun: f there; an array if there are several objectives.
        row: Its row in the history.
        runs: How many local runs reached it.
        uncertainty: Under noise, the standard error of `fun`.
    """

    x: Any
    fun: Any
    row: int
    runs: int = 1
    uncertainty: Any = None


class Result(OptimizeResult):
    """What a search found: SciPy's `OptimizeResult`, with more fields.

    Attributes:
        x: The best point: an array, or a dict if the variables have names. None if no evaluation worked.
        fun: f there; an array if there are several objectives. Under noise, an estimate of its true value.
        uncertainty: Under noise, the standard error of `fun`.
        success: Whether the target was reached, or the method has converged at `x` itself. A sample or a Pareto
            search, which has nothing to converge to, needs only a feasible point.
        message: Why it ended, and what to try next.
        stop: "completed", "target", "max_evals", "callback", "failures", "max_time", "interrupted", "running" or
            "outage". `status` is its number, from 0.
        finished: False if running the same command again would go on.
        exit_code: For `sys.exit`: 0; 1 if everything failed; 75 if the job should be run again.
        nfev: The evaluations that count towards `max_evals`, those of earlier launches included.
        row: The row of `x` in the history.
        outputs: What the simulation returned there.
        maxcv: The largest excess over an output constraint there.
        minima: The distinct converged minima, best first, each with `x`, `fun`, `row`, `runs` and `uncertainty`.
        pareto: With several objectives, the front, in the same form.
        history: Every evaluation, as a `History`. None on MPI ranks other than the first.
        jac: The final model's gradient of f at `x`, in the variables' order and units; None if there is no such model.
        hess: Its Hessian.
        multipliers: For each constraint, an array of what relaxing it by one unit gains; 0 where it is not active.
        undetermined: The names of the variables that can move, alone or together, without changing f.
        residuals: For a fit, (output - data) / sigma at `x`.
        covariance: For `SumOfSquares`, that of the variables; `stderr` has their standard errors.

    Example:
        >>> result = popas.minimize(lambda p: (p["width"] - 2) ** 2 + 1, {"width": 1.0})
        >>> result.success, round(result.x["width"], 4), round(result.fun, 4)
        (True, 2.0, 1.0)
    """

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


def choose(context: Context, search: Search) -> Found | None:
    """The point that the search stands for now."""
    best = context.points.best
    return None if best is None else search.best() or Found(best)


def note_answer(problem: Problem, history: History, context: Context, search: Search) -> None:
    """Let the history know which row the search stands for, where that is not simply the best."""
    found = None if context.points.best is None else search.best()
    if found is None:
        history._answer = None
    else:
        fun = np.asarray(solution(found, problem, history).fun).tolist()
        error = None if found.error is None else float(found.error)
        history._answer = vars(verdict.Answer(int(found.row), fun, error, context.feasible(found), chosen=True))


def build(
    problem: Problem, history: History, context: Context, search: Search, stop: Stop, nfev: int
) -> tuple[Result, verdict.Answer | None]:
    """The result, and what the bank keeps of it."""
    answer = None
    called_off = history.launches[-1].get("stop_requested")  # then no job should requeue
    result = Result(
        dict.fromkeys(("x", "row", "outputs", "uncertainty", "pareto", "jac", "hess", "multipliers")),
        message=MESSAGES.get(stop) or search.message,
        success=False,
        status=int(stop),
        stop=stop.name.lower(),
        finished=stop.finished,
        exit_code=1 if stop is Stop.FAILURES else 0 if stop.finished or called_off else RUN_AGAIN,
        fun=np.nan,
        maxcv=np.nan,
        nfev=nfev,
        minima=[solution(found, problem, history) for found in ranked_minima(search, context)],
        undetermined=[],
        history=history,
    )
    if problem.form.kind == "squares":
        result.update(covariance=None, stderr=None)
    front = search.front() if problem.several else None
    if front and len(front[0]):
        result.pareto = [
            Solution(history.point(row), y * problem.signs, int(row), 1, error)
            for row, y, error in zip(*front, strict=True)
        ]
    elif problem.several:
        history._answer = front = None
        result.pareto = [solution(Found(row), problem, history) for row in history.pareto]
    if found := Found(result.pareto[0].row) if front else choose(context, search):
        _state(result, result.pareto[0] if front else solution(found, problem, history), history)
        described = _judge(result, problem, context, search, found, stop)
        answer = verdict.Answer(
            result.row,
            np.asarray(result.fun).tolist(),
            np.asarray(result.uncertainty).tolist(),
            context.feasible(found),
            result.success,
            result.message,
            _data(described) or {},
            bool(front or search.best()),
            [each.row for each in result.pareto] if front else None,
        )
    elif (fallback := verdict.answer(history)) and verdict.stale(history)[fallback.row]:
        _state(result, solution(Found(fallback.row), problem, history), history)
        result.maxcv = float(history.violation[fallback.row])
        result.message = f"The point shown is from the earlier simulation. {result.message}"
    if notice := verdict.change(history):
        result.message = f"{result.message} {notice}"
    return result, answer


def _state(result: Result, best: Solution, history: History) -> None:
    assert history._layout is not None
    outputs = history._layout.present(history._outputs.vectors([best.row])[0])
    result.update(x=best.x, fun=best.fun, row=best.row, uncertainty=best.uncertainty, outputs=outputs)


def _judge(
    result: Result, problem: Problem, context: Context, search: Search, found: Found, stop: Stop
) -> dict[str, Any]:
    """Say whether the answer is a success. Gives how f varies around it."""
    minima = search.minima()
    converged = not minima or any(_stands_for(context, found.row, each) for each in minima)
    result.maxcv = float(context.excess(found).max(initial=0.0))
    if not context.feasible(found):
        result.message = f"No feasible point was found; the least violation is {result.maxcv:.3g}. {result.message}"
    elif stop is Stop.TARGET or converged:
        result.success = bool(stop is Stop.TARGET or (search.succeeded and stop is not Stop.OUTAGE))
        if not result.success and stop in (Stop.MAX_EVALS, Stop.MAX_TIME):
            result.message += " The best point is not a verified minimum."
    else:
        result.message += " The best point is not a verified minimum; a local search from it may gain more."
    if problem.signs[0] < 0 and not problem.several:
        result.message = re.sub(r"\bminim(um|a)\b", r"maxim\1", result.message)
    if isinstance(problem.objectives[0], OfResiduals) and problem.form.kind not in ("scalar", "several"):
        result.residuals = context.points.y[found.row].copy()
    described = sensitivity.describe(problem, context, search, found, result.history.x[found.row])
    stored = described.pop("sensitivity", {})
    result.update(described)
    return stored


def _stands_for(context: Context, row: int, found: Found) -> bool:
    points, minimum = context.points, found.row
    margin = max(SAME_F * abs(points.f[row]), RESOLUTIONS * found.resolution)
    reach = SAME_RUN if points.run[row] == points.run[minimum] else BESIDE
    close = np.abs(points.z[row] - points.z[minimum]).max() <= reach
    return bool(close or abs(points.f[row] - points.f[minimum]) <= margin)


def _data(value: Any) -> Any:
    """A value as JSON's types, or None if it has none or is too large."""
    try:
        text = json.dumps(value, default=lambda array: array.tolist() if array.size <= STORED_NUMBERS else None)
    except (AttributeError, TypeError, ValueError):
        return None
    return json.loads(text)
