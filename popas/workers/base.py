"""The one interface of every kind of worker."""

import os
import socket
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

# Two statuses of a Failure that say nothing about its point: a signal from outside ended the simulation, or the
# worker went away. The manager runs the point again, and neither status reaches the bank.
CUT, LOST = "cut", "lost"


class Task(NamedTuple):
    id: int
    #: As the user sees it: an array or a dict.
    x: Any
    seed: int
    launch: int
    #: Run it in a child process, so that a crash or a hang costs one row.
    isolate: bool = False
    #: Places where it has failed. A pool that chooses the place itself tries another.
    avoid: tuple[str, ...] = ()

    def packed(self) -> tuple[Any, ...]:
        """For the trip to a worker. Pickling an array would take longer than all the rest."""
        plain = type(self.x) is np.ndarray and self.x.dtype == np.float64 and self.x.ndim == 1
        return (self.id, self.x.tobytes() if plain else self.x, *self[2:])

    @classmethod
    def unpacked(cls, fields: tuple[Any, ...]) -> "Task":
        number, x, *rest = fields
        return cls(number, np.frombuffer(x).copy() if type(x) is bytes else x, *rest)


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
    #: Where it ran, such as a node's name.
    place: str = ""


class Workers(ABC):
    """Workers numbered from 0, each running at most one task. Every task comes back as one outcome."""

    #: How many tasks can run at once. It may change in `collect`.
    size: int
    #: Whether `Task.isolate` can be honoured.
    can_isolate = True
    #: Whether simulations run in this process while the manager computes.
    share_threads = False
    #: Whether the pool chooses where a task runs, so that a worker's number stands for no one machine.
    anonymous = False

    @abstractmethod
    def submit(self, task: Task, slot: int) -> None:
        """Give a task to an idle worker."""

    @abstractmethod
    def collect(self, timeout: float) -> list[Outcome]:
        """What has finished, waiting up to `timeout` seconds for the first. A broken pool raises LaunchError."""

    def describe(self, slot: int) -> dict[str, Any]:
        """What only the pool knows of a busy worker, for `popas status`: its "state", "since" or "job"."""
        return {}

    def recall(self) -> None:
        """Nothing more is to start: have the tasks that still wait in a queue come back as LOST."""
        return

    def missing(self) -> list[int]:
        """After a signal to leave: the running tasks whose workers may have died, and so have caused it."""
        return []

    @abstractmethod
    def close(self) -> None:
        """End whatever still runs, and release the workers."""


def node_name() -> str:
    """This node, by the scheduler's name for it."""
    return os.environ.get("SLURMD_NODENAME") or socket.gethostname()
