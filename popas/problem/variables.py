"""The variables of a problem: the reading of `bounds`, and of points in the user's terms."""

import math
import numbers
from collections.abc import Mapping, Sequence, Sized
from dataclasses import dataclass, replace
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context, Decimal
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from popas.problem.errors import InputError
from popas.problem.kinds import Categorical, Integer, Real, Variable

__all__ = ["Categorical", "Integer", "Real", "Variable", "Variables", "shortened"]

MAX_VARIABLES = 1000
# A start may pass a bound by this many units in its last place, and is then moved onto it.
ULPS = 16
# The width of a number's field in the input decks of CalculiX and Abaqus.
FIELD = 20


@dataclass(frozen=True)
class Variables:
    """The variables in order. A point is *coded* as a float array in the user's units, a category as its index."""

    names: tuple[str, ...]
    kinds: tuple[Variable, ...]
    named: bool
    #: Whether values are rounded to fit a field of an input deck, so that the bank holds what a program read.
    short: bool = False

    @classmethod
    def read(cls, bounds: Any, x0: Any = None, *, short: bool = False) -> "Variables":
        if short:
            exact = cls.read(bounds, x0)
            return replace(exact, kinds=tuple(map(_with_short_bounds, exact.kinds)), short=True)
        if bounds is None and x0 is None:
            raise InputError("give bounds, a start point x0, or both")
        if bounds is None:
            bounds = dict.fromkeys(x0, Real()) if isinstance(x0, Mapping) else [Real()] * _length(x0)
        elif isinstance(bounds, Bounds):
            low, high = np.broadcast_arrays(np.ravel(bounds.lb), np.ravel(bounds.ub))
            repeat = _length(x0) if len(low) == 1 and x0 is not None else 1
            _check_size(len(low))
            bounds = list(zip(low.tolist(), high.tolist(), strict=True)) * repeat
        if isinstance(bounds, str) or not isinstance(bounds, Mapping | Sequence | np.ndarray):
            raise InputError(f"bounds must be (low, high) pairs, Bounds or a mapping, not {bounds!r}")
        _check_size(len(bounds))
        if isinstance(bounds, Mapping):
            for name in bounds:
                if not isinstance(name, str) or not name:
                    raise InputError(f"a variable's name must be a non-empty string, not {name!r}")
            return cls(tuple(bounds), tuple(_variable(repr(k), v) for k, v in bounds.items()), True)
        kinds = tuple(_variable(f"x[{i}]", entry) for i, entry in enumerate(bounds))
        if any(isinstance(kind, Categorical) for kind in kinds):
            raise InputError("a Categorical variable needs a name: give bounds as a mapping")
        return cls(tuple(f"x{i}" for i in range(len(kinds))), kinds, False)

    def __len__(self) -> int:
        return len(self.names)

    def label(self, index: int) -> str:
        return repr(self.names[index]) if self.named else f"x[{index}]"

    def present(self, x: np.ndarray) -> Any:
        """A coded point as the user sees it: a fresh array, or a dict."""
        if not self.named:
            return x.copy()
        point: dict[str, Any] = {}
        for name, kind, value in zip(self.names, self.kinds, x.tolist(), strict=True):
            if isinstance(kind, Categorical):
                point[name] = kind.choices[int(value)]
            else:
                point[name] = int(value) if isinstance(kind, Integer) and value % 1 == 0 else value
        return point

    def code(self, point: Any, what: str = "x0", *, inside: bool = True) -> np.ndarray:
        """The inverse of `present`, with checks. Fixed variables may be left out.

        With `inside` the point is one to evaluate: it must be within the bounds and on the grids, but for rounding.
        """
        if isinstance(point, Mapping):
            point = self._fixed() | dict(point)
            missing = [name for name in self.names if name not in point]
            unknown = [name for name in point if name not in self.names]
            if missing or unknown:
                raise InputError(f"{what} does not match the variables: missing {missing}, unknown {unknown}")
            values = [point[name] for name in self.names]
        else:
            values = list(point) if np.iterable(point) and not isinstance(point, str) else [point]
            if inside and len(values) < len(self) == len(values) + len(fixed := self._fixed()):
                given = iter(values)
                values = [fixed[name] if name in fixed else next(given) for name in self.names]
        if len(values) != len(self):
            raise InputError(f"{what} has {len(values)} values for {len(self)} variables")
        x = np.array([self._code(i, value, what, inside) for i, value in enumerate(values)])
        return self.shorten(x) if inside else x

    def _fixed(self) -> dict[str, Any]:
        return {
            name: kind.choices[0] if isinstance(kind, Categorical) else kind.limits[0]
            for name, kind in zip(self.names, self.kinds, strict=True)
            if kind.limits[0] == kind.limits[1]
        }

    def _code(self, index: int, value: Any, what: str, inside: bool) -> float:
        kind, where = self.kinds[index], f"{what} gives {self.label(index)} the value {value!r}"
        if isinstance(kind, Categorical):
            if value not in kind.choices:
                raise InputError(f"{where}, which is not among {list(kind.choices)}")
            return float(kind.choices.index(value))
        if not isinstance(value, numbers.Real) or not math.isfinite(value):
            raise InputError(f"{where}, which is not a finite number")
        if isinstance(kind, Integer) and value % 1:
            raise InputError(f"{where}, which is not a whole number")
        if not inside:
            return float(value)
        (low, high), nearest = kind.limits, kind.nearest(float(value))
        size = abs(nearest) or (high - low if high - low < math.inf else 1.0)  # 0 has no last place of its own
        rounding = float(np.finfo(value.dtype).eps) if isinstance(value, np.floating) else math.ulp(1.0)
        slack = (ULPS * rounding + 1e-13 * self.short) * size * (not isinstance(kind, Integer))
        if abs(nearest - float(value)) <= slack or (kind.discrete and kind.grid.holds(float(value))):
            return nearest
        if low <= float(value) <= high:
            raise InputError(f"{where}, which is not on its grid of step {kind.step!r}; the nearest is {nearest!r}")
        raise InputError(f"{where}, outside its bounds [{low!r}, {high!r}]")

    def admits(self, x: np.ndarray) -> np.ndarray:
        """For each coded point, one to a row: whether it is within the bounds and on the grids."""
        low, high = np.array([kind.limits for kind in self.kinds]).T
        admitted = (x >= low) & (x <= high)
        for index, kind in enumerate(self.kinds):
            if kind.discrete:
                admitted[..., index] = kind.grid.holds(x[..., index])
        return np.asarray(admitted.all(axis=-1))

    def shorten(self, x: np.ndarray) -> np.ndarray:
        """Coded points as the simulation will read them."""
        return np.reshape([shortened(value) for value in x.ravel().tolist()], x.shape) if self.short else x

    def index(self, key: Any, what: str) -> int:
        """The position of a variable given by name or position."""
        if isinstance(key, str) and key in self.names:
            return self.names.index(key)
        if isinstance(key, numbers.Integral) and 0 <= int(key) < len(self):
            return int(key)
        raise InputError(f"{what} names {key!r}, which is no variable; they are {list(self.names[:30])}")

    def to_json(self) -> dict[str, Any]:
        entries: list[dict[str, Any]] = []
        for name, kind in zip(self.names, self.kinds, strict=True):
            if isinstance(kind, Categorical):
                entries.append({"name": name, "type": "categorical", "choices": list(kind.choices)})
            elif isinstance(kind, Integer):
                entry = {"name": name, "type": "integer", "low": int(kind.low), "high": int(kind.high)}
                entries.append(entry | _given(step=int(kind.step) * (kind.step > 1), log=bool(kind.log)))
            else:
                low, high = (
                    None if side is None or math.isinf(side) else float(side) for side in (kind.low, kind.high)
                )
                entry = {"name": name, "type": "real", "low": low, "high": high, "log": bool(kind.log)}
                entries.append(entry | _given(step=float(kind.step or 0), scale=float(kind.scale or 0)))
        return {"named": self.named, "list": entries}

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "Variables":
        types = {"real": Real, "integer": Integer, "categorical": Categorical}
        kinds = tuple(
            types[entry["type"]](**{k: v for k, v in entry.items() if k not in ("name", "type")})
            for entry in data["list"]
        )
        return cls(tuple(entry["name"] for entry in data["list"]), kinds, data["named"])

    def mismatch(self, earlier: "Variables") -> str | None:
        """Why rows coded for `earlier` mean something else now, if they do. Bounds, steps and scales may differ."""
        if self.names != earlier.names:
            return (
                f"it has the {len(earlier)} variables {_some(earlier.names)}, not the {len(self)} {_some(self.names)}"
            )
        for name, now, then in zip(self.names, self.kinds, earlier.kinds, strict=True):
            if isinstance(then, Categorical) != isinstance(now, Categorical):
                return f"its variable {name!r} is {then}, not {now}"
            old, new = getattr(then, "choices", ()), getattr(now, "choices", ())
            if new[: len(old)] != old:
                return f"its variable {name!r} has the choices {list(old)}; new ones go at the end"
        return None


