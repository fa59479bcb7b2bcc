"""The values of the discrete variables: a grid in the user's units, and its image in the methods' coordinates."""

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from popas.problem.arrays import Array

# A high bound that falls short of a grid point by this share of a step still includes it.
SHORTFALL = 1e-9


@dataclass(frozen=True)
class Grid:
    """The values (first + level * step) / denominator, for the levels 0 to `last`. Fields are numbers or arrays.

    With whole numbers above the line, three steps of 0.1 give 0.3 and not 0.30000000000000004.
    """

    first: Any
    step: Any
    denominator: Any
    last: Any

    @classmethod
    def of(cls, low: float, high: float, step: float) -> "Grid":
        start, stride = Fraction(repr(float(low))), Fraction(repr(float(step)))
        last = math.inf if high == math.inf else (Fraction(repr(float(high))) - start) / stride
        if last < math.inf:
            last = math.floor(last + Fraction(SHORTFALL if high % 1 or step % 1 else 0))
        common = math.lcm(start.denominator, stride.denominator)
        if common > 10**22 or max(abs(start), stride) * common > 10**14:  # too many digits to be a typed decimal
            common = 1
        return cls(float(start * common), float(stride * common), float(common), float(last))

    @classmethod
    def joined(cls, grids: list["Grid"]) -> "Grid":
        return cls(*np.array([(grid.first, grid.step, grid.denominator, grid.last) for grid in grids]).reshape(-1, 4).T)

    def levels(self, x: Any) -> Any:
        """The level of the nearest value."""
        return np.minimum(np.maximum(np.rint((x * self.denominator - self.first) / self.step), 0.0), self.last)

    def values(self, levels: Any) -> Any:
        return (self.first + levels * self.step) / self.denominator

    def holds(self, x: Any) -> Any:
        """Whether x is one of the values, but for rounding."""
        step = self.step / self.denominator
        return np.abs(self.values(self.levels(x)) - x) <= np.minimum(1e-12 * np.abs(x), 1e-3 * step) + 1e-12 * step


@dataclass(frozen=True, eq=False)
class Lattice:
    """The discrete variables in z. Arrays hold only those variables. Log-scaled ones are not evenly spaced."""

    grid: Grid
    scale: Array
    logged: Array

    @classmethod
    def empty(cls) -> "Lattice":
        return cls(Grid.joined([]), np.empty(0), np.empty(0, bool))

    @property
    def counts(self) -> Array:
        """How many values each variable has; infinite without a high bound."""
        return self.grid.last + 1

    def levels(self, z: Array) -> Array:
        """The number, from 0, of each variable's nearest value."""
        x = z * self.scale
        if self.logged.any():
            x[..., self.logged] = np.exp(np.minimum(x[..., self.logged], 709.0))
        return self.grid.levels(x)

    def points(self, levels: Array) -> Array:
        x = self.grid.values(levels)
        if self.logged.any():
            x[..., self.logged] = np.log(x[..., self.logged])
        return x / self.scale

    def spacing(self, z: Array) -> Array:
        """The distance from the nearest value to the next one up. Going as far down also leads to the next one."""
        step = self.grid.step / self.grid.denominator
        if self.logged.any():
            step[self.logged] = np.log1p(step[self.logged] / self.grid.values(self.levels(z))[self.logged])
        return step / self.scale
