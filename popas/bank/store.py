"""A history's raw outputs. Small ones are a table in memory; large ones may lie on disk, and are read on demand."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator
from typing import Any, Protocol

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from popas.problem.arrays import Array, Column
from popas.problem.outputs import Layout

# A bank holds at most about this many bytes of large outputs in memory, and in its snapshot.
HELD_BYTES = 2**25
# Work on all rows goes in blocks of about this many bytes.
BLOCK_BYTES = 2**23


class OutputSource(Protocol):
    """A file that holds large outputs."""

    def read(self, name: str, rows: list[int]) -> Array:
        """rows × the output's numbers."""


class OutputStore:
    def __init__(self, layout: Layout | None = None, count: int = 0) -> None:
        """`count` rows that have no outputs."""
        self.layout = layout
        whole = layout or Layout((), True)
        self.small, self._small_index = whole.only(whole.places.keys() - whole.large)
        self.large, self._large_index = whole.only(whole.large)
        self.table = Column.of(np.full((count, self.small.size), np.nan))
        #: For each row, its large outputs: a vector; a source and the row in it; or None if it has none.
        self.places: list[Array | tuple[OutputSource, int] | None] = [None] * count if self.large.size else []
        #: The bytes of the vectors among these.
        self.held = 0
        self._stacked = Column((self.large.size,))

    @classmethod
    def of(cls, layout: Layout, vectors: Array) -> "OutputStore":
        store = cls(layout)
        store.table = Column.of(vectors[:, store._small_index])
        if store.large.size:
            store.places = list(large := vectors[:, store._large_index])
            store.held = large.nbytes
        return store

    def __len__(self) -> int:
        return len(self.table)

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy holds everything in memory."""
        if self.layout is None:
            return OutputStore, (None, len(self))
        return OutputStore.of, (self.layout, self.vectors(np.arange(len(self))))

    @property
    def bulky(self) -> bool:
        """Whether the large outputs are too many to be handled in one piece."""
        return 8 * self.large.size * len(self) > HELD_BYTES or (bool(self.places) and isinstance(self.places[0], tuple))

    def append(self, vector: Array | None) -> None:
        if not self.large.size:
            self.table.append(np.nan if vector is None else vector)
            return
        self.places.append(None if vector is None else vector[self._large_index])
        self.held += 0 if vector is None else 8 * self.large.size
        self.table.append(np.nan if vector is None else vector[self._small_index])

    def extend(self, other: "OutputStore", rows: Array) -> None:
        """Append rows of a store that has the same shapes, or none. What lies on disk is not read."""
        self.table.extend(other.table.values[rows] if other.layout else np.nan, len(rows))
        if self.large.size:
            places = [other.places[row] if other.layout else None for row in rows]
            self.places += places
            self.held += sum(place.nbytes for place in places if isinstance(place, np.ndarray))

    def blocks(self, rows: Array | None = None) -> Iterator[Array]:
        """Row numbers in groups whose outputs fit in memory."""
        rows = np.arange(len(self)) if rows is None else rows
        step = max(1, BLOCK_BYTES // (8 * (self.small.size + self.large.size) or 1))
        return (rows[first : first + step] for first in range(0, len(rows), step))

    def vectors(self, rows: Any, names: Collection[str] | None = None) -> Array:
        """rows × all the numbers. Large outputs that are not among `names` are not read, and are 0."""
        if self.layout is None or not self.large.size:
            return self.table.values[rows]
        vectors = np.zeros((len(rows), self.layout.size))
        vectors[:, self._small_index] = self.table.values[rows]
        for name in self.large.places:
            if names is None or name in names:
                vectors[:, self.layout.places[name][0]] = self.read(name, rows)
        return vectors

    def read(self, name: str, rows: Any) -> Array:
        """rows × the numbers of one large output."""
        span = self.large.places[name][0]
        values, wanted = np.full((len(rows), span.stop - span.start), np.nan), defaultdict(list)
        for index, row in enumerate(rows):
            if isinstance(place := self.places[row], tuple):
                wanted[place[0]].append((index, place[1]))
            elif place is not None:
                values[index] = place[span]
        for source, pairs in wanted.items():
            values[[index for index, _ in pairs]] = source.read(name, [row for _, row in pairs])
        return values

    def by_name(self) -> dict[str, Any]:
        """Each output as a read-only array with a row for each evaluation."""
        parts: list[tuple[Layout, Array]] = [(self.small, self.table.values)]
        if self.large.size and not self.bulky:
            for row in range(len(self._stacked), len(self)):
                self._stacked.append(np.concatenate([self.read(name, [row])[0] for name in self.large.places]))
            parts.append((self.large, self._stacked.values))
        elif len(self._stacked):
            self._stacked = Column((self.large.size,))
        arrays = {
            name: frozen(table[:, place].reshape(len(self), *shape))
            for layout, table in parts
            for name, (place, shape) in layout.places.items()
        }
        names = self.layout.places if self.layout else ()
        return {name: arrays[name] if name in arrays else StoredArray(self, name) for name in names}


class StoredArray(NDArrayOperatorsMixin):
    """A large output. Indexing reads the rows that it needs; any other use reads it whole, and acts as on an array."""

    dtype = np.dtype(float)

    def __init__(self, store: OutputStore, name: str) -> None:
        self._store, self._name = store, name
        self.shape = (len(store), *store.large.places[name][1])
        self.ndim, self.size = len(self.shape), math.prod(self.shape)
        self.nbytes = 8 * self.size

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"<output {self._name!r} of shape {self.shape}, read on demand>"

    def __getitem__(self, key: Any) -> Any:
        first, *rest = (key or (...,)) if isinstance(key, tuple) else (key,)
        if first is ... and len(rest) < self.ndim and all(isinstance(each, int | slice) for each in rest):
            first, rest = slice(None), [..., *rest]
        if first is ... or first is None or np.ndim(first) > 1:
            return np.asarray(self)[key]
        rows = np.arange(len(self))[first]
        if not rows.ndim:
            return self._rows([int(rows)])[(0, *rest)]
        if not rows.size or not all(each is ... or isinstance(each, int | np.integer | slice) for each in rest):
            return self._rows(rows)[(slice(None) if isinstance(first, slice) else np.arange(len(rows)), *rest)]
        found = np.empty((len(rows), *self._rows(rows[:0])[(slice(None), *rest)].shape[1:]))
        for block in self._store.blocks(np.arange(len(rows))):
            found[block] = self._rows(rows[block])[(slice(None), *rest)]
        return found

    def _rows(self, rows: Any) -> Array:
        return self._store.read(self._name, rows).reshape(len(rows), *self.shape[1:])

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.asarray(self[:], dtype)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if any(isinstance(each, StoredArray) for each in options.get("out", ())):
            raise ValueError("the outputs are read-only")
        arrays = [np.asarray(each) if isinstance(each, StoredArray) else each for each in inputs]
        return getattr(ufunc, method)(*arrays, **options)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        return getattr(np.asarray(self), name)


def frozen(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view
