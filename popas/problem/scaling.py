"""The map between the user's units (x) and the coordinates that methods work in (z)."""

import numpy as np

from popas.problem.arrays import Array
from popas.problem.lattice import Grid, Lattice
from popas.problem.scales import local_scale, typical_size
from popas.problem.variables import Categorical, Variables

# A discrete variable without a high bound has a scale of at least this many steps.
OPEN_STEPS = 10


class Scaling:
    """z = x / scale, or log(x) / scale, over the variables that the search moves.

    Nothing is subtracted, so z keeps every digit of x. A bounded variable spans a length of 1; an
    open one takes its scale from the start point; categories lie 1 apart.
    """

    def __init__(self, variables: Variables, x0: Array | None, *, local: bool, held: Array) -> None:
        """`local` lets the start point, or the user, set scales inside wide bounds; `held` lists variables not to move."""
        kinds, self._variables = variables.kinds, variables
        self.low, self.high = np.array([kind.limits for kind in kinds]).T
        self.fixed = np.flatnonzero(self.low == self.high)
        self.free = np.setdiff1d(np.flatnonzero(self.low < self.high), held)
        #: Supplies the variables that are not free.
        self.template: Array = x0.copy() if x0 is not None else _middle(self.low, self.high)
        moving = [kinds[i] for i in self.free]
        self.categorical = np.array([isinstance(kind, Categorical) for kind in moving], bool)
        self.discrete = np.array([kind.discrete for kind in moving], bool)
        logged = np.array([kind.log for kind in moving], bool)
        self.logged, self._whole = np.flatnonzero(logged), np.flatnonzero(self.discrete)
        self._grid = grid = Grid.joined([kind.grid for kind in moving if kind.discrete])
        self._low, self._high = self.low[self.free], self.high[self.free]
        self.scale = np.ones(len(self.free))
        with np.errstate(over="ignore"):
            width = self.encode(self.high) - self.encode(self.low)
        size = typical_size(self.template[self.free])
        size[self._whole] = np.maximum(size[self._whole], OPEN_STEPS * grid.step / grid.denominator)
        size[self.logged] = 1.0
        stated = np.array([getattr(kind, "scale", None) or np.nan for kind in moving])
        self.scale = np.where(np.isfinite(width), width, size)
        if local:
            self.scale = np.where(self.discrete, self.scale, local_scale(self.template[self.free], size, width))
        self.scale = np.where(np.isnan(stated) | (np.isfinite(width) & (not local)), self.scale, np.fmin(stated, width))
        self.scale[self.categorical] = 1.0
        #: The stated scales in z: 1 unless the box has kept a length of 1 for a search of the whole of it.
        self.stated, self.has_scale = np.fmin(stated / self.scale, 1.0), ~np.isnan(stated)
        self.lower, self.upper = self.encode(self.low), self.encode(self.high)
        self.lattice = Lattice(grid, self.scale[self._whole], logged[self._whole])

    def encode(self, x: Array) -> Array:
        """Coded points, one or many, to z. A non-positive value of a log-scaled variable gives no finite z."""
        z = x[..., self.free]
        if len(self.logged):
            with np.errstate(divide="ignore", invalid="ignore"):
                z[..., self.logged] = np.log(z[..., self.logged])
        return z / self.scale

    def decode(self, z: Array) -> Array:
        """One z to a coded point: inside the bounds, exactly on those it touches, and on the grids."""
        values = z * self.scale
        if len(self.logged):
            values[self.logged] = np.exp(np.minimum(values[self.logged], 709.0))
        if len(self._whole):
            values[self._whole] = self._grid.values(self._grid.levels(values[self._whole]))
        np.copyto(values, self._low, where=(z <= self.lower) | (values < self._low))
        np.copyto(values, self._high, where=(z >= self.upper) | (values > self._high))
        x = self.template.copy()
        x[self.free] = values + 0.0  # -0.0 and 0.0 are one point
        return self._variables.shorten(x)

    def slope(self, x: Array) -> Array:
        """dx/dz of the free variables at coded points."""
        slope = np.ones_like(x[..., self.free]) * self.scale
        slope[..., self.logged] *= x[..., self.free[self.logged]]
        return slope


def _middle(low: Array, high: Array) -> Array:
    bounded = np.isfinite(low) & np.isfinite(high)
    return np.clip(np.where(bounded, low, 0.0) / 2 + np.where(bounded, high, 0.0) / 2, low, high)
