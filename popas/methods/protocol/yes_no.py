"""Output constraints that only say yes or no, or count. They have no slope, so models treat a no as a failure."""

from typing import Any

import numpy as np

from popas.methods.points import Points
from popas.problem.arrays import Array

# The bank's latest rows, this many, show which constraints are of that kind.
ROWS = 100


def refused(points: Points, rows: Any) -> Array:
    """Which rows violate such a constraint: one with a single value wherever it is met, and multiples of one excess."""
    no = np.zeros(np.shape(rows), bool)
    if (
        points.best is None
        or points.violation[points.best]
        or not points.c.shape[1]
        or not np.any(points.violation[rows])
    ):
        return no
    violation, met = points.violation[-ROWS:], points.c[points.best]
    excess = np.abs(points.c[-ROWS:][violation < np.inf] - met)
    if len(excess) > 2 * points.z.shape[1] + 1:
        constant = ~excess[violation[violation < np.inf] == 0].any(axis=0) & excess.any(axis=0)
        for index in np.flatnonzero(constant):
            steps = excess[excess[:, index] > 0, index]
            multiples = steps / steps.min()
            if len(np.unique(steps)) < len(steps) and multiples.max() < ROWS and not (multiples % 1).any():
                no |= points.c[rows][..., index] != met[index]
    return no
