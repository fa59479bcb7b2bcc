"""How far apart two evaluations are, and how near counts as the same basin."""

import math

import numpy as np
from scipy.spatial.distance import pdist

from popas.methods.multistart.sampler import Sampler
from popas.methods.points.neighbours import Neighbours
from popas.methods.protocol import Context
from popas.problem.arrays import Array, Column

# Another category is as far as another value of a continuous variable is on average: the root mean square, 1/√6.
CATEGORY = 1 / math.sqrt(6)
# Up to this many categories are exactly equidistant; more are spread at random over as many dimensions.
CORNERS = 16
# The distances between this many random points stand for all distances in the domain, down to the RAREST-th least.
PROBES = 192
RAREST = 40


class Space:
    """Euclidean distance in z, except that any two categories of a variable are equally far apart."""

    def __init__(self, context: Context) -> None:
        self._points, domain = context.points, context.domain
        self._plain = ~domain.categorical
        self._corners = {int(i): _corners(round(domain.upper[i]) + 1) for i in np.flatnonzero(domain.categorical)}
        self._embedded = Column(self.embed(context.start[None]).shape[1:])
        self._index = Neighbours() if self._corners else self._points.neighbours

    def embed(self, z: Array) -> Array:
        """Points, one to a row, in coordinates whose Euclidean distance is this one."""
        if not self._corners:
            return z
        corners = [table.take(z[:, i].astype(int), axis=0, mode="clip") for i, table in self._corners.items()]
        return np.hstack([z[:, self._plain], *corners])

    @property
    def rows(self) -> Array:
        """Every evaluation, embedded."""
        if not self._corners:
            return self._points.z
        if len(new := self._points.z[len(self._embedded) :]):
            self._embedded.extend(self.embed(new), len(new))
        return self._embedded.values

    def distances(self, row: int, others: Array | list[int]) -> Array:
        rows = self.rows
        offsets = rows[others] - rows[row]
        return np.sqrt(np.einsum("ij,ij->i", offsets, offsets))

    def between(self, row: int, other: int) -> float:
        rows = self.rows
        return math.dist(rows[row].tolist(), rows[other].tolist())

    def nearest(self, row: int, count: int) -> Array:
        return self._index.nearest(self.rows, self._points.visible, self.rows[row], count)

    def within(self, row: int, radius: float) -> Array:
        return self._index.within(self.rows, self._points.visible, self.rows[row], radius)


def _corners(count: int) -> Array:
    corners = np.eye(count) if count <= CORNERS else np.random.default_rng(0).standard_normal((count, CORNERS))
    return corners / np.linalg.norm(corners, axis=1, keepdims=True) * CATEGORY / math.sqrt(2)


def textbook_radius(n: int, samples: int, sigma: float) -> float:
    """Of the ball that holds σ ln N of N samples, in a space of unit volume that has no walls."""
    samples = max(samples, 3)  # where ln N / N is largest
    return math.exp((math.log(sigma * math.log(samples) / samples) + math.lgamma(1 + n / 2)) / n) / math.sqrt(math.pi)


class CriticalRadius:
    """Of the ball that holds σ ln N of N samples in the domain as it is.

    In many dimensions nearly all of a ball lies outside the box, and known constraints and discrete
    variables leave no volume to speak of. So the share in a ball is read off the distances between random points.
    """

    def __init__(self, context: Context, space: Space) -> None:
        sampler = Sampler(context.domain, context.start, "uniform", 0)
        points = [z for _ in range(PROBES) if (z := sampler.draw()) is not None]
        distances = np.sort(pdist(space.embed(np.array([context.start, *points]))))
        self._distances = distances[distances > 0] if distances.any() else np.ones(1)
        self._dimension = max(context.domain.tangent(context.start).shape[1], 1)

    def __call__(self, samples: int, sigma: float) -> float:
        samples, distances = max(samples, 3), self._distances
        place = min(sigma * math.log(samples) / samples, 0.5) * len(distances)
        rarest = min(RAREST, len(distances) // 2)
        if place >= rarest:
            return float(distances[int(place)])
        return float(distances[rarest]) * (place / rarest) ** (1 / self._dimension)