def shortened(value: float, rounding: str = ROUND_HALF_EVEN) -> float:
    """The value with as many digits as let its `repr` fit in a FIELD: 13 at the least."""
    result, digits = float(value), 16
    while len(repr(result)) > FIELD:
        result, digits = float(Context(digits, rounding).plus(Decimal(float(value)))), digits - 1
    return result


def _with_short_bounds(kind: Variable) -> Variable:
    """Rounded inwards, so that rounding a value never takes it outside the bounds as they were given."""
    if not isinstance(kind, Real):
        return kind
    low = kind.low and shortened(kind.low, ROUND_CEILING)
    high = kind.high and shortened(kind.high, ROUND_FLOOR)
    if low is not None and high is not None and low > high:
        low = high = shortened(kind.limits[0])
    return replace(kind, low=low, high=high)


def _given(**options: Any) -> dict[str, Any]:
    """Defaults are left out of a bank, which then reads the same to every version."""
    return {name: value for name, value in options.items() if value}


def _some(names: tuple[str, ...]) -> str:
    return "(" + ", ".join(names[:12]) + (", ...)" if len(names) > 12 else ")")


def _check_size(count: int) -> None:
    if not 1 <= count <= MAX_VARIABLES:
        raise InputError(f"popas takes from 1 to {MAX_VARIABLES:,} variables, not {count:,}")


def _length(x0: Any) -> int:
    count = len(x0) if isinstance(x0, Sized) and np.iterable(x0) and not isinstance(x0, str) else 1
    _check_size(count)
    return count


def _variable(label: str, entry: Any) -> Variable:
    if isinstance(entry, Real | Integer | Categorical):
        return entry
    if not isinstance(entry, list | tuple | np.ndarray) or len(entry) != 2:
        raise InputError(f"the bounds of {label} must be a (low, high) pair, not {entry!r}")
    try:
        return Real(*entry)
    except InputError as error:
        raise InputError(f"bounds of {label}: {error}") from None
