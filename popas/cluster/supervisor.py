"""The last line of every job script: it runs the search, and sees to it that another job follows if one should.

The next job is queued at the start, to wait for this one, and is cancelled if it turns out not to be needed. A job
that dies with its node, or is killed without warning, could do nothing at its end.

Job scripts outlive releases, so the arguments of `main` must keep their meanings.
"""

import argparse
import contextlib
import functools
import math
import os
import signal
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

from popas.cluster import chain
from popas.cluster.chain import ChainLog
from popas.cluster.processes import describe_exit, die_with_parent
from popas.cluster.schedulers import SCHEDULERS, Scheduler
from popas.problem.errors import LaunchError

RUN_AGAIN = 75
# What the schedulers send when a job must end.
ENDINGS = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGUSR2, signal.SIGALRM)
# Seconds between looks at the search, and at the log, which lies on a shared file system.
POLL, LOG_POLL = 0.1, 2.0
# If the scheduler does not say why it ends a job, it is the time limit when that is this near, in seconds.
NEAR_LIMIT = 10.0


class ChainLink:
    """This job's place in its chain."""

    def __init__(self, scheduler: Scheduler, job: str, settings: argparse.Namespace) -> None:
        self.scheduler, self.job, self.settings = scheduler, job, settings
        self.log = _find_log(scheduler, job)
        #: Why no job may follow, once that is settled.
        self.over: str | None = None
        # A job that the scheduler itself has run again finds the one that it queued the first time.
        self.next = next((number for _, number in self.log.jobs()[1:] if number != job), None)
        if self.next and scheduler.state(self.next) == "ended":
            self.next = None

    def obstacle(self) -> str | None:
        """Why this job should not run at all."""
        earlier = [number for _, number in self.log.jobs()[:1] if number != self.job]
        if earlier and (reasons := self.log.all("end")):
            return reasons[-1]
        for job in (*earlier, self.job):  # this one may have been cancelled while its script was starting
            if self.scheduler.cancelled(job):
                return f"job {job} was cancelled"
        return self.exhausted()

    def exhausted(self) -> str | None:
        if self.log.all("stop"):
            return "it was stopped with popas stop"
        if (idle := self.log.since("progress").count("start")) >= self.settings.max_idle_jobs:
            return f"{idle} jobs in a row have recorded no result"
        if (jobs := len(self.log.all("start"))) >= self.settings.max_jobs:
            return f"it has had its {jobs} jobs"
        return None

    def queue_next(self) -> bool:
        if self.next is None and not self.over:
            try:
                self.next = self.scheduler.submit(self.settings.script, folder=self.settings.folder, after=self.job)
                self.log.add("next", self.next)
            except LaunchError as error:
                _say(f"cannot queue the next job yet. {error}")
        return self.next is not None

    def end(self, reason: str) -> None:
        """A next job that cannot be cancelled finds the reason in the log, and leaves at once."""
        if not self.over:
            self.over = reason
            self.log.add("end", reason)
            if not self.next or self.scheduler.cancel(self.next) or self.scheduler.state(self.next) == "ended":
                self.log.remove()

    def conclude(self, status: int, interrupted: bool) -> int:
        """Decide whether the next job follows. Gives this job's exit status."""
        events = self.log.since("start")
        last = next((event for event in reversed(events) if event in ("begun", "again", "done")), None)
        if last is None and status == RUN_AGAIN:
            self.log.add("progress")  # a program with its own loop does not report, so it is taken at its word
        # A failure before the search began is the study's if it never ran, and else likelier this job's nodes'.
        mishap = interrupted or status > 128 or bool(self.log.all("begun"))
        unfinished = status == RUN_AGAIN or last in ("begun", "again") or (last is None and mishap)
        if status == 0 and not (interrupted and last in (None, "begun")):
            self.end("the search has ended")
            return 0
        if not unfinished:
            self.end(f"the search {describe_exit(status)}")
        elif reason := self.over or self.exhausted():
            stopped = bool(self.log.all("stop"))
            self.end(reason)
            _say(f"no job follows: {reason}. Submit the script again to go on.")
            return 0 if stopped else status
        elif self.queue_next():
            _say(f"the search goes on in job {self.next}.")
        elif (again := self.scheduler.requeue(self.job)) is not None:
            return again
        else:
            self.end("no job could be queued")
            _say("no job follows, since none could be queued from here. Submit the script again to go on.")
        return status


