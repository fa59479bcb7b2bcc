"""APOSMM: sampling and many local runs at once, none of which waits for another.

After Larson and Wild, "Asynchronously parallel optimization solver for finding multiple minima" (2018), whose start rule
and merging of runs it keeps. It departs from the paper in that the critical radius is measured in the domain and is
smaller than the proofs need; runs are ranked by their promise; and many samples are not uniform, but follow the
objective's trend or lie around the best points.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np

from popas.methods.multistart import tuning
from popas.methods.multistart.base import ActiveRun, Multistart, MultistartMethod
from popas.methods.multistart.distance import CriticalRadius
from popas.methods.multistart.elite import Elite
from popas.methods.multistart.queues import Priority, RunQueues, closing
from popas.methods.multistart.sample import given_requests, listed_points
from popas.methods.multistart.shares import Gains, Share
from popas.methods.multistart.trend import TREND, TrendSearch
from popas.methods.protocol import Context, Request, Search
from popas.problem.arrays import Array
from popas.problem.errors import InputError, check_count, check_positive


@dataclass(frozen=True, kw_only=True)
class APOSMM(MultistartMethod):
    """Find the distinct local minima in a box, the best ones first. It is the default when there is no `x0`.

    Distances are shares of the box: each variable's range has length 1, in its logarithm if it is log-scaled.

    Args:
        local: The local solver: settings, or one of "trust-region", "pounders", "orbit", "augmented-lagrangian",
            "pattern", "nelder-mead" and "mixed". By default it follows the problem's structure. Its `radius`, if given,
            is every run's first step. What it refuses, APOSMM refuses.
        design: How the box is sampled: "sobol", "latin" (in blocks of 256) or "uniform".
        max_minima: Stop after this many distinct minima, and the end of any run that has gone below them.
            They are the first found, which need not be the best.
        starts: Your own points. Each is evaluated first and starts a run, as `x0` does.
        initial_samples: Samples from `design` before anything else. By default the search begins at `x0` or the
            middle of the box, and runs start after three points a variable.
        radius_factor: Multiplies the critical radius. Below 1, more runs start and close minima are told apart sooner.
        bound_distance: No run starts this near a bound of a continuous variable. Runs may still end there.
        minimum_distance: No run starts this near a known minimum.
        max_active_runs: The most runs that may be unfinished at once. Spare workers sample, so with far more
            workers than runs each minimum costs more evaluations.

    Example:
        >>> import popas
        >>> method = popas.APOSMM(max_minima=2)
        >>> result = popas.minimize(lambda x: (x[0] ** 2 - 1) ** 2, bounds=[(-2, 3)], method=method, max_evals=300, seed=0)
        >>> sorted(round(float(minimum.x[0]), 3) for minimum in result.minima)
        [-1.0, 1.0]
    """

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
        return AsynchronousMultistart(self, context, state)


class AsynchronousMultistart(Multistart):
    """A free worker gets, in this order: whatever is owed its share; a point that a promising run needs; the first
    point of a new run; a guess for one of the best runs; a sample.
    """

    def __init__(self, method: APOSMM, context: Context, state: dict[str, Any] | None) -> None:
        super().__init__(method, context, state)
        self.method = method
        self._most_runs = method.max_active_runs or math.inf
        self._critical = CriticalRadius(context, self.space)
        self._initial = (
            tuning.INITIAL_SAMPLES * context.domain.n if method.initial_samples is None else method.initial_samples
        )
        self._given = deque([context.start_request()] if context.has_x0 else [])
        self._given += given_requests(context, method.starts or (), "starts", "start")
        self._chosen: deque[int] = deque()  # the rows of those, which start runs whatever lies near
        self._queues = RunQueues(context, self.space, self.found)
        self._elite = Elite(context)
        #: A focused sample lies among closer neighbours, so it is judged at this share of the critical radius.
        self._shrunk: dict[int, float] = {}
        self._guesses: set[Request] = set()
        self._sampling, self._focus = Share(tuning.SAMPLE_SHARE), Share(tuning.FOCUS_SHARE)
        self._background, self._overdue = Share(tuning.BACKGROUND_SHARE), Share(tuning.OVERDUE_SHARE)
        self._leader = Share(min(tuning.LEADER_SHARE, tuning.LEADER_PER_VARIABLE * context.domain.n))
        self._trend, self._gains = TrendSearch(context, (state or {}).get("trend")), Gains(context)
        self._need = self._need_for_trend()
        self._trending = Share(self._need, 0.0 if method.initial_samples else self._need)
        self._looks, self._sigma = 0, tuning.SIGMA
        self._take_in()
        samples = np.flatnonzero(context.points.run < 0)
        self._elite.load(samples)
        for place, found in enumerate(self.found.distinct()):
            self._elite.follow(-1 - place, found.row)
        self.starts.load(np.concatenate([samples, self._ends_of_runs()]))
        for active in self.active.values():
            self._queues.enter(active, promising=False)

    def _need_for_trend(self) -> float:
        """From 1 down to 0, as the budget allows the box to be sampled finely enough to find every basin."""
        context = self.context
        if context.domain.categorical.any():  # categories have no order, so there is no trend across them
            return 0.0
        samples = (context.max_evals or 1000 * (context.domain.n + 1)) // 10
        return min(1.0, self._critical(samples, tuning.SIGMA) / tuning.COVERED) ** 2

    def _ends_of_runs(self) -> Array:
        """The best row of each earlier run, from which another goes on if the saved state does not cover it."""
        points = self.context.points
        rows = np.flatnonzero(points.run >= 0)
        rows = rows[np.lexsort((points.f[rows], points.violation[rows]))]
        return rows[np.unique(points.run[rows], return_index=True)[1]]

    def propose(self, count: int) -> list[Request]:
        self._take_in()
        self._looks = tuning.LOOKS * count
        requests = [self._given.popleft() for _ in range(min(count, len(self._given)))]

        def serve(source: Callable[[int], list[Request]], most: int = count) -> int:
            room = min(count - len(requests), most)
            requests.extend(served := source(room) if room else [])
            return len(served)

        promising, background, overdue = (partial(self._descend, priority) for priority in Priority)
        for active in self.waiting():
            self._queues.queue(active)
        if closing(self.context) and not self.succeeded:
            serve(promising)
        self._trending.pay(serve(self._trend.propose, self._trending.due))
        self._sampling.pay(serve(self._draw, self._sampling.due))
        self._overdue.pay(serve(overdue, self._overdue.due))
        self._background.pay(serve(background, self._background.due))
        self._leader.pay(serve(partial(self._speculate, 1), self._leader.due))
        serve(self.found.propose)
        serve(promising)
        full = len(self.active) >= self._most_runs
        if self.method.max_minima or full:  # any run's end is then progress
            self._background.pay(serve(background))
        if full:
            serve(overdue)
        serve(partial(self._speculate, tuning.SPECULATORS))
        self._sampling.pay(serve(self._draw))
        self._earn(count, idle=bool(self._background.due) and len(self.active) < self._most_runs)
        if len(requests) < count:  # a finite space has no sample left, so nothing has to wait its turn
            self._looks = 2 * len(self.context.points)
            for priority in (Priority.BACKGROUND, *Priority):
                serve(partial(self._descend, priority))
            serve(self.found.propose)
        return requests

    def _earn(self, count: int, *, idle: bool) -> None:
        """Add to each share for so many requests. While the background is `idle`, the start rule eases."""
        easing = tuning.EASING ** (min(count, 100) * (1 if idle else -1))
        self._sigma = min(max(self._sigma * easing, tuning.LEAST_SIGMA), tuning.SIGMA)
        self._trending.rate = self._need * self._trend_share()
        self._trending.earn(count)
        for share in (self._sampling, self._overdue, self._background, self._leader):
            share.earn(count * (1 - self._trending.rate))

    def _trend_share(self) -> float:
        if self.samples < self._initial:  # a user who asks for so many samples gets them from the design
            return 0.0 if self.method.initial_samples else 1.0
        if self.context.form.equality.any() or self.sampler.walking:  # a lone point never meets a simulated equality
            return 0.0
        if self.context.form.constrained and not self.found.count:  # runs gain little until they are feasible
            return tuning.TREND_SHARES[0] * self._trend.worth
        # Runs that keep reaching the same minima show that there are few, which runs alone can find.
        unseen = max(1 - self.found.repeats / (self.numbered + 1), 0.0)
        return max(self._gains.trend_share(self._trend) * unseen, tuning.LEAST_TREND_SHARE)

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
        self._gains.observe(request, row)
        if request.origin == TREND:
            self._trend.observe(row)
            self._shrunk[row] = min(1.0, tuning.TREND_SPACING * request.tag)
        elif request.run < 0 and request.origin == "focus":
            self._shrunk[row] = request.tag
        elif request.run < 0 and request.origin == "start" and self.context.points.violation[row] < np.inf:
            self._chosen.append(row)
        guessed = request in self._guesses
        self._guesses.discard(request)
        if active := self.deliver(request, row):
            if not guessed:
                self._queues.note_result(active)
            self._queues.queue(active)
            self._elite.follow(request.run, active.run.center)

    def retire(self, active: ActiveRun) -> None:
        super().retire(active)
        self._queues.leave(active)

    def state(self) -> dict[str, Any]:
        return {**super().state(), "trend": self._trend.state()}

    def _take_in(self) -> None:
        """Every new point may start a run some day. One that a run asked for waits while that run is near."""
        runs = self.context.points.run
        for row in self.new_rows():
            if active := self.active.get(int(runs[row])):
                self.starts.set_aside(row, self.space.between(row, active.run.center))
                continue
            self.starts.add(row)
            if runs[row] < 0:
                self._elite.add(row, focused=row in self._shrunk)
        critical = self._critical(self.samples, self._sigma)
        self._radius = self.method.radius_factor * critical
        self._elite_factor = self._critical(self.samples, min(tuning.ELITE_SIGMA, self._sigma)) / critical
        self._focus.rate = min(tuning.FOCUS_SHARE, tuning.FOCUS_PER_RADIUS * self._radius)

    def _descend(self, priority: Priority, count: int) -> list[Request]:
        """The points that runs need, the best run first; then those of new runs."""
        requests: list[Request] = []
        while len(requests) < count:
            active = self._queues.next(priority)
            if active is None:
                if priority is Priority.OVERDUE or not self._start_run(elite_only=priority is Priority.PROMISING):
                    break
            elif (distance := self._queues.merge(active, self._radius)) is not None:
                self._drop(active, distance)
            else:
                requests += self.advance(active, count - len(requests))
                if len(requests) == count and not active.run.end:
                    self._queues.queue(active)  # it may need more
        return requests

    def _drop(self, active: ActiveRun, distance: float) -> None:
        """Stop a merged run. Should it have been in a basin of its own, a smaller radius will start it again."""
        del self.active[active.run.number]
        self._queues.leave(active)
        self._elite.follow(active.run.number, None)
        self.spent.discard(active.run.center)
        self.starts.set_aside(active.run.center, min(distance, self._radius))

    def _speculate(self, runs: int, count: int) -> list[Request]:
        requests: list[Request] = []
        for active in self._queues.leading(runs):
            if len(requests) < count and active.run.radius > tuning.POLISH_RADIUS:
                requests += (guesses := active.run.speculate(count - len(requests)))
                active.out += len(guesses)
                self._guesses.update(guesses)
        return requests

    def _start_run(self, *, elite_only: bool) -> bool:
        if len(self.active) >= self._most_runs:
            return False
        while self._chosen:
            if (row := self._chosen.popleft()) not in self.spent:
                self._queues.enter(
                    self.begin(row, min(tuning.FIRST_RADIUS * self._radius, tuning.LARGEST_RADIUS)), promising=True
                )
                return True
        while self._looks and (self.samples >= self._initial or self.sampler.used_up):
            best = self.starts.peek(self._radius)
            if best is None or not ((elite := self._elite.admits(best)) or not elite_only):
                break
            self._looks -= 1
            row = self.starts.pop()
            # Where runs are rationed, one that returns to a known minimum keeps another from a new one.
            eager = elite and (self._most_runs == math.inf or row == self.context.points.best)
            shrunk = self._shrunk.get(row, 1.0) * self._elite_factor if eager else 1.0
            distance = self._obstacle(row, shrunk * self._radius) / shrunk
            if distance > self._radius:
                first = min(tuning.FIRST_RADIUS * shrunk * self._radius, tuning.LARGEST_RADIUS)
                self._queues.enter(self.begin(row, first), promising=elite)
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
        distance = self.found.nearest(row, f + 2 * tuning.NOISE_LEVELS * self.context.noise.at(f))[1]
        return 0.0 if self.found.holds(row) else distance
