"""Signals as requests to stop. A handler only takes note, so that no write to the bank is ever cut in two."""

import contextlib
import os
import signal
import threading
from collections.abc import Iterator, Mapping
from enum import IntEnum
from typing import Any

HANDLED = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)

_displaced: list[Mapping[Any, Any]] = []
_forking = threading.local()


class Urgency(IntEnum):
    NONE = 0
    #: Start nothing more, and let what runs finish.
    DRAIN = 1
    #: Save and leave.
    HALT = 2


class Halt(BaseException):
    """Unwinds a simulation that runs in this process."""


class Signals:
    def __init__(self) -> None:
        self.urgency = Urgency.NONE
        #: Set around a simulation in this process: only then may a handler raise.
        self.interruptible = False
        self._interrupted = False

    def escalate(self, urgency: Urgency) -> None:
        self.urgency = max(self.urgency, urgency)

    def _handle(self, number: int, frame: Any) -> None:
        again = number == signal.SIGINT and self._interrupted
        self._interrupted |= number == signal.SIGINT
        self.escalate(Urgency.HALT if again or number == signal.SIGTERM else Urgency.DRAIN)
        if self.urgency is Urgency.HALT and self.interruptible:
            self.interruptible = False
            raise Halt

    @contextlib.contextmanager
    def handled(self) -> Iterator[None]:
        """Take over the signals for a while. Python allows that in the main thread only."""
        main = threading.current_thread() is threading.main_thread()
        earlier = {number: signal.signal(number, self._handle) for number in HANDLED if main}
        _displaced.append(earlier)
        try:
            yield
        finally:
            _displaced.remove(earlier)
            _restore(earlier)


def _restore(handlers: Mapping[Any, Any]) -> None:
    for number, handler in handlers.items():
        signal.signal(number, signal.SIG_DFL if handler is None else handler)


def _hold() -> None:
    """A signal that reached a new child before it had its old handlers back would be lost."""
    _forking.mask = signal.pthread_sigmask(signal.SIG_BLOCK, HANDLED) if _displaced else None


def _release() -> None:
    if (mask := getattr(_forking, "mask", None)) is not None:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _restore_in_child() -> None:
    """A process pool that the user forks must be able to terminate its members. SIGUSR1 stays harmless."""
    for earlier in _displaced:
        _restore({number: handler for number, handler in earlier.items() if number != signal.SIGUSR1})
    _release()


os.register_at_fork(before=_hold, after_in_parent=_release, after_in_child=_restore_in_child)
