"""The manual's references of the commands and of the study file, as Markdown made from the code."""

import inspect
import re
from collections.abc import Iterable
from typing import Any

import typer

from popas import Jobs
from popas.api import minimize
from popas.cli import app
from popas.cli.study import keys
from popas.cli.study.values import VARIABLES
from popas.cluster.options import JobOptions
from popas.command import Command, Resources
from popas.command.outputs import Source
from popas.problem.expressions import CONSTANTS, FUNCTIONS


def command_line() -> str:
    """Every command, with its arguments and options."""
    group: Any = typer.main.get_command(app)
    parts = ["# Command reference", group.help, group.epilog]
    for name, command in group.commands.items():
        shown = [each for each in command.params if not each.hidden]
        arguments = [_spelling(each) for each in shown if each.param_type_name == "argument"]
        parts += [f"## popas {name}", f"```text\n{' '.join(['popas', name, '[OPTIONS]', *arguments])}\n```"]
        rows = [(f"`{_spelling(each)}`", each.help or "", _default(each.default)) for each in shown]
        parts += [inspect.cleandoc(command.help), _table(("Argument or option", "Meaning", "Default"), rows)]
    return "\n\n".join(parts) + "\n"


def _spelling(parameter: Any) -> str:
    value = (parameter.metavar or parameter.name.upper()).strip("[]")
    if parameter.param_type_name == "argument":
        return value if parameter.required else f"[{value}]"
    return ", ".join([*parameter.opts, *parameter.secondary_opts]) + f" {value}" * (not parameter.is_flag)


def _default(value: Any) -> str:
    return "" if value is None or value is False else f"`{value}`"


def study_tables() -> dict[str, dict[str, str]]:
    """For each table of a study file, its keys and their meanings."""
    variable = keys.VARIABLE.copy()
    for kind in VARIABLES.values():
        variable = variable | {key: text for key, text in _described(kind).items() if key not in variable}
    top = _described(minimize) | keys.OWN_WORDS
    return {
        "Top level": {key: top[key] for key in keys.KEYS},
        "bounds": variable,
        "objective": keys.OBJECTIVE,
        "data and sigma": keys.DATA,
        "constraints": keys.CONSTRAINT,
        "command": _described(Command),
        "command.outputs": _described(Source),
        "command.resources": _described(Resources),
        "jobscript": _described(JobOptions),
        "jobs": _described(Jobs),
    }


def study_file() -> str:
    """Every key of a study file, and the functions of its formulas."""
    parts = ["# Study-file reference"]
    for title, table in study_tables().items():
        parts += [f"## {title}", _table(("Key", "Meaning"), [(f"`{key}`", text) for key, text in table.items()])]
    functions, constants = (", ".join(f"`{name}`" for name in sorted(names)) for names in (FUNCTIONS, CONSTANTS))
    return "\n\n".join([*parts, "## formulas", f"Functions: {functions}.", f"Constants: {constants}."]) + "\n"


def _described(thing: Any) -> dict[str, str]:
    """Each parameter's entry in the docstring."""
    sections = re.findall(r"^(?:Args|Attributes):\n((?: +.*\n?)+)", inspect.getdoc(thing) or "", re.MULTILINE)
    entries = re.findall(r"^ {4}(\w+(?:, \w+)*): (.*(?:\n {5,}.*)*)", "".join(sections), re.MULTILINE)
    found = {name: " ".join(text.split()) for names, text in entries for name in names.split(", ")}
    return {name: found.get(name, "") for name in inspect.signature(thing).parameters}


def _table(header: tuple[str, ...], rows: Iterable[tuple[str, ...]]) -> str:
    lines = [header, ("---",) * len(header), *rows]
    return "\n".join(
        "| " + " | ".join(" ".join(cell.split()).replace("|", r"\|") for cell in line) + " |" for line in lines
    )
