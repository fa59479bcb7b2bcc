"""Known constraints (SciPy's objects), in the methods' coordinates."""

from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint
from scipy.sparse import issparse

from popas.problem.arrays import Array
from popas.problem.constraints import Sides, read_limits
from popas.problem.errors import InputError
from popas.problem.scaling import Scaling
from popas.problem.variables import Categorical, Variables


class Known:
    """Components c(z) that must be <= 0, or == 0 where `equality` says so.

    `linear` marks those that are affine in z. A function that raises an arithmetic error or returns
    NaN counts as violated there.
    """

    def __init__(self, constraints: list[Any], variables: Variables, scaling: Scaling) -> None:
        self._variables, self._scaling = variables, scaling
        self._parts: list[tuple[Any, int]] = []
        lower, upper, linear = [], [], []
        logged = scaling.free[scaling.logged]
        for number, constraint in enumerate(constraints):
            what = f"{type(constraint).__name__} {number}"
            if isinstance(constraint, LinearConstraint):
                part = self._matrix(constraint.A, what)
                size = len(part)
                linear.append(~part[:, logged].any(axis=1))
            else:
                part = constraint.fun
                size = self._size(part, what)
                linear.append(np.zeros(size, bool))
            low, high = read_limits(what, constraint.lb, constraint.ub, size)
            lower.append(low)
            upper.append(high)
            self._parts.append((part, size))
        low, high = np.concatenate(lower), np.concatenate(upper)
        self._sides = Sides.of(np.arange(len(low)), low, high)
        self.equality: Array = self._sides.equality
        self.linear: Array = np.concatenate(linear)[self._sides.index]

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

    def at(self, x: Array) -> Array:
        """The components at a coded point."""
        values = []
        for part, size in self._parts:
            if isinstance(part, np.ndarray):
                values.append(part @ x)
                continue
            try:
                with np.errstate(all="ignore"):
                    values.append(np.asarray(part(self._variables.present(x)), float).ravel())
            except (ArithmeticError, ValueError):
                values.append(np.full(size, np.nan))
        c = self._sides(np.concatenate(values))
        return np.where(np.isnan(c), np.inf, c)

    def __call__(self, z: Array) -> Array:
        return self.at(self._scaling.decode(z))
