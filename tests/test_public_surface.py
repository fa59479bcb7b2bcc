"""What users may rely on: names, their parameters and members, command-line flags and study keys.

public_surface.txt has a line for each. None may go, since a program written against a release keeps working. A new
one is permanent too: if it is meant, record it with `python tests/test_public_surface.py`.
"""

import importlib
import inspect
from pathlib import Path

import pytest
import typer

import popas
from popas.cli import app, reference
from popas.methods.choice import NAMED

RECORD = Path(__file__).with_name("public_surface.txt")
MODULES = ("popas", "popas.noise", "popas.report", "popas.exchange", "popas.interop", "popas.interop.gest")
# Users get these from popas and never make one.
HANDED_OUT = ("History", "Result", "Trial", "NoiseEstimate", "Derivative", "Imported")
# Classes whose members are for users. Those of the others serve the package.
WITH_MEMBERS = ("Optimizer", "Generator", *HANDED_OUT)


def parameters(title, function):
    """A line for each, with its position if it can be passed by that, and whether it is required."""
    named = [each for each in inspect.signature(function).parameters.values() if each.name != "self"]
    for position, each in enumerate(named):
        if each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            yield f"{title}({'*' if each.kind is each.VAR_POSITIONAL else '**'})"
        else:
            where = "" if each.kind is each.KEYWORD_ONLY else f"{position}: "
            yield f"{title}({where}{each.name}{'' if each.default is each.empty else '='})"


def members(title, kind):
    fields = getattr(kind, "__dataclass_fields__", {})
    inherited = set(dir(dict)) if issubclass(kind, dict) else set()
    for name in {*dir(kind), *fields} - inherited:
        if not name.startswith("_"):
            yield f"{title}.{name}"
            if inspect.isfunction(member := getattr(kind, name, None)):
                yield from parameters(f"{title}.{name}", member)


def names():
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            yield (title := f"{module.__name__}.{name}")
            thing = getattr(module, name)
            if inspect.isclass(thing) and issubclass(thing, Exception):
                yield from (f"{title} is a {base.__name__}" for base in thing.__mro__[1:-3])
            elif callable(thing) and name not in HANDED_OUT:
                yield from parameters(title, thing)
            if name in WITH_MEMBERS:
                yield from members(title, thing)
    for name in ("__call__", "capacity", "placement"):
        yield f"popas.Command.{name}"
        yield from parameters(f"popas.Command.{name}", getattr(popas.Command, name))
    yield from (f"result.{key}" for key in popas.minimize(lambda x: float(x[0] ** 2), [1.0], max_evals=2))
    yield from (f"method {name} is popas.{kind.__name__}" for name, kind in NAMED.items())


def flags():
    group = typer.main.get_command(app)
    for name, command in {"": group, **group.commands}.items():
        yield (title := f"$ popas {name}".strip())
        for each in command.params:
            if each.param_type_name == "option":
                yield from (
                    f"{title} {flag}{' VALUE' * (not each.is_flag)}" for flag in each.opts + each.secondary_opts
                )


def study_keys():
    for table, keys in reference.study_tables().items():
        yield from (f"study [{table}] {key}" for key in keys)


def surface():
    return {*names(), *flags(), *study_keys()}


def test_nothing_public_has_gone_or_come_by_accident():
    pytest.importorskip("gest_api")
    recorded, present = set(RECORD.read_text().splitlines()), surface()
    assert sorted(recorded - present) == [], "users rely on these"
    assert sorted(present - recorded) == [], "if these are meant to be public, run python tests/test_public_surface.py"


if __name__ == "__main__":
    RECORD.write_text("".join(f"{line}\n" for line in sorted(surface())))
