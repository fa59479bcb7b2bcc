"""Constraints on outputs, which only the simulation can check."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from popas.problem.arrays import Array
from popas.problem.errors import InputError, check_positive
from popas.problem.outputs import Layout

# The default tolerance: absolute, but relative to a limit smaller than 1, and never within a huge limit's rounding.
TOLERANCE, LEAST_SHARE = 1e-6, 1e-12


@dataclass(frozen=True, eq=False)
class OutputConstraint:
    """lower <= output <= upper, for each component of a named output. Equal limits make an equality."""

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


def bind(constraints: list[OutputConstraint], layout: Layout) -> tuple[Sides, Array]:
    """The constraints as components of the output vector, and each component's tolerance."""
    index, lower, upper = np.empty(0, int), np.empty(0), np.empty(0)
    tolerances = [np.empty(0)]
    for constraint in constraints:
        what = f"OutputConstraint({constraint.name!r})"
        place = layout.find(constraint.name, what)
        low, high = read_limits(what, constraint.lower, constraint.upper, place.stop - place.start)
        index, lower, upper = np.r_[index, place], np.r_[lower, low], np.r_[upper, high]
        tolerances.append(np.full(len(low), np.nan if constraint.tolerance is None else constraint.tolerance))
    sides = Sides.of(index, lower, upper)
    given = np.concatenate(tolerances)[Sides.of(np.arange(len(index)), lower, upper).index]
    default = TOLERANCE * np.where(sides.limit == 0, 1.0, np.minimum(np.abs(sides.limit), 1.0))
    default = np.maximum(default, LEAST_SHARE * np.abs(sides.limit))
    return sides, np.where(np.isnan(given), default, given)


def excess(c: Array, equality: Array) -> Array:
    """How far each component is from being met."""
    return np.where(equality, np.abs(c), np.maximum(c, 0.0))
