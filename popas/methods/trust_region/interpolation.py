"""The interpolation set: the part of the bank that one model is fitted to."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from popas.methods.points import Points
from popas.methods.protocol.yes_no import refused
from popas.methods.trust_region import constants as tuned
from popas.methods.trust_region.region import Region
from popas.problem.arrays import Array


@dataclass(frozen=True)
class InterpolationSet:
    """Usable rows by rising distance in the region's metric, the centre first; and where evaluations failed."""

    rows: Array
    s: Array
    distance: Array
    failed: Array
    #: The distance within which the nearest points already fill a fit; infinite if there are too few.
    filled: float

    @classmethod
    def gather(
        cls,
        points: Points,
        center: int,
        region: Region,
        *,
        noisy: bool = False,
        own: Sequence[int] = (),
        ceiling: float = np.inf,
    ) -> "InterpolationSet":
        """The rows `own` are kept, if they are near, however many others are nearer. From `ceiling` up, f has failed."""
        n = len(region.center)
        count = int(min(tuned.SET_SURPLUS * (n + 1) * (n + 2) / 2, max(tuned.SET_LIMIT, min(6 * n, 2 * n + 300))))
        most = max(count, tuned.SET_LIMIT_NOISY) if noisy else count
        rows = points.nearest(region.center, max(round(min(2 * region.elongation**2, tuned.FETCH) * count), 2 * most))
        rows = np.concatenate([[center], rows[rows != center]])
        s = region.offsets(points.z[rows])
        distance = np.sqrt((s * s).sum(axis=1))
        order = np.argsort(distance, kind="stable")
        rows, s, distance = rows[order], s[order], distance[order]
        usable = ((points.f[rows] < ceiling) & ~refused(points, rows)) | (rows == center)
        if noisy:  # every close point helps to average, and must not crowd out those that show the shape
            count = min(most, count + int((distance <= tuned.CLOSE).sum()))
        kept = np.flatnonzero(usable)[: count + 1]
        filled = float(distance[kept[-1]]) if len(kept) > count else np.inf
        if filled < tuned.CLOSE and len(own):
            beyond = np.setdiff1d(own, rows[kept])
            beyond = beyond[points.f[beyond] < ceiling]
            offsets = region.offsets(points.z[beyond])
            near = (offsets * offsets).sum(axis=1) < (2 * tuned.CLOSE) ** 2
            kept = np.r_[kept, len(rows) + np.flatnonzero(near)]
            rows, s, usable = np.r_[rows, beyond], np.vstack([s, offsets]), np.r_[usable, np.ones(len(beyond), bool)]
            distance = np.sqrt((s * s).sum(axis=1))
        if len(kept) > 2:
            usable[kept[1:]] = ~_outliers(points, rows[kept], distance[kept])
            kept = kept[usable[kept]]
        return cls(rows[kept], s[kept], distance[kept], s[~usable][:count], filled)


def _outliers(points: Points, rows: Array, distance: Array) -> Array:
    """Which rows after the first have an f or a constraint far out of line, both with these rows and with the bank.

    The neighbours alone would not do: a constraint that is 0 here, and ignores most variables, barely changes among them.
    """
    values = np.column_stack([points.f[rows], points.c[rows]])
    change = np.abs(values[1:] - values[0]) / (1 + distance[1:, None] ** 2)
    outlying = change / tuned.OUTLIER > _middle(change) + np.abs(values[0])
    if outlying.any():
        early = np.flatnonzero(np.isfinite(points.f[: tuned.USUAL_ROWS]))
        usual = np.abs(np.vstack([values[:1], np.column_stack([points.f[early], points.c[early]])]))
        typical = _middle(usual)
        for index, column in enumerate(usual.T[1:], 1):  # a constraint that holds is 0, but for rounding
            sizes = column[column < tuned.SENTINEL]
            typical[index] = _middle(sizes[sizes >= 1e-9 * sizes.max()]) if len(sizes) else typical[index]
        outlying &= (change / np.sqrt(tuned.OUTLIER) > typical) & (typical + _middle(change) > 0)
    return np.asarray(outlying.any(axis=1))


def _middle(values: Array) -> Array:
    """The lower median of each column: of two values, one may be an outlier."""
    return np.sort(values, axis=0)[(len(values) - 1) // 2]
