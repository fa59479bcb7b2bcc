"""Signals as requests to stop. A handler only takes note, so that no write to the bank is ever cut in two."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from enum import IntEnum
from typing import Any

HANDLED = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)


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
        try:
            yield
        finally:
            for number, handler in earlier.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)
