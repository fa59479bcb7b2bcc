"""`popas run`."""

import warnings
from typing import Annotated

import typer

from popas.api import is_manager, minimize
from popas.cli import launch, summary
from popas.cli.common import DEFAULT_STUDY, StudyPath
from popas.cli.dry_run import try_out


def run(
    study: StudyPath = DEFAULT_STUDY,
    workers: launch.Workers = None,
    max_evals: Annotated[int | None, typer.Option(min=0, help="The budget, in place of the study's.")] = None,
    max_time: Annotated[
        float | None, typer.Option(min=0, help="Seconds for this run, in place of the study's.")
    ] = None,
    dry_run: Annotated[
        bool,
        typer.Option(
            "--dry-run",
            help="Check everything, and evaluate one point apart from the bank to show what is read.",
        ),
    ] = False,
    on_change: Annotated[
        str | None,
        typer.Option(
            metavar="keep|exclude",
            help="For rows made before the simulation was changed: keep them, or exclude them and free their budget.",
        ),
    ] = None,
) -> None:
    """Run a study, or go on with it from its bank.

    It runs in this process, on local --workers, or on MPI ranks: `mpiexec -n 8 popas run`.
    """
    arguments, world = launch.prepare(study, workers, "dry-run" if dry_run else None)
    overrides = {"max_evals": max_evals, "max_time": max_time, "on_change": on_change}
    arguments |= {key: value for key, value in overrides.items() if value is not None}
    if dry_run:
        try_out(arguments, world)
        return
    warnings.filterwarnings("ignore", module=r"popas\.manager\.recorder")  # the log says the same
    result = minimize(**arguments)
    if is_manager():
        summary.show(summary.of(result.history, arguments["bank"], None), result=result)
    raise typer.Exit(result.exit_code)
