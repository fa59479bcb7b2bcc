"""The trust region's shape, and the linear constraints that cut it."""

from dataclasses import dataclass

import numpy as np

from popas.methods.trust_region import constants as tuned
from popas.models.ball import Halfspaces
from popas.problem.arrays import Array
from popas.problem.domain import Domain


class Ellipsoid:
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
        lengths = -tuned.SHAPE_EXPONENT * np.log(np.maximum(curvatures / curvatures.max(), 1 / tuned.SHAPE_CONDITION))
        self._set(
            (1 - tuned.SHAPE_BLEND) * self.logarithm
            + tuned.SHAPE_BLEND * (vectors * (lengths - lengths.mean())) @ vectors.T
        )

    def state(self) -> list[float]:
        """Nothing for many variables."""
        return self.logarithm.round(2).ravel().tolist() if len(self.logarithm) <= tuned.SHAPE_SAVED else []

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
    def around(cls, center: Array, radius: float, shape: Ellipsoid) -> "Region":
        return cls(center, radius * shape.axes, shape.inverse / radius, shape.longest)

    def offsets(self, z: Array) -> Array:
        return (z - self.center) @ self.inverse.T

    def halfspaces(self, domain: Domain) -> Halfspaces:
        """The bounds and the linear known constraints."""
        rows, limits = [self.axes, -self.axes], [domain.upper - self.center, self.center - domain.lower]
        known = domain.known
        if known is not None and known.linear.any():
            normals, equality = domain.jacobian(self.center) @ self.axes, known.linear & known.equality
            room = np.where(equality, 0.0, -known(self.center))
            rows += [normals[known.linear], -normals[equality]]
            limits += [room[known.linear], room[equality]]
        return Halfspaces.within_reach(np.concatenate(rows), np.concatenate(limits))

    def point(self, s: Array, domain: Domain) -> Array:
        """The point of the domain at s, exactly on the bounds that it touches."""
        move = self.axes @ s
        z, slack = self.center + move, 1e-7 * np.abs(move).max()
        z = np.where(z <= domain.lower + slack, domain.lower, np.where(z >= domain.upper - slack, domain.upper, z))
        inside = z if domain.known is None else domain.project(z, self.center)
        assert inside is not None
        return inside
