"""What a simulation returns, as one flat vector of floats."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from popas.problem.arrays import Array
from popas.problem.errors import Failure, InputError, suggest

MAX_OUTPUTS = 10**6
# An output of more numbers than this is large: it may be kept on disk, and is modelled only if it is read.
LARGE = 100
# Labels are stored with the bank's description, so those of a longer axis are dropped.
MAX_LABELS = 10**4
COMPLEX_ADVICE = "give its two parts as real numbers, for example np.stack([z.real, z.imag])"

#: For each axis of an array, its labels; empty if it has none.
Labels = list[list[Any]]


@dataclass(frozen=True)
class Layout:
    """The names and shapes of the outputs. A bare number is called `f`, and a bare array `y`."""

    shapes: tuple[tuple[str, tuple[int, ...]], ...]
    named: bool
    labels: dict[str, Labels] = field(default_factory=dict, compare=False)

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

    def only(self, names: Collection[str]) -> tuple["Layout", Array]:
        """The layout of some of the outputs, and where its numbers lie in this one's vector."""
        shapes = tuple((name, shape) for name, shape in self.shapes if name in names)
        index = np.r_[(*(self.places[name][0] for name, _ in shapes), slice(0))]
        return Layout(shapes, self.named), index

    @cached_property
    def large(self) -> list[str]:
        return [name for name, shape in self.shapes if math.prod(shape) > LARGE]

    def name_at(self, index: int) -> str:
        return next(name for name, (place, _) in self.places.items() if index < place.stop)

    def first_nonfinite(self, vector: Array) -> str:
        index = int(np.argmin(np.isfinite(vector)))
        place, shape = self.places[name := self.name_at(index)]
        return f"output {name}{[index - place.start] if shape else ''} is {vector[index]}"

    def to_json(self) -> dict[str, Any]:
        labels = {"labels": self.labels} if self.labels else {}
        return {"named": self.named, "list": [{"name": n, "shape": list(s)} for n, s in self.shapes], **labels}

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "Layout":
        shapes = tuple((entry["name"], tuple(entry["shape"])) for entry in data["list"])
        return cls(shapes, data["named"], data.get("labels", {}))

    def __str__(self) -> str:
        if not self.named:
            return f"{self.size} value" + "s" * (self.size != 1)
        return "{" + ", ".join(f"{name}{list(shape) if shape else ''}" for name, shape in self.shapes[:20]) + "}"


SCALAR = Layout((("f", ()),), False)


@dataclass(frozen=True)
class Labelled:
    """The numbers and labels of a pandas or xarray object."""

    values: Array
    labels: Labels


@dataclass(slots=True)
class Parsed:
    """One evaluation's outputs: those that are numbers, and what is wrong with the others."""

    layout: Layout
    vector: Array
    #: By name: why an output is missing from the layout, or has NaN in it.
    faults: dict[str, str]
    #: The names of complex arrays, which cannot have come about by accident.
    complex: Sequence[str] = ()
    #: Whether the numbers came as integers.
    integral: bool = False

    @property
    def is_code(self) -> bool:
        """Whether it looks like what programs return in place of results when they fail: -1, 999, or a code and a text."""
        if not (self.layout == SCALAR or (self.layout.size <= 1 and self.faults)):
            return False
        return all(each.is_integer() and (self.integral or not 0 <= each < 999) for each in self.vector.tolist())

    def conform(self, layout: Layout) -> Array:
        """The vector in another layout, with NaN for each output that is missing or has another shape."""
        if self.layout is layout or (self.layout == layout and self.layout.labels == layout.labels):
            return self.vector
        vector = np.full(layout.size, np.nan)
        for name, (place, shape) in layout.places.items():
            own, own_shape = self.layout.places.get(name, (slice(0), (0,)))
            try:
                values = self.vector[own].reshape(own_shape)
                values = reorder(values, self.layout.labels.get(name), layout.labels.get(name))
            except ValueError as error:
                self.faults[name] = f"output {name!r} has {error}"
                continue
            if values.shape == shape and self.layout.named == layout.named:
                vector[place] = values.ravel()
            else:
                expected = layout if layout.named or self.layout.named else layout.size
                code = f" ({self.vector[0]:g})" if self.layout == SCALAR else ""
                self.faults.setdefault(name, f"expected {expected}, got {self.layout}{code}")
        return vector


