"""Constraints on outputs, which only the simulation can check."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from popas.problem.arrays import Array
from popas.problem.errors import InputError, check_positive
from popas.problem.outputs import Layout


@dataclass(frozen=True, eq=False)
class OutputConstraint:
    """lower <= output <= upper, for each component of a named output. Equal limits make an equality.

    Only the simulation can check it, so points that violate it may be evaluated on the way.

    Args:
        name: The output's name.
        lower: One limit, or one for each component.
        upper: The same.
        tolerance: How far a limit may be exceeded, in the output's units. Left out: 1e-6, but less for an output or
            a limit that is small, and more for an equality on a huge output.

    Example:
        >>> def simulate(x):
        ...     return {"f": x[0], "stress": 8 / x[0]}
        >>> safe = popas.OutputConstraint("stress", upper=4)
        >>> popas.minimize(simulate, [5.0], bounds=[(1, 9)], constraints=safe).x.round(3)
        array([2.])
    """

    name: str
    _: KW_ONLY
    lower: Any = -math.inf
    upper: Any = math.inf
    tolerance: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str):
            raise InputError(f"OutputConstraint takes an output's name, not {self.name!r}")
        limits = read_limits(f"OutputConstraint({self.name!r})", self.lower, self.upper)
        if not np.isfinite(limits).any():
            raise InputError(f"OutputConstraint({self.name!r}) needs a finite lower or upper")
        if self.tolerance is not None:
            check_positive("tolerance", self.tolerance, or_zero=True)


def read_limits(what: str, lower: Any, upper: Any, size: int | None = None) -> tuple[Array, Array]:
    """Checked limits as two vectors, of length `size` if that is known."""
    try:
        low, high = np.broadcast_arrays(np.array(lower, float).ravel(), np.array(upper, float).ravel())
    except (TypeError, ValueError):
        raise InputError(f"the limits of {what} must be numbers, or arrays of one length") from None
    if not ((low <= high) & (low < math.inf) & (high > -math.inf)).all():
        raise InputError(f"{what} cannot be met: its limits are {lower!r} and {upper!r}")
    if size is not None and len(low) not in (1, size):
        raise InputError(f"{what} has {len(low)} limits for {size} values")
    return (low, high) if size is None else (np.broadcast_to(low, size), np.broadcast_to(high, size))


@dataclass(frozen=True)
class Sides:
    """Two-sided limits on a vector v, as components c = sign (v[index] - limit) that must be <= 0 or == 0."""

    index: Array
    sign: Array
    limit: Array
    equality: Array

    @classmethod
    def of(cls, index: Array, lower: Array, upper: Array) -> "Sides":
        equal = lower == upper
        above, below = np.isfinite(upper), np.isfinite(lower) & ~equal
        return cls(
            np.r_[index[above], index[below]].astype(int),
            np.r_[np.ones(above.sum()), -np.ones(below.sum())],
            np.r_[upper[above], lower[below]],
            np.r_[equal[above], equal[below]].astype(bool),
        )

    def __call__(self, v: Array) -> Array:
        return self.sign * (v[..., self.index] - self.limit)


def bind(constraints: list[OutputConstraint], layout: Layout) -> tuple[Sides, Array, Array]:
    """The constraints as components of the output vector, each one's place among their values, and its tolerance or NaN."""
    index, lower, upper = np.empty(0, int), np.empty(0), np.empty(0)
    tolerances = [np.empty(0)]
    for constraint in constraints:
        what = f"OutputConstraint({constraint.name!r})"
        place = layout.find(constraint.name, what)
        low, high = read_limits(what, constraint.lower, constraint.upper, place.stop - place.start)
        index, lower, upper = np.r_[index, place], np.r_[lower, low], np.r_[upper, high]
        tolerances.append(np.full(len(low), np.nan if constraint.tolerance is None else constraint.tolerance))
    sides = Sides.of(index, lower, upper)
    rows = Sides.of(np.arange(len(index)), lower, upper).index
    return sides, rows, np.concatenate(tolerances)[rows]


def excess(c: Array, equality: Array) -> Array:
    """How far each component is from being met."""
    return np.where(equality, np.abs(c), np.maximum(c, 0.0))
