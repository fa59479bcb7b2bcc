"""Whether a search runs inside another, and so must leave signals, the display and the world's ranks alone."""

import contextlib
import contextvars
import threading
from collections.abc import Iterator

#: True within `minimize`, and within any simulation.
within = contextvars.ContextVar("within", default=False)
_searches: list[None] = []


def inside() -> bool:
    """A thread that a simulation starts does not inherit `within`."""
    return within.get() or (bool(_searches) and threading.current_thread() is not threading.main_thread())


@contextlib.contextmanager
def search() -> Iterator[None]:
    token = within.set(True)
    _searches.append(None)
    try:
        yield
    finally:
        _searches.pop()
        within.reset(token)
