"""Evaluation in the manager's own process."""

import time
import traceback
from collections.abc import Callable
from typing import Any

from popas.problem.errors import Failure
from popas.workers.base import Outcome, Task, Workers


class SerialWorker(Workers):
    size = 1

    def __init__(self, simulate: Callable[[Any], Any]) -> None:
        self._simulate = simulate
        self._tasks: list[Task] = []

    def submit(self, task: Task) -> None:
        self._tasks.append(task)

    def collect(self, timeout: float) -> list[Outcome]:
        task, start = self._tasks.pop(), time.time()
        try:
            outputs = self._simulate(task.x)
        except Exception:
            outputs = Failure(traceback.format_exc())
        return [Outcome(task.id, outputs, 0, start, time.time())]

    def close(self) -> None:
        self._tasks.clear()
