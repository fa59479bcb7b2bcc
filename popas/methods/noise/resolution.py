"""The resolution of outputs that were printed with few digits, or stored in single precision.

Such values differ by whole multiples of one step, also after a change of units or the subtraction of a measurement.
Rounding to that step acts as noise with a standard deviation of step / √12.
"""

import math

import numpy as np

from popas.problem.arrays import Array

# This many distinct values are looked at, and fewer prove nothing.
VALUES, FEWEST = 8, 6
# A remainder under this share of the step is rounding. A step under the other share of the least gap is not looked for.
REMAINDER, FINEST = 1e-6, 1e-4
# A step under this share of the values is the rounding of double precision.
LAST_BITS = 1e-13
# A constraint binds if it is within this share of its range over the points from its limit.
BINDING = 0.3
# Of many residuals, this many stand for all.
COLUMNS = 12


def common_step(values: Array) -> float:
    """The step of which the differences are multiples, among the distinct values nearest the first; or 0."""
    distinct = np.unique(values)
    if len(distinct) < FEWEST:
        return 0.0
    nearest = np.sort(distinct[np.argsort(np.abs(distinct - values[0]))[:VALUES]])
    gaps = sorted(np.diff(nearest).tolist())
    step = gaps[0]
    for gap in gaps[1:]:
        if not gap < step / REMAINDER:
            return 0.0
        while (rest := abs(math.remainder(gap, step))) > REMAINDER * step:  # Euclid's algorithm
            gap, step = step, rest
            if step < FINEST * gaps[0]:
                return 0.0
    return float(step)


def resolution_level(kind: str, z: Array, f: Array, y: Array, c: Array, usual: Array) -> float:
    """The noise level that rounding gives f at the first of these points; 0 if none is seen.

    y are f's components, whose last bits do not count at their `usual` size. A rounded constraint c that binds adds
    what one of its steps is worth in f.
    """
    level = _of_components(kind, y, LAST_BITS * max(np.abs(usual).max(), np.abs(y[0]).max()))
    spans = np.ptp(c, axis=0)
    for index in np.flatnonzero(c[0] > -BINDING * spans)[:COLUMNS]:
        if (step := common_step(c[:, index])) > LAST_BITS * spans[index]:
            level = math.hypot(level, step / math.sqrt(12) * np.ptp(f) / spans[index])
    return level if level > LAST_BITS * abs(f[0]) and not _on_mesh(z) else 0.0


def _of_components(kind: str, y: Array, least: float) -> float:
    columns = np.argsort(np.ptp(y[:VALUES], axis=0))[::-1][:: max(1, y.shape[1] // COLUMNS)] if y.shape[1] > 1 else [0]
    if kind == "composite" or common_step(y[:, columns[0]]) <= least:
        return 0.0
    levels = np.array([common_step(y[:, column]) for column in columns]) / math.sqrt(12)
    share = y.shape[1] / len(columns)
    if kind == "squares":
        return math.sqrt(share * ((2 * y[0, columns] * levels) ** 2 + levels**4).sum())
    return math.sqrt(share * levels @ levels) if kind == "abs" else float(levels.max())


def _on_mesh(z: Array) -> bool:
    """On a regular mesh, a polynomial's exact values are multiples of one step too."""
    return all(len(np.unique(column)) < FEWEST or common_step(column) for column in z.T)
