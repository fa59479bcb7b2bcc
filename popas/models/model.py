"""What the subproblems need of a model."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from popas.problem.arrays import Array


class Model(Protocol):
    """Smooth models of m components, as functions of a displacement s of n coordinates."""

    @property
    def shape(self) -> tuple[int, ...]:
        """(m, n)"""

    @property
    def leverage(self) -> float:
        """The variance of its value at s = 0, over that of one evaluation there."""

    def values(self, s: Array) -> Array:
        """(m,) at one s; (points, m) at several."""

    def jacobian(self, s: Array) -> Array:
        """(m, n)"""

    def hessian(self, s: Array, weights: Array) -> Array:
        """(n, n), of the weighted sum of the components."""


@dataclass(frozen=True)
class Stack:
    """The components of several models, one after another. Each reads the first coordinates of n."""

    parts: list[Model]
    n: int

    @property
    def shape(self) -> tuple[int, ...]:
        return sum(part.shape[0] for part in self.parts), self.n

    @property
    def leverage(self) -> float:
        return self.parts[0].leverage

    def values(self, s: Array) -> Array:
        return np.concatenate([part.values(s[..., : part.shape[1]]) for part in self.parts], axis=-1)

    def jacobian(self, s: Array) -> Array:
        jacobian, first = np.zeros(self.shape), 0
        for part in self.parts:
            m, n = part.shape
            jacobian[first : first + m, :n] = part.jacobian(s[:n])
            first += m
        return jacobian

    def hessian(self, s: Array, weights: Array) -> Array:
        hessian, first = np.zeros((self.n, self.n)), 0
        for part in self.parts:
            m, n = part.shape
            hessian[:n, :n] += part.hessian(s[:n], weights[first : first + m])
            first += m
        return hessian
