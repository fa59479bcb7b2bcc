"""The kinds of variable, and the reading of `bounds`."""

import math
import numbers
from collections.abc import Mapping, Sequence, Sized
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from popas.problem.errors import InputError

MAX_VARIABLES = 1000


@dataclass(frozen=True)
class Real:
    """A continuous variable. `None` leaves a side open; with `log`, ratios count instead of differences."""

    low: float | None = None
    high: float | None = None
    _: KW_ONLY
    log: bool = False

    def __post_init__(self) -> None:
        for side in (self.low, self.high):
            if side is not None and (not isinstance(side, numbers.Real) or math.isnan(side)):
                raise InputError(f"a bound must be a number or None, not {side!r}")
        low, high = self.limits
        if low > high or low == math.inf or high == -math.inf:
            raise InputError(f"the low bound {low!r} is above the high bound {high!r}, or leaves no number")
        if self.log and low <= 0:
            raise InputError(f"a log-scaled variable needs a positive low bound, not {self.low!r}")

    @property
    def limits(self) -> tuple[float, float]:
        return (
            -math.inf if self.low is None else float(self.low),
            math.inf if self.high is None else float(self.high),
        )


@dataclass(frozen=True)
class Integer:
    """A whole number from `low` to `high`, both included."""

    low: int
    high: int

    def __post_init__(self) -> None:
        for side in (self.low, self.high):
            if not isinstance(side, numbers.Real) or not abs(float(side)) <= 2**48 or side % 1:
                raise InputError(f"an Integer's bounds must be whole numbers within ±2^48, not {side!r}")
        if self.low > self.high:
            raise InputError(f"the low bound {self.low!r} is above the high bound {self.high!r}")

    @property
    def limits(self) -> tuple[float, float]:
        return float(self.low), float(self.high)


@dataclass(frozen=True)
class Categorical:
    """One of several unordered choices: strings, numbers, booleans or None."""

    choices: Sequence[Any]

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


Variable = Real | Integer | Categorical


@dataclass(frozen=True)
class Variables:
    """The variables in order. A point is *coded* as a float array in the user's units, a category as its index."""

    names: tuple[str, ...]
    kinds: tuple[Variable, ...]
    named: bool

    @classmethod
    def read(cls, bounds: Any, x0: Any = None) -> "Variables":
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
        """The inverse of `present`, with checks. `inside` also requires the point to be within the bounds."""
        if isinstance(point, Mapping):
            missing = [name for name in self.names if name not in point]
            unknown = [name for name in point if name not in self.names]
            if missing or unknown:
                raise InputError(f"{what} does not match the variables: missing {missing}, unknown {unknown}")
            values = [point[name] for name in self.names]
        else:
            values = list(point) if np.iterable(point) and not isinstance(point, str) else [point]
        if len(values) != len(self):
            raise InputError(f"{what} has {len(values)} values for {len(self)} variables")
        return np.array([self._code(i, value, what, inside) for i, value in enumerate(values)])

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
        low, high = kind.limits
        if inside and not low <= float(value) <= high:
            raise InputError(f"{where}, outside its bounds [{low!r}, {high!r}]")
        return float(value)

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
            low, high = (side if math.isfinite(side) else None for side in kind.limits)
            if isinstance(kind, Categorical):
                entries.append({"name": name, "type": "categorical", "choices": list(kind.choices)})
            elif isinstance(kind, Integer):
                entries.append({"name": name, "type": "integer", "low": int(kind.low), "high": int(kind.high)})
            else:
                entries.append({"name": name, "type": "real", "low": low, "high": high, "log": bool(kind.log)})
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
        """Why rows coded for `earlier` mean something else now, if they do. Bounds may differ."""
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
