"""The kinds of variable."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from popas.problem.errors import InputError, check_count, check_positive
from popas.problem.lattice import Grid

# Up to this many steps from 0, neighbouring values stay apart through scaling, and through a logarithm.
MOST_STEPS, MOST_LOG_STEPS = 2**48, 2**40


class _Numeric:
    low: Any
    high: Any
    step: Any
    log: bool

    @property
    def discrete(self) -> bool:
        """Whether it takes separate values only."""
        return self.step is not None

    @cached_property
    def grid(self) -> Grid:
        return Grid.of(*self._bounds, self.step)

    @property
    def _bounds(self) -> tuple[float, float]:
        return -math.inf if self.low is None else float(self.low), math.inf if self.high is None else float(self.high)

    @cached_property
    def limits(self) -> tuple[float, float]:
        """The least and the greatest value that it takes."""
        low, high = self._bounds
        return low, min(high, self.grid.values(self.grid.last)) if self.discrete else high

    def nearest(self, value: float) -> float:
        """The value that it takes which is nearest this one."""
        low, high = self.limits
        return min(max(float(self.grid.values(self.grid.levels(value)) if self.discrete else value), low), high)

    def _check(self) -> None:
        low, high = self._bounds
        if low > high or low == math.inf or high == -math.inf:
            raise InputError(f"the low bound {self.low!r} is above the high bound {self.high!r}, or leaves no number")
        if self.log not in (True, False):
            raise InputError(f"log must be True or False, not {self.log!r}")
        if self.log and low <= 0:
            raise InputError(f"a log-scaled variable needs a positive low bound, not {self.low!r}")
        if self.discrete and low == -math.inf:
            raise InputError("a variable with a step needs a low bound, from which its grid starts")
        largest = max(abs(low), abs(high) if high < math.inf else 0.0)
        if self.discrete and largest > self.step * (MOST_LOG_STEPS if self.log else MOST_STEPS):
            raise InputError(f"a step of {self.step!r} is lost in the rounding of values as large as {largest!r}")


@dataclass(frozen=True)
class Real(_Numeric):
    """A real variable, for `bounds`. A plain `(low, high)` pair means `Real(low, high)`.

    Args:
        low: The least value, or None for no limit.
        high: The greatest value, or None for no limit. Equal bounds fix the variable.
        log: Search in the logarithm, so that ratios count instead of differences. Needs `low > 0`.
        step: Take only the values `low`, `low + step`, ... up to `high`. The variable is then discrete.
        scale: The size of a change that matters, in the variable's own unit; with `log`, a change in its natural
            logarithm. Left out, it is guessed from the start and the bounds.

    Example:
        >>> import popas
        >>> bounds = {"gap": popas.Real(0.5, 3.0, step=0.1), "rate": popas.Real(0, 1, scale=1e-9)}
        >>> def simulate(x):
        ...     return (x["gap"] - 1.23) ** 2 + (x["rate"] / 1e-9 - 2) ** 2
        >>> best = popas.minimize(simulate, {"gap": 2.0, "rate": 0.0}, bounds=bounds, seed=0).x
        >>> best["gap"], round(best["rate"] / 1e-9, 3)
        (1.2, 2.0)
    """

    low: float | None = None
    high: float | None = None
    _: KW_ONLY
    log: bool = False
    step: float | None = None
    scale: float | None = None

    def __post_init__(self) -> None:
        for side in (self.low, self.high):
            if side is not None and (not isinstance(side, numbers.Real) or math.isnan(side)):
                raise InputError(f"a bound must be a number or None, not {side!r}")
        for name in ("step", "scale"):
            if getattr(self, name) is not None:
                check_positive(name, getattr(self, name))
        self._check()


@dataclass(frozen=True)
class Integer(_Numeric):
    """A whole number, for `bounds`. With named variables the simulation gets it as an `int`.

    Args:
        low: The least value, within ±2^48.
        high: The greatest value, which is included.
        step: Take only the values `low`, `low + step`, ... up to `high`.
        log: Search in the logarithm, so that going from 10 to 20 counts as much as from 1,000 to 2,000. Every value
            can still be reached. Needs `low > 0`.

    Example:
        >>> import popas
        >>> bounds = {"cells": popas.Integer(16, 4096, step=16, log=True)}
        >>> popas.minimize(lambda x: x["cells"] + 1e4 / x["cells"], {"cells": 1024}, bounds=bounds, seed=0).x
        {'cells': 96}
    """

    low: int
    high: int
    _: KW_ONLY
    step: int = 1
    log: bool = False

    def __post_init__(self) -> None:
        for side in (self.low, self.high):
            if not isinstance(side, numbers.Real) or not abs(float(side)) <= MOST_STEPS or side % 1:
                raise InputError(f"an Integer's bounds must be whole numbers within ±2^48, not {side!r}")
        if isinstance(self.step, float) and self.step % 1 == 0:
            object.__setattr__(self, "step", int(self.step))
        check_count("an Integer's step", self.step)
        self._check()


@dataclass(frozen=True)
class Categorical:
    """One of several unordered choices, for `bounds` given as a mapping.

    Args:
        choices: Distinct strings, numbers, booleans or None. The simulation gets the choice itself, and `history.x`
            holds its index.

    Example:
        >>> import popas
        >>> density = {"steel": 7.8, "aluminium": 2.7, "titanium": 4.5}
        >>> bounds = {"metal": popas.Categorical(list(density))}
        >>> popas.minimize(lambda x: density[x["metal"]], bounds=bounds, max_evals=10, seed=0).x
        {'metal': 'aluminium'}
    """

    choices: Sequence[Any]

    discrete: ClassVar[bool] = True
    log: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if not isinstance(self.choices, list | tuple | range | np.ndarray) or not len(self.choices):
            raise InputError(f"Categorical takes a non-empty list of choices, not {self.choices!r}")
        choices = tuple(c.item() if isinstance(c, np.generic) else c for c in self.choices)
        for choice in choices:
            if not isinstance(choice, str | int | float | None) or choice != choice:
                raise InputError(f"a choice must be a string, number, boolean or None, not {choice!r}")
        if len(set(choices)) < len(choices):
            raise InputError(f"Categorical choices must differ: {choices!r}")
        object.__setattr__(self, "choices", choices)

    @property
    def limits(self) -> tuple[float, float]:
        return 0.0, len(self.choices) - 1.0

    @cached_property
    def grid(self) -> Grid:
        return Grid.of(*self.limits, 1.0)

    def nearest(self, value: float) -> float:
        """The index of a choice that is nearest this number."""
        return float(self.grid.levels(value))


Variable = Real | Integer | Categorical
