"""`popas run`."""

import os
from typing import Annotated, Any

import numpy as np
import typer

from popas.api import is_manager, minimize
from popas.bank import edit, open_bank
from popas.bank.history import History
from popas.cli import launch, summary
from popas.cli.common import DEFAULT_STUDY, StudyPath, brief, plural, say
from popas.command import Command
from popas.methods.multistart.sample import Sample
from popas.problem.errors import BankError, InputError
from popas.problem.variables import Variables
from popas.report import facts

SHOWN_VALUES = 6


def run(
    study: StudyPath = DEFAULT_STUDY,
    workers: launch.Workers = None,
    max_evals: Annotated[int | None, typer.Option(min=0, help="The budget, in place of the study's.")] = None,
    max_time: Annotated[
        float | None, typer.Option(min=0, help="Seconds for this run, in place of the study's.")
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Check everything and evaluate one point. The bank is not touched.")
    ] = False,
) -> None:
    """Run a study, or go on with it from its bank.

    It runs in this process, on local --workers, or on MPI ranks: `mpiexec -n 8 popas run`.
    """
    arguments, world = launch.prepare(study, workers, "dry-run" if dry_run else None)
    arguments |= {key: value for key, value in (("max_evals", max_evals), ("max_time", max_time)) if value is not None}
    if dry_run:
        _try_out(arguments, world)
        return
    result = minimize(**arguments)
    if is_manager():
        summary.show(summary.of(result.history, arguments["bank"], None), result=result)
    raise typer.Exit(result.exit_code)


def _try_out(arguments: dict[str, Any], world: Any) -> None:
    bank, simulation = arguments["bank"], arguments["simulate"]
    earlier = _earlier_rows(arguments)
    with launch.rehearsal(arguments) as optimizer:
        say(f"Method: {optimizer._method.name}, on {plural(len(optimizer.history.names), 'variable')}.")
        trials = optimizer.ask(1)
    if not trials:
        raise InputError("the study asks for no evaluation; raise max_evals")
    say(
        f"Bank: {brief(bank)}, " + ("new." if earlier is None else f"with {plural(len(earlier), 'row')} to go on from.")
    )
    workers = world.size - 1 if world else arguments.get("workers", 1)
    if isinstance(simulation, Command) and isinstance(workers, int) and is_manager():
        say(simulation.placement(workers))
    with launch.passing_bank() as passing:
        arguments.update(method=Sample(points=[trials[0].x]), noise=None, bank=passing, max_evals=1, progress=False)
        history = minimize(**arguments).history
    if history is not None and len(history):
        _show_trial(history)
        if (
            earlier is not None
            and earlier._layout
            and history._layout
            and earlier._layout.shapes != history._layout.shapes
        ):
            raise BankError(
                f"{brief(bank)} holds the outputs {earlier._layout}, but the simulation returns {history._layout}"
            )
        say("The study is ready to run.")


def _earlier_rows(arguments: dict[str, Any]) -> History | None:
    """The bank as it is, once it is clear that the study could use it."""
    bank = arguments["bank"]
    folder = next(parent for parent in bank.parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise BankError(f"cannot write the bank {bank}: {folder} is no writable folder")
    if not edit.exists(bank):
        return None
    history = open_bank(bank)
    if difference := Variables.read(arguments.get("bounds"), arguments.get("x0")).mismatch(history._variables):
        raise BankError(f"cannot resume the bank {bank}: {difference}")
    return history


def _show_trial(history: History) -> None:
    say(
        "Evaluated: "
        + ", ".join(f"{name} = {facts.show(value)}" for name, value in facts.named_point(history, 0).items())
    )
    say(
        f"  in {facts.duration(history.end[0] - history.start[0])}"
        + f", in {brief(history.folder[0])}" * bool(history.folder[0])
    )
    for name, values in history.outputs.items():
        flat = np.ravel(values[0]).tolist()
        say(
            f"  output {name} = {facts.show(flat[:SHOWN_VALUES])}"
            + f", ... ({len(flat):,} values)" * (len(flat) > SHOWN_VALUES)
        )
    say(f"  objective = {facts.show(history.f[0].tolist())}")
    if history.violation[0] > 0:
        say(f"  output constraints are violated by {history.violation[0]:.3g}")
