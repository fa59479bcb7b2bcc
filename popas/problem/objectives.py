"""The ways to declare how outputs become the objective."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar

import numpy as np

from popas.problem.arrays import Array
from popas.problem.errors import InputError


@dataclass(frozen=True, eq=False)
class OfResiduals:
    """A known function of the residuals (output - data) / sigma."""

    kind: ClassVar[str]
    output: str | None = None
    _: KW_ONLY
    data: Any = 0
    sigma: Any = 1
    #: Whether sigma says how large the data's errors are. A bare 1 does not.
    weighted: bool = field(init=False, repr=False)

    def __post_init__(self) -> None:
        title = type(self).__name__
        if not isinstance(self.output, str | None):
            raise InputError(f"{title} takes an output's name first; give measurements as data=")
        object.__setattr__(self, "weighted", not (isinstance(self.sigma, int | float) and self.sigma == 1))
        for name in ("data", "sigma"):
            try:
                values = np.array(getattr(self, name), float).ravel()
            except (TypeError, ValueError):
                raise InputError(f"{title}'s {name} must be a number or an array of numbers") from None
            if not values.size or not np.isfinite(values).all() or (name == "sigma" and values.min() <= 0):
                raise InputError(f"{title}'s {name} must be finite" + " and positive" * (name == "sigma"))
            object.__setattr__(self, name, values)
        if len({self.data.size, self.sigma.size} - {1}) > 1:
            raise InputError(f"{title} has {self.data.size} data but {self.sigma.size} sigmas")


class SumOfSquares(OfResiduals):
    """f = Σ ((output - data) / sigma)², with no factor ½."""

    kind = "squares"


class SumOfAbs(OfResiduals):
    """f = Σ |output - data| / sigma."""

    kind = "abs"


class MaxOf(OfResiduals):
    """f = max ((output - data) / sigma). For the largest magnitude, return each value with both signs."""

    kind = "max"


def combine(kind: str, y: Array) -> Array:
    """The objective from its components, which lie along the last axis."""
    if kind == "squares":
        with np.errstate(over="ignore"):
            return np.square(y).sum(axis=-1)
    if kind == "abs":
        return np.abs(y).sum(axis=-1)
    return y.max(axis=-1) if kind == "max" else y[..., 0]


@dataclass(frozen=True)
class Composite:
    """f = h(x, outputs) for a cheap, smooth h, which popas also calls on modelled outputs.

    `cheap` lists the variables that only h reads. They are optimized anew for each evaluation's outputs.
    """

    h: Callable[[Any, Any], float]
    _: KW_ONLY
    cheap: Sequence[str | int] = ()

    def __post_init__(self) -> None:
        if not callable(self.h):
            raise InputError(f"Composite takes a function h(x, outputs), not {self.h!r}")
        if isinstance(self.cheap, str) or not np.iterable(self.cheap):
            raise InputError(f"Composite's cheap must be a list of variables, not {self.cheap!r}")


@dataclass(frozen=True)
class Maximize:
    """Maximize an objective instead. Results and the bank show its own sign."""

    objective: Any = None


@dataclass(frozen=True)
class Partials:
    """Declares an output that holds derivatives, in the user's units, for `variables` (default: all).

    For a scalar objective it has one entry a variable; for residuals, one such row a residual.
    """

    output: str
    _: KW_ONLY
    variables: Sequence[str | int] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.output, str):
            raise InputError(f"Partials takes an output's name, not {self.output!r}")
        if self.variables is not None and (isinstance(self.variables, str) or not np.iterable(self.variables)):
            raise InputError(f"Partials' variables must be a list, not {self.variables!r}")
