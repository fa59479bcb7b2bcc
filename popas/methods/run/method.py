"""The options of a local method, and the search that is one run of it."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from popas.methods.protocol import Context, Found, Method, Request, Search
from popas.methods.run.base import End, Run
from popas.methods.run.verified import VerifiedRun
from popas.problem.errors import check_positive

# The first radius of a run from x0, in scaled coordinates.
START_RADIUS = 0.2


@dataclass(frozen=True, kw_only=True)
class LocalMethod(Method):
    """`radius` is the first step and `tolerance` the last, as shares of each variable's scale."""

    radius: float | None = None
    tolerance: float = 1e-8

    def __post_init__(self) -> None:
        if self.radius is not None:
            check_positive("radius", self.radius)
        check_positive("tolerance", self.tolerance)

    @abstractmethod
    def begin(self, context: Context, center: int, radius: float, number: int) -> Run:
        """A run whose requests carry `number`."""

    def resume(self, context: Context, state: dict[str, Any], number: int) -> Run:
        run = self.begin(context, state["center"], state["radius"], number)
        run.restore(state)
        return run

    @property
    def rescalable(self) -> bool:
        """Whether its runs can work in revised scales: not if an option is in the user's own."""
        return True

    def begin_verified(self, context: Context, center: int, radius: float, number: int) -> VerifiedRun:
        """A run that ends at a minimum only if that has been verified."""
        return VerifiedRun(context, center, radius, number, self.begin, self.tolerance, self.rescalable)

    def resume_verified(self, context: Context, state: dict[str, Any], number: int) -> VerifiedRun:
        run = self.begin_verified(context, state["center"], state["radius"], number)
        run.restore(state)
        return run

    def start(self, context: Context, state: dict[str, Any] | None) -> Search:
        return SingleRun(self, context, state)


class SingleRun(Search):
    """One run from the start point. If the simulation fails there, from the nearest place where it works."""

    def __init__(self, method: LocalMethod, context: Context, state: dict[str, Any] | None) -> None:
        self.method, self.context = method, context
        self.radius = method.radius or START_RADIUS
        self.number = state["number"] if state else int(context.points.run.max(initial=-1)) + 1
        self.run = method.resume_verified(context, state["run"], self.number) if state else None
        self._probes = self._failures = 0
        self._out: list[Request] = []  # probes under way
        self._rows: list[int] = []  # the probes' results, the start's first
        self._asked: dict[Request, Run] = {}
        self._left_for: int | None = None

    def propose(self, count: int) -> list[Request]:
        if self.run is None:
            probes = [self._probe() for _ in range(min(count, self._allowed - self._probes))]
            self._out += probes
            return probes
        requests = [] if self.run.end else self.run.propose(count)
        if (better := self._better_row()) is not None:
            self.run = self.method.begin_verified(self.context, better, self.radius, self.number)
            requests = self.run.propose(count)
        self._asked.update(dict.fromkeys(requests, self.run))
        if len(requests) < count and not self.run.end:
            requests += self.run.speculate(count - len(requests))
            self._asked.update(dict.fromkeys(requests, self.run))
        return requests

    def _better_row(self) -> int | None:
        """If the run has ended, and the bank holds a clearly better point: the answer is there, so it must go on there."""
        points, run = self.context.points, self.run
        if run is None or run.end in (None, End.UNBOUNDED) or points.best is None or self.context.noise.declared:
            return None
        found = run.found()
        violation, f = points.rank(found.row)
        margin = max(10 * found.resolution, 1e-9 * abs(f))
        elsewhere = np.abs(points.z[points.best] - points.z[found.row]).max() > 1e-6 and found.f is None
        better = points.rank(points.best) < (violation, f - margin) and points.best != self._left_for
        self._left_for = points.best if elsewhere and better else self._left_for
        return points.best if elsewhere and better else None

    @property
    def _allowed(self) -> int:
        """The start, a step each way along every axis for spare workers, and one more for each failure."""
        return 1 + 2 * self.context.domain.n + self._failures

    def _probe(self) -> Request:
        context, index = self.context, self._probes - 1
        self._probes += 1
        n, start = context.domain.n, context.start
        if index < 0:
            return context.start_request(self.number)
        if index < 2 * n and self._failures < 4:
            step = np.eye(n)[index % n] * (1 if index < n else -1)
        else:
            step = context.rng.standard_normal(n) / np.sqrt(n) * 1.3 ** min(self._failures, 30) / 2
        z = context.domain.project(start + self.radius * step, start)
        assert z is not None
        return Request(z, "geometry", self.number)

    def observe(self, request: Request, row: int) -> None:
        if request not in self._out:
            return self._asked.pop(request).observe(request, row)
        self._out.remove(request)
        points = self.context.points
        if self.run is not None:
            return None
        self._failures += bool(points.violation[row] == np.inf)
        self._rows.insert(0 if request.origin == "start" else len(self._rows), row)
        good = [each for each in self._rows if points.violation[each] < np.inf]
        awaited = any(probe.origin == "start" for probe in self._out) and len(good) <= self.context.domain.n
        if good and not awaited:
            self.run = self.method.begin_verified(self.context, min(good, key=points.rank), self.radius, self.number)
            self.run.calibrate(self._rows)
            if self.run.adopt(self._out):
                self._asked, self._out = dict.fromkeys(self._out, self.run), []
        return None

    @property
    def finished(self) -> bool:
        return self.run is not None and self.run.end is not None

    @property
    def succeeded(self) -> bool:
        return self.run is not None and self.run.end is not None and self.run.end.at_minimum

    @property
    def message(self) -> str:
        return self.run.end.value if self.run and self.run.end else super().message

    def minima(self) -> list[Found]:
        return [self.run.found()] if self.run and self.succeeded else []

    def best(self) -> Found | None:
        if self.run is None:
            return None
        return self.run.found() if self.context.noise.declared or self.succeeded else None

    def report(self) -> dict[str, Any]:
        return self.run.report() if self.run else {}

    def state(self) -> dict[str, Any]:
        return {"number": self.number, "run": self.run.state()} if self.run else {}
