"""A spatial index that grows a point at a time."""

import numpy as np
from scipy.spatial import cKDTree

from popas.problem.arrays import Array

# The newest points are searched directly until they are this many.
TAIL = 1024


class Neighbours:
    """K-d trees over consecutive stretches of rows, merged like the digits of a binary counter.

    Each point is indexed O(log N) times, and a query visits O(log N) trees. Trees are built when a
    query needs them, so a search that makes none pays nothing.
    """

    def __init__(self) -> None:
        self._trees: list[tuple[int, Array, cKDTree]] = []  # first row of the stretch, its visible rows
        self._indexed = 0

    def _tail(self, z: Array, visible: Array) -> Array:
        if len(z) - self._indexed > TAIL:
            first = self._indexed
            while self._trees and first - self._trees[-1][0] <= 2 * (len(z) - first):
                first = self._trees.pop()[0]
            rows = first + np.flatnonzero(visible[first:])
            if len(rows):
                self._trees.append((first, rows, cKDTree(z[rows], balanced_tree=False)))
            self._indexed = len(z)
        return self._indexed + np.flatnonzero(visible[self._indexed :])

    def nearest(self, z: Array, visible: Array, center: Array, count: int) -> Array:
        rows = self._tail(z, visible)
        if not self._trees and len(rows) <= count:
            return rows
        distances = np.sqrt(_squares(z[rows] - center))
        for _, members, tree in reversed(self._trees):
            reach = np.partition(distances, count - 1)[count - 1] if len(rows) >= count else np.inf
            found, where = map(np.atleast_1d, tree.query(center, count, distance_upper_bound=reach))
            hit = np.isfinite(found)
            rows, distances = (
                np.concatenate([rows, members[where[hit]]]),
                np.concatenate([distances, found[hit]]),
            )
        return rows if len(rows) <= count else rows[np.argpartition(distances, count - 1)[:count]]

    def within(self, z: Array, visible: Array, center: Array, radius: float) -> Array:
        rows = self._tail(z, visible)
        found = [members[tree.query_ball_point(center, radius)] for _, members, tree in self._trees]
        return np.concatenate([*found, rows[_squares(z[rows] - center) <= radius**2]])


def _squares(offsets: Array) -> Array:
    return np.einsum("ij,ij->i", offsets, offsets)
