"""`popas doctor`."""

import importlib.metadata
import json
import platform
import shlex
import subprocess
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from popas.cli.common import FAILED, AsJson, say, say_json
from popas.cli.launch import declared_resources
from popas.cli.placement import try_placement, usual_resources
from popas.cli.study import Study
from popas.cluster import processes
from popas.cluster.allocation import Allocation
from popas.cluster.launchers import find_launcher
from popas.problem.errors import InputError, LaunchError
from popas.workers import launcher

PACKAGES = ("popas", "numpy", "scipy", "h5py", "mpi4py", "matplotlib")
# Seconds for two ranks to start: imports are slow on a shared file system.
PATIENCE = 120.0
LAST_LINES = 8


def doctor(
    study: Annotated[
        Path | None,
        typer.Argument(
            metavar="[STUDY]", help="A study whose resources the placement test asks for, also outside a job."
        ),
    ] = None,
    command: Annotated[
        str | None,
        typer.Option("--launcher", metavar="COMMAND", help='The launcher to try, such as "srun --mpi=pmix".'),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Say which MPI library and launcher are here, and start two ranks to see that they match.

    Inside a job, also run a short program on each slot, and show which host, cores and GPUs it really got.
    """
    found: dict[str, Any] = {"python": f"{platform.python_version()} ({sys.executable})"}
    found |= {name: _version(name) for name in PACKAGES}
    found["allocation"] = str(allocation := Allocation.read())
    launch = launcher.launch()
    as_rank = bool(launch and launch.size != 1)
    # First, since a process that has started MPI passes its identity on.
    placement = _placement(study, allocation) if not as_rank and (study or allocation.scheduler) else None
    found |= _from_inside() if as_rank else _from_outside(command, allocation.scheduler)
    if as_json:
        say_json(found | {"placement": placement})
    else:
        for key in [key for key in found if key not in ("match", "problem")]:
            say(f"{key:>11}: {found[key] or 'not found'}")
        verdicts = {True: "The launcher and the library match.", None: "Local workers need no MPI, and will work."}
        say("\n" + "\n".join(filter(None, [found["problem"], verdicts.get(found["match"])])))
        if placement:
            _show(placement)
    raise typer.Exit(FAILED if found["match"] is False or (placement and placement["faults"]) else 0)


def _placement(path: Path | None, allocation: Allocation) -> dict[str, Any]:
    """For the largest program of the study."""
    study = Study(path) if path else None
    declared = declared_resources(study.simulation()) if study else []
    resources = max(declared, key=lambda each: (each.nodes or 1, each.ranks or 1, each.gpus), default=None)
    try:
        return try_placement(resources or usual_resources(allocation), allocation, study.base if study else Path.cwd())
    except InputError as error:
        return {"ranks": [], "faults": [f"Nothing could be placed: {error}."], "notes": []}


def _show(placement: dict[str, Any]) -> None:
    rows = [("slot", "host", "cores", "GPUs")] * bool(placement["ranks"])
    rows += [(str(rank["slot"]), rank["host"], rank["cores"], rank["gpus"] or "-") for rank in placement["ranks"]]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    say("\n".join(["", *lines, *placement["notes"], *(placement["faults"] or ["Each slot ran where it should."])]))


def _version(package: str) -> str | None:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return None


def _from_inside() -> dict[str, Any]:
    """As one of the ranks that a launcher started."""
    try:
        launcher.world()
    except LaunchError as error:
        return _verdict(launcher.describe()) | {"match": False, "problem": str(error)}
    return _verdict(launcher.describe())


def _verdict(report: dict[str, Any]) -> dict[str, Any]:
    return {key: report[key] for key in ("library", "launcher", "match", "problem")}


def _from_outside(command: str | None, scheduler: str | None) -> dict[str, Any]:
    try:
        argv = _launcher_argv(command, scheduler)
    except InputError:
        if command is not None:
            raise
        problem = "No mpiexec was found: load the cluster's MPI module or, on a laptop, run `pip install mpich`."
        return _verdict(launcher.describe()) | {"launcher": None, "match": None, "problem": problem}
    probe = [*argv, "-n", "2", sys.executable, "-m", "popas", "doctor", "--json"]
    pipes: dict[str, Any] = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(probe, **pipes, text=True, errors="replace") as ranks:
        try:
            lines = ranks.communicate(timeout=PATIENCE)[0].splitlines()
        except subprocess.TimeoutExpired:
            processes.kill_tree(ranks.pid, grace=processes.GRACE)
            lines = [f"no answer within {PATIENCE:g} s"]
    answers = [
        json.loads(line[line.index('{"python"') :]) for line in lines if '{"python"' in line and line.endswith("}")
    ]
    if len(answers) == 1:
        return _verdict(answers[0]) | {"launcher": shlex.join(argv)}
    # A process that has started MPI passes its identity on, so the library is loaded only now.
    failure = "\n  ".join(
        [f"{shlex.join(argv)} -n 2 did not start one job of two ranks:", *lines[-LAST_LINES:] * (not answers)]
    )
    return _verdict(launcher.describe()) | {"launcher": shlex.join(argv), "match": False, "problem": failure}


def _launcher_argv(command: str | None, scheduler: str | None) -> list[str]:
    try:
        name, *options = shlex.split(command or "") or [""]
    except ValueError as error:
        raise InputError(f"--launcher: {error}") from None
    found = find_launcher(name or None, scheduler)
    if not options:  # two ranks must start on any machine, and in a job as its script would start them
        options = {"openmpi": ["--oversubscribe"], "srun": ["--overlap", "--overcommit"]}.get(found.kind, [])
        options += ["run"] * (found.kind == "flux")
        options += [f"--mpi={found.protocol}"] * bool(found.protocol)
    return [found.path, *options]
