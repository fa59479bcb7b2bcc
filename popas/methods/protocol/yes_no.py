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
        for index in np.flatnonzero(~excess[violation[violation < np.inf] == 0].any(axis=0) & excess.any(axis=0)):
            steps = excess[excess[:, index] > 0, index]
            if not (steps / steps.min() % 1).any() and (steps.min() <= violation[violation < np.inf].max()):
                no |= points.c[rows][..., index] != met[index]
    return no
