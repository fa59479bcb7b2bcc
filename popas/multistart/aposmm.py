"""APOSMM: sampling and many local runs at once, none of which waits for another."""

import heapq
import math
from collections import deque
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from popas.multistart.base import Descent, Multistart, MultistartMethod
from popas.multistart.distance import CriticalRadius
from popas.multistart.sample import given_requests, listed_points
from popas.problem.arrays import Array
from popas.problem.errors import InputError, check_count, check_positive
from popas.search import Context, Request, Search

P = dict(
    sigma=1.0,
    first=3,
    r0=0.3,
    rmax=0.2,
    merge=0.5,
    reach=4.0,
    share=0.15,
    back=0.15,
    window=2,
    hope=3.0,
    spec=2,
    looks=8,
)


@dataclass(frozen=True, kw_only=True)
class APOSMM(MultistartMethod):
    """Find the distinct local minima in a box, the best ones first. See docs/global.md for the options."""

    name: ClassVar[str] = "aposmm"

    starts: Any = None
    initial_samples: int | None = None
    radius_factor: float = 1.0
    bound_distance: float = 0.0
    minimum_distance: float = 0.0
    max_active_runs: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.starts is not None:
            object.__setattr__(self, "starts", listed_points("starts", self.starts))
        if self.initial_samples is not None:
            check_count("initial_samples", self.initial_samples, 0)
        if self.max_active_runs is not None:
            check_count("max_active_runs", self.max_active_runs)
        check_positive("radius_factor", self.radius_factor)
        check_positive("minimum_distance", self.minimum_distance, or_zero=True)
        check_positive("bound_distance", self.bound_distance, or_zero=True)
        if self.bound_distance >= 0.5:
            raise InputError(f"bound_distance is a share of the box, and must be under 0.5, not {self.bound_distance}")

    def check(self, context: Context) -> None:
        super().check(context)
        given_requests(context, self.starts or (), "starts", "start")

    def start(self, context: Context, state: dict[str, Any] | None) -> Search:
        return Asynchronous(self, context, state)


