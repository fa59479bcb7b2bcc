"""The one interface of every kind of worker."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any


@dataclass(slots=True)
class Task:
    id: int
    #: As the user sees it: an array or a dict.
    x: Any
    seed: int
    launch: int
    #: How many earlier launches died while this point was running.
    strikes: int = 0


@dataclass(slots=True)
class Outcome:
    id: int
    #: What the simulation returned, or a `Failure`.
    outputs: Any
    worker: int
    start: float
    end: float
    folder: str = ""


class Workers(ABC):
    """`size` workers, each running at most one task. Every task comes back as one outcome."""

    size: int

    @abstractmethod
    def submit(self, task: Task) -> None:
        """Give a task to an idle worker."""

    @abstractmethod
    def collect(self, timeout: float) -> list[Outcome]:
        """What has finished, waiting up to `timeout` seconds for the first."""

    @abstractmethod
    def close(self) -> None:
        """End whatever still runs, and release the workers."""
