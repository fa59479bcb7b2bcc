"""From a study to a call that every rank can make."""

import contextlib
import inspect
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from popas.cli.common import note
from popas.cli.study import Study
from popas.cluster.machine import own_cores
from popas.command import Command, Resources
from popas.manager.optimizer import Optimizer
from popas.problem.errors import InputError, LaunchError, PopasError
from popas.workers import launcher

AUTO = "auto"
Workers = Annotated[
    str | None,
    typer.Option(
        "--workers", "-w", metavar="N", help="Local processes, or `auto` for as many as fit. Not under mpiexec."
    ),
]


def prepare(path: Path, workers: str | None, aside: str | None = None) -> tuple[dict[str, Any], Any]:
    """`minimize`'s arguments, and the MPI world if there is one. A study that fails on any rank fails on all."""
    arguments: dict[str, Any] = {}
    fault = None
    try:
        arguments = Study(path).arguments(aside)
    except PopasError as error:
        fault = str(error)
    try:
        world = launcher.world()  # after the user's code, which may set how MPI starts
    except LaunchError:
        if workers is None:
            raise
        world = None
    faults = world.allgather(fault) if world else [fault]
    if failed := [f"{text}{f' (on rank {rank})' * bool(rank)}" for rank, text in enumerate(faults) if text]:
        raise InputError(failed[0])
    if world and workers is not None:
        raise InputError("under mpiexec or srun the other ranks are the workers; leave --workers out")
    if world and isinstance(arguments.get("workers"), int | str):
        note(f"the MPI ranks are the workers, in place of workers = {arguments.pop('workers')!r}")
    if workers is not None:
        arguments["workers"] = int(workers) if workers.isdecimal() and len(workers) < 10 else workers
    if isinstance(given := arguments.get("workers"), str):
        if given != AUTO:
            raise InputError(f'workers must be a number of processes or "{AUTO}", not {given!r}')
        arguments["workers"] = _capacity(arguments["simulate"])
    return arguments, world


def rehearse(arguments: dict[str, Any]) -> None:
    """Make the study's search, with no bank. That checks the problem against the method."""
    wanted = inspect.signature(Optimizer).parameters.keys() - {"bank"}
    Optimizer(**{key: value for key, value in arguments.items() if key in wanted}).close()


def declared_resources(simulation: Any) -> list[Resources]:
    """Those of each program that has any. Such a simulation is placed on the nodes by popas itself."""
    return [step.resources for step in simulation._steps if step.resources] if isinstance(simulation, Command) else []


def _capacity(simulation: Any) -> int:
    if declared_resources(simulation):
        return int(simulation.capacity())
    return len(own_cores())


@contextlib.contextmanager
def passing_bank() -> Iterator[Path]:
    """For evaluations that are not the study's. Under MPI, having no bank would leave a new one behind."""
    with tempfile.TemporaryDirectory(prefix="popas-") as folder:
        yield Path(folder) / "bank.h5"
