"""A history's outputs, formulas and constraints at chosen rows, as its latest search declared them.

Only what is asked for is read, since large outputs may lie on disk.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from popas.bank.history import History
from popas.problem.arrays import Array
from popas.problem.errors import InputError
from popas.problem.formulas import Formulas, title_of
from popas.problem.outputs import Layout

# So many outputs and formulas are described, and an array is listed up to this size.
MAX_DESCRIBED, MAX_LISTED = 40, 8
# Within this share of its limit a value counts as being on it.
NEAR = 1e-4


@dataclass(frozen=True)
class Limit:
    """A constraint. A known one is on the variables alone: a formula, or `matrix` times x."""

    name: str
    lower: Array
    upper: Array
    tolerance: float | None = None
    known: bool = False
    matrix: Array | None = None

    def excess(self, values: Array) -> Array:
        """How far each value lies beyond the limits; negative within them."""
        return np.maximum(self.lower - values, values - self.upper)


class Quantities:
    def __init__(self, history: History) -> None:
        self._history, self._layout = history, history._layout or Layout((), True)
        searches = (each for each in history.launches[::-1] if "constraints" in each and not each.get("aside"))
        launch = next(searches, {})
        self.formulas = Formulas(launch.get("formulas"))
        listed = [(each, False) for each in launch.get("constraints", ())] + [
            (each, True) for each in launch.get("known", ())
        ]
        self.limits = [
            Limit(
                each["name"],
                np.nan_to_num(np.array(each["lower"], float), nan=-np.inf).ravel(),
                np.nan_to_num(np.array(each["upper"], float), nan=np.inf).ravel(),
                each.get("tolerance"),
                known,
                None if each.get("matrix") is None or each["name"] in self.formulas.texts else np.array(each["matrix"]),
            )
            for each, known in listed
            if each["lower"] is not None or each["upper"] is not None
        ]

    def values(self, name: str, rows: Any) -> Array:
        """An output or a formula, with a row for each of `rows`. InputError if there is none of this name."""
        outputs = self._history.outputs
        if name in outputs:
            return np.asarray(outputs[name][list(rows)])
        derived = self._derived(name, self._layout)
        points = self._history.x
        return np.array(
            [derived.values(points[row], {n: outputs[n][row] for n in derived.reads})[name] for row in rows]
        )

    def _derived(self, name: str, layout: Layout) -> Any:
        derived = self.formulas.bind(layout, self._history._variables, [name])
        if name not in derived.names:
            raise InputError(f"the bank has no output or formula {name!r}")
        return derived

    def known_values(self, limit: Limit, points: Array) -> Array:
        """What a known constraint limits, at coded points. InputError if it is a Python function."""
        if limit.matrix is not None:
            return points @ limit.matrix.T
        derived = self._derived(limit.name, Layout((), True))
        return np.array([np.ravel(derived.values(x, {})[limit.name]) for x in points])

    def at(self, row: int) -> dict[str, dict[str, Any]]:
        """The outputs and the formulas. A long array is described by its size and range."""
        found: dict[str, dict[str, Any]] = {"outputs": {}, "formulas": {}}
        formulas = [name for name, text in self.formulas.texts.items() if name != text]
        for kind, names in (("outputs", list(self._layout.places)), ("formulas", formulas)):
            for name in names[:MAX_DESCRIBED]:
                with suppress(InputError):
                    found[kind][name] = _described(self.values(name, [row])[0])
        return found

    def constraints(self, row: int, binding: list[dict[str, Any]] | None) -> list[dict[str, Any]]:
        """Each constraint's element that is nearest its limit, or furthest beyond. `binding` is the final model's."""
        states, gains = [], dict[str, list[Any]]()
        for each in binding or ():
            gains.setdefault(each["name"], []).append(each["multiplier"])
        for limit in self.limits:
            with suppress(InputError):
                x = self._history.x[[row]]
                values = (self.known_values(limit, x) if limit.known else self.values(limit.name, [row])).ravel()
                states.append(
                    self._state(limit, values, row, gains.pop(limit.name, None), modelled=binding is not None)
                )
        blank = dict.fromkeys(("value", "element", "lower", "upper"))
        return states + [
            {"name": name, **blank, "state": "binding", "multiplier": _total(g)} for name, g in gains.items()
        ]

    def _state(
        self, limit: Limit, values: Array, row: int, gains: list[Any] | None, *, modelled: bool
    ) -> dict[str, Any]:
        excess = limit.excess(values)
        worst = int(np.argmax(excess))
        value, over = float(values[worst]), float(excess[worst])
        sides = (float(np.broadcast_to(side, values.shape)[worst]) for side in (limit.lower, limit.upper))
        lower, upper = (side if abs(side) < 1e308 else None for side in sides)
        allowed = min(limit.tolerance or 0.0, self._history.violation[row])
        violated = not limit.known and self._history.violation[row] > 0 and over > 0 and over >= allowed
        near = not modelled and -over <= max(NEAR * abs(value), limit.tolerance or 0.0)
        return {
            "name": title_of(limit.name),
            "value": value,
            "element": worst if len(values) > 1 and title_of(limit.name) == limit.name else None,
            "lower": lower,
            "upper": upper,
            "state": "violated" if violated else "binding" if gains or near or over >= 0 else "met",
            "multiplier": _total(gains),
        }


def _total(gains: list[Any] | None) -> float | None:
    """What relaxing all of a constraint's elements by one unit gains."""
    return None if not gains or None in gains else float(sum(gains))


def _described(value: Array) -> Any:
    if value.size <= MAX_LISTED:
        return value.ravel().tolist() if value.ndim else float(value)
    return {"size": value.size, "min": float(value.min()), "max": float(value.max())}
