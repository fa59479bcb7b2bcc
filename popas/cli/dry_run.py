"""`popas run --dry-run`."""

import inspect
import os
from contextlib import suppress
from typing import Any

from popas.api import is_manager, minimize
from popas.bank import edit, open_bank
from popas.bank.history import History
from popas.cli import launch, summary
from popas.cli.common import brief, plural, say
from popas.command import Command
from popas.manager.engine import Engine
from popas.methods.multistart.sample import Sample
from popas.problem.errors import BankError, Failure, InputError
from popas.problem.variables import Variables
from popas.report import answer, facts
from popas.report.quantities import Quantities


def try_out(arguments: dict[str, Any], world: Any) -> None:
    """Check the study against its method and its bank, and evaluate the first point beside the bank."""
    bank, simulation = arguments["bank"], arguments["simulate"]
    earlier = _earlier_rows(arguments)
    wanted = inspect.signature(Engine).parameters.keys() - {"bank"}
    with Engine(**{key: value for key, value in arguments.items() if key in wanted}) as engine:
        say(f"Method: {engine.method.name}, on {plural(len(engine.history.names), 'variable')}.")
        trials = engine.ask(1)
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
        _show_trial(history, simulation)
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


def _show_trial(history: History, simulation: Any) -> None:
    say(
        "Evaluated: "
        + ", ".join(f"{name} = {facts.show(value)}" for name, value in facts.named_point(history, 0).items())
    )
    say(
        f"  in {facts.duration(history.end[0] - history.start[0])}"
        + f", in {brief(history.folder[0])}" * bool(history.folder[0])
    )
    origins: dict[Any, str] = {}
    with suppress(Failure):  # what a long log has lost cannot be pointed at
        origins = simulation.origins(history.folder[0]) if isinstance(simulation, Command) else {}
    quantities = Quantities(history)
    found = quantities.at(0)
    for name, value in found["outputs"].items():
        origin = origins.get(name) or origins.get(name.partition("/")[0]) or origins.get(None)
        say(f"  output {name} = {answer.show(value)}" + f"\n    from {origin}" * bool(origin))
    for name, value in found["formulas"].items():
        say(f"  formula {name} = {answer.show(value)}")
    say(f"  objective = {facts.show(history.f[0].tolist())}")
    for constraint in quantities.constraints(0, None):
        say(f"  constraint {summary.constraint_line(constraint)}")
