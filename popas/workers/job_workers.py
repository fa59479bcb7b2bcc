"""The manager's side of `popas.Jobs`.

Results come through files, so the scheduler is asked only whether jobs without one still exist. A job's folder is made
before it is submitted and holds its name, so a launch that follows a killed one finds every job, and submits none twice.
"""

import contextlib
import hashlib
import logging
import os
import secrets
import sys
import time
from collections.abc import Container
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np

from popas.cluster import jobscript
from popas.cluster.options import JobOptions
from popas.problem.errors import Failure, InputError, LaunchError
from popas.workers.base import CUT, LOST, Outcome, Task, Workers
from popas.workers.batch_queue import BatchQueue, QueueError
from popas.workers.job_folder import OUTCOME, PROGRAM, SCRIPT, JobFolder
from popas.workers.simulation import Simulation

log = logging.getLogger("popas")

# The queue is listed, and a refused submission repeated, at intervals that double between these many seconds.
FIRST_GAP, LONGEST_GAP = 2.0, 60.0
# A job's folder is looked at after this share of its age, within these many seconds.
LOOK_SHARE, SHORTEST_LOOK, LONGEST_LOOK = 0.02, 0.2, 10.0
# With no job in the queue, submissions may be refused for this many seconds before the search ends.
PATIENCE = 6 * 3600.0
# A job that is ended after this share of its time limit has reached it: starting takes some of the time.
AT_LIMIT = 0.9


@dataclass
class BatchJob:
    task: Task
    folder: JobFolder
    since: float
    number: int | None = None
    #: Whether the scheduler may have it: a submission whose answer was lost may have gone through.
    submitted: bool = False
    inherited: bool = False
    started: float | None = None
    #: In how many listings in a row it was missing. After two, its result would have crossed the file system.
    absences: int = 0
    look_due: float = 0.0

    @property
    def name(self) -> str:
        return self.folder.path.suffix[1:]


