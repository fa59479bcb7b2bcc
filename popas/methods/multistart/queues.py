"""Which local runs go first, which are paused, and which are bound for a minimum that is taken."""

import bisect
import heapq
import itertools
import math
from collections import deque
from enum import Enum, auto

from popas.methods.multistart import tuning
from popas.methods.multistart.base import ActiveRun
from popas.methods.multistart.distance import Space
from popas.methods.multistart.minima import Minima
from popas.methods.protocol import Context

#: A run's violation, f and number, by which it sorts, and the run.
Entry = tuple[float, float, int, ActiveRun]


def closing(context: Context) -> bool:
    """Whether the budget is so nearly spent that verifying the best point cannot wait."""
    budget = context.max_evals or math.inf
    return budget - context.points.spent < min(tuning.CLOSING * (context.domain.n + 1), tuning.CLOSING_SHARE * budget)


class Priority(Enum):
    PROMISING = auto()  # it may yet reach the best point
    BACKGROUND = auto()
    OVERDUE = auto()  # it has no promise, and takes far longer than others did


class RunQueues:
    """Queues of the runs that may have points to propose, the best run first in each."""

    def __init__(self, context: Context, space: Space, minima: Minima) -> None:
        self._context, self._space, self._minima = context, space, minima
        self._queues: dict[Priority, list[Entry]] = {priority: [] for priority in Priority}
        self._queued: set[ActiveRun] = set()
        self._promising: dict[ActiveRun, Entry] = {}
        self._ranking: list[Entry] = []  # the same entries, sorted
        self._recent: dict[ActiveRun, deque[float]] = {}
        self._centers: dict[ActiveRun, int] = {}  # where each run stood when it was last checked for a merger
        self._centered: dict[int, ActiveRun] = {}
        self._dead_ends: set[int] = set()  # where runs ended short of a minimum
        self._converged = self._converged_results = 0

    def enter(self, active: ActiveRun, *, promising: bool) -> None:
        """A run that is not promising at the outset becomes so by its pace."""
        window = tuning.WINDOW * (self._context.domain.n + 1)
        self._recent[active] = deque([math.inf if promising else self._value(active)], maxlen=window)
        self.queue(active)

    def leave(self, active: ActiveRun) -> None:
        self._unrank(active)
        self._recent.pop(active, None)
        self._centered.pop(self._centers.pop(active, -1), None)
        if active.run.end and active.run.end.at_minimum:
            self._converged += 1
            self._converged_results += active.results
        elif active.run.end:
            self._dead_ends.add(active.run.center)

    def note_result(self, active: ActiveRun) -> None:
        active.results += 1
        self._recent[active].append(self._value(active))

    def queue(self, active: ActiveRun) -> None:
        if active in self._queued:
            return
        self._queued.add(active)
        priority, entry = (
            self._priority(active),
            (*self._context.points.rank(active.run.center), active.run.number, active),
        )
        heapq.heappush(self._queues[priority], entry)
        self._unrank(active)
        if priority is Priority.PROMISING:
            self._promising[active] = entry
            bisect.insort(self._ranking, entry)

    def _unrank(self, active: ActiveRun) -> None:
        if entry := self._promising.pop(active, None):
            del self._ranking[bisect.bisect_left(self._ranking, entry[:3])]

    def next(self, priority: Priority) -> ActiveRun | None:
        queue = self._queues[priority]
        while queue:
            self._queued.remove(active := heapq.heappop(queue)[3])
            if active in self._recent:
                return active
        return None

    def leading(self, count: int) -> list[ActiveRun]:
        """The best promising runs that have all they need under way."""
        return list(itertools.islice((entry[3] for entry in self._ranking if entry[3] not in self._queued), count))

    def _value(self, active: ActiveRun) -> float:
        return float(self._context.points.f[active.run.center])

    def _priority(self, active: ActiveRun) -> Priority:
        if self._may_win(active):
            return Priority.BACKGROUND if self._may_polish_later(active) else Priority.PROMISING
        usual = max(self._converged_results / max(self._converged, 1), tuning.WINDOW * (self._context.domain.n + 1))
        return Priority.OVERDUE if self._converged and active.results > tuning.PATIENCE * usual else Priority.BACKGROUND

    def _may_polish_later(self, active: ActiveRun) -> bool:
        """Last digits, and their verification, are worth less than a better basin, while there is budget to spare."""
        context, recent, f = self._context, self._recent[active], self._value(active)
        if not self._minima.count or closing(context):
            return False
        if active.run.verifying or active.run.radius > tuning.POLISH_RADIUS:
            return active.run.verifying
        return abs(recent[len(recent) // 2] - f) <= tuning.POLISH_DECREASE * abs(active.first - f)

    def _may_win(self, active: ActiveRun) -> bool:
        points, f = self._context.points, self._value(active)
        assert points.best is not None
        if points.violation[points.best] > 0:
            return True
        pace = abs(self._recent[active][0] - f)
        if forecast := active.run.forecast():
            recent = self._recent[active]
            pace = min(pace, abs(f - forecast[1]) + tuning.LAST_DECREASE * abs(recent[-min(2, len(recent))] - f))
        return bool(f - tuning.HOPE * pace - tuning.NOISE_LEVELS * self._context.noise.at(f) <= points.f[points.best])

    def merge(self, active: ActiveRun, radius: float) -> float | None:
        """If a better run, or the end of one, is near, credit the run to it and give the distance."""
        points, row = self._context.points, active.run.center
        if self._centers.get(active) == row:
            return None
        self._centered.pop(self._centers.pop(active, -1), None)
        violation, f = points.rank(row)
        near = set(
            self._space.within(row, min(tuning.MERGE_RADIUS * radius, tuning.MERGE_STEPS * active.run.radius)).tolist()
        )
        credit = active.runs - (not active.results)  # one that is stopped at its start was no run
        margin = tuning.NOISE_LEVELS * self._context.noise.at(f) if violation == 0 else 0.0
        for other in sorted(near & self._minima.at.keys()):
            found = self._minima.at[other].found
            if violation > 0 or self._minima.value(found) <= f + margin:
                found.runs += credit
                self._minima.repeats += credit
                return self._space.between(row, other)
        for other in sorted(near & self._centered.keys()):
            # Within the noise the older run stays, or every lucky draw would begin the averaging anew.
            rival = self._centered[other]
            if points.rank(other) <= (violation, f + (margin if rival.results >= active.results else -margin)):
                rival.runs += credit
                return self._space.between(row, other)
        for other in sorted(near & self._dead_ends):
            if points.rank(other) <= (violation, f):
                return self._space.between(row, other)
        self._centers[active], self._centered[row] = row, active
        return None
