"""The trust region's shape, and the walls that cut it."""

from dataclasses import dataclass

import numpy as np

from popas.models.ball import Walls
from popas.problem.arrays import Array
from popas.problem.domain import Domain

# Axes follow |curvature|^-EXPONENT. One half would make the model round, but trusts its flat directions too far.
EXPONENT = 0.35
MAX_CONDITION = 1e8
# The share of the new shape taken at each step.
BLEND = 0.2
SAVED = 20


class Shape:
    """An ellipsoid of unit volume, stretched along the directions in which the objective is flat."""

    def __init__(self, n: int) -> None:
        self.logarithm = np.zeros((n, n))
        self.axes = self.inverse = np.eye(n)
        self.longest = 1.0

    def learn(self, hessian: Array) -> None:
        if not 0 < np.abs(hessian).max() < np.inf:
            return
        curvatures, vectors = np.linalg.eigh(hessian)
        curvatures = np.abs(curvatures)
        lengths = -EXPONENT * np.log(np.maximum(curvatures / curvatures.max(), 1 / MAX_CONDITION))
        self._set((1 - BLEND) * self.logarithm + BLEND * (vectors * (lengths - lengths.mean())) @ vectors.T)

    def state(self) -> list[float]:
        """Nothing beyond SAVED variables, where it would swell the journal; it is then learnt again."""
        return self.logarithm.round(2).ravel().tolist() if len(self.logarithm) <= SAVED else []

    def restore(self, state: list[float]) -> None:
        if state:
            self._set(np.reshape(state, self.logarithm.shape))

    def _set(self, logarithm: Array) -> None:
        lengths, vectors = np.linalg.eigh(logarithm)
        lengths = np.exp(lengths)
        self.logarithm, self.longest = logarithm, float(lengths[-1])
        self.axes, self.inverse = (vectors * lengths) @ vectors.T, (vectors / lengths) @ vectors.T


@dataclass(frozen=True)
class Region:
    """z = center + axes @ s for s in the unit ball."""

    center: Array
    axes: Array
    inverse: Array
    #: Its longest axis over its mean one.
    elongation: float = 1.0

    @classmethod
    def around(cls, center: Array, radius: float, shape: Shape) -> "Region":
        return cls(center, radius * shape.axes, shape.inverse / radius, shape.longest)

    def offsets(self, z: Array) -> Array:
        return (z - self.center) @ self.inverse.T

    def walls(self, domain: Domain) -> Walls:
        """The bounds and the linear known constraints."""
        rows, limits = [self.axes, -self.axes], [domain.upper - self.center, self.center - domain.lower]
        known = domain.known
        if known is not None and known.linear.any():
            normals, equality = domain.jacobian(self.center) @ self.axes, known.linear & known.equality
            room = np.where(equality, 0.0, -known(self.center))
            rows += [normals[known.linear], -normals[equality]]
            limits += [room[known.linear], room[equality]]
        return Walls.within_reach(np.concatenate(rows), np.concatenate(limits))

    def point(self, s: Array, domain: Domain) -> Array:
        """The point of the domain at s, exactly on the bounds that it touches."""
        move = self.axes @ s
        z, slack = self.center + move, 1e-7 * np.abs(move).max()
        z = np.where(z <= domain.lower + slack, domain.lower, np.where(z >= domain.upper - slack, domain.upper, z))
        inside = z if domain.known is None else domain.project(z, self.center)
        assert inside is not None
        return inside
