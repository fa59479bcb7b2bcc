"""Second-order expansions of cheap functions, by differences."""

from collections.abc import Callable

import numpy as np

from popas.models.quadratic import Quadratic
from popas.problem.arrays import Array

STEP = 1e-5
# With more variables than this, mixed derivatives cost too many calls and are left out.
MOST_MIXED = 60


def expand(function: Callable[[Array], Array], u: Array, lower: Array, upper: Array) -> Quadratic:
    """A vector function's expansion about u, from points inside the box only."""
    n, c = len(u), function(u)
    steps = STEP * np.maximum(1.0, 1e-3 * np.abs(u)) * np.where(upper - u >= u - lower, 1.0, -1.0)
    moves = np.diag(steps)
    g, h = np.zeros((len(c), n)), np.zeros((len(c), n, n))
    with np.errstate(invalid="ignore"):
        near = [function(u + move) - c for move in moves]
        for i in range(n):
            far = function(u + 2 * moves[i]) - c
            g[:, i], h[:, i, i] = (4 * near[i] - far) / (2 * steps[i]), (far - 2 * near[i]) / steps[i] ** 2
            for j in range(i if n <= MOST_MIXED else 0):
                both = function(u + moves[i] + moves[j]) - c
                h[:, i, j] = h[:, j, i] = (both - near[i] - near[j]) / (steps[i] * steps[j])
    return Quadratic(c, np.where(np.isfinite(g), g, 0.0), np.where(np.isfinite(h), h, 0.0))
