"""The frame of a direct search: a loop over known points, and the tests that end it."""

from abc import abstractmethod
from typing import Any

import numpy as np

from popas.methods.direct import constants as tuned
from popas.methods.direct.estimate import estimate, replicate
from popas.methods.direct.queries import EPSILON, Queries
from popas.methods.protocol import Context, Found, Request
from popas.methods.protocol.yes_no import refused
from popas.methods.run import NOISE_MULTIPLE, End, Run
from popas.problem.arrays import Array


class DirectRun(Run):
    """A subclass moves `center` in `iterate`, and reports to `contracted` when its steps have shrunk."""

    def __init__(self, context: Context, center: int, radius: float, number: int, tolerance: float) -> None:
        super().__init__(context, center, radius, number)
        self.tolerance, self.first_radius = tolerance, radius
        self.queries = Queries(context, number)
        #: How it will end, once the last checks are in.
        self.ending: End | None = None
        self._far = tuned.DIVERGED * max(1.0, float(np.abs(context.start).max()))
        self._changes: list[tuple[float, float]] = []  # (radius, typical change in f) at each contraction
        self._restarts = 0
        self._restarted_at: float | None = None

    @abstractmethod
    def iterate(self) -> bool:
        """Do what the known points allow. False when it must wait for one."""

    def propose(self, count: int) -> list[Request]:
        self.queries.open(count)
        while self.end is None and (self._conclude() if self.ending else self.iterate()):
            if np.abs(self.z).max() > self._far or self.f < -1e300:
                self.end = End.UNBOUNDED
        return self.queries.close()

    def observe(self, request: Request, row: int) -> None:
        self.queries.settle(request, row)

    def adopt(self, requests: list[Request]) -> bool:
        for request in requests:
            self.queries.adopt(request)
        return True

    @property
    def z(self) -> Array:
        return self.context.points.z[self.center]

    @property
    def f(self) -> float:
        return float(self.context.points.f[self.center])

    @property
    def noisy(self) -> bool:
        return self.context.noise.declared or self.context.noise_level(self.f) > 0

    @property
    def resolution(self) -> float:
        """The tolerance, or what rounding allows."""
        return max(self.tolerance, 64 * EPSILON * max(1.0, float(np.abs(self.z).max())))

    def best_nearby(self) -> int:
        """The row reached by hopping, at no cost, to ever better rows of the bank within the radius."""
        points, row = self.context.points, self.center
        while True:
            near = points.within(points.z[row], 1.001 * self.radius)
            top = int(near[np.lexsort((points.f[near], points.violation[near]))[0]])
            if points.rank(top) >= points.rank(row):
                return row
            row = top

    def contracted(self, rows: list[int]) -> End | None:
        """Why to end, if at all, now that the points `rows` about a radius away brought nothing."""
        points, noise = self.context.points, self.context.noise
        values = points.f[rows]
        # Shorter steps cannot tell apart what these did not, as when f is printed to a few digits.
        flat = len(rows) > 1 and all(points.rank(row) == points.rank(self.center) for row in rows)
        values = values[np.isfinite(values)]
        last = flat or self.radius <= self.resolution
        if len(values):
            with np.errstate(over="ignore", invalid="ignore"):
                change, spread = float(np.median(np.abs(values - self.f))), float(np.std(values))
            self._changes.append((self.radius, change))
            level = noise.at(self.f) if noise.declared and noise.check(self.center, self.f, self.radius) else 0.0
            level *= tuned.LEVEL_ERROR if noise.auto else 1.0
            level = max(level, self.context.undeclared.at(self.f) if self.context.undeclared else 0.0)
            quiet = len(values) > 1 and spread <= NOISE_MULTIPLE * level and change <= tuned.SIGNIFICANCE * level
            if level and (quiet or last or self._rough(0.0)) and not self.context.points.violation[self.center]:
                return End.NOISE
        return End.CONVERGED if last else None

    def _rough(self, least: float) -> bool:
        """Whether f has stopped getting flatter as the steps shrink, while it changes by more than `least`."""
        radius, change = self._changes[-1] if self._changes else (np.inf, 0.0)
        longer = [then for length, then in self._changes if length >= tuned.ROUGH_SPAN * radius]
        return bool(longer) and change > max(tuned.ROUGH_SHARE * longer[-1], least)

    def restart_radius(self) -> float | None:
        """A longer step to start over with, if f is rough.

        That is undeclared noise or a jump, where one lucky value can stall a search far from the minimum.
        """
        if self.context.noise.declared or not self._rough(tuned.ROUNDING * abs(self.f)):
            return None
        change = self._changes[-1][1]
        gained = self._restarted_at is None or self._restarted_at - self.f > change
        self._restarts = 0 if gained else self._restarts + 1
        self._restarted_at = self.f
        if self._restarts >= tuned.RESTARTS:
            return None
        clear = [length for length, then in self._changes if then > 10 * change]
        self._changes = []
        return min(min(clear, default=np.inf), 2 * self.first_radius) * float(self.context.rng.uniform(0.6, 1.0))

    def _conclude(self) -> bool:
        if self.context.points.violation[self.center] > 0:
            self.end = End.INFEASIBLE
        elif (edge := self._at_edge()) is None:
            return False
        elif not self.noisy or replicate(self.queries, self.center):
            self.end = End.EDGE if edge else self.ending
        return False

    def _at_edge(self) -> bool | None:
        """Whether nearby failures belong to a region, rather than strike at random. None until that is known."""
        points, domain, z = self.context.points, self.context.domain, self.z
        rows = points.within(z, tuned.EDGE_REACH * self.radius if self.ending is End.CONVERGED else 1.001 * self.radius)
        steps = points.z[np.sort(rows[np.isinf(points.f[rows]) | refused(points, rows)])] - z
        steps = steps[~steps[:, domain.discrete].any(axis=1) & steps.any(axis=1)]
        for step in steps[: tuned.EDGE_RAYS]:
            for multiple in tuned.EDGE_MULTIPLES:
                beyond = domain.project(z + multiple * step, z)
                assert beyond is not None
                query = self.queries.fetch(beyond, "poll", self.radius)
                if not query.settled:
                    return None
                if query.row is not None and np.isfinite(points.f[query.row]) and not refused(points, query.row):
                    break
            else:
                return True
        return False

    def found(self) -> Found:
        return estimate(self.context, self.center) if self.noisy else Found(self.center)

    def state(self) -> dict[str, Any]:
        return super().state() | {
            "ending": self.ending and self.ending.name,
            "first_radius": float(self.first_radius),
            "restarts": [self._restarts, self._restarted_at],
        }

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self.ending = End[state["ending"]] if state["ending"] else None
        self.first_radius = state["first_radius"]
        self._restarts, self._restarted_at = state["restarts"]
