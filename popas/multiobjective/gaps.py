"""The front found so far, and where it is least known.

In scaled objectives u, a ray t + s·(1, ..., 1) meets the true front between two values of s: above, where it
enters what the front's points dominate; below, where it would itself dominate one of them, or a corner that an
earlier run could not pass. Their difference is the ray's gap. Minimising max(u - t) finds the crossing, on a
convex front or a concave one.
"""

from dataclasses import dataclass

import numpy as np

from popas.points import Points
from popas.problem.arrays import Array
from popas.problem.dominance import nondominated

P = dict(rho=1e-3, rays=256, out=0.25, doubt=0.25)
# An objective's scale is at most this many times the median's distance from the best, whatever the worst is.
WILD = 100.0
MAX_CORNERS = 500


@dataclass(frozen=True)
class Frame:
    """u = (y - origin) @ matrix: the front spans about 1, and each objective holds a trace of the others."""

    origin: Array
    matrix: Array

    @classmethod
    def around(cls, front: Array, fallback: Array) -> "Frame":
        best, m = front.min(axis=0), front.shape[1]
        middle = np.quantile(front - best, 0.5, axis=0, method="higher" if len(front) < 3 else "lower")
        extent = np.where(middle > 0, np.minimum(np.ptp(front, axis=0), WILD * middle), np.ptp(front, axis=0))
        scale = np.where(extent > 1e-6 * fallback, extent, fallback)
        return cls(best, (np.eye(m) + P["rho"]) / scale[:, None])

    def __call__(self, y: Array) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            return np.clip((y - self.origin) @ self.matrix, -1e100, 1e100)

    def undo(self, u: Array) -> Array:
        return np.linalg.solve(self.matrix.T, u) + self.origin


@dataclass(frozen=True)
class Aim:
    """A ray, which starts at the middle of its gap."""

    frame: Frame
    target: Array
    gap: float

    def components(self, y: Array) -> Array:
        return self.frame(y) - self.target

    def value(self, y: Array) -> Array:
        return self.components(y).max(axis=-1)

    def at(self, value: float) -> Array:
        """The objectives at that place along the ray."""
        return self.frame.undo(self.target + value)


class Gaps:
    def __init__(self, points: Points, corners: list[list[float]]) -> None:
        self._points = points
        #: Objectives that a run could not improve on in every component.
        self.corners = corners
        #: The feasible rows that no other dominates.
        self.front = np.empty(0, int)
        #: The same without those whose trade-off is too lopsided to matter.
        self.rows = self.front
        self.frame: Frame
        self._seen = self._changes = 0

    def update(self) -> None:
        """Take in the new rows."""
        points = self._points
        new = self._seen + np.flatnonzero(points.violation[self._seen :] == 0)
        self._seen = len(points)
        for row in new[nondominated(points.y[new])] if len(new) else ():
            self.front = _insert(self.front, points.y[self.front], row, points.y[row])
            if self.front[-1] == row:
                self._changes += 1
                if len(self.rows) > 10 * self._changes:
                    self.rows = _insert(self.rows, self.frame(points.y[self.rows]), row, self.frame(points.y[row]))
        if not len(self.front) or len(self.rows) <= 10 * self._changes:
            self._reframe()

    def _reframe(self) -> None:
        y, working = self._points.y, np.flatnonzero(self._points.f < np.inf)[:1000]
        spread = np.median(np.abs(y[working] - np.median(y[working], axis=0)), axis=0)
        fallback = np.where(spread > 0, spread, 1.0)
        self.rows, self._changes = self.front, 0
        if not len(self.front):
            self.frame = Frame.around(y[[self._points.best]], fallback)
            return
        for _ in range(2):
            self.frame = Frame.around(y[self.rows], fallback)
            self.rows = self.front[nondominated(self.frame(y[self.front]))]

    def widest(self, rng: np.random.Generator, under_way: list[Aim]) -> Aim:
        """The widest gap among many rays, as if the runs under way had hit their targets."""
        if not len(self.rows):
            return Aim(self.frame, np.zeros(len(self.frame.origin)), 1.0)
        front = self.frame(self._points.y[self.rows])
        corners = self.frame(np.reshape(self.corners, (-1, front.shape[1])))
        if len(corners):
            standing = _entry(front, corners) >= 0
            self.corners = [corner for corner, keep in zip(self.corners, standing, strict=True) if keep]
            corners = corners[standing]
        expected = np.vstack([front, *(self.frame(aim.at(0.0)) for aim in under_way)])
        rays = _rays(expected, rng)
        upper, lower = _entry(expected, rays), -_entry(-np.vstack([expected, corners]), -rays)
        best = np.argmax(upper - lower)
        return Aim(self.frame, rays[best] + (upper[best] + lower[best]) / 2, max(upper[best] - lower[best], 1e-12))

    def close(self, aim: Aim, row: int) -> None:
        """Note that a run got no further than `row`. A short run may be wrong, so a part of the gap stays open."""
        y = self._points.y[row]
        corner = aim.at(float(aim.value(y)) - P["doubt"] * aim.gap)
        if (corner > y).any():
            self.corners = [*self.corners[-MAX_CORNERS:], corner.tolist()]


def _insert(rows: Array, values: Array, row: int, value: Array) -> Array:
    if (values <= value).all(axis=1).any():
        return rows
    return np.append(rows[(values < value).any(axis=1)], row)


def _entry(points: Array, rays: Array) -> Array:
    """For each ray t, the least s at which some point dominates t + s."""
    worst = points[:, 0] - rays[:, :1]
    for i in range(1, points.shape[1]):
        np.maximum(worst, points[:, i] - rays[:, i : i + 1], out=worst)
    return worst.min(axis=1)


def _rays(front: Array, rng: np.random.Generator) -> Array:
    """Rays between points of the front, and beside them, which reach past its ends and edges."""
    count, m = int(P["rays"]), front.shape[1]
    a, b, c = front[rng.integers(len(front), size=(3, count))]
    share = rng.random((count, 1))
    between = a + share * (b - a)
    beside = c + P["out"] * rng.random((count, 1)) * rng.standard_normal((count, m))
    ends = front[front.argmin(axis=0)] - 2 * P["out"] * np.eye(m)
    return np.vstack([between, beside[: count // 4], ends])
