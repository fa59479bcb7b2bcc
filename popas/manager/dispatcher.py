"""Who runs what: it gives tasks to workers, and decides which of their outcomes become rows.

A suspect failure is held back while its worker runs a control. If that fails too, the worker is set aside for a
while and the point goes to another. If it works, the point runs once more, if possible on another worker, and that
outcome counts.
"""

import logging
import math
import time
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from popas.manager.controls import Controls
from popas.manager.diagnosis import Diagnosis, Suspicion, kind_of, reason_of
from popas.manager.engine import Engine, Trial
from popas.problem.errors import Failure
from popas.workers.base import CUT, LOST, Outcome, Task, Workers
from popas.workers.simulation import Simulation

log = logging.getLogger("popas")

# A point that cannot be isolated fails without being run once this many launches have died on it.
STRIKES = 3
# How often in a launch a point runs again unquestioned. More may be its own doing, as when it exhausts the memory.
FREE_RERUNS = {CUT: 1, LOST: 5}
# One that goes on from its checkpoint is expected to outlast many workers.
FREE_RESTARTS = 100
# A worker that was set aside is tried again after a pause that doubles, from an evaluation's time or FIRST_PAUSE
# seconds, to a share of the patience or LONGEST_PAUSE. It lasts at least twice as long as the failure took.
FIRST_PAUSE, LONGEST_PAUSE, PATIENCE_SHARE = 1.0, 300.0, 1 / 8
# Failures count as simultaneous if this many results of each worker lie between them at most.
ROUNDS = 3
# Further workers that are set aside are logged at INFO.
WARNINGS = 8


@dataclass(slots=True)
class Assignment:
    task: Task
    retries: int
    worker: int = 0
    since: float = 0.0
    interruptions: int = 0
    #: While a failure of it is checked: why; that failure; and whether the control has worked.
    suspicion: Suspicion | None = None
    failure: Outcome | None = None
    control_passed: bool = False
    #: Whether its trial has a row already, and runs only to show whether that failure was right.
    recorded: bool = False


@dataclass(slots=True)
class Fault:
    """Why a worker is set aside. It stands until that worker succeeds."""

    reason: str
    place: str
    since: float
    attempts: int = 0