def _find_log(scheduler: Scheduler, job: str) -> ChainLog:
    """The log that names this job, or else a new one: a job submitted by hand begins a chain of its own."""
    folders = (Path.cwd(), Path.home())
    for path in (path for folder in folders for path in folder.glob(f"{chain.PREFIX}*")):
        if (scheduler, job) in ChainLog(path).jobs():
            return ChainLog(path)
    for folder in folders:
        with contextlib.suppress(OSError):
            (path := folder / f"{chain.PREFIX}{job}").write_bytes(b"")
            return ChainLog(path)
    raise SystemExit(f"popas: cannot write in {folders[0]} or {folders[1]}")


class Supervisor:
    def __init__(self, settings: argparse.Namespace) -> None:
        self._settings, self._scheduler = settings, SCHEDULERS[settings.scheduler]
        self._end = settings.end
        self._signals: list[int] = []
        self._warned = self._ending = False
        for number in (signal.SIGUSR1, *ENDINGS):
            signal.signal(number, self._note)

    def _note(self, number: int, frame: Any) -> None:
        self._signals.append(number)

    def run(self) -> int:
        """Outside a job, or started by hand in an interactive one, it only runs the search."""
        job = None if os.isatty(0) else self._scheduler.job()
        link = ChainLink(self._scheduler, job, self._settings) if job else None
        if link:
            if reason := link.obstacle():
                link.end(reason)
                _say(f"this job does nothing, since its chain is over: {reason}.")
                return 0
            link.log.add("start", f"{self._scheduler.name} {job}")
        try:
            search = subprocess.Popen(
                self._settings.search,
                env=os.environ | ({chain.VARIABLE: os.fspath(link.log.path)} if link else {}),
                stdin=subprocess.DEVNULL,
                process_group=0,  # some schedulers signal the script's whole group, and mpiexec dies of SIGUSR2
                preexec_fn=functools.partial(die_with_parent, os.getpid()),
            )
        except OSError as error:
            _say(f"cannot start {self._settings.search[0]}: {error.strerror}")
            return link.conclude(127, False) if link else 127
        if link:
            link.queue_next()
            self._end = self._scheduler.end_time() or self._end
        status = self._watch(search, link)
        if status == 128 + signal.SIGUSR1 and self._warned:  # it was still starting, or already past its search
            return (link.conclude(status, True) if link else status) and RUN_AGAIN
        return link.conclude(status, self._ending) if link else status

    def _watch(self, search: "subprocess.Popen[bytes]", link: ChainLink | None) -> int:
        look, warning = 0.0, self._end - self._settings.warn
        # A limit that was shortened at submission must not have the search warned before it has begun.
        warning = warning if warning > time.time() else (time.time() + self._end) / 2
        while search.poll() is None or self._signals:
            due = time.time() >= warning
            if link and time.monotonic() >= look:
                due, look = due or bool(link.log.all("stop")), time.monotonic() + LOG_POLL
            number = self._signals.pop(0) if self._signals else None
            if number in ENDINGS:
                search.terminate()
                if link and not self._ending:
                    self._settle(link, number)
                self._ending = True
            elif (number or due) and not self._warned:
                self._warned = True
                if self._settings.warn > -math.inf:
                    search.send_signal(signal.SIGUSR1)
            time.sleep(POLL)
        return search.returncode if search.returncode >= 0 else 128 - search.returncode

    def _settle(self, link: ChainLink, number: int) -> None:
        """At once, since SIGKILL follows soon."""
        cancelled = False if number in self._scheduler.limit_signals else self._scheduler.cancelled(link.job)
        if cancelled is None and not self._scheduler.keeps_reasons:
            cancelled = time.time() < self._end - NEAR_LIMIT
        if cancelled:
            link.end(f"job {link.job} was cancelled")
        else:
            link.queue_next()


def _say(text: str) -> None:
    with contextlib.suppress(OSError):
        print(f"popas: {text}", file=sys.stderr, flush=True)


def main() -> int:
    parser = argparse.ArgumentParser(prog="popas.cluster.supervisor", description="Run a search in a chain of jobs.")
    parser.add_argument("--scheduler", choices=SCHEDULERS, required=True)
    parser.add_argument("--script", required=True, help="what the next job runs")
    parser.add_argument("--folder", required=True, help="where it is submitted")
    parser.add_argument("--end", type=float, default=math.inf, help="the time limit, if the scheduler does not tell")
    parser.add_argument("--warn", type=float, default=-math.inf, help="seconds before the limit to send SIGUSR1")
    parser.add_argument("--max-jobs", type=int, default=sys.maxsize)
    parser.add_argument("--max-idle-jobs", type=int, default=sys.maxsize, help="in a row that record no result")
    parser.add_argument("search", nargs="+")
    return Supervisor(parser.parse_args()).run()


if __name__ == "__main__":
    sys.exit(main())
