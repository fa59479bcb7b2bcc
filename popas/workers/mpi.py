"""Workers that are MPI ranks, or groups of them: the manager's side, and theirs."""

import contextlib
import logging
import math
import time
from dataclasses import dataclass, field
from typing import Any

from popas.problem.errors import Failure, InputError, LaunchError
from popas.workers.base import Outcome, Task, Workers
from popas.workers.child import without_rank_identity
from popas.workers.ranks import Ranks, Tag, pack_error
from popas.workers.serial import SerialWorker
from popas.workers.signals import Signals, Urgency
from popas.workers.simulation import Function, Program, Simulation

log = logging.getLogger("popas")

# When one rank of a group has raised, the others may wait for it for ever. They get this many seconds,
# and twice the longest evaluation so far, to return.
GROUP_PATIENCE = 10.0
# How often a worker rank looks for signals, and a busy one for the manager's last message.
POLL = 0.05
# How long the manager waits for busy ranks to confirm a SIGTERM.
ROLL_CALL = 0.1


def count_groups(size: int, ranks_per_eval: int) -> int:
    groups, spare = divmod(size - 1, ranks_per_eval)
    if not groups:
        raise InputError(
            f"ranks_per_eval={ranks_per_eval} needs at least {ranks_per_eval + 1} ranks, one of them the manager, "
            f"but there are {size}"
        )
    if spare:
        log.warning("%d of %d ranks stay idle: start 1 + a multiple of ranks_per_eval=%d.", spare, size, ranks_per_eval)
    return groups


@dataclass(slots=True)
class _GroupTask:
    id: int
    reports: dict[int, Outcome] = field(default_factory=dict)
    #: When a group in which a rank has failed is given up, on the monotonic clock.
    due: float = math.inf


class MPIWorkers(Workers):
    """Worker w is the `width` ranks from 1 + w × width on. Each of them reports to the manager."""

    def __init__(self, simulation: Simulation, ranks: Ranks, signals: Signals, width: int = 1) -> None:
        self.size, self.can_isolate = (ranks.size - 1) // width, not simulation.takes_comm
        self._ranks, self._signals, self._width = ranks, signals, width
        self._runs: dict[int, _GroupTask] = {}
        self._longest = 0.0
        self._halted: set[int] = set()
        self._stuck: str | None = None
        program = simulation if isinstance(simulation, Program) else None  # each rank has a function of its own
        for rank in range(1, 1 + self.size * width):
            ranks.send(rank, Tag.SETUP, (width, program))

    def submit(self, task: Task, slot: int) -> None:
        if self._stuck:
            raise LaunchError(self._stuck)
        self._runs[slot] = _GroupTask(task.id)
        for rank in _members(slot, self._width):
            self._ranks.busy.add(rank)
            self._ranks.send(rank, Tag.TASK, task.packed())

    def collect(self, timeout: float) -> list[Outcome]:
        if self._stuck:
            raise LaunchError(self._stuck)
        outcomes: list[Outcome] = []
        while message := self._ranks.receive(timeout):
            rank, tag, body = message
            timeout = 0.0
            if tag == Tag.SIGNAL:
                self._signals.escalate(body)
                if body is Urgency.HALT:
                    self._halted.add(rank)
            elif tag == Tag.FAULT:
                self._stuck = f"rank {rank} broke down:\n{body[1]}"
            elif outcome := self._take(rank, Outcome(*body)):
                outcomes.append(outcome)
        return outcomes + self._give_up() if self._width > 1 else outcomes

    def _take(self, rank: int, report: Outcome) -> Outcome | None:
        self._ranks.busy.discard(rank)
        run = self._runs[report.worker]
        run.reports[rank] = report
        if len(run.reports) < self._width:
            if isinstance(report.outputs, Exception):
                run.due = min(run.due, time.monotonic() + GROUP_PATIENCE + 2 * self._longest)
            return None
        self._longest = max(self._longest, report.end - report.start)
        return self._merge(self._runs.pop(report.worker)) if self._width > 1 else report

    def _merge(self, run: _GroupTask) -> Outcome:
        """The first failure to arrive, else the outputs of the group's first rank."""
        end = max(report.end for report in run.reports.values())
        for rank, report in run.reports.items():
            if isinstance(failure := report.outputs, Failure):
                return report._replace(outputs=Failure(f"On rank {rank}: {failure.reason}", failure.status), end=end)
        return run.reports[min(run.reports)]._replace(end=end)

    def _give_up(self) -> list[Outcome]:
        """The failures of groups that hang. They are recorded, so that the next launch does not hang there too."""
        now = time.monotonic()
        outcomes = [self._merge(run) for run in self._runs.values() if now >= run.due]
        if outcomes:
            self._stuck = (
                "the simulation failed on some ranks of a group, and the others have not returned. Make it raise on "
                f"all its ranks or none; run again to go on past this point. {outcomes[0].outputs}"
            )
        return outcomes

    def missing(self) -> list[int]:
        """When a rank dies, Open MPI and srun send SIGTERM to the others. Those that live say that they got it."""
        deadline = time.monotonic() + ROLL_CALL
        while (silent := self._ranks.busy - self._halted) and time.monotonic() < deadline:
            rank, _, urgency = self._ranks.receive(deadline - time.monotonic(), Tag.SIGNAL) or (0, 0, None)
            if urgency is Urgency.HALT:
                self._halted.add(rank)
        return [run.id for slot, run in self._runs.items() if silent.intersection(_members(slot, self._width))]

    def close(self) -> None:
        """The ranks are released by `Ranks.part`, which gives them the result."""


def _members(slot: int, width: int) -> range:
    return range(1 + slot * width, 1 + (slot + 1) * width)


def serve(ranks: Ranks, function: Function | None, signals: Signals, fault: BaseException | None = None) -> Any:
    """A worker rank's whole part in a search. Gives what the manager ends with."""
    ranks.send(0, Tag.HELLO, fault and pack_error(fault))
    try:
        with without_rank_identity() if function and not function.takes_comm else contextlib.nullcontext():
            ending = _work(ranks, function, signals)
    except BaseException as error:
        ranks.send(0, Tag.FAULT, pack_error(error))
        _, _, ending = ranks.receive(math.inf, Tag.END) or (0, 0, None)
    return ranks.leave(ending)


def _work(ranks: Ranks, function: Function | None, signals: Signals) -> Any:
    worker: SerialWorker | None = None
    group, slot, busy, reported = None, 0, False, Urgency.NONE
    try:
        while True:
            outcomes = worker.collect(POLL) if worker and busy else []
            if signals.urgency > reported:  # ahead of the outcome, which the signal may have spoilt
                ranks.send(0, Tag.SIGNAL, reported := signals.urgency)
            for outcome in outcomes:
                ranks.send(0, Tag.OUTCOME, tuple(outcome))
            busy = busy and not outcomes and signals.urgency is not Urgency.HALT
            if (message := ranks.receive(0.0 if busy else POLL)) is None:
                continue
            _, tag, body = message
            if tag == Tag.END:
                return body
            if tag == Tag.SETUP:
                width, program = body
                slot = (ranks.rank - 1) // width
                group = ranks.group(_members(slot, width)) if width > 1 else None
                worker = SerialWorker(program if function is None else function, signals, group)
            elif tag == Tag.TASK and worker:
                worker.submit(Task.unpacked(body), slot)
                busy = True
    finally:
        if worker:
            worker.close()
        if group:
            group.Free()
