"""Pareto dominance among rows of objectives, all minimised."""

import numpy as np

from popas.problem.arrays import Array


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
