"""The distinct minima that local runs have found."""

import dataclasses
import itertools
import math
from typing import Any

import numpy as np

from popas.methods.multistart.distance import Space
from popas.methods.protocol import Context, Found, Request
from popas.problem.arrays import Column

# Two runs that end this near each other, or this many of their tolerances, have found the same minimum.
SAME = 1e-5
SAME_TOLERANCES = 10.0
# But no farther than this many of a run's last steps: in a very wide box, distinct minima are that near.
SAME_STEPS = 100.0
# Without noise, runs into one flat minimum may still end this far apart.
DOUBTFUL = 0.02
# Around a smooth minimum f is the same to the last bit only within far less than this.
FLAT = 1e-5
# Where to look for a ridge, as shares of the way from the worse minimum to the better.
RIDGE_SHARES = (0.5, 0.25, 0.1, 0.75)
# A ridge stands this many standard errors above the worse minimum: one false ridge in a thousand looks.
RIDGE_ERRORS = 3.5
ROUNDING = 1e-12
# The origin of such a look.
RIDGE = "ridge"


@dataclasses.dataclass(eq=False)
class Minimum:
    found: Found
    #: The distance within which a point is this minimum.
    extent: float
    #: Comparisons still open. It is reported when there are none.
    doubts: int = 0
    #: The minimum that it turned out to be.
    merged: "Minimum | None" = None

    @property
    def survivor(self) -> "Minimum":
        return self if self.merged is None else self.merged.survivor


@dataclasses.dataclass(eq=False)
class Comparison:
    worse: Minimum
    better: Minimum
    #: The one that is held back until the answer is in.
    newer: Minimum
    looks: int = 0
    answers: int = 0


