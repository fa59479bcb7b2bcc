"""A chain of jobs that carry one search on, as the manager, `popas status` and `popas stop` see it.

A chain keeps a log, one event a line. The supervisor of each job (supervisor.py) writes `start`, `next` and `end`;
the manager `begun`, `progress`, and `again` or `done`; and `popas stop` writes `stop`. The manager finds the log
through a variable, and leaves its name in a file beside the bank. Nothing here raises: a search must not fail
because of its chain.
"""

import contextlib
import hashlib
import os
import time
from dataclasses import dataclass
from pathlib import Path

from popas.cluster.schedulers import SCHEDULERS, Scheduler

VARIABLE = "POPAS_CHAIN"
PREFIX = ".popas-chain-"
# `popas status --watch` asks the scheduler no more often than this, in seconds.
POLITE = 15.0
# A job script is read this far for the mark of its bank.
SCRIPT_HEAD = 16384

_progressed: set[str] = set()
_last_look: dict[Path, tuple[float, str | None]] = {}


@dataclass(frozen=True)
class ChainLog:
    path: Path

    def add(self, event: str, detail: object = "") -> None:
        with contextlib.suppress(OSError), open(self.path, "r+b") as file:  # a chain that has ended stays ended
            file.seek(0, os.SEEK_END)
            file.write(os.fsencode(f"{event} {detail}".replace("\n", " ") + "\n"))

    def events(self) -> list[tuple[str, str]]:
        try:
            return [line.partition(" ")[::2] for line in os.fsdecode(self.path.read_bytes()).split("\n") if line]
        except OSError:
            return []

    def all(self, event: str) -> list[str]:
        return [detail for name, detail in self.events() if name == event]

    def since(self, event: str) -> list[str]:
        """The events after the last of that kind; all of them if there is none."""
        names = [name for name, _ in self.events()]
        return names[len(names) - names[::-1].index(event) :] if event in names else names

    def jobs(self) -> list[tuple[Scheduler, str]]:
        """The latest job to start, and the one that it queued."""
        name, _, job = (self.all("start") or [""])[-1].partition(" ")
        numbers = dict.fromkeys([job, *self.all("next")[-1:]])
        return [(SCHEDULERS[name], number) for number in numbers] if name in SCHEDULERS else []

    def remove(self) -> None:
        for bank in set(self.all("begun")):
            if _log_of(Path(bank)) == self:
                _unlink(_pointer(Path(bank)))
        _unlink(self.path)


def begun(bank: str | os.PathLike[str]) -> None:
    """The manager has taken this bank. If it now dies without `ended`, the next job follows."""
    if log := _own_log():
        log.add("begun", os.path.realpath(bank))
        with contextlib.suppress(OSError):
            _pointer(Path(bank)).write_bytes(os.fsencode(log.path))


def progressed() -> None:
    """This job has brought the search further. Cheap to call again."""
    if (name := os.environ.get(VARIABLE)) and name not in _progressed:
        _progressed.add(name)
        ChainLog(Path(name)).add("progress")


def ended(*, again: bool) -> None:
    """Whether another job could carry the search on. A launcher may garble the exit status that says the same."""
    if log := _own_log():
        log.add("again" if again else "done")


def preempted() -> bool:
    """Whether the scheduler has picked this job to make room for another. Asks the scheduler."""
    return any(each.preempted(job) for each in SCHEDULERS.values() if (job := each.job()))


def waiting(bank: str | os.PathLike[str]) -> str | None:
    """The number of a job that waits in the queue to work on this bank."""
    when, job = _last_look.get(path := Path(bank), (-POLITE, None))
    if job is None or time.monotonic() - when >= POLITE:
        job = next((number for scheduler, number in _jobs(path) if scheduler.state(number) == "waiting"), None)
        _last_look[path] = time.monotonic(), job
    return job


def stop(bank: str | os.PathLike[str]) -> bool:
    """End the bank's chain: waiting jobs are cancelled, and a running one is told to finish. True if there were any."""
    _last_look.pop(path := Path(bank), None)
    jobs, log = _jobs(path), _log_of(path)
    if log:
        log.add("stop")  # for a job that cannot be cancelled from here, or has just started
    states = [scheduler.state(number) for scheduler, number in jobs]
    # The later job first: it would start as soon as the one that it waits for is gone.
    pairs = list(zip(jobs, states, strict=True))[::-1]
    gone = [state == "ended" or (state == "waiting" and scheduler.cancel(job)) for (scheduler, job), state in pairs]
    if log and all(gone):
        log.remove()
    return any(state != "ended" for state in states)


def mark(bank: str | os.PathLike[str]) -> str:
    """A word for a job script, by which its job is known in the queue before it has ever run."""
    return "bank-" + hashlib.sha256(os.fsencode(os.path.realpath(bank))).hexdigest()[:16]


def _jobs(bank: Path) -> list[tuple[Scheduler, str]]:
    jobs = log.jobs() if (log := _log_of(bank)) else []
    for scheduler in SCHEDULERS.values():
        for number, script in scheduler.queued_scripts().items():
            with contextlib.suppress(OSError), open(script, "rb") as file:
                if mark(bank).encode() in file.read(SCRIPT_HEAD) and (scheduler, number) not in jobs:
                    jobs.append((scheduler, number))
    return jobs


def _own_log() -> ChainLog | None:
    return ChainLog(Path(name)) if (name := os.environ.get(VARIABLE)) else None


def _pointer(bank: Path) -> Path:
    return Path(f"{os.path.realpath(bank)}.chain")


def _log_of(bank: Path) -> ChainLog | None:
    try:
        path = Path(os.fsdecode(_pointer(bank).read_bytes()[:4096]))
        return ChainLog(path) if path.name.startswith(PREFIX) and path.is_file() else None
    except (OSError, ValueError):
        return None


def _unlink(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()
