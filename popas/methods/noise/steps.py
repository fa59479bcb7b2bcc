"""Difference formulas, and the steps that balance noise against truncation (Moré and Wild, 2012)."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from popas.problem.arrays import Array


@dataclass(frozen=True)
class Formula:
    """The derivative of this `order` from values at `offsets` × h.

    Its expected squared error is (bias · μ · h^(limit - order))² + (gain · noise / h^order)², where μ
    is the size of the derivative of order `limit`.
    """

    order: int
    offsets: tuple[int, ...]

    @cached_property
    def weights(self) -> Array:
        powers = np.vander(np.array(self.offsets, float), increasing=True).T
        exact = np.linalg.solve(powers, np.eye(len(powers))[self.order] * math.factorial(self.order))
        return np.round(exact, 12)  # every weight in use is a multiple of ½

    @cached_property
    def gain(self) -> float:
        return float(np.linalg.norm(self.weights))

    @cached_property
    def limit(self) -> int:
        """The lowest order of derivative that it cannot cancel. Symmetry gains one."""
        count = len(self.offsets)
        return count if self._moment(count) else count + 1

    @cached_property
    def bias(self) -> float:
        return abs(self._moment(self.limit)) / math.factorial(self.limit)

    def _moment(self, power: int) -> float:
        return float(self.weights @ np.array(self.offsets, float) ** power)

    def mirrored(self) -> "Formula":
        return Formula(self.order, tuple(-offset for offset in self.offsets))

    def apply(self, values: Array, h: float) -> Array:
        return self.weights @ (values - values[0]) / h**self.order

    def best_step(self, noise: Any, mu: Any) -> Any:
        balance = math.sqrt(self.order / (self.limit - self.order))
        return (balance * self.gain * noise / (self.bias * mu)) ** (1 / self.limit)

    def error(self, noise: Any, mu: Any, h: Any) -> Any:
        """The root-mean-square error."""
        return np.hypot(self.bias * mu * h ** (self.limit - self.order), self.gain * noise / h**self.order)


#: For each scheme: its formula, then those of the same accuracy that serve beside a bound.
SCHEMES = {
    "forward": [Formula(1, (0, 1))],
    "central": [Formula(1, (-1, 1)), Formula(1, (0, 1, 2))],
    "second": [Formula(2, (-1, 0, 1)), Formula(2, (0, 1, 2, 3))],
}
#: Coarse estimates of each scheme's μ. The forward one is one-sided too, so that an inflection cannot hide from it.
PROBES = {
    "forward": [Formula(2, (0, 1, 2))],
    "central": [Formula(3, (-1, 0, 1, 2)), Formula(3, (0, 1, 2, 3))],
    "second": [Formula(4, (-2, -1, 0, 1, 2)), Formula(4, (0, 1, 2, 3, 4))],
}
