"""Evaluation in this process, or in one child of it for a task that must be isolated."""

from typing import Any

from popas.workers.base import Outcome, Task, Workers
from popas.workers.local import LocalWorkers
from popas.workers.signals import Halt, Signals, Urgency
from popas.workers.simulation import Simulation, evaluate


class SerialWorker(Workers):
    size = 1

    def __init__(self, simulation: Simulation, signals: Signals, group: Any = None) -> None:
        """`group` is the communicator of the ranks that run each task together."""
        self._simulation, self._signals, self._slot, self._group = simulation, signals, 0, group
        self._child = LocalWorkers(simulation)
        self._task: Task | None = None

    def submit(self, task: Task, slot: int) -> None:
        if task.isolate:
            self._child.submit(task, slot)
        else:
            self._child.close()
            self._task, self._slot = task, slot

    def collect(self, timeout: float) -> list[Outcome]:
        task, self._task = self._task, None
        if task is None:
            return self._child.collect(timeout)
        try:
            try:
                self._signals.interruptible = True
                if self._signals.urgency is Urgency.HALT:
                    return []
                outcome = self._evaluate(task)
                return [outcome] if self._signals.interruptible else []  # else a bare `except:` swallowed the Halt
            finally:
                self._signals.interruptible = False
        except Halt:
            if self._signals.urgency is not Urgency.HALT:
                raise  # meant for the search that this one is nested in
            return []

    def _evaluate(self, task: Task) -> Outcome:
        if self._group is None:
            return evaluate(self._simulation, task, self._slot)
        comm = self._group.Dup()  # so that a message left over from a failed evaluation cannot reach the next
        outcome = evaluate(self._simulation, task, self._slot, comm)
        if comm:  # unless the simulation freed it
            comm.Free()
        return outcome

    def close(self) -> None:
        self._task = None
        self._child.close()
