"""`popas jobscript`."""

import math
import os
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from popas.cli.common import DEFAULT_STUDY, StudyPath, note
from popas.cli.launch import AUTO, declared_resources, rehearsal
from popas.cli.study import Study
from popas.cluster.jobscript import render
from popas.command import Command
from popas.problem.errors import InputError, check_count

DEFAULT_WORKERS = 4


def jobscript(
    study: StudyPath = DEFAULT_STUDY,
    scheduler: Annotated[str, typer.Option(metavar="slurm|pbs", help="The cluster's scheduler.")] = "slurm",
    nodes: Annotated[int | None, typer.Option(min=1, help="Left out: as few as one evaluation needs.")] = None,
    tasks_per_node: Annotated[int | None, typer.Option(min=1, help="Left out: enough for the study's workers.")] = None,
    threads: Annotated[int | None, typer.Option(min=1, help="Cores for each task.")] = None,
    gpus_per_node: Annotated[int | None, typer.Option(min=0, help="Left out: enough for the study's workers.")] = None,
    time: Annotated[str, typer.Option(help="The limit of one job: 01:30:00, 90m or 2h.")] = "01:00:00",
    queue: Annotated[str | None, typer.Option("--queue", "--partition", help="The queue or partition.")] = None,
    account: Annotated[str | None, typer.Option(help="The project to charge.")] = None,
    setup: Annotated[
        list[str] | None, typer.Option(metavar="LINE", help="A shell line to run first: `module load ...`.")
    ] = None,
    mpi: Annotated[
        bool | None,
        typer.Option(help="Whether the workers are MPI ranks. Left out: unless the study's program can do without."),
    ] = None,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="The script. Left out: stdout.")] = None,
) -> None:
    """Write a Slurm or PBS script that runs a study, and requeues itself until the study has finished."""
    opened = Study(study)
    arguments, path = opened.arguments(), Path(os.path.abspath(opened.path))
    rehearsal(arguments).close()  # better to fail now than after a wait in the queue
    placed = bool(declared_resources(arguments["simulate"]))
    size = _size(arguments, mpi, nodes, tasks_per_node, threads, gpus_per_node)
    local = [] if size["mpi"] else ["--workers", AUTO if placed else str(size["tasks_per_node"])]
    exports = [] if size["mpi"] or placed else [f"export OMP_NUM_THREADS={size['threads']}"]
    text = render(
        scheduler.lower(),
        [sys.executable, "-m", "popas", "run", *local, path],
        name=path.parent.name if path.name == DEFAULT_STUDY.name else path.stem,
        time=time,
        queue=queue,
        account=account,
        setup=[*(setup or ()), *exports],
        directory=path.parent,
        **size,
    )
    if output is None:
        typer.echo(text, nl=False)
    else:
        _write(output, text)
        note(f"wrote {output}. Submit it with: {'sbatch' if scheduler.lower() == 'slurm' else 'qsub'} {output}")


def _size(
    arguments: dict[str, Any],
    mpi: bool | None,
    nodes: int | None,
    tasks: int | None,
    threads: int | None,
    gpus: int | None,
) -> dict[str, Any]:
    """The job's size: as the user says, and otherwise enough for the study's workers."""
    steps, group = declared_resources(arguments["simulate"]), arguments.get("ranks_per_eval", 1)
    check_count("ranks_per_eval", group)
    span = max((step.nodes or 1 for step in steps), default=1)
    ranks = max((step.ranks or span for step in steps), default=group)
    cores = max(((step.ranks or 1) * (step.threads or 1) for step in steps if not step.oversubscribe), default=1)
    devices = max((step.gpus for step in steps), default=0)
    nodes, threads = nodes or span, threads or max((step.threads or 1 for step in steps), default=1)
    if mpi is None:
        mpi = not steps and (nodes > 1 or not isinstance(arguments["simulate"], Command))
    if not mpi and not steps and (nodes > 1 or group > 1):
        raise InputError("without MPI, workers have one rank each and stay on one node; leave --no-mpi out")
    workers = arguments.get("workers")
    if not isinstance(workers, int):
        workers = 1 if steps or group > 1 else DEFAULT_WORKERS
    # A program's evaluations are dealt whole over sets of `span` nodes; MPI ranks, one by one.
    turns = math.ceil(workers / max(1, nodes // span))
    tasks = tasks or (turns * math.ceil(ranks / span) if steps else math.ceil((workers * group + mpi) / nodes))
    gpus = turns * devices // span if gpus is None else gpus
    for what, least, there in (
        ("nodes", span, nodes),
        ("cores", cores, nodes * tasks * threads),
        ("GPUs", devices, nodes * gpus),
        ("tasks", group + (group > 1), nodes * tasks),
    ):
        if there < least:
            raise InputError(f"this job has too few {what}: {there}, where the study needs {least}")
    return {"mpi": mpi, "nodes": nodes, "tasks_per_node": tasks, "threads": threads, "gpus_per_node": gpus}


def _write(output: Path, text: str) -> None:
    if output.is_file():
        with open(output, "rb") as file:
            start = file.read(4096)
        if start and b"# A popas search" not in start:
            raise InputError(f"{output} exists and is not a job script of popas; name another file")
    output.write_text(text, encoding="utf-8", errors="surrogateescape")
    output.chmod(output.stat().st_mode | 0o100)
