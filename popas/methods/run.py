"""A local run: what every local solver offers, to the user or to a multistart method."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from enum import Enum
from typing import Any

import numpy as np

from popas.methods.protocol import Context, Found, Method, Request, Search
from popas.problem.errors import check_positive

# The first radius of a run from x0, in scaled coordinates.
START_RADIUS = 0.2
# A run has reached the noise when its decrease is at most this many noise levels (Moré and Wild's μ).
NOISE_MULTIPLE = 1.0


class End(Enum):
    """How a run ended."""

    CONVERGED = "Converged to a local minimum."
    NOISE = (
        "Converged to within the noise: the decrease fell below the noise level. Less noise would allow more digits."
    )
    EDGE = (
        "Stopped at the edge of a region where the simulation fails, with f still falling towards it. "
        "Declare that edge as a bound or constraint if you can."
    )
    INFEASIBLE = "Stopped where the constraint violation is locally least. Try another start, or relax the constraints."
    UNBOUNDED = "f seems to fall without limit. Add bounds or constraints."

    @property
    def at_minimum(self) -> bool:
        return self in (End.CONVERGED, End.NOISE)


class Run(ABC):
    """One descent from a row that did not fail. The rules of `Search` hold for it too."""

    def __init__(self, context: Context, center: int, radius: float, number: int) -> None:
        self.context = context
        #: The row it stands on.
        self.center = center
        #: The length of its present steps, in z.
        self.radius = radius
        self.number = number
        self.end: End | None = None

    @abstractmethod
    def propose(self, count: int) -> list[Request]:
        """At most `count` points that it needs. With nothing under way, at least one, or it sets `end`."""

    def speculate(self, count: int) -> list[Request]:
        """At most `count` points that might help, for spare workers. It never waits for these."""
        return []

    @abstractmethod
    def observe(self, request: Request, row: int) -> None:
        """Take a result. Cheap: fits belong in `propose`."""

    def adopt(self, requests: list[Request]) -> bool:
        """Whether it takes over these points near its start, which are under way, and will observe them."""
        return False

    def forecast(self) -> tuple[Any, float] | None:
        """(z, f) of the minimum it seems bound for, if a trusted model says so."""
        return None

    def found(self) -> Found:
        """Its answer so far."""
        return Found(self.center)

    def report(self) -> dict[str, Any]:
        return {}

    def state(self) -> dict[str, Any]:
        return {"center": int(self.center), "radius": float(self.radius), "end": self.end and self.end.name}

    def restore(self, state: dict[str, Any]) -> None:
        """Carry on from `state`, on a run just begun at its centre and radius."""
        self.end = End[state["end"]] if state["end"] else None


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

    def start(self, context: Context, state: dict[str, Any] | None) -> Search:
        return SingleRun(self, context, state)


class SingleRun(Search):
    """One run from the start point. If the simulation fails there, from the nearest place where it works."""

    def __init__(self, method: LocalMethod, context: Context, state: dict[str, Any] | None) -> None:
        self.method, self.context = method, context
        self.radius = method.radius or START_RADIUS
        self.number = state["number"] if state else int(context.points.run.max(initial=-1)) + 1
        self.run = method.resume(context, state["run"], self.number) if state else None
        self._probes = self._failures = 0
        self._out: list[Request] = []  # probes under way
        self._good: list[int] = []

    def propose(self, count: int) -> list[Request]:
        if self.run is None:
            probes = [self._probe() for _ in range(min(count, self._allowed - self._probes))]
            self._out += probes
            return probes
        requests = [] if self.run.end else self.run.propose(count)
        if len(requests) < count and not self.run.end:
            requests += self.run.speculate(count - len(requests))
        return requests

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
            assert self.run is not None
            return self.run.observe(request, row)
        self._out.remove(request)
        points = self.context.points
        if self.run is not None:
            return None
        if points.violation[row] == np.inf:
            self._failures += 1
        else:
            self._good.append(row)
        awaited = any(probe.origin == "start" for probe in self._out) and len(self._good) <= self.context.domain.n
        if self._good and not awaited:
            self.run = self.method.begin(self.context, min(self._good, key=points.rank), self.radius, self.number)
            if self.run.adopt(self._out):
                self._out = []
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
        return self.run.found() if self.run and self.context.noise.declared else None

    def report(self) -> dict[str, Any]:
        return self.run.report() if self.run else {}

    def state(self) -> dict[str, Any]:
        return {"number": self.number, "run": self.run.state()} if self.run else {}
