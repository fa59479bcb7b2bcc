"""Known constraints (SciPy's objects), in the methods' coordinates."""

from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint
from scipy.sparse import issparse

from popas.problem.arrays import Array
from popas.problem.constraints import Sides, excess, read_limits
from popas.problem.errors import InputError
from popas.problem.scaling import Scaling
from popas.problem.variables import Categorical, Variables

# The shorter steps are for a kink nearby, as in abs(g) <= 1e-8: a second difference over this share of the first.
DIFFERENCE_STEPS, KINK = (1e-6, 1e-9, 1e-12), 0.1
# Each constraint's size is judged at this many points, this far around the start.
PROBES, SPREAD = 6, 0.3
# A constraint that nowhere exceeds this many times its own rounding error holds everywhere.
ROUNDING_ERRORS = 8.0
EPSILON = float(np.finfo(float).eps)


class Known:
    """Components c(z) = sign * (value - limit) / unit that must be <= 0, or == 0 where `equality` says so.

    A function that raises an arithmetic error or returns NaN counts as violated there.

    Attributes:
        linear: Whether each component is affine in z.
        constraint: The position of each component's constraint among the known ones.
        row: The row of that constraint.
        sign: 1 for an upper limit or an equality, and -1 for a lower limit.
        unit: A power of two that brings the gradient in z to about 1, whatever unit the user's value has.
    """

    def __init__(self, constraints: list[Any], variables: Variables, scaling: Scaling) -> None:
        self._variables, self._scaling = variables, scaling
        #: Each function, with the rows that it fills.
        self._functions: list[tuple[Any, slice]] = []
        matrices, limits, first = [], [], 0
        for number, constraint in enumerate(constraints):
            what = f"{type(constraint).__name__} {number}"
            if isinstance(constraint, LinearConstraint):
                matrices.append(self._matrix(constraint.A, what))
            else:
                matrices.append(np.zeros((self._size(constraint.fun, what), len(variables))))
                self._functions.append((constraint.fun, slice(first, first + len(matrices[-1]))))
            limits.append(read_limits(what, constraint.lb, constraint.ub, len(matrices[-1])))
            first += len(matrices[-1])
        self._rows, self._sides = np.vstack(matrices), Sides.of(np.arange(first), *np.hstack(limits))
        index, self.sign, self.equality = self._sides.index, self._sides.sign, self._sides.equality
        self.constraint = np.repeat(np.arange(len(matrices)), [len(matrix) for matrix in matrices])[index]
        self.row = np.concatenate([np.arange(len(matrix)) for matrix in matrices])[index]
        self._normals = self.sign[:, None] * self._rows[index][:, scaling.free]
        self._called = np.array([not isinstance(each, LinearConstraint) for each in constraints])[self.constraint]
        self.linear: Array = ~self._called & ~self._normals[:, scaling.logged].any(axis=1)
        self.unit, self._rounding = np.ones(len(index)), np.zeros(len(index))
        self._calibrate()

    def _matrix(self, matrix: Any, what: str) -> Array:
        dense = np.atleast_2d(matrix.toarray() if issparse(matrix) else matrix).astype(float)
        if dense.shape[1] != len(self._variables) or not np.isfinite(dense).all():
            raise InputError(f"{what} needs a finite matrix of {len(self._variables)} columns, not {dense.shape}")
        for i, kind in enumerate(self._variables.kinds):
            if isinstance(kind, Categorical) and dense[:, i].any():
                raise InputError(f"{what} involves the categorical variable {self._variables.label(i)}")
        return dense

    def _size(self, function: Any, what: str) -> int:
        scaling = self._scaling
        try:
            with np.errstate(all="ignore"):
                x = scaling.decode(scaling.encode(scaling.template))
                return np.asarray(function(self._variables.present(x)), float).size
        except Exception as error:
            form = "a dict" if self._variables.named else "an array"
            raise InputError(f"{what} raised {error!r} when given x as {form}") from error

    def _calibrate(self) -> None:
        """Find the units, and the components that differ from 0 by rounding alone, as sin² + cos² - 1 does."""
        scaling, rng = self._scaling, np.random.default_rng(0)
        around = scaling.encode(scaling.template) + rng.normal(0, SPREAD, (PROBES, len(scaling.free)))
        points = np.array([scaling.decode(z) for z in around])
        c = np.array([self.at(x) for x in points])
        violated = (excess(c, self.equality) > 0).all(axis=0) & (c == c[0]).all(axis=0)
        movable = [not kind.discrete for kind in self._variables.kinds]
        nudged = points * (1 + 2 * EPSILON * rng.integers(-2, 3, points.shape) * movable)
        if not violated.any():  # only a constraint on fixed variables needs those to move
            nudged = np.clip(nudged, scaling.low, scaling.high)
        with np.errstate(invalid="ignore"):
            error = np.abs([self.at(x) for x in nudged] - c).max(axis=0) + EPSILON * np.abs(self._sides.limit)
        idle = np.isfinite(error) & (np.abs(c).max(axis=0) <= ROUNDING_ERRORS * error)
        self._rounding = np.where(idle, ROUNDING_ERRORS * error, 0.0)
        for i in np.flatnonzero(violated & ~idle & ~self._called & ~self._normals.any(axis=1)):
            raise InputError(
                f"LinearConstraint {self.constraint[i]} cannot be met: its row {self.row[i]} has only fixed "
                f"variables, and misses its limit by {abs(c[0, i]):.3g}, so the feasible region is empty"
            )
        slopes = np.abs([self.jacobian(z) for z in scaling.encode(points[:3])])
        # On a grid, 0.1 + 0.2 <= 0.3 must hold: no continuous variable can step back from the limit.
        on_grid = ~slopes[..., ~scaling.discrete].any(axis=(0, 2))
        terms = slopes.max(axis=0) @ np.abs(scaling.encode(points)).max(axis=0) + np.abs(self._sides.limit)
        self._rounding = np.maximum(self._rounding, 2 * EPSILON * terms * (on_grid & scaling.discrete.any()))
        typical = np.median(slopes.max(axis=2, initial=0.0), axis=0)
        self.unit = np.exp2(np.rint(np.log2(np.where(typical > 1e-300, typical, 1.0))))

    def at(self, x: Array) -> Array:
        """The components at a coded point."""
        values = self._rows @ x
        with np.errstate(all="ignore"):
            for function, rows in self._functions:
                try:
                    value = np.asarray(function(self._variables.present(x)), float).ravel()
                except (ArithmeticError, ValueError):
                    value = np.full(1, np.nan)
                values[rows] = value
            c = self._sides(values)
            c[np.abs(c) <= self._rounding] = 0.0
            return np.fmin(c / self.unit, np.inf)  # which turns NaN into infinity

    def __call__(self, z: Array) -> Array:
        return self.at(self._scaling.decode(z))

    def jacobian(self, z: Array) -> Array:
        """Exact for a matrix; for a function, by central differences inside the box. A category's column is zero."""
        scaling = self._scaling
        jacobian = self._normals * scaling.slope(scaling.decode(z)) / self.unit[:, None]
        if not self._functions:
            return jacobian
        unsure = self._called.copy()
        for length in DIFFERENCE_STEPS:
            slopes, smooth = self._differences(z, length)
            taken = unsure & (smooth | (length == DIFFERENCE_STEPS[0]))
            jacobian[taken], unsure = slopes[taken], unsure & ~smooth
            if not unsure.any():
                break
        return jacobian

    def _differences(self, z: Array, length: float) -> tuple[Array, Array]:
        """The slopes; and for each row whether they are the same on both sides, or a kink is within reach."""
        scaling = self._scaling
        step = np.maximum(length, 1e-12 * np.abs(z))
        step[scaling.discrete] = np.maximum(step[scaling.discrete], scaling.lattice.spacing(z[scaling.discrete]))
        x, ends = scaling.decode(z), np.array([scaling.decode(z + step), scaling.decode(z - step)])
        c = np.tile(self.at(x)[:, None], (3, 1, len(z)))
        for column in np.flatnonzero(~scaling.categorical):
            moved = np.where(np.arange(len(x)) == scaling.free[column], ends, x)
            c[0, :, column], c[1, :, column] = self.at(moved[0]), self.at(moved[1])
        ahead, behind = scaling.encode(ends)
        central = (ahead - behind > 1.9 * step) & ~scaling.discrete
        with np.errstate(all="ignore"):
            rises, bends = c[0] - c[1], np.abs(c[0] + c[1] - 2 * c[2]) * central
            slopes = rises / (ahead - behind)
            kinked = bends.max(axis=1, initial=0.0) > KINK * np.abs(rises * central).max(axis=1, initial=0.0)
        return np.where(np.isfinite(slopes), slopes, 0.0), ~kinked
