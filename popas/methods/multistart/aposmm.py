"""APOSMM: sampling and many local runs at once, none of which waits for another."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np

from popas.methods.multistart.agenda import NOISE_LEVELS, POLISH_RADIUS, Agenda, Lane
from popas.methods.multistart.base import Descent, Multistart, MultistartMethod
from popas.methods.multistart.distance import CriticalRadius
from popas.methods.multistart.elite import Elite
from popas.methods.multistart.sample import given_requests, listed_points
from popas.methods.protocol import Context, Request, Search
from popas.problem.arrays import Array
from popas.problem.errors import InputError, check_count, check_positive

# Runs begin once there are this many samples for each variable.
INITIAL_SAMPLES = 3
# The critical radius holds SIGMA ln N of N samples. The textbook's 5 is for proofs; it starts runs late.
SIGMA = 1.5
# While that leaves the background idle, it falls by this factor a request, to the least; else it recovers.
EASING = 0.995
LEAST_SIGMA = 0.15
# A point as good as the elite is judged at a smaller one, since a run from there is likelier to pay.
ELITE_SIGMA = 0.4
# A run's first radius, as a share of the critical radius, and at most.
FIRST_RADIUS = 0.3
LARGEST_RADIUS = 0.2
# The shares of all evaluations that samples, and runs with no promise of the best minimum, are sure of.
SAMPLE_SHARE = 0.15
BACKGROUND_SHARE = 0.3
OVERDUE_SHARE = 0.05
# And the best run's guesses. With more variables they fill its model faster, and other runs cost more.
LEADER_PER_VARIABLE = 0.025
LEADER_SHARE = 0.4
# The share of samples drawn around the best points. It falls with the critical radius, as even sampling gets fine enough.
FOCUS_SHARE = 0.7
FOCUS_PER_RADIUS = 2.5
# This many of the best runs may speculate. One that only polishes has no need to.
SPECULATORS = 2
# At most this many points are examined for each request, so that no one request takes long.
LOOKS = 4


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


@dataclass
class Share:
    """A claim on a steady part of all requests. What is not used soon lapses."""

    rate: float
    owed: float = 0.0

    @property
    def due(self) -> int:
        return int(self.owed)

    def pay(self, served: int) -> None:
        self.owed = max(self.owed - served, 0.0)

    def earn(self, requests: int) -> None:
        self.owed = min(self.owed, 2.0) + self.rate * requests


class Asynchronous(Multistart):
    """A free worker gets, in this order: whatever is owed its share; a point that a promising run needs; the first
    point of a new run; a guess for one of the best runs; a sample.
    """

    def __init__(self, method: APOSMM, context: Context, state: dict[str, Any] | None) -> None:
        super().__init__(method, context, state)
        self.method = method
        self._most_runs = method.max_active_runs or math.inf
        self._critical = CriticalRadius(context, self.space)
        self._initial = INITIAL_SAMPLES * context.domain.n if method.initial_samples is None else method.initial_samples
        self._given = deque([context.start_request()] if context.has_x0 else [])
        self._given += given_requests(context, method.starts or (), "starts", "start")
        self._chosen: deque[int] = deque()  # the rows of those, which start runs whatever lies near
        self._agenda = Agenda(context, self.space, self.found)
        self._elite = Elite(context)
        #: A focused sample lies among closer neighbours, so it is judged at this share of the critical radius.
        self._shrunk: dict[int, float] = {}
        self._guesses: set[Request] = set()
        self._sampling, self._focus = Share(SAMPLE_SHARE), Share(FOCUS_SHARE)
        self._background, self._overdue = Share(BACKGROUND_SHARE), Share(OVERDUE_SHARE)
        self._leader = Share(min(LEADER_SHARE, LEADER_PER_VARIABLE * context.domain.n))
        self._looks, self._sigma = 0, SIGMA
        self._take_in()
        samples = np.flatnonzero(context.points.run < 0)
        self._elite.load(samples)
        for place, found in enumerate(self.found.distinct()):
            self._elite.follow(-1 - place, found.row)
        self.starts.load(np.concatenate([samples, self._ends_of_runs()]))
        for descent in self.active.values():
            self._agenda.enter(descent, promising=False)

    def _ends_of_runs(self) -> Array:
        """The best row of each earlier run, from which another goes on if the saved state does not cover it."""
        points = self.context.points
        rows = np.flatnonzero(points.run >= 0)
        rows = rows[np.lexsort((points.f[rows], points.violation[rows]))]
        return rows[np.unique(points.run[rows], return_index=True)[1]]

    def propose(self, count: int) -> list[Request]:
        self._take_in()
        self._looks = LOOKS * count
        requests = [self._given.popleft() for _ in range(min(count, len(self._given)))]

        def serve(source: Callable[[int], list[Request]], most: int = count) -> int:
            room = min(count - len(requests), most)
            requests.extend(served := source(room) if room else [])
            return len(served)

        background = partial(self._descend, Lane.BACKGROUND)
        self._sampling.pay(serve(self._draw, self._sampling.due))
        self._overdue.pay(serve(partial(self._descend, Lane.OVERDUE), self._overdue.due))
        self._background.pay(serve(background, self._background.due))
        self._leader.pay(serve(partial(self._speculate, 1), self._leader.due))
        serve(self.found.propose)
        serve(partial(self._descend, Lane.PROMISING))
        if self.method.max_minima or len(self.active) >= self._most_runs:  # any run's end is then progress
            self._background.pay(serve(background))
        serve(partial(self._speculate, SPECULATORS))
        self._sampling.pay(serve(self._draw))
        # While the background has too little to do, the start rule eases.
        easing = EASING ** (min(count, 100) * (1 if self._background.due else -1))
        self._sigma = min(max(self._sigma * easing, LEAST_SIGMA), SIGMA)
        for share in (self._sampling, self._overdue, self._background, self._leader):
            share.earn(count)
        if len(requests) < count:  # a finite space has no sample left, so nothing has to wait its turn
            self._looks = 2 * len(self.context.points)
            for lane in (Lane.BACKGROUND, *Lane):
                serve(partial(self._descend, lane))
            serve(self.found.propose)
        return requests

    def filler(self, count: int) -> list[Request]:
        """These pay for the samples' share. They earn the others nothing: such debts would starve the promising runs."""
        self._sampling.pay(count)
        return self._draw(count)

    def _draw(self, count: int) -> list[Request]:
        requests: list[Request] = []
        for _ in range(count):
            due = self._focus.due and self.samples >= self._initial and not self.sampler.walking
            drawn = self._elite.draw() if due else None
            requests += [Request(drawn[0], "focus", tag=drawn[1])] if drawn else self.sample(1)
            self._focus.pay(drawn is not None)
            self._focus.earn(1)
        return requests

    def observe(self, request: Request, row: int) -> None:
        if request.run < 0 and request.origin == "focus":
            self._shrunk[row] = request.tag
        elif request.run < 0 and request.origin == "start" and self.context.points.violation[row] < np.inf:
            self._chosen.append(row)
        guessed = request in self._guesses
        self._guesses.discard(request)
        if descent := self.deliver(request, row):
            if not guessed:
                self._agenda.note_result(descent)
            self._agenda.queue(descent)
            self._elite.follow(request.run, descent.run.center)

    def retire(self, descent: Descent) -> None:
        super().retire(descent)
        self._agenda.leave(descent)

    def _take_in(self) -> None:
        """Every new point may start a run some day. One that a run asked for waits while that run is near."""
        runs = self.context.points.run
        for row in self.new_rows():
            if descent := self.active.get(int(runs[row])):
                self.starts.set_aside(row, self.space.between(row, descent.run.center))
                continue
            self.starts.add(row)
            if runs[row] < 0:
                self._elite.add(row, focused=row in self._shrunk)
        critical = self._critical(self.samples, self._sigma)
        self._radius = self.method.radius_factor * critical
        self._elite_factor = self._critical(self.samples, min(ELITE_SIGMA, self._sigma)) / critical
        self._focus.rate = min(FOCUS_SHARE, FOCUS_PER_RADIUS * self._radius)

    def _descend(self, lane: Lane, count: int) -> list[Request]:
        """The points that runs need, the best run first; then those of new runs."""
        requests: list[Request] = []
        while len(requests) < count:
            descent = self._agenda.next(lane)
            if descent is None:
                if lane is Lane.OVERDUE or not self._start_run(elite_only=lane is Lane.PROMISING):
                    break
            elif (distance := self._agenda.merge(descent, self._radius)) is not None:
                self._drop(descent, distance)
            else:
                requests += self.advance(descent, count - len(requests))
                if len(requests) == count and not descent.run.end:
                    self._agenda.queue(descent)  # it may need more
        return requests

    def _drop(self, descent: Descent, distance: float) -> None:
        """Stop a merged run. Should it have been in a basin of its own, a smaller radius will start it again."""
        del self.active[descent.run.number]
        self._agenda.leave(descent)
        self._elite.follow(descent.run.number, None)
        self.spent.discard(descent.run.center)
        self.starts.set_aside(descent.run.center, min(distance, self._radius))

    def _speculate(self, runs: int, count: int) -> list[Request]:
        requests: list[Request] = []
        for descent in self._agenda.leading(runs):
            if len(requests) < count and descent.run.radius > POLISH_RADIUS:
                requests += descent.run.speculate(count - len(requests))
        self._guesses.update(requests)
        return requests

    def _start_run(self, *, elite_only: bool) -> bool:
        if len(self.active) >= self._most_runs:
            return False
        while self._chosen:
            if (row := self._chosen.popleft()) not in self.spent:
                self._agenda.enter(self.begin(row, min(FIRST_RADIUS * self._radius, LARGEST_RADIUS)), promising=True)
                return True
        while self._looks and (self.samples >= self._initial or self.sampler.used_up):
            best = self.starts.peek(self._radius)
            if best is None or not ((elite := self._elite.admits(best)) or not elite_only):
                break
            self._looks -= 1
            row = self.starts.pop()
            shrunk = self._shrunk.get(row, 1.0) * self._elite_factor if elite else 1.0
            distance = self._obstacle(row, shrunk * self._radius) / shrunk
            if distance > self._radius:
                first = min(FIRST_RADIUS * shrunk * self._radius, LARGEST_RADIUS)
                self._agenda.enter(self.begin(row, first), promising=elite)
                return True
            self.starts.set_aside(row, distance)
        return False

    def _obstacle(self, row: int, radius: float) -> float:
        """The distance to what rules out a run from `row`: more than `radius` if nothing does, 0 if it is for good."""
        method, points, domain = self.method, self.context.points, self.context.domain
        if row in self.spent or (method.minimum_distance and self.found.nearest(row)[1] < method.minimum_distance):
            return 0.0
        if method.bound_distance:
            room = np.minimum(points.z[row] - domain.lower, domain.upper - points.z[row])
            if (room[~domain.discrete] < method.bound_distance).any():
                return 0.0
        own = self.active.get(int(points.run[row]))
        if own and (distance := self.space.between(row, own.run.center)) <= radius:
            return distance
        if (distance := self.starts.to_better(row, radius)) <= radius:
            return distance
        # Beside a minimum, a point that is lower by luck or by rounding is in no new basin.
        f = float(points.f[row])
        distance = self.found.nearest(row, f + 2 * NOISE_LEVELS * self.context.noise.at(f))[1]
        return 0.0 if self.found.nearest(row)[1] <= self.found.same else distance
