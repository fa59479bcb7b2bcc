"""The front found so far, and where it is least known.

In scaled objectives u, a ray t + s·(1, ..., 1) meets the true front between two values of s: above, where it
enters what the front's points dominate; below, where it would itself dominate one of them, or a corner that an
earlier run could not pass. Their difference is the ray's gap. Minimising max(u - t) finds the crossing, on a
convex front or a concave one.
"""

from dataclasses import dataclass

import numpy as np

from popas.methods.multiobjective import tuning
from popas.methods.points import Points
from popas.problem.arrays import Array
from popas.problem.dominance import nondominated


@dataclass(frozen=True)
class Frame:
    """u = (y - origin) @ matrix: the front spans about 1, and each objective holds a trace of the others."""

    origin: Array
    matrix: Array

    @classmethod
    def around(cls, front: Array, spread: Array) -> "Frame":
        """`spread` is each objective's typical variation over the bank."""
        best = front.min(axis=0)
        middle = np.quantile(front - best, 0.5, axis=0, method="lower")
        extent = np.minimum(np.ptp(front, axis=0), tuning.OUTLIER * np.maximum(middle, spread))
        scale = np.where(extent > 1e-9 * spread, extent, spread)
        return cls(best, (np.eye(len(best)) + tuning.TRADE_OFF) / scale[:, None])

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
    #: Whether an earlier run may have failed here.
    tried: bool = False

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
        self._front = np.empty(0, int)
        #: The same without those whose trade-off is too lopsided to matter.
        self.rows = self._front
        self.frame: Frame
        self._spread: Array
        self._seen = self._changes = 0

    def forget(self) -> None:
        """Have the next update take in all rows, whose objectives have been revised."""
        self._front = self.rows = np.empty(0, int)
        self._seen = 0

    def update(self) -> None:
        """Take in the new rows."""
        points = self._points
        if points.best is None or self._seen == len(points):
            return
        new = self._seen + np.flatnonzero(points.violation[self._seen :] == 0)
        self._seen = len(points)
        for row in new[nondominated(points.y[new])]:
            self._front = _insert(self._front, points.y[self._front], row, points.y[row])
            if self._front[-1] == row:
                self._changes += 1
                if self._changes < tuning.RENEWAL * len(self.rows):
                    self.rows = _insert(self.rows, self.frame(points.y[self.rows]), row, self.frame(points.y[row]))
        if self._changes >= tuning.RENEWAL * len(self.rows):
            self._reframe()

    def _reframe(self) -> None:
        y, working = self._points.y, np.flatnonzero(self._points.f < np.inf)[:1000]
        spread = np.median(np.abs(y[working] - np.median(y[working], axis=0)), axis=0)
        self._spread = spread = np.where(spread > 0, spread, 1.0)
        self.rows, self._changes = self._front, 0
        if not len(self._front):
            self.frame = Frame.around(y[self._points.best][None], spread)
            return
        for _ in range(2):
            self.frame = Frame.around(y[self.rows], spread)
            self.rows = self._front[nondominated(self.frame(y[self._front]))]

    def widest(self, rng: np.random.Generator, expected: list[Array], *, outwards: bool) -> Aim:
        """The widest gap among many rays, within the front or `outwards`, as if the `expected` objectives had come."""
        if not len(self.rows):
            return Aim(self.frame, np.zeros(len(self.frame.origin)), 1.0)
        y = self._points.y[self.rows]
        if outwards and len(y) > 1 and (np.ptp(y, axis=0) < tuning.NARROW * self._spread).any() and rng.random() < 0.5:
            end = rng.integers(y.shape[1])
            frame = Frame.around(y[[y[:, end].argmin()]], self._spread)
            return Aim(frame, tuning.OUTSIDE * (1 - 2 * np.eye(y.shape[1])[end]), 2 * tuning.OUTSIDE, tried=True)
        front = self._with([])
        corners = self.frame(np.reshape(self.corners, (-1, front.shape[1])))
        if len(corners):
            standing = _entry(front, corners) >= 0
            self.corners = [corner for corner, keep in zip(self.corners, standing, strict=True) if keep]
            corners = corners[standing]
        front = self._with(expected)
        rays = _outer_rays(front, rng) if outwards or len(front) < 2 else _inner_rays(front, rng)
        upper, lower = _entry(front, rays), -_entry(-np.vstack([front, corners]), -rays)
        best = np.argmax(upper - lower)
        gap, tried = max(upper[best] - lower[best], 1e-12), bool(lower[best] > -_entry(-front, -rays[[best]])[0])
        return Aim(self.frame, rays[best] + upper[best] - gap / 2, gap, tried)

    def advance(self, u: Array, expected: list[Array]) -> Array:
        """How far each row of scaled objectives lies ahead of the front and the `expected` objectives."""
        return _entry(self._with(expected), u)

    def _with(self, expected: list[Array]) -> Array:
        return self.frame(np.vstack([self._points.y[self.rows], *expected]))

    def close(self, aim: Aim, row: int, *, sure: bool) -> None:
        """Note that a run got no further than `row`. A short run may be wrong, so a part of the gap stays open."""
        y = self._points.y[row]
        reached = min(float(aim.value(y)), aim.gap / 2)
        corner = aim.at(reached - (tuning.OPEN_IF_SURE if sure else tuning.OPEN_IF_UNSURE) * aim.gap)
        if (corner > y).any():
            self.corners = [*self.corners[-tuning.MAX_CORNERS :], corner.tolist()]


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


def _inner_rays(front: Array, rng: np.random.Generator) -> Array:
    a, b = front[rng.integers(len(front), size=(2, tuning.RAYS))]
    return a + rng.random((tuning.RAYS, 1)) * (b - a)


def _outer_rays(front: Array, rng: np.random.Generator) -> Array:
    """Beside the front's points, which reaches past its edges; and beyond the best of each objective."""
    count, m = tuning.RAYS // 4, front.shape[1]
    offsets = tuning.OUTSIDE * rng.random((count, 1)) * rng.standard_normal((count, m))
    ends = front[front.argmin(axis=0)] - 2 * tuning.OUTSIDE * np.eye(m)
    return np.vstack([front[rng.integers(len(front), size=count)] + offsets, ends])
