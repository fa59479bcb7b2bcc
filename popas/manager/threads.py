"""One BLAS thread for the manager's fits: they are small, and the other cores belong to the workers."""

import functools
from typing import Any

import threadpoolctl


@functools.cache
def _libraries() -> list[Any]:
    return list(threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers)


class OneThread:
    """A context that is cheap to enter again and again, and leaves the simulation the threads it had."""

    def __init__(self, *, enabled: bool = True) -> None:
        self._libraries = _libraries() if enabled else []
        self._earlier: list[tuple[Any, int]] = []

    def __enter__(self) -> None:
        self._earlier = [(each, count) for each in self._libraries if (count := each.num_threads or 1) > 1]
        for library, _ in self._earlier:
            library.set_num_threads(1)

    def __exit__(self, *exception: object) -> None:
        for library, count in self._earlier:
            library.set_num_threads(count)
