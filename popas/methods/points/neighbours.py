"""A spatial index that grows a point at a time."""

import numpy as np
from scipy.spatial import cKDTree

from popas.problem.arrays import Array

# The newest points are searched directly until they are this many.
TAIL = 512
# Each tree is this many times larger than the next. Building is cheap beside a query for every result.
GROWTH = 16
# In more dimensions than FEW, an exact search for more points than MANY visits most of a tree. So it skips cells
# that cannot hold a point 1 + SLACK times nearer than the farthest it has. That loses only outer points.
FEW, MANY, SLACK = 5, 100, 1.5


class Neighbours:
    """K-d trees over consecutive stretches of rows, merged like the digits of a counter.

    Each point is indexed O(log N) times, and a query visits O(log N) trees. Trees are built when a
    query needs them, so a search that makes none pays nothing.
    """

    def __init__(self) -> None:
        self._trees: list[tuple[int, Array, cKDTree]] = []  # first row of the stretch, its visible rows
        self._indexed = 0

    def clear(self) -> None:
        """Index anew at the next query, since other rows are visible."""
        self._trees, self._indexed = [], 0

    def _tail(self, z: Array, visible: Array) -> Array:
        if len(z) - self._indexed > TAIL:
            first = self._indexed
            while self._trees and first - self._trees[-1][0] <= GROWTH * (len(z) - first):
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
        slack = SLACK if len(center) > FEW and count > MANY else 0.0
        for _, members, tree in self._trees:  # the largest first, which narrows the reach most
            reach = np.partition(distances, count - 1)[count - 1] if len(rows) >= count else np.inf
            found, where = map(np.atleast_1d, tree.query(center, count, slack, distance_upper_bound=reach))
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
