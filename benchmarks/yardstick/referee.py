"""A problem, and the referee that every solver must evaluate it through."""

import heapq
import math
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

import popas

SPREAD = 0.5  # of the logarithm of an evaluation's duration, whose mean is 1


@dataclass
class Case:
    name: str
    n: int
    budget: int
    #: (x, rng) -> (what the solver sees, the score it is judged by). Infeasible points score inf.
    evaluate: Callable[[Any, np.random.Generator], tuple[Any, float]]
    x0: Any = None
    bounds: Any = None
    #: The score at the start, and the least possible; if that is None, the best that any peer finds.
    first: float = math.nan
    best: float | None = None
    #: The span from first to best is at least this times max(1, |best|).
    least_span: float = 0.0
    #: Scores to reach, in place of the suite's tolerances.
    targets: Sequence[float] | None = None
    #: Makes a fresh score(x, score) for each run, where the score depends on the points before.
    tally: Callable[[], Callable[[Any, float], float]] | None = None
    extra: dict[str, Any] = field(default_factory=dict)


class Over(Exception):
    """The budget is spent, or every target met."""


class Referee:
    """Counts evaluations, keeps the simulated clock, and notes when the score improves.

    A serial solver calls it with x. A parallel one uses `submit` and `next`.
    """

    def __init__(self, case: Case, seed: int, workers: int, goal: float = -math.inf):
        self.case, self.seed, self.workers, self.goal = case, seed, workers, goal
        self.rng, self._durations = np.random.default_rng([seed, zlib.crc32(case.name.encode())]).spawn(2)
        self._tally = case.tally() if case.tally else None
        self.count, self.clock = 0, 0.0
        self.trace: list[tuple[float, float]] = []  # (time, score), each better than the last
        self._running: list[tuple[float, int, Any, Any]] = []

    def __call__(self, x):
        self.submit(x)
        return self.next()[1]

    @property
    def idle(self) -> int:
        return min(self.workers - len(self._running), self.case.budget - self.count)

    @property
    def busy(self) -> int:
        return len(self._running)

    def submit(self, x, label=None) -> None:
        if self.count >= self.case.budget:
            raise Over
        self.count += 1
        duration = 1.0 if self.workers == 1 else self._durations.lognormal(-(SPREAD**2) / 2, SPREAD)
        heapq.heappush(self._running, (self.clock + duration, self.count, x.copy(), label))

    def next(self):
        """(label, outputs) of the next evaluation to end."""
        end, _, x, label = heapq.heappop(self._running)
        self.clock = max(self.clock, end)
        with np.errstate(all="ignore"):
            outputs, score = self.case.evaluate(x, self.rng)
        score = self._tally(x, score) if self._tally else score
        if score < (self.trace[-1][1] if self.trace else math.inf):
            self.trace.append((self.clock, float(score)))
            if score <= self.goal:
                raise Over
        return label, outputs


def ours(**arguments) -> Callable[[Referee], None]:
    """popas as a solver, with these arguments beside the case's x0 and bounds."""

    def solve(referee: Referee) -> None:
        case = referee.case
        given = {"x0": case.x0, "bounds": case.bounds, **case.extra.get("popas", {}), **arguments}
        drive(popas.Optimizer(seed=referee.seed, max_evals=case.budget, **given), referee)

    return solve


def drive(optimizer: popas.Optimizer, referee: Referee) -> None:
    while referee.busy or not optimizer.done:
        for trial in optimizer.ask(referee.idle):
            referee.submit(trial.x, trial)
        if referee.busy:
            optimizer.tell(*referee.next())
