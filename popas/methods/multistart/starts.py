"""The start rule: a local run begins at a point that has no better one within the critical radius."""

import heapq
import math

import numpy as np

from popas.methods.multistart.distance import Space
from popas.methods.protocol import Context
from popas.problem.arrays import Array

# Most points have a better one among this many nearest, which is far cheaper to learn than all within the radius.
FIRST_LOOK = 6


class StartRule:
    """The points that may yet start a run, best first.

    A point is examined only when it is the best one waiting. If something near rules it out, it is
    set aside until the radius has shrunk below that distance. So no result costs a pass over the bank.
    """

    def __init__(self, context: Context, space: Space) -> None:
        self._points, self._space = context.points, space
        self._waiting: list[tuple[float, float, int]] = []  # a heap of (violation, f, row)
        self._aside: list[tuple[float, int]] = []  # a heap of (-distance, row)
        self._backlog: Array = np.empty(0, int)  # an earlier launch's rows, best first

    def load(self, rows: Array) -> None:
        points = self._points
        rows = rows[points.violation[rows] < np.inf]
        self._backlog = rows[np.lexsort((points.f[rows], points.violation[rows]))]
        self._feed()

    def add(self, row: int) -> None:
        violation, f = self._points.rank(row)
        if violation < math.inf:
            heapq.heappush(self._waiting, (violation, f, row))

    def set_aside(self, row: int, distance: float) -> None:
        if distance > 0:
            heapq.heappush(self._aside, (-distance, row))

    def peek(self, radius: float) -> int | None:
        """The best point that nothing is known to rule out."""
        while self._aside and -self._aside[0][0] > radius:
            self.add(heapq.heappop(self._aside)[1])
        return self._waiting[0][2] if self._waiting else None

    def pop(self) -> int:
        self._feed()
        return heapq.heappop(self._waiting)[2]

    def _feed(self) -> None:
        """One row of the backlog joins for each that leaves, so the best of all is always in the heap."""
        if len(self._backlog):
            self.add(int(self._backlog[0]))
            self._backlog = self._backlog[1:]

    def to_better(self, row: int, radius: float, *, samples_only: bool = False) -> float:
        """The distance to the nearest better point, if there is one within `radius`; else more than `radius`."""
        near = self._space.nearest(row, FIRST_LOOK + 1)
        distances = self._space.distances(row, near)
        if row != self._points.best and len(near) > FIRST_LOOK and self._level(row, near):
            return 0.0  # on a plateau a run has no slope to follow
        better = self._better(row, near, samples_only)
        if not better.any() and distances.max() <= radius:
            near = self._space.within(row, radius)
            distances, better = self._space.distances(row, near), self._better(row, near, samples_only)
        return float(distances[better].min(initial=np.inf))

    def _level(self, row: int, others: Array) -> bool:
        points = self._points
        return bool(((points.f[others] == points.f[row]) & (points.violation[others] == points.violation[row])).all())

    def _better(self, row: int, others: Array, samples_only: bool) -> Array:
        """Feasible before infeasible, then by f. Of equals the earlier wins, or all of a plateau would start runs."""
        points = self._points
        (own_violation, own_f), violation, f = points.rank(row), points.violation[others], points.f[others]
        ahead = (f < own_f) | ((f == own_f) & (others < row))
        better = (violation < own_violation) | ((violation == own_violation) & ahead)
        return better & (points.run[others] < 0) if samples_only else better