class JobWorkers(Workers):
    anonymous = True

    def __init__(self, simulation: Simulation, options: JobOptions, count: int) -> None:
        request = options.request(chain=False)
        self.size, self._options, self._limit, self._restarts = count, options, request.seconds, simulation.restarts
        self._queue, self._directory = BatchQueue(request.scheduler), os.getcwd()
        try:
            self._simulation = cloudpickle.dumps(simulation)
        except Exception as error:
            raise InputError(f"the simulation cannot be sent to a batch job: {error}") from error
        self._root = Path()
        self._jobs: dict[int, BatchJob] = {}  # by slot
        #: What earlier launches submitted for the trials that they left unfinished, by key.
        self._inherited: dict[str, JobFolder] = {}
        self._listing_due, self._listing_gap = time.monotonic() + FIRST_GAP, FIRST_GAP
        self._submission_due, self._submission_gap = 0.0, FIRST_GAP
        self._refused_since: float | None = None
        self._accepted = self._ran = self._recalled = False
        self._said: set[str] = set()

    def open(self, root: Path, unfinished: Container[int]) -> None:
        """Take over the jobs of the unfinished trials, and cancel any others that are left."""
        self._root = root
        for script in sorted(root.glob(f"{'[0-9]' * 6}*-*.popas*/{SCRIPT}"), key=os.path.getmtime):
            folder = JobFolder(script.parent)
            if folder.trial in unfinished:
                self._inherited[folder.path.stem] = folder
            elif not (folder.path / OUTCOME).exists():
                self._call_off(folder, folder.number, "no longer needed")

    def submit(self, task: Task, slot: int) -> None:
        point = task.x if isinstance(task.x, dict) else np.asarray(task.x).tolist()
        key = f"{task.id:06d}-{hashlib.sha256(repr((point, task.seed)).encode()).hexdigest()[:12]}"
        folder = self._inherited.pop(key, None)
        outcome = folder.outcome() if folder else None
        mistake = outcome and isinstance(outcome.outputs, Exception) and not isinstance(outcome.outputs, Failure)
        if folder and not mistake:  # which the user may have put right since
            since = os.path.getmtime(folder.path / SCRIPT)
            self._jobs[slot] = BatchJob(task, folder, since, folder.number, submitted=True, inherited=True)
            return
        name = f"popas{secrets.token_hex(4)}"
        self._jobs[slot] = job = BatchJob(task, JobFolder(self._root / f"{key}.{name}"), time.time())
        argv = [sys.executable, str(job.folder.path / PROGRAM)]
        try:
            script = jobscript.single(self._options, argv, name=name, directory=self._directory)
            job.folder.fill(script, self._simulation, task)
        except OSError as error:
            raise LaunchError(f"cannot write a job's files in {self._root}: {error.strerror}") from error

    def collect(self, timeout: float) -> list[Outcome]:
        now = time.monotonic()
        if now >= self._listing_due and any(job.submitted for job in self._jobs.values()):
            self._list()
        if now >= self._submission_due and not self._recalled:
            self._submit_next()
        outcomes = []
        for slot, job in list(self._jobs.items()):
            if now >= job.look_due and (outcome := self._look(slot, job)):
                outcomes.append(outcome._replace(worker=slot))
                del self._jobs[slot]
        if not outcomes and (now < self._submission_due or all(job.submitted for job in self._jobs.values())):
            time.sleep(timeout)
        return outcomes

    def _submit_next(self) -> None:
        if (job := next((each for each in self._jobs.values() if not each.submitted), None)) is None:
            return
        try:
            job.number = self._queue.submit(job.folder.path / SCRIPT, job.task.avoid)
        except QueueError as error:
            self._refused(job, error)
            return
        job.submitted, job.absences, self._accepted = True, 0, True
        self._refused_since, self._submission_gap = None, FIRST_GAP
        if job.number is not None:
            job.folder.note_number(job.number)

    def _refused(self, job: BatchJob, error: QueueError) -> None:
        """All jobs ask for the same, so once one has been accepted a refusal is a matter of time."""
        if job.task.avoid and not error.passing:  # there may be no other nodes
            job.task = job.task._replace(avoid=())
            return
        others = any(each.number is not None for each in self._jobs.values())
        if others or self._refused_since is None:
            self._refused_since = time.monotonic()
        if not (error.passing or self._accepted or others) or time.monotonic() - self._refused_since > PATIENCE:
            raise LaunchError(f"the scheduler refuses the job {job.folder.path / SCRIPT}: {error}")
        self._say(f"A job could not be submitted, and will be again: {error}")
        job.submitted, job.absences = "timed out" in str(error).lower(), 0
        self._submission_due = time.monotonic() + self._submission_gap
        self._submission_gap = min(2 * self._submission_gap, LONGEST_GAP)

    def _list(self) -> None:
        jobs = [job for job in self._jobs.values() if job.submitted]
        try:
            alive = self._queue.alive([str(word) for job in jobs for word in (job.name, job.number) if word])
        except QueueError as error:
            self._say(f"The scheduler does not answer; its jobs are taken to go on: {error}")
        else:
            numbers = {name: number for number, name in alive.items()}
            for job in jobs:
                if job.number is None and job.name in numbers:
                    job.number = numbers[job.name]
                    job.folder.note_number(job.number)
                job.absences, job.look_due = 0 if job.number in alive else job.absences + 1, 0.0
        self._listing_gap = min(2 * self._listing_gap, LONGEST_GAP)
        self._listing_due = time.monotonic() + self._listing_gap

    def _look(self, slot: int, job: BatchJob) -> Outcome | None:
        age = time.time() - (job.started or job.since)
        job.look_due = time.monotonic() + min(max(LOOK_SHARE * age, SHORTEST_LOOK), LONGEST_LOOK)
        outcome, span = job.folder.outcome(), job.folder.span()
        if span:
            job.started = span[0]
        if outcome is None and job.absences >= 2:
            if job.number is None and not span:  # the submission never arrived
                if job.folder.claim():
                    self._call_off(job.folder, None, "never submitted")
                    self.submit(job.task, slot)
                return None
            outcome = self._vanished(job, span)
        self._ran |= bool(span)
        ended = outcome and getattr(outcome.outputs, "status", "") in (CUT, LOST) and not self._restarts
        if outcome and ended and outcome.end - outcome.start >= AT_LIMIT * self._limit:
            failure = Failure(f"its batch job reached the time limit of {self._limit:g} s", "timeout")
            return outcome._replace(outputs=failure)
        return outcome

    def _vanished(self, job: BatchJob, span: tuple[float, float] | None) -> Outcome:
        words = job.folder.last_words()
        reason = f"its batch job ended {'without a result' if span else 'before it began'} (in {job.folder.path})"
        outcome = Outcome(job.task.id, Failure(f"{reason}\n{words}".strip(), LOST), 0, *(span or (time.time(),) * 2))
        with contextlib.suppress(OSError):
            job.folder.report(outcome)
        if job.number and not span:  # Grid Engine keeps one that could not start
            with contextlib.suppress(QueueError):
                self._queue.cancel(job.number)
        if words and not span and not (self._ran or job.inherited) and "CANCELLED" not in words:
            raise LaunchError(f"job {job.number} could not start its evaluation (in {job.folder.path}):\n{words}")
        return outcome

    def describe(self, slot: int) -> dict[str, Any]:
        job = self._jobs[slot]
        return {"state": "running" if job.started else "queued", "since": job.started or job.since, "job": job.number}

    def recall(self) -> None:
        self._recalled = True
        for job in self._jobs.values():
            with contextlib.suppress(OSError):
                if job.folder.claim():  # so that it cannot start after all
                    self._call_off(job.folder, job.number, "cancelled before it began")
            job.look_due = 0.0

    def _call_off(self, folder: JobFolder, number: int | None, why: str) -> None:
        with contextlib.suppress(OSError):
            failure = Failure(f"its batch job was {why}", LOST)
            folder.report(Outcome(folder.trial, failure, 0, time.time(), time.time()))
        if number is not None:
            with contextlib.suppress(QueueError):
                self._queue.cancel(number)

    def _say(self, text: str) -> None:
        log.log(logging.DEBUG if text in self._said else logging.WARNING, "popas: %s", text)
        self._said.add(text)

    def close(self) -> None:
        if numbers := [str(job.number) for job in self._jobs.values() if job.number is not None]:
            self._say(f"These jobs run on, and the next launch on this bank collects them: {' '.join(numbers)}")
