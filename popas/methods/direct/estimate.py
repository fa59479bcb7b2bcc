"""The true f at a point of a noisy simulation, whose best row is partly luck."""

import math

import numpy as np

from popas.methods.direct.errands import EPSILON, Errands
from popas.methods.protocol import Context, Found, Request
from popas.problem.arrays import Array

# Fresh evaluations of the answer: four halve the noise.
REPLICATES = 4
# Neighbours whose values spread by less than this many noise levels are taken as draws of one value.
LEVEL_GROUND = 2.0


def repeats(context: Context, row: int) -> Array:
    """The other rows at the point of `row`."""
    z = context.points.z[row]
    rows = context.points.within(z, 8 * EPSILON * max(1.0, float(np.linalg.norm(z))))
    return np.sort(rows[rows != row])


def replicate(errands: Errands, row: int, count: int = REPLICATES) -> bool:
    """Ask for the point of `row` until it has `count` more rows. Says whether it has, or more would not help."""
    points = errands.context.points
    again = repeats(errands.context, row)
    if len(again) >= count or (len(again) and _identical(points.f[again], points.f[row])):
        return True
    z = points.z[row].copy()
    waiting = sum(
        request.replicate and not errand.late and (errand.z == z).all() for request, errand in errands.out.items()
    )
    for _ in range(min(errands.room, count - len(again) - waiting)):
        errands.send(Request(z, "replicate", errands.number, replicate=True))
    return False


def estimate(context: Context, row: int) -> Found:
    """From fresh evaluations if they differ; else from neighbours on level ground; else the one value."""
    points = context.points
    f = float(points.f[row])
    level = context.noise.at(f)
    again = repeats(context, row)
    fresh = _plausible(points.f[again], level)
    if len(fresh) and not _identical(fresh, f):
        seen = float(np.std(np.r_[fresh, f], ddof=1))
        deviation = max(level, seen) if context.noise.auto else level  # a measured level is only a rough guide
        return Found(row, float(fresh.mean()), deviation / math.sqrt(len(fresh)))
    near = points.nearest(points.z[row], 2 * context.domain.n + 2 * REPLICATES)
    discrete = context.domain.discrete
    beside = (points.z[near] == points.z[row])[:, discrete].all(axis=1) & ~np.isin(near, np.r_[row, again])
    values = _plausible(points.f[near[beside]], level)
    if len(values) >= REPLICATES and np.std(np.r_[values, f]) <= LEVEL_GROUND * level:
        # The neighbours lie higher by the curvature, which their spread beyond the noise bounds.
        return Found(row, float(values.mean()), math.sqrt(level**2 / len(values) + max(values.var() - level**2, 0.0)))
    return Found(row, f, level or None)


def _plausible(values: Array, level: float) -> Array:
    """Without failures, and without the wild values that no noise of this level explains."""
    values = values[np.isfinite(values)]
    if not len(values):
        return values
    distance = np.abs(values - np.quantile(values, 0.5, method="lower"))
    return values[distance <= 100 * max(level, float(np.quantile(distance, 0.5, method="higher")))]


def _identical(values: Array, f: float) -> bool:
    """Whether the simulation repeats itself, so that its noise is a fixed function of the point."""
    return bool((np.abs(values - f) <= 8 * EPSILON * abs(f)).all())
