"""Multi-level single linkage: a batch of samples, then local runs to their end, in turn.

After Rinnooy Kan and Timmer, "Stochastic global optimization methods, part II: multi level methods" (1987). Unlike
theirs, it discards no share of the worst samples, has no Bayesian stopping rule, and its runs share their evaluations.
"""

from collections import deque
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from popas.methods.multistart.base import Multistart, MultistartMethod
from popas.methods.multistart.distance import textbook_radius
from popas.methods.multistart.minima import RIDGE
from popas.methods.protocol import Context, Request, Search
from popas.problem.errors import InputError, check_count, check_positive

# A batch has this many samples for each variable.
BATCH = 10
# A run's first radius, as a share of the critical radius, and at most.
FIRST_RADIUS = 0.15
LARGEST_RADIUS = 0.1


@dataclass(frozen=True, kw_only=True)
class MLSL(MultistartMethod):
    """Multi-level single linkage, the classic batch multistart method. It suits up to about 8 continuous variables.

    Args:
        local: The local solver, by name or as settings. By default it follows the problem's structure.
        design: How the box is sampled: "sobol", "latin" or "uniform".
        max_minima: Stop after this many distinct minima.
        batch: Samples in each batch; by default 10 a variable.
        sigma: σ in the critical radius. With a smaller one, more runs start.
        mipe: Whether better points of earlier local runs rule out a start, as better samples do.

    Example:
        >>> import popas
        >>> method = popas.MLSL(max_minima=1)
        >>> result = popas.minimize(lambda x: (x[0] - 1) ** 2, bounds=[(-2, 3)], method=method, max_evals=200, seed=0)
        >>> round(float(result.x[0]), 3)
        1.0
    """

    name: ClassVar[str] = "mlsl"
    supports: ClassVar[frozenset[str]] = MultistartMethod.supports - {"discrete variables"}

    batch: int | None = None
    sigma: float = 5.0
    mipe: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.batch is not None:
            check_count("batch", self.batch)
        check_positive("sigma", self.sigma)
        if not isinstance(self.mipe, bool):
            raise InputError(f"mipe must be True or False, not {self.mipe!r}")

    def start(self, context: Context, state: dict[str, Any] | None) -> Search:
        return BatchMultistart(self, context, state)


class BatchMultistart(Multistart):
    def __init__(self, method: MLSL, context: Context, state: dict[str, Any] | None) -> None:
        super().__init__(method, context, state)
        self.method = method
        self._batch = method.batch or BATCH * context.domain.n
        self._given = [context.start_request()] if context.has_x0 else []
        #: The number of samples at which this batch is complete.
        self._goal = state["goal"] if state else max(self._batch, self.samples)
        self._samples_out = 0
        self._ready = deque(self.active)
        self.starts.load(np.flatnonzero(context.points.run < 0))

    def _take_in(self) -> None:
        for row in self.new_rows():
            if self.context.points.run[row] < 0:
                self.starts.add(row)

    def propose(self, count: int) -> list[Request]:
        self._take_in()
        if self.samples < self._goal or self._samples_out:
            return self.filler(count)
        self._start_runs()
        self._ready += [active.run.number for active in self.waiting()]
        requests: list[Request] = []
        while self._ready and len(requests) < count:
            if active := self.active.get(self._ready[0]):
                requests += self.advance(active, count - len(requests))
            if len(requests) < count:
                self._ready.popleft()
        requests += self.found.propose(count - len(requests))
        if requests or self.active or self.finished:
            return requests
        self._goal = self.samples + self._batch
        return self.filler(count)

    def filler(self, count: int) -> list[Request]:
        self._take_in()
        count = max(min(count, self._goal - self.samples - self._samples_out), 0)
        requests = [self._given.pop()] if self._given and count else []
        requests += self.sample(count - len(requests))
        self._samples_out += len(requests)
        return requests

    def _start_runs(self) -> None:
        radius = textbook_radius(self.context.domain.n, self._goal, self.method.sigma)
        while self.starts.peek(radius) is not None:
            if (row := self.starts.pop()) not in self.spent:
                distance = self.starts.to_better(row, radius, samples_only=not self.method.mipe)
                if distance > radius:
                    self._ready.append(self.begin(row, min(FIRST_RADIUS * radius, LARGEST_RADIUS)).run.number)
                else:
                    self.starts.set_aside(row, distance)

    def observe(self, request: Request, row: int) -> None:
        self._samples_out -= request.run < 0 and request.origin != RIDGE
        if self.deliver(request, row):
            self._ready.append(request.run)

    def state(self) -> dict[str, Any]:
        return {**super().state(), "goal": self._goal}
