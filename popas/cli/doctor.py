"""`popas doctor`."""

import importlib.metadata
import json
import platform
import shlex
import subprocess
import sys
from typing import Annotated, Any

import typer

from popas.cli.common import FAILED, AsJson, say, say_json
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
    command: Annotated[
        str | None,
        typer.Option("--launcher", metavar="COMMAND", help='The launcher to try, such as "srun --mpi=pmix".'),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Say which MPI library and launcher are here, and start two ranks to see that they match."""
    found: dict[str, Any] = {"python": f"{platform.python_version()} ({sys.executable})"}
    found |= {name: _version(name) for name in PACKAGES}
    found["allocation"] = str(allocation := Allocation.read())
    launch = launcher.launch()
    found |= _from_inside() if launch and launch.size != 1 else _from_outside(command, allocation.scheduler)
    if as_json:
        say_json(found)
    else:
        for key in [key for key in found if key not in ("match", "problem")]:
            say(f"{key:>11}: {found[key] or 'not found'}")
        verdicts = {True: "The launcher and the library match.", None: "Local workers need no MPI, and will work."}
        say("\n" + "\n".join(filter(None, [found["problem"], verdicts.get(found["match"])])))
    raise typer.Exit(FAILED if found["match"] is False else 0)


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
        options += [f"--mpi={found.protocol}"] * bool(found.protocol)
    return [found.path, *options]
