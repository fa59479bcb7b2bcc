"""The first guess of each variable's scale: the size of a change that matters."""

import numpy as np

from popas.problem.arrays import Array

# Bounds this many times wider than the start value say "open" rather than give a scale. A start value of
# 0 says nothing of size, so there the bounds are believed for longer.
WIDE, WIDE_AT_ZERO = 1e3, 1e10
# Open variables share the scale of the largest, but none gets more than this many times its own size.
SMALL = 10.0


def typical_size(start: Array) -> Array:
    """The size of a natural change in each variable, judged from its start value."""
    size = np.abs(start)
    return np.where(size > 0, np.minimum(max(size.max(initial=0.0), 1.0), SMALL * size), 1.0)


def local_scale(start: Array, size: Array, width: Array) -> Array:
    """Between the start's size and the box's width: a search from a given point should stay near it at first."""
    believed = np.maximum(size, 1.0)
    wide = width / believed > np.where(start == 0, WIDE_AT_ZERO, WIDE)
    return np.where(wide, size, np.minimum(width, np.sqrt(width) * np.sqrt(believed)))