class Minima:
    """Two minima are distinct if a ridge lies between them. Where that is in doubt, points between are evaluated."""

    def __init__(self, context: Context, space: Space, tolerance: float) -> None:
        self._context, self._space = context, space
        self._same = max(SAME, SAME_TOLERANCES * tolerance)
        self._all: list[Minimum] = []
        self._rows, self._f = Column((), int), Column()  # of each in `_all`
        #: Each by its row.
        self.at: dict[int, Minimum] = {}
        self._due: list[Comparison] = []
        #: How many are distinct beyond doubt.
        self.count = 0
        #: How many runs reached a minimum that another had reached.
        self.repeats = 0

    def distinct(self) -> list[Found]:
        return [each.found for each in self._all if not each.doubts]

    def value(self, found: Found) -> float:
        return float(self._context.points.f[found.row]) if found.f is None else found.f

    def best(self) -> Found | None:
        return self._all[int(self._f.values.argmin())].found if self._all else None

    def nearest(self, row: int, below: float = math.inf) -> tuple[Minimum | None, float]:
        """The nearest minimum whose f is at most `below`, and its distance."""
        if not self._all:
            return None, math.inf
        distances = np.where(self._f.values <= below, self._space.distances(row, self._rows.values), np.inf)
        index = int(distances.argmin())
        return (self._all[index], float(distances[index])) if distances[index] < np.inf else (None, math.inf)

    def holds(self, row: int) -> bool:
        """Whether a row is one of the minima, for all that a run could tell."""
        nearest, distance = self.nearest(row)
        return nearest is not None and distance <= nearest.extent

    def covers(self, row: int) -> bool:
        """Whether a row is one of the minima, or lower than the best only by rounding or noise."""
        points, best = self._context.points, self.best()
        if best is None:
            return False
        f = self.value(best)
        return bool(self.holds(row) or points.f[row] >= f - ROUNDING * abs(f) - RIDGE_ERRORS * best.resolution)

    def add(self, found: Found, radius: float = math.inf) -> None:
        """`radius` is that of the run's last steps."""
        if found.row in self.at:
            self.at[found.row].found.runs += found.runs
            self.repeats += found.runs
            return
        new, f = Minimum(found, min(self._same, SAME_STEPS * radius)), self.value(found)
        neighbours = dict([self.nearest(found.row), self.nearest(found.row, f)])
        if self._all:  # a flat minimum near by may be only a step on the way down to this one
            distances = self._space.distances(found.row, self._rows.values)
            near = ((self._all[i], float(distances[i])) for i in np.argsort(distances)[: 2 * self._context.domain.n])
            neighbours |= {each: d for each, d in near if self.value(each.found) > f and self._flat(each)}
        self._enter(new)
        for other, distance in neighbours.items():
            if other is None or new.merged:
                continue
            other_f = self.value(other.found)
            worse, better = (other, new) if f < other_f else (new, other)
            if distance <= max(new.extent, other.extent):
                self._merge(worse, better)
            elif (self._noise(worse.found) > 0 or distance <= DOUBTFUL or self._flat(worse)) and self._joined(
                new, other
            ):
                self._doubt(new, 1)
                self._due.append(Comparison(worse, better, new))

    def _noise(self, found: Found) -> float:
        """Declared, or met by its run: printed digits count as noise."""
        return max(self._context.noise.at(self.value(found)), found.resolution)

    def _flat(self, minimum: Minimum) -> bool:
        """Whether f is exactly the same at some distance, as on a plateau or a stair."""
        row, f = minimum.found.row, self._context.points.f
        rows = self._space.within(row, DOUBTFUL)
        return bool((self._space.distances(row, rows[f[rows] == f[row]]) > FLAT).any())

    def _joined(self, one: Minimum, other: Minimum) -> bool:
        """Whether there are points between them: there are none between categories."""
        z, categorical = self._context.points.z, self._context.domain.categorical
        return bool((z[one.found.row] == z[other.found.row])[categorical].all())

    def propose(self, count: int) -> list[Request]:
        z = self._context.points.z
        requests: list[Request] = []
        while self._due and len(requests) < count:
            comparison = self._due.pop()
            start, end = z[comparison.worse.found.row], z[comparison.better.found.row]
            between = self._context.domain.project(start + RIDGE_SHARES[comparison.looks] * (end - start), start)
            assert between is not None
            run = int(self._context.points.run[comparison.newer.found.row])
            requests.append(Request(between, RIDGE, run, comparison))
        return requests

    def observe(self, request: Request, row: int) -> None:
        comparison, points = request.tag, self._context.points
        worse, better = comparison.worse, comparison.better.survivor
        (violation, f), floor = points.rank(row), self.value(worse.found)
        level = self._noise(worse.found)
        error = math.hypot(level, level if worse.found.error is None else worse.found.error)
        answered = violation < math.inf  # a failure may be bad luck, so it shows nothing
        ridge = answered and (violation > 0 or f > floor + RIDGE_ERRORS * error + ROUNDING * abs(floor))
        comparison.looks += 1
        comparison.answers += answered
        if not ridge and comparison.looks < len(RIDGE_SHARES):
            self._due.append(comparison)
            return
        if not ridge and comparison.answers and worse.merged is None and better is not worse:
            self._merge(worse, better)
        self._doubt(comparison.newer, -1)

    def _enter(self, minimum: Minimum) -> None:
        self._all.append(minimum)
        self.at[minimum.found.row] = minimum
        self._rows.append(minimum.found.row)
        self._f.append(self.value(minimum.found))
        self.count += 1
        self.repeats += minimum.found.runs - 1

    def _doubt(self, minimum: Minimum, change: int) -> None:
        if minimum.merged is None:
            self.count += (minimum.doubts + change == 0) - (minimum.doubts == 0)
        minimum.doubts += change

    def _merge(self, worse: Minimum, better: Minimum) -> None:
        index = self._all.index(worse)
        del self._all[index], self.at[worse.found.row]
        self._rows, self._f = (Column.of(np.delete(column.values, index)) for column in (self._rows, self._f))
        self.count -= not worse.doubts
        self.repeats += 1
        worse.merged = better
        better.found.runs += worse.found.runs

    def state(self) -> dict[str, Any]:
        def plain(found: Found) -> list[Any]:
            return [
                found.row,
                found.f and float(found.f),
                found.error and float(found.error),
                found.runs,
                None,
                float(found.resolution),
            ]

        return {
            "distinct": [plain(found) for found in self.distinct()],
            "doubted": [plain(each.found) for each in self._all if each.doubts],
            "extents": [float(each.extent) for each in self._all if not each.doubts],
        }

    def restore(self, state: dict[str, Any]) -> None:
        for fields, extent in zip(
            state["distinct"], state.get("extents") or itertools.repeat(self._same), strict=False
        ):
            self._enter(Minimum(Found(*fields), extent))
        for fields in state["doubted"]:
            self.add(Found(*fields))
