"""`popas jobscript`."""

import dataclasses
import math
import os
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from popas.cli.common import DEFAULT_STUDY, StudyPath, note
from popas.cli.launch import AUTO, declared_resources, rehearse
from popas.cli.study import Study
from popas.cluster.jobscript import MAX_JOBS, quote, render
from popas.cluster.options import KEYS, JobOptions
from popas.cluster.request import JobRequest
from popas.cluster.schedulers import SCHEDULERS
from popas.cluster.sites import PRESETS
from popas.command import Command
from popas.problem.errors import InputError, check_count

DEFAULT_WORKERS = 4
# A study with max_time and no budget may never finish, so its chain is cut after this many jobs.
MAX_JOBS_WITHOUT_BUDGET = 21


def jobscript(
    study: StudyPath = DEFAULT_STUDY,
    scheduler: Annotated[
        str | None, typer.Option(metavar="NAME", help="slurm, pbs, lsf, sge or flux. Left out: the site's, or slurm.")
    ] = None,
    site: Annotated[
        str | None, typer.Option(metavar="NAME|FILE", help=f"A centre's preset ({', '.join(PRESETS)}), or a site file.")
    ] = None,
    nodes: Annotated[int | None, typer.Option(min=1, help="Left out: as few as one evaluation needs.")] = None,
    tasks_per_node: Annotated[int | None, typer.Option(min=1, help="Left out: enough for the study's workers.")] = None,
    threads: Annotated[int | None, typer.Option(min=1, help="Cores for each task.")] = None,
    gpus_per_node: Annotated[int | None, typer.Option(min=0, help="Left out: enough for the study's workers.")] = None,
    memory: Annotated[str | None, typer.Option(help="The memory of each node: 64G.")] = None,
    time: Annotated[str | None, typer.Option(help="The limit of one job: 01:30:00, 90m or 2h. Left out: 1h.")] = None,
    warn: Annotated[
        int | None,
        typer.Option(
            metavar="SECONDS",
            help="How long before the limit no more evaluations start. Left out: a tenth of it, at most 300.",
        ),
    ] = None,
    queue: Annotated[str | None, typer.Option("--queue", "--partition", help="The queue or partition.")] = None,
    qos: Annotated[str | None, typer.Option(help="Slurm's quality of service.")] = None,
    constraint: Annotated[str | None, typer.Option(help="What the nodes must have, in the scheduler's words.")] = None,
    account: Annotated[str | None, typer.Option(help="The project to charge.")] = None,
    directive: Annotated[
        list[str] | None, typer.Option(metavar="OPTION", help="Any further option for the scheduler. May be repeated.")
    ] = None,
    setup: Annotated[
        list[str] | None, typer.Option(metavar="LINE", help="A shell line to run first: `module load ...`.")
    ] = None,
    mpi: Annotated[
        bool | None,
        typer.Option(help="Whether the workers are MPI ranks. Left out: unless the study's program can do without."),
    ] = None,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="The script. Left out: stdout.")] = None,
) -> None:
    """Write a job script that runs a study, job after job, until it has finished.

    The options may also stand in the study's `jobscript` table.
    """
    flags = JobOptions(**{name: value for name, value in locals().items() if name in KEYS})
    opened = Study(study)
    arguments, path = opened.arguments(), Path(os.path.abspath(opened.path))
    options = JobOptions.read(opened.table.get("jobscript", {}), path.parent).updated(flags)
    rehearse(arguments)  # better to fail now than after a wait in the queue
    placed = bool(declared_resources(arguments["simulate"]))
    request = _sized(arguments, options, path.parent.name if path.name == DEFAULT_STUDY.name else path.stem)
    local = [] if request.mpi else ["--workers", AUTO if placed else str(request.tasks_per_node)]
    if request.mpi:  # a virtual environment's own mpiexec, if no module brings one
        extra = [f"export PATH=$PATH:{quote(os.path.dirname(sys.executable))}"]
    else:
        extra = [] if placed else [f"export OMP_NUM_THREADS={request.threads}"]
    endless = arguments.get("max_evals") is None and arguments.get("max_time") is not None
    text = render(
        dataclasses.replace(request, setup=(*request.setup, *extra)),
        [sys.executable, "-m", "popas", "run", *local, path],
        python=sys.executable,
        directory=path.parent,
        bank=opened.bank,
        placed=placed,
        max_jobs=MAX_JOBS_WITHOUT_BUDGET if endless else MAX_JOBS,
    )
    if output is None:
        typer.echo(text, nl=False)
    else:
        _write(output, text)
        note(f"wrote {output}. Submit it with: {SCHEDULERS[request.scheduler].submitter} {output}")


