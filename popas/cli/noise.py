"""`popas noise`."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from popas.bank import edit, open_bank
from popas.cli import launch
from popas.cli.common import DEFAULT_STUDY, FAILED, AsJson, StudyPath, pairs, say, say_json
from popas.noise.calculation import OPTIONS
from popas.noise.estimate import POINTS, estimate_noise
from popas.problem.constraints import OutputConstraint
from popas.problem.errors import InputError, check_choice
from popas.problem.formulas import Formulas
from popas.problem.variables import Categorical, Integer, Variables
from popas.report import facts

SHOWN_LEVELS = 8


def noise(
    study: StudyPath = DEFAULT_STUDY,
    at: Annotated[
        list[str] | None, typer.Option(metavar="NAME=VALUE", help="Measure at this value of a variable.")
    ] = None,
    spacing: Annotated[
        float | None, typer.Option(help="The first distance between points, in the variables' units.")
    ] = None,
    points: Annotated[int, typer.Option(help="Points on the line, beside the first.")] = POINTS,
    workers: launch.Workers = None,
    bank: Annotated[Path | None, typer.Option(help="Keep the evaluations in this bank.")] = None,
    as_json: AsJson = False,
) -> None:
    """Measure the simulation's noise, in about nine evaluations.

    It is measured at the bank's best point; without one, at x0 or in the middle of the bounds.
    """
    arguments, _ = launch.prepare(study, workers, "noise")
    variables = Variables.read(arguments.get("bounds"), arguments.get("x0"))
    x = _point(arguments, variables, pairs("--at", at, "NAME=VALUE"))
    declared = Formulas.unwrap(arguments["objective"])[0]
    objective = None if isinstance(declared, list | None) else arguments["objective"]
    options = {key: value for key, value in arguments.items() if key in OPTIONS}
    listed = options["constraints"] if isinstance(options["constraints"], list | tuple) else [options["constraints"]]
    options["constraints"] = [each for each in listed if not isinstance(each, OutputConstraint)]  # they bar no point
    with launch.passing_bank() as passing:
        options["bank"] = bank or passing
        point = x if variables.named else list(x.values())
        found = estimate_noise(arguments["simulate"], point, objective=objective, h=spacing, points=points, **options)
    if as_json:
        say_json({"x": x, **{key: getattr(found, key) for key in ("level", "order", "status", "h", "nfev")}})
    else:
        say(
            f"At {', '.join(f'{name} = {facts.show(value)}' for name, value in x.items())}, in {found.nfev} evaluations:"
        )
        for name, level in (found.level if isinstance(found.level, dict) else {"f": found.level}).items():
            levels = np.ravel(level)
            shown = ", ".join(f"{each:.2g}" for each in levels[:SHOWN_LEVELS]) + ", ..." * (len(levels) > SHOWN_LEVELS)
            say(f"  noise of {name}: {shown}")
        say(found.message.replace("an h", f"a --spacing (it was {found.h or 0:.3g})"))
    raise typer.Exit(0 if found.status == "ok" else FAILED)


def _point(arguments: dict[str, Any], variables: Variables, given: dict[str, str]) -> dict[str, Any]:
    history = open_bank(arguments["bank"]) if edit.exists(arguments["bank"]) else None
    if history is not None and history.best is not None and history.names == variables.names:
        point = facts.named_point(history, history.best)
    elif arguments.get("x0") is not None:
        coded = variables.code(arguments["x0"])
        point = variables.present(coded) if variables.named else dict(zip(variables.names, coded.tolist(), strict=True))
    else:
        point = dict(zip(variables.names, map(_middle, variables.kinds), strict=True))
    for name, text in given.items():
        check_choice("a variable of --at", name, variables.names)
        kind = variables.kinds[variables.names.index(name)]
        try:
            point[name] = (
                {str(each): each for each in kind.choices}[text] if isinstance(kind, Categorical) else float(text)
            )
        except (KeyError, ValueError):
            raise InputError(f"--at gives {name} the value {text!r}, which it cannot have") from None
    return point


def _middle(kind: Any) -> Any:
    if isinstance(kind, Categorical):
        return kind.choices[0]
    low, high = kind.limits
    if not np.isfinite([low, high]).all():
        return kind.nearest(1.0)
    middle = kind.nearest(low**0.5 * high**0.5 if kind.log else low / 2 + high / 2)
    return int(middle) if isinstance(kind, Integer) else middle
