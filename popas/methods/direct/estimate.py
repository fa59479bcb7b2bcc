"""The true f at a point of a noisy simulation, whose best row is partly luck."""

import math

import numpy as np

from popas.methods.direct import constants as tuned
from popas.methods.direct.queries import EPSILON, Queries
from popas.methods.protocol import Context, Found, Request
from popas.problem.arrays import Array


def repeats(context: Context, row: int) -> Array:
    """The other rows at the point of `row`."""
    z = context.points.z[row]
    rows = context.points.within(z, 8 * EPSILON * max(1.0, float(np.linalg.norm(z))))
    return np.sort(rows[rows != row])


def replicate(queries: Queries, row: int, count: int = tuned.REPLICATES) -> bool:
    """Ask for the point of `row` until it has `count` more rows. Says whether it has, or more would not help."""
    points = queries.context.points
    again = repeats(queries.context, row)
    if len(again) >= count or (len(again) and _identical(points.f[again], points.f[row])):
        return True
    z = points.z[row].copy()
    waiting = sum(
        request.replicate and not query.late and (query.z == z).all() for request, query in queries.out.items()
    )
    for _ in range(min(queries.room, count - len(again) - waiting)):
        queries.send(Request(z, "replicate", queries.number, replicate=True))
    return False


def estimate(context: Context, row: int) -> Found:
    """From fresh evaluations if they differ; else from neighbours whose values are alike; else the one value."""
    points = context.points
    f = float(points.f[row])
    level = context.noise_level(f)
    again = repeats(context, row)
    fresh = _plausible(points.f[again], level)
    if len(fresh) and not _identical(fresh, f):
        seen = float(np.std(np.r_[fresh, f], ddof=1))
        deviation = max(level, seen) if not context.noise.stated else level  # a measured level is only a rough fitter
        return Found(row, float(fresh.mean()), deviation / math.sqrt(len(fresh)))
    near = points.nearest(points.z[row], 2 * context.domain.n + 2 * tuned.REPLICATES)
    discrete = context.domain.discrete
    beside = (points.z[near] == points.z[row])[:, discrete].all(axis=1) & ~np.isin(near, np.r_[row, again])
    values = _plausible(points.f[near[beside]], level)
    if len(values) >= tuned.REPLICATES and np.std(np.r_[values, f]) <= tuned.SAME_VALUE * level:
        # The neighbours lie higher by the curvature, which their spread beyond the noise bounds.
        return Found(row, float(values.mean()), math.sqrt(level**2 / len(values) + max(values.var() - level**2, 0.0)))
    return Found(row, f, level or None)


def _plausible(values: Array, level: float) -> Array:
    """Without failures, and without the outliers that no noise of this level explains."""
    values = values[np.isfinite(values)]
    if not len(values):
        return values
    distance = np.abs(values - np.quantile(values, 0.5, method="lower"))
    return values[distance <= tuned.OUTLIER * max(level, float(np.quantile(distance, 0.5, method="higher")))]


def _identical(values: Array, f: float) -> bool:
    """Whether the simulation repeats itself, so that its noise is a fixed function of the point."""
    return bool((np.abs(values - f) <= 8 * EPSILON * abs(f)).all())