def _sized(arguments: dict[str, Any], options: JobOptions, name: str) -> JobRequest:
    """The job's size: as the user says, and otherwise enough for the study's workers, or a site's whole nodes."""
    steps, group = declared_resources(arguments["simulate"]), arguments.get("ranks_per_eval", 1)
    check_count("ranks_per_eval", group)
    if not isinstance(workers := arguments.get("workers"), int | str | None):
        raise InputError("this study brings its own workers, so it needs no job script; start it with popas run")
    cores = max(((step.ranks or 1) * (step.threads or 1) for step in steps if not step.oversubscribe), default=1)
    devices = max((step.gpus for step in steps), default=0)
    site = JobOptions(gpus_per_node=devices).updated(options).preset()
    given = JobOptions(**site.defaults).updated(options)
    span = max((step.nodes or 1 for step in steps), default=1)
    ranks = max((step.ranks or span for step in steps), default=group)
    least = max(span, math.ceil(cores / (len(site.cores) or cores)), math.ceil(devices / (len(site.gpus) or math.inf)))
    span = next((n for n in range(least, min(ranks, 2 * least) + 1) if ranks % n == 0 and least > span), least)
    nodes, mpi = given.nodes or span, given.mpi
    threads = given.threads or max((step.threads or 1 for step in steps), default=None)
    if mpi is None:  # only as ranks do the workers of a program without resources get nodes and GPUs of their own
        spread = nodes > 1 or bool(site.gpus and given.gpus_per_node)
        mpi = not steps and (spread or not isinstance(arguments["simulate"], Command))
    if not mpi and not steps and (nodes > 1 or group > 1):
        raise InputError("without MPI, workers have one rank each and stay on one node; leave --no-mpi out")
    stated = isinstance(workers, int)
    count = workers if isinstance(workers, int) else 1 if steps or group > 1 else DEFAULT_WORKERS
    # A program's evaluations are dealt whole over sets of `span` nodes; MPI ranks, one by one.
    turns = math.ceil(count / max(1, nodes // span))
    tasks: int | None = turns * math.ceil(ranks / span) if steps else math.ceil((count * group + mpi) / nodes)
    if site.cores and steps:
        tasks = max(1, len(site.cores) // (threads or 1))
    elif site.cores and not stated and group == 1:
        tasks = None
    gpus = turns * devices // span if given.gpus_per_node is None else given.gpus_per_node
    size = JobOptions(
        mpi=mpi, nodes=nodes, tasks_per_node=given.tasks_per_node or tasks, threads=threads, gpus_per_node=gpus
    )
    request = options.updated(size).request(name)
    for what, needed, there in (
        ("nodes", span, nodes),
        ("cores", cores, nodes * request.cores_per_node),
        ("GPUs", devices, nodes * gpus),
        ("tasks", group + (group > 1), request.tasks),
    ):
        if there < needed:
            raise InputError(f"this job has too few {what}: {there}, where the study needs {needed}")
    return request


def _write(output: Path, text: str) -> None:
    if output.is_file():
        with open(output, "rb") as file:
            start = file.read(4096)
        if start and b"# A popas search" not in start:
            raise InputError(f"{output} exists and is not a job script of popas; name another file")
    output.write_text(text, encoding="utf-8", errors="surrogateescape")
    output.chmod(output.stat().st_mode | 0o100)
