"""The one interface of every kind of worker."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple


class Task(NamedTuple):
    id: int
    #: As the user sees it: an array or a dict.
    x: Any
    seed: int
    launch: int
    #: Run it in a child process, so that a crash or a hang costs one row.
    isolate: bool = False


class Outcome(NamedTuple):
    id: int
    #: What the simulation returned; or a `Failure`; or any other exception, which ends the job.
    outputs: Any
    worker: int
    start: float
    end: float
    folder: str = ""
    #: Whether the process that ran it died.
    crashed: bool = False


class Workers(ABC):
    """`size` workers, each running at most one task. Every task comes back as one outcome."""

    size: int
    #: Whether `Task.isolate` can be honoured.
    can_isolate = True
    #: Whether simulations run in this process while the manager computes.
    share_threads = False

    @abstractmethod
    def submit(self, task: Task) -> None:
        """Give a task to an idle worker."""

    @abstractmethod
    def collect(self, timeout: float) -> list[Outcome]:
        """What has finished, waiting up to `timeout` seconds for the first. Lost workers raise LaunchError."""

    def missing(self) -> list[int]:
        """After a signal to leave: the running tasks whose workers may have died, and so have caused it."""
        return []

    @abstractmethod
    def close(self) -> None:
        """End whatever still runs, and release the workers."""
