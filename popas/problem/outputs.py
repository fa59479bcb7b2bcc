"""What a simulation returns, as one flat vector of floats."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from popas.problem.arrays import Array
from popas.problem.errors import Failure, InputError, suggest

MAX_OUTPUTS = 10**6


@dataclass(frozen=True)
class Layout:
    """The names and shapes of the outputs. A bare number is called `f`, and a bare array `y`."""

    shapes: tuple[tuple[str, tuple[int, ...]], ...]
    named: bool

    @cached_property
    def places(self) -> dict[str, tuple[slice, tuple[int, ...]]]:
        places, start = {}, 0
        for name, shape in self.shapes:
            places[name] = slice(start, start + math.prod(shape)), shape
            start += math.prod(shape)
        return places

    @cached_property
    def size(self) -> int:
        return sum(math.prod(shape) for _, shape in self.shapes)

    def find(self, name: str | None, what: str) -> slice:
        """Where an output lies in the vector. No name means the only output."""
        if name is None and len(self.shapes) == 1:
            name = self.shapes[0][0]
        if name is None:
            raise InputError(f"{what} must name one of the outputs {list(self.places)}")
        if name not in self.places:
            raise InputError(
                f"{what} needs an output {name!r}, but the simulation returns {self}; {suggest(name, self.places)}"
            )
        return self.places[name][0]

    def present(self, vector: Array) -> Any:
        """The outputs in the form the simulation gave them."""
        values = {
            name: vector[place].reshape(shape).copy() if shape else float(vector[place.start])
            for name, (place, shape) in self.places.items()
        }
        return values if self.named else values[self.shapes[0][0]]

    def first_nonfinite(self, vector: Array) -> str:
        index = int(np.argmin(np.isfinite(vector)))
        name, (place, shape) = next(item for item in self.places.items() if index < item[1][0].stop)
        return f"output {name}{[index - place.start] if shape else ''} is {vector[index]}"

    def to_json(self) -> dict[str, Any]:
        return {"named": self.named, "list": [{"name": n, "shape": list(s)} for n, s in self.shapes]}

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "Layout":
        return cls(tuple((entry["name"], tuple(entry["shape"])) for entry in data["list"]), data["named"])

    def __str__(self) -> str:
        if not self.named:
            return f"{self.size} value" + "s" * (self.size != 1)
        return "{" + ", ".join(f"{name}{list(shape) if shape else ''}" for name, shape in self.shapes[:20]) + "}"


SCALAR = Layout((("f", ()),), False)


def flatten(outputs: Any) -> tuple[Layout, Array]:
    """Copy outputs into a vector, names in sorted order. Raises Failure if they are not numbers."""
    if isinstance(outputs, float):
        return SCALAR, np.array([outputs])
    if outputs is None:
        raise Failure("the simulation returned None")
    if not isinstance(outputs, Mapping):
        array = _numbers(outputs, "the output")
        _check_size(array.size)
        layout = SCALAR if array.size == 1 else Layout((("y", array.shape),), False)
        return layout, array.astype(float).ravel()
    if not outputs or not all(isinstance(name, str) and name for name in outputs):
        raise Failure(f"outputs need non-empty strings as names, not {list(outputs)[:20]}")
    arrays = {name: _numbers(outputs[name], f"output {name!r}") for name in sorted(outputs)}
    _check_size(sum(array.size for array in arrays.values()))
    layout = Layout(tuple((str(name), array.shape) for name, array in arrays.items()), True)
    return layout, np.concatenate([array.ravel() for array in arrays.values()], dtype=float)


def plain(outputs: Any) -> Any:
    """Outputs as floats and arrays, which travel without any of the user's classes. Raises Failure like `flatten`."""
    layout, vector = flatten(outputs)
    return layout.present(vector)


def _numbers(value: Any, what: str) -> Array:
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        array = np.array(None)
    if array.dtype.kind not in "fiub" or not array.size:
        raise Failure(f"{what} is not a real number or an array of them: {repr(value)[:200]}")
    return array


def _check_size(count: int) -> None:
    if count > MAX_OUTPUTS:
        raise InputError(f"the simulation returned {count:,} numbers; the limit is {MAX_OUTPUTS:,} an evaluation")
