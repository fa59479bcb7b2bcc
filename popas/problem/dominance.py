"""Pareto dominance and hypervolume among rows of objectives, all minimised."""

import math
from bisect import bisect_left

import numpy as np
from scipy.special import ndtri

from popas.problem.arrays import Array

# The default reference lies this share of the front's extent beyond its worst values, so that the ends count.
REFERENCE_MARGIN = 0.1
# Beyond three objectives the exact volume takes about C(N + m - 3, m - 2) steps. This many take a second.
EXACT_STEPS = 200_000
# Otherwise it is integrated over this many rays, which gives two to three digits.
RAYS = 2**14


def nondominated(f: Array) -> Array:
    """Indices of the rows that no other dominates, by rising first objective. Of equal rows, the first."""
    left = np.lexsort(f.T[::-1])
    if f.shape[1] == 2:
        second = f[left, 1]
        return left[second < np.minimum.accumulate(np.r_[np.inf, second])[:-1]]
    front = []
    while len(left):
        front.append(left[0])
        left = left[(f[left] < f[left[0]]).any(axis=1)]
    return np.array(front, int)


def default_reference(front: Array) -> Array:
    """A point just behind a non-empty front."""
    worst, extent = front.max(axis=0), np.ptp(front, axis=0)
    return worst + REFERENCE_MARGIN * np.where(extent > 0, extent, np.where(worst != 0, np.abs(worst), 1.0))


def hypervolume(f: Array, reference: Array) -> float:
    """The volume that the rows dominate and that dominates `reference`."""
    f = f[(f < reference).all(axis=1)]
    if not len(f):
        return 0.0
    sides = reference - f[nondominated(f)]
    count, m = sides.shape
    if m <= 3 or math.comb(count + m - 3, m - 2) <= EXACT_STEPS:
        return _union(sides)
    longest = sides.max(axis=0)
    return _along_rays(sides / longest) * float(longest.prod())


def _union(sides: Array) -> float:
    """The volume of the union of the boxes from the origin to each row, slice by slice down the last axis."""
    sides = sides[np.argsort(-sides[:, -1])]
    thickness = -np.diff(sides[:, -1], append=0.0)
    if sides.shape[1] == 1:
        return float(sides[0, 0])
    if sides.shape[1] == 2:
        return float(np.maximum.accumulate(sides[:, 0]) @ thickness)
    if sides.shape[1] == 3:
        return float(_growing_areas(sides[:, :2]) @ thickness)
    slices = [sides[: count + 1, :-1] for count in np.flatnonzero(thickness)]
    return float(np.dot([_union(boxes[nondominated(-boxes)]) for boxes in slices], thickness[thickness > 0]))


def _growing_areas(sides: Array) -> Array:
    """The area of the union of the first 1, 2, ... rectangles."""
    xs, ys = [0.0, math.inf], [math.inf, 0.0]  # the staircase: x rises, y falls
    area, areas = 0.0, []
    for x, y in sides.tolist():
        first = last = bisect_left(xs, x)
        if ys[last] < y:
            right = x
            while True:
                area += (right - xs[first - 1]) * (y - ys[first])
                if ys[first - 1] > y:
                    break
                first -= 1
                right = xs[first]
            xs[first:last], ys[first:last] = [x], [y]
        areas.append(area)
    return np.array(areas)


def _along_rays(sides: Array) -> float:
    """The same volume in polar coordinates: the orthant of the unit ball times the mean of (ray length)^m."""
    from scipy.stats import qmc  # slow to import, and seldom needed

    m = sides.shape[1]
    rays = ndtri(0.5 + qmc.Sobol(m, rng=0).random(RAYS) / 2).T + 1e-300
    stretch = np.linalg.norm(rays, axis=0) / rays
    length = np.zeros(RAYS)
    for box in sides:
        np.maximum(length, (box[:, None] * stretch).min(axis=0), out=length)
    return float(np.mean(length**m)) * math.pi ** (m / 2) / math.gamma(m / 2 + 1) / 2**m