class Dispatcher:
    def __init__(
        self,
        engine: Engine,
        workers: Workers,
        simulation: Simulation,
        *,
        retries: int,
        isolate: bool | None,
        ending: Callable[[], bool],
    ) -> None:
        """`ending` says whether the job has been signalled or preempted, after which a failure proves nothing."""
        self._engine, self._workers, self._simulation = engine, workers, simulation
        self._retries, self._ending = retries, ending
        self._may_isolate = simulation.needs_isolation and workers.can_isolate and isolate is not False
        self._isolate_all = self._may_isolate and bool(isolate or simulation.timeout)
        learnt = (each["diagnosis"] for each in engine.history.launches[::-1] if "diagnosis" in each)
        self.diagnosis, self._controls = Diagnosis(next(learnt, None)), Controls(engine)
        #: By task.
        self.running: dict[int, Assignment] = {}
        #: Outcomes that are to become rows, in this order.
        self.results: deque[Outcome] = deque()
        #: Rows, or results about to be, that have proved not to be their points' fault.
        self.withdrawn: list[int] = []
        self.faults: dict[int, Fault] = {}
        #: An error of popas's own on a worker, which ends the job.
        self.error: Exception | None = None
        self._free: list[int] = []
        self._slots = 0
        #: Workers that are set aside, and when they are tried again on the monotonic clock.
        self._resting: dict[int, float] = {}
        #: What waits for any worker; and what keeps its own worker for a control.
        self._waiting: deque[Assignment] = deque()
        self._held: list[Assignment] = []
        #: A suspect failure that was recorded because nothing had worked yet. It is checked once something has.
        self._unchecked: Assignment | None = None
        #: Kinds of failure in which a point has proved to end its own simulation by a signal.
        self._own_signals: set[str] = set()
        self._warned: set[tuple[int, str]] = set()

    @property
    def idle(self) -> int:
        """How many workers could take a task."""
        size = self._workers.size
        if self._slots < size:
            self._free[:0], self._slots = range(self._slots, size)[::-1], size
        return max(len(self._free) - (self._slots - size), 0)

    @property
    def _next_row(self) -> int:
        return len(self._engine.history) + len(self.results)

    @property
    def unfinished(self) -> bool:
        return bool(self.running or self._waiting or self._held)

    @property
    def outage(self) -> str | None:
        """The cause, once every worker has been set aside for longer than is worth waiting."""
        if len(self.faults) < self._workers.size:
            return None
        last = max(self.faults.values(), key=lambda fault: fault.since)
        return last.reason if time.time() - last.since > self._controls.patience(last.since) else None

    def start(self, trials: list[Trial]) -> int:
        for trial in trials:
            strikes = self._engine.strikes(trial.id)
            task = Task(trial.id, trial.x, trial.seed, self._engine.recorder.launch, self._may_isolate and strikes > 0)
            if strikes >= STRIKES and self._simulation.needs_isolation and not task.isolate:
                failure = Failure(f"not run again: {strikes} launches died while this point was being evaluated")
                self.results.append(Outcome(task.id, failure, 0, time.time(), time.time()))
            elif self.idle:
                self._submit(Assignment(task, self._retries), task, self._free.pop())
            else:  # the pool has shrunk meanwhile
                self._waiting.append(Assignment(task, self._retries))
        return len(trials)

    def resume(self) -> None:
        """Start what comes before new trials: the steps of checks, and points that run again."""
        if self._resting and not self.outage:
            for worker in [worker for worker, until in self._resting.items() if until <= time.monotonic()]:
                del self._resting[worker]
                self._free.insert(0, worker)  # the last to get work
        for _ in range(len(self._waiting) if self._waiting and self.idle else 0):
            assignment = self._waiting.popleft()
            if (other := self._other_worker(assignment)) is None:
                self._waiting.append(assignment)
            else:
                self._free.remove(other)
                self._submit(assignment, assignment.task, other)
        if self._held:
            self._held = [each for each in self._held if not self._check(each)]
            while self._held and not self.running and not self.results:  # no control is to be had
                self._unchecked = assignment = self._held.pop()
                assert assignment.failure
                self._record_failure(assignment.failure)

    def _other_worker(self, assignment: Assignment) -> int | None:
        """A free worker for a point that runs again: not its last, if it can be helped. A check waits for one."""

        def suits(worker: int) -> bool:
            return worker != assignment.worker and worker not in self.faults and self.diagnosis.unblemished(worker)

        if not self.idle:
            return None
        if (worker := next(filter(suits, reversed(self._free)), None)) is not None:
            return worker
        waits = assignment.control_passed and not self._workers.anonymous
        return None if waits and any(suits(each.worker) for each in self.running.values()) else self._free[-1]

    def _check(self, assignment: Assignment) -> bool:
        """Start its control, if there is one."""
        fault = self.faults.get(assignment.worker)
        if control := self._controls.choose(assignment.task, fault.attempts if fault else 0):
            assert assignment.failure
            self._discard(assignment.failure, ok=False)
            self._submit(assignment, control, assignment.worker)
        return control is not None

    def _submit(self, assignment: Assignment, task: Task, worker: int) -> None:
        assignment.worker, assignment.since = worker, time.time()
        self.running[task.id] = assignment
        self._workers.submit(task._replace(isolate=True) if self._isolate_all else task, worker)

    def collect(self, timeout: float) -> None:
        if self._resting and (pause := min(self._resting.values()) - time.monotonic()) > 0:
            timeout = min(timeout, pause)
        for outcome in self._workers.collect(timeout):
            assignment, outputs = self.running.pop(outcome.id), outcome.outputs
            if isinstance(outputs, Exception) and not isinstance(outputs, Failure):
                self.error = self.error or outputs
            elif self._plainly_good(outputs) or not self._engine.fails(outputs):
                self._succeeded(assignment, outcome)
            else:
                self._failed(assignment, outcome)

    def _plainly_good(self, outputs: Any) -> bool:
        """The commonest outcome, seen without parsing it."""
        layout = self._engine.problem.layout
        return type(outputs) is float and math.isfinite(outputs) and layout is not None and layout.size == 1

    def _succeeded(self, assignment: Assignment, outcome: Outcome) -> None:
        self.diagnosis.succeeded(outcome.worker)
        if self.faults:
            self._reinstate(outcome.worker)
        if self._unchecked:
            self._unchecked.control_passed = self._unchecked.recorded = True
            self._waiting.append(self._unchecked)
            self._unchecked = None
        self._free.append(outcome.worker)
        if assignment.suspicion and not assignment.control_passed:
            assignment.control_passed = True
            self._discard(outcome, ok=True)
            self._waiting.appendleft(assignment)
            return
        if assignment.suspicion:
            self.withdrawn += self.diagnosis.clear_point(assignment.suspicion)
        if assignment.recorded:  # its row is among those withdrawn
            self._discard(outcome, ok=True)
        else:
            self.results.append(outcome)

    def _failed(self, assignment: Assignment, outcome: Outcome) -> None:
        worker, status = outcome.worker, getattr(outcome.outputs, "status", "failed")
        kind = kind_of(reason_of(outcome.outputs))
        interrupted = status in FREE_RERUNS and kind not in self._own_signals
        if outcome.crashed and self._may_isolate:
            self._isolate_all |= status != LOST
            assignment.task = assignment.task._replace(isolate=True)
        if self._workers.anonymous and outcome.place and not interrupted:
            assignment.task = assignment.task._replace(avoid=(*assignment.task.avoid[-2:], outcome.place))
        free = FREE_RESTARTS if status == LOST and self._simulation.restarts else FREE_RERUNS.get(status, 0)
        if assignment.recorded:
            self._discard(outcome, ok=False)
            self._free.append(worker)
        elif (status != "timeout" and self._ending()) or (interrupted and assignment.interruptions < free):
            assignment.interruptions += 1
            log.info("Evaluation %d was cut short, and will run again: %s", outcome.id, reason_of(outcome.outputs))
            self._again(assignment, outcome)
        elif assignment.suspicion and not assignment.control_passed:
            self._set_aside(outcome, kind, assignment.suspicion.since)
            self._again(assignment, outcome)
        elif assignment.suspicion:
            self.diagnosis.blame_point(assignment.suspicion)
            self._own_signals.update([kind] * (status == CUT))
            self._record_failure(outcome)
        elif assignment.retries and worker not in self.faults:
            assignment.retries -= 1
            self._again(assignment, outcome)
        elif suspicion := self._suspect(worker, kind, surely=interrupted or worker in self.faults):
            assignment.suspicion, assignment.failure = suspicion, outcome
            self._held.append(assignment)
        else:
            self._record_failure(outcome)

    def _suspect(self, worker: int, kind: str, *, surely: bool) -> Suspicion | None:
        row, size = self._next_row, self._workers.size
        suspicion = Suspicion(kind) if surely else self.diagnosis.suspect(worker, kind, range(row - size, row))
        if suspicion:
            suspicion.since = row - ROUNDS * size
        return suspicion

    def _again(self, assignment: Assignment, outcome: Outcome) -> None:
        self._discard(outcome, ok=False)
        assignment.suspicion, assignment.control_passed = None, False
        self._waiting.append(assignment)
        if outcome.worker not in self._resting:
            self._free.append(outcome.worker)

    def _discard(self, outcome: Outcome, *, ok: bool) -> None:
        checkpoint = self._simulation.restarts and getattr(outcome.outputs, "status", "") in FREE_RERUNS
        if outcome.folder and not checkpoint:
            self._simulation.tidy(outcome.folder, ok=ok, best=False)

    def _record_failure(self, outcome: Outcome) -> None:
        if getattr(outcome.outputs, "status", "") in FREE_RERUNS:
            outcome = outcome._replace(outputs=Failure(outcome.outputs.reason))
        self.diagnosis.recorded(outcome.worker, kind_of(reason_of(outcome.outputs)), self._next_row)
        self.results.append(outcome)
        self._free.append(outcome.worker)

    def _set_aside(self, control: Outcome, kind: str, since: int) -> None:
        worker, reason = control.worker, reason_of(control.outputs)
        if worker not in self.faults:
            self.faults[worker] = Fault(reason, control.place, time.time())
            self.withdrawn += self.diagnosis.blame_machine(worker, kind, since) + self._controls.left_by_last_launch(
                kind
            )
            self._announce(worker, kind)
        fault = self.faults[worker]
        longest = min(LONGEST_PAUSE, PATIENCE_SHARE * self._controls.patience(fault.since))
        pause = min(min(FIRST_PAUSE, max(self._controls.typical, 1e-3)) * 2 ** min(fault.attempts, 30), longest)
        fault.reason, fault.attempts = reason, fault.attempts + 1
        self._resting[worker] = time.monotonic() + max(pause, 2 * (control.end - control.start))

    def _announce(self, worker: int, kind: str) -> None:
        fault = self.faults[worker]
        news = (worker, kind) not in self._warned and len(self._warned) < WARNINGS
        self._warned.update([(worker, kind)] * news)
        log.log(
            logging.WARNING if news else logging.INFO,
            "popas: worker %d%s fails at a point that has worked before, and is set aside until it works again. "
            "This costs no budget. %s",
            worker,
            f" ({fault.place})" * bool(fault.place),
            fault.reason,
        )

    def _reinstate(self, worker: int) -> None:
        for each in list(self.faults) if self._workers.anonymous else [worker] * (worker in self.faults):
            del self.faults[each]
            log.info("Worker %d works again.", each)
            if each in self._resting:
                self._resting[each] = 0.0

    def abandon_checks(self) -> None:
        """At the launch's end: give the rows under an unfinished check the benefit of the doubt."""
        for assignment in [*self.running.values(), *self._held, *self._waiting]:
            if assignment.suspicion and self._engine.recorder.successes:
                self.withdrawn += self.diagnosis.withdraw_alike(assignment.suspicion)

    def pending(self, numbers: Iterable[int]) -> list[int]:
        """Those of these running tasks that are trials at their own points."""
        own = (self.running[number] for number in numbers)
        return [each.task.id for each in own if not each.recorded and (each.control_passed or not each.suspicion)]

    def activity(self) -> list[dict[str, Any]]:
        """What each worker is doing, and since when."""
        busy = {each.worker: each for each in self.running.values()}
        workers = []
        for worker in sorted({*range(self._workers.size), *busy}):
            entry: dict[str, Any] = {"worker": worker, "state": "idle", "since": None}
            if assignment := busy.get(worker):
                control = assignment.suspicion and not assignment.control_passed
                entry |= {"state": "checking" if control else "running", "since": assignment.since}
                entry |= {"trial": assignment.task.id, **self._workers.describe(worker)}
            elif fault := self.faults.get(worker):
                entry |= {"state": "set aside", "since": fault.since}
            workers.append(entry)
        return workers
