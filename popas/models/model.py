"""What the subproblems need of a model."""

from typing import Protocol

from popas.problem.arrays import Array


class Model(Protocol):
    """Smooth models of m components, as functions of a displacement s."""

    def values(self, s: Array) -> Array:
        """(m,) at one s; (points, m) at several."""

    def jacobian(self, s: Array) -> Array:
        """(m, n)"""

    def hessian(self, s: Array, weights: Array) -> Array:
        """(n, n), of the weighted sum of the components."""
