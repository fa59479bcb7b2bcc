"""Which local runs go first, which are paused, and which are bound for a minimum that is taken."""

import bisect
import heapq
import itertools
import math
from collections import deque
from enum import Enum, auto

from popas.methods.multistart.base import Descent
from popas.methods.multistart.distance import Space
from popas.methods.multistart.minima import Minima
from popas.methods.protocol import Context

# A run's pace is its decrease over this many results for each of n + 1.
WINDOW = 2
# It is promising while this many more such decreases would bring it level with the best point.
HOPE = 3.0
# Once its model is trusted, its pace is the model's miss and this share of its last decrease.
LAST_DECREASE = 0.3
# Values this many noise levels apart may be the same.
NOISE_LEVELS = 3.0
# A run merges into a better one, or a minimum, that lies within this many of its own steps.
REACH = 4.0
# And within this share of the critical radius.
MERGE_RADIUS = 0.5
# A run only polishes once its steps are this short, and its latest results gave this little of its whole decrease.
POLISH_RADIUS = 1e-4
POLISH_DECREASE = 1e-5
# In the last this many evaluations for each of n + 1, polishing cannot wait.
LAST_CALL = 30
# A run is overdue after this many times the results that converged runs took on average.
PATIENCE = 3.0


#: A run's violation, f and number, by which it sorts, and the run.
Entry = tuple[float, float, int, Descent]


class Lane(Enum):
    PROMISING = auto()  # it may yet reach the best point
    BACKGROUND = auto()
    OVERDUE = auto()  # it has no promise, and takes far longer than others did


class Agenda:
    """Queues of the runs that may have points to propose, the best run first in each."""

    def __init__(self, context: Context, space: Space, minima: Minima) -> None:
        self._context, self._space, self._minima = context, space, minima
        self._queues: dict[Lane, list[Entry]] = {lane: [] for lane in Lane}
        self._queued: set[Descent] = set()
        self._promising: dict[Descent, Entry] = {}
        self._ranking: list[Entry] = []  # the same entries, sorted
        self._trails: dict[Descent, deque[float]] = {}
        self._seats: dict[Descent, int] = {}  # where each run stood when it was last checked for a merger
        self._seated: dict[int, Descent] = {}
        self._dead_ends: set[int] = set()  # where runs ended short of a minimum
        self._converged = self._converged_results = 0

    def enter(self, descent: Descent, *, promising: bool) -> None:
        """A run that is not promising at the outset becomes so by its pace."""
        window = WINDOW * (self._context.domain.n + 1)
        self._trails[descent] = deque([math.inf if promising else self._value(descent)], maxlen=window)
        self.queue(descent)

    def leave(self, descent: Descent) -> None:
        self._unrank(descent)
        self._trails.pop(descent, None)
        self._seated.pop(self._seats.pop(descent, -1), None)
        if descent.run.end and descent.run.end.at_minimum:
            self._converged += 1
            self._converged_results += descent.results
        elif descent.run.end:
            self._dead_ends.add(descent.run.center)

    def note_result(self, descent: Descent) -> None:
        descent.results += 1
        self._trails[descent].append(self._value(descent))

    def queue(self, descent: Descent) -> None:
        if descent in self._queued:
            return
        self._queued.add(descent)
        lane, entry = self._lane(descent), (*self._context.points.rank(descent.run.center), descent.run.number, descent)
        heapq.heappush(self._queues[lane], entry)
        self._unrank(descent)
        if lane is Lane.PROMISING:
            self._promising[descent] = entry
            bisect.insort(self._ranking, entry)

    def _unrank(self, descent: Descent) -> None:
        if entry := self._promising.pop(descent, None):
            del self._ranking[bisect.bisect_left(self._ranking, entry[:3])]

    def next(self, lane: Lane) -> Descent | None:
        queue = self._queues[lane]
        while queue:
            self._queued.remove(descent := heapq.heappop(queue)[3])
            if descent in self._trails:
                return descent
        return None

    def leading(self, count: int) -> list[Descent]:
        """The best promising runs that have all they need under way."""
        return list(itertools.islice((entry[3] for entry in self._ranking if entry[3] not in self._queued), count))

    def _value(self, descent: Descent) -> float:
        return float(self._context.points.f[descent.run.center])

    def _lane(self, descent: Descent) -> Lane:
        if self._may_win(descent):
            return Lane.BACKGROUND if self._may_polish_later(descent) else Lane.PROMISING
        usual = max(self._converged_results / max(self._converged, 1), WINDOW * (self._context.domain.n + 1))
        return Lane.OVERDUE if self._converged and descent.results > PATIENCE * usual else Lane.BACKGROUND

    def _may_polish_later(self, descent: Descent) -> bool:
        """Last digits are worth less than a better basin, if there is some minimum to report and budget to spare."""
        context, trail, f = self._context, self._trails[descent], self._value(descent)
        left = (context.max_evals or math.inf) - len(context.points)
        if descent.run.radius > POLISH_RADIUS or not self._minima.count or left < LAST_CALL * (context.domain.n + 1):
            return False
        return abs(trail[len(trail) // 2] - f) <= POLISH_DECREASE * abs(descent.first - f)

    def _may_win(self, descent: Descent) -> bool:
        points, f = self._context.points, self._value(descent)
        assert points.best is not None
        if points.violation[points.best] > 0:
            return True
        pace = abs(self._trails[descent][0] - f)
        if forecast := descent.run.forecast():
            trail = self._trails[descent]
            pace = min(pace, abs(f - forecast[1]) + LAST_DECREASE * abs(trail[-min(2, len(trail))] - f))
        return bool(f - HOPE * pace - NOISE_LEVELS * self._context.noise.at(f) <= points.f[points.best])

    def merge(self, descent: Descent, radius: float) -> float | None:
        """If a better run, or the end of one, is near, credit the run to it and give the distance."""
        points, row = self._context.points, descent.run.center
        if self._seats.get(descent) == row:
            return None
        self._seated.pop(self._seats.pop(descent, -1), None)
        violation, f = points.rank(row)
        near = set(self._space.within(row, min(MERGE_RADIUS * radius, REACH * descent.run.radius)).tolist())
        credit = descent.runs - (not descent.results)  # one that is stopped at its start was no run
        ceiling = f + NOISE_LEVELS * self._context.noise.at(f) if violation == 0 else math.inf
        for other in sorted(near & self._minima.at.keys()):
            found = self._minima.at[other].found
            if self._minima.value(found) <= ceiling:
                found.runs += credit
                return self._space.between(row, other)
        for other in sorted(near & self._seated.keys()) + sorted(near & self._dead_ends):
            if points.rank(other) <= (violation, f):
                if other in self._seated:
                    self._seated[other].runs += credit
                return self._space.between(row, other)
        self._seats[descent], self._seated[row] = row, descent
        return None
