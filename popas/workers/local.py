"""Workers that are child processes. One that crashes or hangs costs a row, and is replaced."""

import math
import select
import signal
import time
from dataclasses import dataclass

from popas.cluster.processes import describe_exit
from popas.problem.errors import Failure
from popas.workers.base import CUT, Outcome, Task, Workers, node_name
from popas.workers.child import Child
from popas.workers.simulation import Simulation

# A scheduler ends a job's processes one by one. A child that such a signal killed is blamed only if
# the manager outlives it by this many seconds; else its evaluation was cut short, and is no row.
OUTSIDE_SIGNALS = (signal.SIGKILL, signal.SIGTERM, signal.SIGHUP)
DOUBT = 1.0


@dataclass(slots=True)
class _ChildTask:
    task: Task
    start: float
    #: When the timeout falls, or else when `verdict` is due, on the monotonic clock.
    due: float
    verdict: Outcome | None = None


class LocalWorkers(Workers):
    """A child starts with its slot's first task, so that a finished job starts none."""

    def __init__(self, simulation: Simulation, size: int = 1) -> None:
        self._simulation, self.size = simulation, size
        self._children: dict[int, Child] = {}
        self._slots: dict[int, int] = {}  # by descriptor
        self._runs: dict[int, _ChildTask] = {}
        self._poll = select.poll()
        self._check_due = math.inf

    def submit(self, task: Task, slot: int) -> None:
        if slot in self._children and not self._children[slot].send(task):
            self._dismiss(slot)
        if slot not in self._children:
            self._children[slot] = child = Child(self._simulation, slot)
            self._slots[child.fileno()] = slot
            self._poll.register(child, select.POLLIN)
            child.send(task)
        self._runs[slot] = run = _ChildTask(
            task, time.time(), time.monotonic() + (self._simulation.timeout or math.inf)
        )
        self._check_due = min(self._check_due, run.due)

    def collect(self, timeout: float) -> list[Outcome]:
        outcomes: list[Outcome] = []
        now = time.monotonic()
        deadline = now + timeout
        while True:
            for descriptor, _ in self._poll.poll(1000 * max(0.0, min(deadline, self._check_due) - now)):
                slot = self._slots[descriptor]
                outcome = self._children[slot].receive()
                if outcome is None:
                    self._note_death(slot)
                else:
                    outcomes.append(self._release(slot, outcome))
            if (now := time.monotonic()) >= self._check_due:
                outcomes += self._overdue(now)
            if outcomes or now >= deadline:
                return outcomes

    def _overdue(self, now: float) -> list[Outcome]:
        outcomes = []
        for slot, run in list(self._runs.items()):
            child = self._children.get(slot)
            if child and now >= run.due and not child.has_news():
                self._dismiss(slot)
                failure = Failure(f"no result within the timeout of {self._simulation.timeout:g} s", "timeout")
                run.verdict = Outcome(run.task.id, failure, slot, run.start, time.time(), place=node_name())
            if run.verdict and now >= run.due:
                outcomes.append(self._release(slot, run.verdict))
        self._check_due = min((run.due for run in self._runs.values()), default=math.inf)
        return outcomes

    def _note_death(self, slot: int) -> None:
        code = self._dismiss(slot)
        if run := self._runs.get(slot):
            hint = " (out of memory?)" if code == -signal.SIGKILL else ""
            status = CUT if code == -signal.SIGTERM else "failed"
            failure = Failure(f"the simulation's process {describe_exit(code)}{hint}", status)
            run.verdict = Outcome(run.task.id, failure, slot, run.start, time.time(), crashed=True, place=node_name())
            run.due = time.monotonic() + DOUBT * (-code in OUTSIDE_SIGNALS)
            self._check_due = min(self._check_due, run.due)

    def _release(self, slot: int, outcome: Outcome) -> Outcome:
        del self._runs[slot]
        return outcome

    def _dismiss(self, slot: int) -> int:
        child = self._children.pop(slot)
        del self._slots[child.fileno()]
        self._poll.unregister(child)
        return child.end()

    def close(self) -> None:
        for child in self._children.values():
            child.hang_up()
        for slot in list(self._children):
            self._dismiss(slot)
