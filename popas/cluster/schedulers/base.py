"""What popas needs of a scheduler. tests/cluster/test_schedulers.py holds each one to it."""

import os
import re
import signal
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Literal

from popas.cluster.query import Reply, call
from popas.cluster.request import JobRequest
from popas.problem.errors import InputError, LaunchError
from popas.problem.textfile import read_text

State = Literal["waiting", "running", "ended"]
PathLike = str | os.PathLike[str]
MAX_NODEFILE = 200 * 10**6


class Scheduler(ABC):
    """A query gives None when the scheduler does not answer. Only `submit` and unreadable nodes raise."""

    name: str
    title: str
    #: What begins a directive in a script.
    prefix: str
    #: How a user submits a script.
    submitter: str
    #: The options of a request that it has no word for.
    lacks: tuple[str, ...] = ("qos",)
    #: The signals that mean the time limit and nothing else.
    limit_signals: tuple[signal.Signals, ...] = ()
    #: Whether `cancelled` can be counted on later, so that a job that gets no answer may leave it to the next.
    keeps_reasons = False
    #: The beginnings of the variables that describe one job, and must not reach a job that is submitted from it.
    job_variables: tuple[str, ...] = ()

    # Writing a script

    def check(self, request: JobRequest) -> None:
        for option in self.lacks:
            if getattr(request, option) is not None:
                raise InputError(f"{self.title} has no {option}; give your site's own word for it as a directive")

    def directives(self, request: JobRequest) -> list[str]:
        """The option lines of a script. Of those that set the same thing, the user's is kept."""
        lines = {_subject(line): line for line in (*filter(None, self._directives(request)), *request.directive)}
        return list(lines.values())

    @abstractmethod
    def _directives(self, request: JobRequest) -> list[str | None]: ...

    def launcher(self, request: JobRequest) -> str:
        """Shell words that start a program on every task, and end it when one of them dies."""
        return f"mpiexec -n {request.tasks}"

    # Inside a job

    @abstractmethod
    def job(self, environ: Mapping[str, str] = os.environ) -> str | None:
        """The number of the job that this process belongs to."""

    @abstractmethod
    def nodes(self, environ: Mapping[str, str]) -> dict[str, int] | None:
        """The job's CPUs on each of its hosts, as the scheduler counts them. None outside a job."""

    def threads_per_core(self, host: str, environ: Mapping[str, str]) -> int | None:
        """How many of those CPUs make a core, if the scheduler knows."""
        return None

    @abstractmethod
    def end_time(self) -> float | None:
        """When this job ends, in seconds since the epoch. None outside one, or if it has no limit."""

    def preempted(self, job: str) -> bool:
        """Whether the job has been picked to make room for another."""
        return False

    def requeue(self, job: str) -> int | None:
        """Have this job run again. Gives the status with which it must then exit, or None if it cannot."""
        return None

    # The queue

    @abstractmethod
    def submit(self, script: PathLike, *, folder: PathLike | None = None, after: str | None = None) -> str:
        """Queue a script, and give its job's number. With `after`, it waits until that job has ended in any way."""

    @abstractmethod
    def state(self, job: str) -> State | None: ...

    @abstractmethod
    def cancel(self, job: str) -> bool: ...

    @abstractmethod
    def cancelled(self, job: str) -> bool | None:
        """Whether a person ended the job, or is ending it; not its time limit, a preemption or a failure."""

    def queued_scripts(self) -> dict[str, Path]:
        """The script of each of this user's jobs, if the scheduler tells."""
        return {}

    def _send(self, argv: Sequence[str], folder: PathLike | None, stdin: PathLike = os.devnull) -> Reply:
        env = {name: value for name, value in os.environ.items() if not self._describes_job(name)}
        return call(argv, env=env, folder=folder, stdin=stdin)

    def _describes_job(self, variable: str) -> bool:
        return variable.startswith((*self.job_variables, "POPAS_CHAIN"))

    def _number(self, reply: Reply, pattern: str) -> str:
        if reply.status == 0 and (found := re.search(pattern, reply.out, re.MULTILINE)):
            return found[1]
        raise LaunchError(f"{self.title} did not take the job: {(reply.errors or reply.out).strip()[-500:]}")


def _subject(directive: str) -> str:
    """What a directive sets: `--time`, `-l filesystems`, `-q`. Those that add up, or set several things, are their own."""
    single = re.fullmatch(
        r"(--(?!env|setattr|setopt)[\w-]+|-l \w+|-(?![RlvWS])\w+)(?:[= ](?!.*( -|,\w+=)).*)?", directive
    )
    return single[1] if single else directive


def option(form: str, value: object) -> str | None:
    """The directive `form` with the value in it, if there is one."""
    return None if value is None else form.format(value)


def quoted(text: str | None) -> str | None:
    return text if text is None or re.fullmatch(r"[\w.,:@/+=-]+", text) else f'"{text}"'


def node_file(variable: str, environ: Mapping[str, str]) -> list[list[str]]:
    """The words of each line of the file that a variable names."""
    try:
        lines = [line.split() for line in read_text(environ[variable], limit=MAX_NODEFILE).splitlines()]
    except InputError as error:
        raise InputError(f"{variable}: {error}") from None
    if not any(lines):
        raise InputError(f"{variable}: {environ[variable]} names no node")
    return list(filter(None, lines))


def seconds(text: str) -> float:
    """Of `[[HH:]MM:]SS`."""
    return sum(float(part) * unit for part, unit in zip(text.split(":")[::-1], (1, 60, 3600, 86400), strict=False))
