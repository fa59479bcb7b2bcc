"""The part of the bank that one model sees."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from popas.methods.points import Points
from popas.methods.trust_region.region import Region
from popas.problem.arrays import Array

# Points in a fit, over the coefficients of a quadratic. Beyond MOST the cost, which grows as n⁶, outruns the gain.
SURPLUS = 1.5
MOST = 150
# Under noise, every point within CLOSE radii comes on top, up to MOST_NOISY in all.
CLOSE, MOST_NOISY = 1.5, 200
# The region may be long and thin, so up to this many times more points are fetched, by plain distance, than are kept.
FETCH = 6
# A value this far out of line with its neighbours is a glitch, and counts as a failure.
WILD = 1e6
# The bank's first rows, this many, show what size of value is usual.
EARLY = 20


@dataclass(frozen=True)
class Nearby:
    """Usable rows by rising distance in the region's metric, the centre first; and where evaluations failed."""

    rows: Array
    s: Array
    distance: Array
    failed: Array
    #: The distance within which the nearest points already fill a fit; infinite if there are too few.
    filled: float

    @classmethod
    def gather(
        cls, points: Points, center: int, region: Region, *, noisy: bool = False, own: Sequence[int] = ()
    ) -> "Nearby":
        """The rows `own` are kept, if they are near, however many others are nearer."""
        n = len(region.center)
        count = int(min(SURPLUS * (n + 1) * (n + 2) / 2, max(MOST, min(6 * n, 2 * n + 300))))
        most = max(count, MOST_NOISY) if noisy else count
        rows = points.nearest(region.center, max(round(min(2 * region.elongation**2, FETCH) * count), 2 * most))
        rows = np.concatenate([[center], rows[rows != center]])
        s = region.offsets(points.z[rows])
        distance = np.sqrt((s * s).sum(axis=1))
        order = np.argsort(distance, kind="stable")
        rows, s, distance = rows[order], s[order], distance[order]
        usable = np.isfinite(points.f[rows])
        if noisy:  # every close point helps to average, and must not crowd out those that show the shape
            count = min(most, count + int((distance <= CLOSE).sum()))
        kept = np.flatnonzero(usable)[: count + 1]
        filled = float(distance[kept[-1]]) if len(kept) > count else np.inf
        if filled < CLOSE and len(own):
            beyond = np.setdiff1d(own, rows[kept])
            beyond = beyond[np.isfinite(points.f[beyond])]
            offsets = region.offsets(points.z[beyond])
            near = (offsets * offsets).sum(axis=1) < (2 * CLOSE) ** 2
            kept = np.r_[kept, len(rows) + np.flatnonzero(near)]
            rows, s, usable = np.r_[rows, beyond], np.vstack([s, offsets]), np.r_[usable, np.ones(len(beyond), bool)]
            distance = np.sqrt((s * s).sum(axis=1))
        if len(kept) > 2:
            usable[kept[1:]] = ~_wild(points, rows[kept], distance[kept])
            kept = kept[usable[kept]]
        return cls(rows[kept], s[kept], distance[kept], s[~usable][:count], filled)


def _wild(points: Points, rows: Array, distance: Array) -> Array:
    """Which rows after the first have an f or a constraint far out of line, both with these rows and with the bank.

    The neighbours alone would not do: a constraint that is 0 here, and ignores most variables, barely changes among them.
    """
    values = np.column_stack([points.f[rows], points.c[rows]])
    change = np.abs(values[1:] - values[0]) / (1 + distance[1:, None] ** 2)
    wild = change / WILD > _middle(change) + np.abs(values[0])
    if wild.any():
        early = np.flatnonzero(np.isfinite(points.f[:EARLY]))
        usual = np.abs(np.vstack([values[:1], np.column_stack([points.f[early], points.c[early]])]))
        wild &= (change / np.sqrt(WILD) > _middle(usual)) & (_middle(usual) + _middle(change) > 0)
    return np.asarray(wild.any(axis=1))


def _middle(values: Array) -> Array:
    """The lower median of each column: of two values, one may be a glitch."""
    return np.sort(values, axis=0)[(len(values) - 1) // 2]