def parse(outputs: Any) -> Parsed:
    """Copy outputs into a vector, names in sorted order. Raises Failure if none of them is numbers."""
    if isinstance(outputs, float):
        return Parsed(SCALAR, np.array([outputs]), {})
    if outputs is None:
        raise Failure("the simulation returned None")
    named = isinstance(outputs, Mapping)
    if named and not (outputs and all(isinstance(name, str) and name for name in outputs)):
        raise Failure(f"outputs need non-empty strings as names, not {list(outputs)[:20]}")
    arrays, labels, faults, complexes = {}, {}, {}, []
    for name, value in [(str(name), outputs[name]) for name in sorted(outputs)] if named else [("y", outputs)]:
        array, what = as_array(value), f"output {name!r}" if named else "the output"
        if not named and array.size == 1:
            name, array = "f", array.reshape(())
        if array.dtype.kind == "c":
            faults[name] = f"{what} is complex, not a real number; {COMPLEX_ADVICE}"
            complexes += [name] * (array.size > 1)
        elif value is None:
            arrays[name], faults[name] = np.array(np.nan), f"{what} is None"
        elif array.dtype.kind not in "fiub" or not array.size:
            faults[name] = f"{what} is not a real number or an array of them: {_brief(value)}"
        else:
            if np.ma.is_masked(array):
                array, faults[name] = np.ma.filled(array.astype(float), np.nan), f"{what} is masked"
            arrays[name] = np.asarray(array)
            if array.ndim and (own := labels_of(value)):
                labels[name] = own
    if not arrays and not complexes:
        raise Failure(next(iter(faults.values())))
    if (count := sum(array.size for array in arrays.values())) > MAX_OUTPUTS:
        raise InputError(f"the simulation returned {count:,} numbers; the limit is {MAX_OUTPUTS:,} an evaluation")
    layout = Layout(tuple((name, array.shape) for name, array in arrays.items()), named, labels)
    vector = np.concatenate([np.empty(0), *(array.ravel() for array in arrays.values())], dtype=float)
    return Parsed(layout, vector, faults, complexes, all(array.dtype.kind in "iu" for array in arrays.values()))


def flatten(outputs: Any) -> tuple[Layout, Array]:
    """The layout and vector of outputs that must all be numbers. Raises Failure if they are not."""
    parsed = parse(outputs)
    if parsed.faults:
        raise Failure(next(iter(parsed.faults.values())))
    return parsed.layout, parsed.vector


def plain(outputs: Any) -> Any:
    """Outputs that `parse` reads alike, but that travel without any of the user's classes. Raises as it does."""
    parsed = parse(outputs)
    if not (parsed.faults or parsed.layout.labels or parsed.is_code):
        return parsed.layout.present(parsed.vector)
    return {str(name): _plain(value) for name, value in outputs.items()} if parsed.layout.named else _plain(outputs)


def _plain(value: Any) -> Any:
    array = as_array(value)
    if array.dtype.kind not in "fiubc":
        return None if value is None else _brief(value)
    array = np.ma.array(array.data, mask=np.ma.getmaskarray(array), copy=True) if np.ma.isMA(array) else array.copy()
    return Labelled(array, labels) if (labels := labels_of(value)) else array


def _brief(value: Any) -> str:
    return (str(value) if isinstance(value, str) else repr(value))[:200]


def as_array(value: Any) -> Any:
    """An array that keeps any mask. What makes none gives an array of objects."""
    if isinstance(value, Labelled):
        return value.values
    try:
        parts = value if isinstance(value, list | tuple) else [value]
        if any(isinstance(part, np.ma.MaskedArray) for part in parts):
            return np.ma.stack(parts) if parts is value else value
        return np.asarray(value)
    except (TypeError, ValueError):
        return np.array(None)


def labels_of(value: Any) -> Labels | None:
    """For each axis of a pandas or xarray object, its labels, unless they only count from 0."""
    if isinstance(value, Labelled):
        return value.labels
    if hasattr(value, "get_index") and hasattr(value, "dims"):
        axes = [value.get_index(dim) for dim in value.dims]
    elif hasattr(value, "iloc"):
        axes = value.axes
    else:
        return None
    listed: Labels = [axis.tolist() if len(axis) <= MAX_LABELS else [] for axis in axes]
    labels = [[each if isinstance(each, str | int | float) else str(each) for each in axis] for axis in listed]
    labels = [[] if axis == list(range(len(axis))) else axis for axis in labels]
    return labels if any(labels) else None


def reorder(values: Array, labels: Labels | None, like: Labels | None) -> Array:
    """Labelled values in the order of `like`, along each axis that has the same labels. Others go by position.

    Raises ValueError if two axes share only some of their names.
    """
    if not labels or not like or len(labels) != len(like):
        return values
    ours, theirs = [set(axis) for axis in labels], [set(axis) for axis in like]
    if ours != theirs and ours[::-1] == theirs:
        values, labels = values.T, labels[::-1]
    for axis, (have, want) in enumerate(zip(labels, like, strict=True)):
        places = {label: place for place, label in enumerate(have)}
        if have and len(places) == len(have) == len(want) and places.keys() == set(want):
            values = values.take([places[label] for label in want], axis)
        elif have != want and any(isinstance(label, str) and label in places for label in want):
            raise ValueError(f"the labels {have[:12]} where {want[:12]} are expected")
    return values
