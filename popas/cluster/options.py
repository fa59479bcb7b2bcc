"""The options of a batch job, whether they come from `popas jobscript`, a study file or `popas.Jobs`."""

import dataclasses
import os
import re
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from popas.cluster import sites
from popas.cluster.notation import count, read_duration, read_memory, write_duration
from popas.cluster.request import JobRequest
from popas.cluster.schedulers import SCHEDULERS
from popas.cluster.sites import SitePreset
from popas.problem import values
from popas.problem.errors import InputError, check_choice, check_count

# By default the warning comes a tenth of the time limit before it, but no more than this many seconds.
WARNING = 300
# sbatch refuses a longer one.
MAX_WARNING = 65535
# The schedulers quote directives in different ways, so these hold nothing that could end a quotation or a line.
NAME = "_.,:@/+-"
EXPRESSION = "_.,:@/+&|*()[]=!<>^ -"

T = TypeVar("T")


@dataclass(frozen=True, kw_only=True)
class JobOptions:
    """What to ask of the scheduler. What is left out comes from the site's preset, or else has a default.

    Attributes:
        scheduler: "slurm" (the default), "pbs", "lsf", "sge" or "flux".
        site: A centre's preset ("aurora", "frontier", "lumi", "perlmutter", "polaris"), or a site file of your own.
        nodes: The number of nodes.
        tasks_per_node: MPI ranks, or workers, on each node.
        threads: Cores for each task.
        gpus_per_node: GPUs on each node.
        time: The limit of one job: "01:30:00", "2-00:00:00", "90m" or "2h". By default an hour.
        queue: The queue or partition.
        account: The project to charge.
        constraint: What the nodes must have, in the scheduler's own words: "gpu&hbm80g".
        qos: Slurm's quality of service.
        memory: The memory of each node: "64G".
        directive: Further options for the scheduler, each as it would stand in a script: "--mail-type=END".
        setup: Shell lines to run first: "module load openmpi".
        warn: Seconds before the time limit at which no more evaluations start. By default a tenth of it, at most 300.
        mpi: Whether the workers are MPI ranks.

    Example:
        >>> JobOptions(site="frontier", account="phy123", nodes=4).request().threads
        7
    """

    scheduler: str | None = None
    site: str | os.PathLike[str] | None = None
    nodes: int | None = None
    tasks_per_node: int | None = None
    threads: int | None = None
    gpus_per_node: int | None = None
    time: str | None = None
    queue: str | None = None
    account: str | None = None
    constraint: str | None = None
    qos: str | None = None
    memory: str | int | None = None
    directive: Sequence[str] = ()
    setup: Sequence[str] = ()
    warn: int | None = None
    mpi: bool | None = None

    def __post_init__(self) -> None:
        for name in KEYS:
            if (value := getattr(self, name)) is not None or name in ("directive", "setup"):
                object.__setattr__(self, name, _checked(name, value))

    @classmethod
    def read(cls, table: Mapping[str, Any], base: Path | None = None) -> "JobOptions":
        """From a table of options. A site file is looked for in `base`."""
        if not isinstance(table, Mapping):
            raise InputError(f"a job's options must be a table, not {table!r}")
        values.check_keys("a job", table, KEYS)
        site = table.get("site")
        return cls(**{**table, "site": None if site is None else sites.locate(site, base or Path.cwd())})

    def updated(self, other: "JobOptions") -> "JobOptions":
        """With the other's options in place of these. Its directives and setup lines follow these."""
        given = {name: value for name in KEYS if (value := getattr(other, name)) is not None}
        given |= {"directive": (*self.directive, *other.directive), "setup": (*self.setup, *other.setup)}
        return dataclasses.replace(self, **given)

    def preset(self) -> SitePreset:
        """The site's nodes that these options ask for."""
        if self.site is None:
            return SitePreset()
        asked = " ".join([self.queue or "", self.constraint or "", *self.directive])
        passed = [name for name in KEYS if name != "site"]
        site = sites.read(os.fspath(self.site), passed, gpus=bool(self.gpus_per_node), asked=asked)
        try:
            JobOptions(**site.defaults)
        except InputError as error:
            raise InputError(f"the site file {self.site}: {error}") from None
        return site

    def request(self, name: str = "popas", *, chain: bool = True) -> JobRequest:
        """The whole job. Refuses what its scheduler or site cannot give."""
        site = self.preset()
        preset = JobOptions(**site.defaults)
        preset = JobOptions(queue=_by_nodes(site.queues, self.nodes or preset.nodes or 1)).updated(preset)
        job = preset.updated(self)
        if preset.scheduler not in (None, job.scheduler):
            raise InputError(f"{site.name} runs {preset.scheduler}, not {job.scheduler}; leave the scheduler out")
        if preset.constraint and self.constraint and preset.constraint not in re.split(r"[^\w.-]+", self.constraint):
            job = dataclasses.replace(job, constraint=f"{preset.constraint}&{_bracketed(self.constraint)}")
        if missing := [key for key in site.required if not getattr(job, key)]:
            raise InputError(f"{site.name} refuses a job without {missing[0]}; give --{missing[0].replace('_', '-')}")
        seconds, gpus = read_duration("time", job.time or "1h"), job.gpus_per_node or 0
        # A site's nodes are given whole, so they are filled: a task for each GPU, or else for each core.
        tasks = job.tasks_per_node or max(1, min(gpus or len(site.cores), len(site.cores) // (job.threads or 1)))
        warn = job.warn or max(1, min(WARNING, seconds // 10))
        if warn >= seconds or warn > MAX_WARNING:
            raise InputError(
                f"warn must be less than the time limit, {seconds} s, and at most {MAX_WARNING}, not {warn}"
            )
        request = JobRequest(
            scheduler=job.scheduler or "slurm",
            site=site,
            name=re.sub(r"^(?![A-Za-z])", "popas_", re.sub(r"[^A-Za-z0-9_.-]+", "_", name).strip("_.-"))[:64],
            nodes=job.nodes or 1,
            tasks_per_node=tasks,
            threads=job.threads or (max(1, len(site.cores_near(gpus)) // tasks) if gpus else 1),
            gpus_per_node=gpus,
            mpi=bool(job.mpi),
            seconds=seconds,
            warn=warn if chain else None,
            queue=job.queue,
            account=job.account,
            constraint=job.constraint,
            qos=job.qos,
            memory=None if job.memory is None else read_memory(job.memory),
            directive=tuple(job.directive),
            setup=tuple(job.setup),
        )
        _check_site(request, usual_queue=job.queue == preset.queue)
        SCHEDULERS[request.scheduler].check(request)
        return request


KEYS = tuple(field.name for field in dataclasses.fields(JobOptions))


def _checked(name: str, value: Any) -> Any:
    match name:
        case "scheduler":
            check_choice(name, value := values.word(name, value).lower(), tuple(SCHEDULERS))
        case "site":
            return sites.locate(value, Path.cwd())
        case "nodes" | "tasks_per_node" | "threads" | "warn" | "gpus_per_node":
            check_count(name, value, int(name != "gpus_per_node"))
        case "time":
            read_duration(name, value)
        case "memory":
            read_memory(value)
        case "queue" | "account" | "qos" | "constraint":
            signs = EXPRESSION if name == "constraint" else NAME
            if not re.fullmatch(f"[A-Za-z0-9{re.escape(signs)}]+", value := values.word(name, value)):
                raise InputError(f"{name} may hold only letters, digits and {signs}, not {value!r}")
        case "directive" | "setup":
            lines = values.words(name, [value] if isinstance(value, str) else () if value is None else value)
            return tuple(map(_directive, lines)) if name == "directive" else lines
        case "mpi" if not isinstance(value, bool):
            raise InputError(f"mpi must be true or false, not {value!r}")
    return value


def _directive(text: str) -> str:
    """Without the `#SBATCH` that it may have been copied with."""
    line = text.strip(" ")
    for scheduler in SCHEDULERS.values():
        line = line.removeprefix(scheduler.prefix).lstrip(" ")
    try:
        shlex.split(line)
    except ValueError as error:
        raise InputError(f"the directive {text!r} is not complete: {error}") from None
    if not line.isprintable() or not line.startswith("-") or line.endswith("\\"):
        raise InputError(f"a directive is one line of options, such as --mail-type=END, not {text!r}")
    return line


def _bracketed(constraint: str) -> str:
    return f"({constraint})" if "|" in constraint else constraint


def _by_nodes(table: Mapping[int, T], nodes: int) -> T | None:
    return table.get(max((least for least in table if least <= nodes), default=0))


def _check_site(request: JobRequest, *, usual_queue: bool) -> None:
    site = request.site
    if site.cores and request.cores_per_node > len(site.cores):
        raise InputError(
            f"a node of {site.name} has {len(site.cores)} cores for a job, which is too few for "
            f"{count(request.tasks_per_node, 'task')} of {count(request.threads, 'thread')}; use more nodes"
        )
    if site.gpus and request.gpus_per_node > len(site.gpus):
        raise InputError(
            f"a node of {site.name} has {len(site.gpus)} GPUs, not {request.gpus_per_node}; use more nodes"
        )
    if usual_queue and (limit := _by_nodes(site.time_limits, request.nodes)) and request.seconds > limit:
        raise InputError(
            f"{site.name} gives a job of {count(request.nodes, 'node')} at most {write_duration(limit)}; "
            "ask for that, and the search goes on in the next job"
        )
