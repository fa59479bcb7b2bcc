"""A problem, and the referee that every solver must evaluate it through."""

import heapq
import math
import time
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.optimize import Bounds

import popas

SPREAD = 0.5  # of the logarithm of an evaluation's duration, whose mean is 1
CHECKPOINT_RATIO = 1.25  # where answers are scored, one is taken whenever the evaluations have grown by this factor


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
    #: Where a serial run may go on past the budget that its cost is judged on: that smaller budget.
    scored_budget: int | None = None
    #: In place of the suite's.
    workers: int | None = None
    extra: dict[str, Any] = field(default_factory=dict)

    @property
    def box(self):
        """The lower and the upper bounds, as arrays."""
        if isinstance(self.bounds, Bounds):
            return self.bounds.lb, self.bounds.ub
        return tuple(np.array(self.bounds or [(-math.inf, math.inf)] * self.n, float).T)


class Over(Exception):
    """The budget is spent, or every target met."""


class Referee:
    """Counts evaluations, keeps the simulated clock, and notes when the score improves.

    A serial solver calls it with x. A parallel one uses `submit` and `next`. With `answers`, what is scored is
    the point that the solver would return, and not the best one that it has visited.
    """

    def __init__(self, case: Case, seed: int, workers: int, goal=-math.inf, *, answers=False, cpu_limit=math.inf):
        self.case, self.seed, self.workers, self.goal = case, seed, workers, goal
        self.rng, self._durations = np.random.default_rng([seed, zlib.crc32(case.name.encode())]).spawn(2)
        self._tally = case.tally() if case.tally else None
        self.count, self.clock = 0, 0.0
        self.trace: list[tuple[float, float]] = []  # (time, score), none worse than the last
        self._running: list[tuple[float, int, Any, Any]] = []
        #: Gives the point that the solver would return now. Most return the one with the lowest value seen.
        self.answer: Callable[[], Any] = lambda: self._lowest[1]
        #: What a solver wants saved with its run.
        self.notes: dict[str, Any] = {}
        self._lowest, self._checkpoint = (math.inf, None), case.n + 1
        self._answers, self._cpu_limit, self._began = answers, cpu_limit, time.process_time()

    @property
    def seconds(self) -> float:
        """The solver's own CPU time so far."""
        return time.process_time() - self._began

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
        if self.seconds > self._cpu_limit:
            self.notes["cut"] = True
            raise Over
        if self._answers and self.count >= self._checkpoint:
            self._checkpoint = CHECKPOINT_RATIO * self.count
            self.score_answer()
        self.count += 1
        duration = 1.0 if self.workers == 1 else self._durations.lognormal(-(SPREAD**2) / 2, SPREAD)
        heapq.heappush(self._running, (self.clock + duration, self.count, x.copy(), label))

    def next(self):
        """(label, outputs) of the next evaluation to end."""
        end, _, x, label = heapq.heappop(self._running)
        self.clock = max(self.clock, end)
        outputs, score = self._evaluate(x, self.rng)
        if self._answers:
            if outputs < self._lowest[0]:
                self._lowest = outputs, x
            return label, outputs
        score = self._tally(x, score) if self._tally else score
        if score < (self.trace[-1][1] if self.trace else math.inf):
            self.trace.append((self.clock, float(score)))
            if score <= self.goal:
                raise Over
        return label, outputs

    def score_answer(self, x=None) -> None:
        """Note the true score of x, or of the solver's present answer. It voids any better ones before it."""
        x = self.answer() if x is None else x
        score = math.inf if x is None else float(self._evaluate(x, np.random.default_rng(0))[1])
        self.trace = [(t, max(s, score)) for t, s in self.trace] + [(self.clock, score)]

    def _evaluate(self, x, rng):
        began = time.process_time()
        with np.errstate(all="ignore"):
            outputs, score = self.case.evaluate(x, rng)
        self._began += time.process_time() - began
        return outputs, math.inf if math.isnan(score) else score


def ours(**arguments) -> Callable[[Referee], None]:
    """popas as a solver, with these arguments beside the case's x0 and bounds."""

    def solve(referee: Referee) -> None:
        case = referee.case
        given = {"x0": case.x0, "bounds": case.bounds, **case.extra.get("popas", {}), **arguments}
        drive(popas.Optimizer(seed=referee.seed, max_evals=case.budget, **given), referee)

    return solve


def drive(optimizer: popas.Optimizer, referee: Referee) -> None:
    referee.answer = lambda: optimizer.result().x
    while referee.busy or not optimizer.done:
        for trial in optimizer.ask(referee.idle):
            referee.submit(trial.x, trial)
        if referee.busy:
            optimizer.tell(*referee.next())