class Asynchronous(Multistart):
    def __init__(self, method: APOSMM, context: Context, state: dict[str, Any] | None) -> None:
        super().__init__(method, context, state)
        self.method, n = method, context.domain.n
        self._critical = CriticalRadius(context, self.space)
        self._initial = P["first"] * n if method.initial_samples is None else method.initial_samples
        self._cap = method.max_active_runs or math.inf
        self._given = deque([context.start_request()] if context.has_x0 else [])
        self._given += given_requests(context, method.starts or (), "starts", "start")
        self._chosen: deque[int] = deque()
        self._urgent: list[tuple[float, float, int]] = []
        self._later: list[tuple[float, float, int]] = []
        self._queued: set[int] = set()
        self._keen: dict[int, Descent] = {}
        self._owed_samples = self._owed_later = 0.0
        self.starts.load(self._earlier_rows())
        for descent in self.active.values():
            self._queue(descent)

    def _earlier_rows(self) -> Array:
        points = self.context.points
        local = np.flatnonzero(points.run >= 0)
        local = local[np.lexsort((points.f[local], points.violation[local]))]
        ends = local[np.unique(points.run[local], return_index=True)[1]]
        return np.concatenate([np.flatnonzero(points.run < 0), ends])

    @property
    def radius(self) -> float:
        return self.method.radius_factor * self._critical(self.samples, P["sigma"])

    def propose(self, count: int) -> list[Request]:
        for row in self.new_rows():
            self.starts.add(row)
        requests = [self._given.popleft() for _ in range(min(count, len(self._given)))]
        requests += self.found.propose(count - len(requests))
        requests += self.filler(min(int(self._owed_samples), count - len(requests)))
        room = count - len(requests)
        later = self._serve(self._later, min(int(self._owed_later), room))
        self._owed_later = min(self._owed_later - len(later) + P["back"] * count, 1 + P["back"] * count)
        local = later + self._serve(self._urgent, room - len(later))
        looks = P["looks"] * count
        while len(local) < room and looks and (looked := self._start_run(looks)):
            looks -= looked
            local += self._serve(self._urgent, room - len(local))
        local += self._speculate(room - len(local))
        self._owed_samples += len(local) * P["share"] / (1 - P["share"])
        requests += local
        requests += self.found.propose(count - len(requests))
        requests += self.filler(count - len(requests))
        return requests or self._wind_up(count)

    def _wind_up(self, count: int) -> list[Request]:
        """With no sample left to draw, nothing has to wait its turn."""
        while not self.finished:
            requests = self.found.propose(count) or self._serve(self._urgent, count) or self._serve(self._later, count)
            if requests or not (self._start_run(1) or self.found.busy):
                return requests
        return []

    def filler(self, count: int) -> list[Request]:
        requests = self.sample(count)
        self._owed_samples = max(self._owed_samples - len(requests), 0.0)
        return requests

    def _serve(self, queue: list[tuple[float, float, int]], count: int) -> list[Request]:
        requests: list[Request] = []
        while queue and len(requests) < count:
            number = heapq.heappop(queue)[2]
            self._queued.discard(number)
            descent = self.active.get(number)
            if descent is None or self._merge(descent):
                continue
            asked = count - len(requests)
            needed = self.advance(descent, asked)
            requests += needed
            if len(needed) == asked and number in self.active and not descent.out == 1:
                self._queue(descent)
            elif len(needed) == asked and number in self.active:
                self._queue(descent)
        return requests

    def _speculate(self, count: int) -> list[Request]:
        requests: list[Request] = []
        if count:
            rank = self.context.points.rank
            for descent in sorted(self._keen.values(), key=lambda each: rank(each.run.center))[: P["spec"]]:
                if len(requests) < count and descent.run.number not in self._queued:
                    more = descent.run.speculate(count - len(requests))
                    descent.out += len(more)
                    requests += more
        return requests

    def _queue(self, descent: Descent) -> None:
        run = descent.run
        if run.number in self._queued:
            return
        self._queued.add(run.number)
        keen = self._promising(descent)
        if keen:
            self._keen[run.number] = descent
        else:
            self._keen.pop(run.number, None)
        heapq.heappush(self._urgent if keen else self._later, (*self.context.points.rank(run.center), run.number))

    def _promising(self, descent: Descent) -> bool:
        points, trail = self.context.points, descent.trail
        violation, f = points.rank(descent.run.center)
        if len(trail) < P["window"] * (self.context.domain.n + 1) or violation > 0:
            return True
        assert points.best is not None
        return f - P["hope"] * abs(trail[0] - f) - 3 * self.context.noise.at(f) <= points.f[points.best]

    def _start_run(self, looks: int) -> int:
        """Examine up to `looks` points, until one starts a run. Gives the number examined."""
        if len(self.active) >= self._cap:
            return 0
        radius = self.radius
        if self._chosen:
            if (row := self._chosen.popleft()) not in self.spent:
                self._queue(self.begin(row, min(P["r0"] * radius, P["rmax"])))
            return 1
        if self.samples < self._initial and not self._sampler.used_up:
            return 0
        for look in range(looks):
            if self.starts.peek(radius) is None:
                return look
            row = self.starts.pop()
            distance = self._obstacle(row, radius)
            if distance > radius:
                self._queue(self.begin(row, min(P["r0"] * radius, P["rmax"])))
                return look + 1
            self.starts.set_aside(row, distance)
        return looks

    def _obstacle(self, row: int, radius: float) -> float:
        """The distance to something that rules out a run from `row` while within the radius; 0 rules it out for good."""
        context, method = self.context, self.method
        points, domain = context.points, context.domain
        if row in self.spent:
            return 0.0
        home = self.active.get(int(points.run[row]))
        if home and (distance := self.space.between(row, home.run.center)) <= radius:
            return distance
        if method.bound_distance:
            room = np.minimum(points.z[row] - domain.lower, domain.upper - points.z[row])
            if (room[~domain.discrete] < method.bound_distance).any():
                return 0.0
        if method.minimum_distance and self.found.nearest(row)[1] < method.minimum_distance:
            return 0.0
        f = float(points.f[row])
        if (distance := self.found.nearest(row, f + 4 * context.noise.at(f))[1]) <= radius:
            return distance
        return self.starts.to_better(row, radius)

    def _merge(self, descent: Descent) -> bool:
        run, points = descent.run, self.context.points
        row = run.center
        violation, f = points.rank(row)
        reach = min(P["merge"] * self.radius, P["reach"] * run.radius)
        minimum, distance = self.found.nearest(row, f + 3 * self.context.noise.at(f) if violation == 0 else math.inf)
        if minimum and distance <= reach:
            minimum.found.runs += descent.runs
        else:
            others = [each for each in self.active.values() if each is not descent]
            if not others:
                return False
            distances = self.space.distances(row, [each.run.center for each in others])
            for index in np.flatnonzero(distances <= reach):
                if points.rank(others[index].run.center) <= (violation, f):
                    others[index].runs += descent.runs
                    distance = float(distances[index])
                    break
            else:
                return False
        del self.active[run.number]
        self._keen.pop(run.number, None)
        self.spent.discard(row)
        self.starts.set_aside(row, distance)
        return True

    def retire(self, descent: Descent) -> None:
        super().retire(descent)
        self._keen.pop(descent.run.number, None)

    def observe(self, request: Request, row: int) -> None:
        points = self.context.points
        if request.run < 0 and request.origin == "start" and points.violation[row] < np.inf:
            self._chosen.append(row)
        if descent := self.deliver(request, row):
            descent.trail.append(float(points.f[descent.run.center]))
            if len(descent.trail) > P["window"] * (self.context.domain.n + 1):
                descent.trail.popleft()
            self._queue(descent)
