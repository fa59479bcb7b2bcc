"""The first guess of each variable's scale: the size of a change that matters. A local run revises it."""

import numpy as np

from popas.problem.arrays import Array

# Variables that start within this factor of each other, or of 1, are taken to share a unit, and get the larger scale.
KIN = 3.0
# A variable that is further off gets this many times its own size.
OWN = 2.0
# Bounds this many times wider than that say "open" rather than give a scale. A start value of 0 says nothing of size,
# so there the bounds are believed for longer.
WIDE, WIDE_AT_ZERO = 20.0, 100.0


def typical_size(start: Array) -> Array:
    """The size of a natural change in each variable, judged from the start values."""
    size = np.abs(start)
    others = np.sort(np.r_[size, 1.0])
    kin = others[np.searchsorted(others, KIN * size, side="right") - 1]
    return np.where(size == 0, 1.0, np.where(kin < others[-1], np.maximum(kin, OWN * size), kin))


def local_scale(start: Array, size: Array, width: Array) -> Array:
    """Between the start's size and the box's width: a search from a given point should stay near it at first."""
    wide = width / size > np.where(start == 0, WIDE_AT_ZERO, WIDE)
    return np.where(wide, size, np.minimum(width, np.sqrt(width) * np.sqrt(size)))
