"""The array type, and an array that grows a row at a time."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array = NDArray[Any]


class Column:
    """Rows of one shape, appended in amortised constant time."""

    def __init__(self, shape: tuple[int, ...] = (), dtype: DTypeLike = float) -> None:
        self._data: Array = np.empty((0, *shape), dtype)
        self._size = 0

    @classmethod
    def of(cls, rows: Array) -> "Column":
        """A column that takes over `rows` without copying them."""
        column = cls()
        column._data, column._size = rows, len(rows)
        return column

    def __len__(self) -> int:
        return self._size

    @property
    def values(self) -> Array:
        """A view of the rows, good until the next append."""
        return self._data[: self._size]

    def append(self, row: Any) -> None:
        if self._size == len(self._data):
            self._reserve(1)
        self._data[self._size] = row
        self._size += 1

    def extend(self, rows: Any, count: int) -> None:
        """Append `count` rows, to which `rows` is broadcast."""
        if self._size + count > len(self._data):
            self._reserve(count)
        self._data[self._size : self._size + count] = rows
        self._size += count

    def _reserve(self, more: int) -> None:
        capacity = max(self._size + more, self._size * 3 // 2 + 4)
        data = np.empty((capacity, *self._data.shape[1:]), self._data.dtype)
        data[: self._size] = self.values
        self._data = data
