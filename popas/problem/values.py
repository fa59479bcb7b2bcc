"""Checks of the plain values that describe a command, whether they come from Python or from a study file."""

import numbers
import os
import shlex
from collections.abc import Iterable, Mapping
from pathlib import Path, PurePosixPath
from typing import Any

from popas.problem.errors import InputError, suggest


def word(what: str, value: object) -> str:
    if isinstance(value, bool) or not isinstance(value, str | os.PathLike | numbers.Real):
        raise InputError(f"{what} must be text or a number, not {value!r}")
    if "\0" in str(value):
        raise InputError(f"{what} holds a zero byte: {value!r}")
    return str(value)


def words(what: str, value: object) -> tuple[str, ...]:
    """A list of arguments. One string is split at spaces outside quotes and `{{ }}`."""
    if isinstance(value, os.PathLike):
        value = [value]
    if isinstance(value, str):
        return _split(what, word(what, value))
    if not isinstance(value, list | tuple):
        raise InputError(f"{what} must be a list of arguments, not {value!r}")
    return tuple(word(f"{what}[{i}]", entry) for i, entry in enumerate(value))


def _split(what: str, line: str) -> tuple[str, ...]:
    first, *rest = line.split("{{")
    fields = [part.partition("}}") for part in rest]
    try:
        parts = shlex.split(first + "".join("\0" + after for _, _, after in fields))
    except ValueError as error:
        raise InputError(f"{what} cannot be split ({error}): {line!r}; give a list of arguments") from None
    if operators := {"|", "<", ">", ">>", "2>", "2>&1", "&&", "||", ";", "&"}.intersection(parts):
        raise InputError(
            f"{what} holds {min(operators)!r}, but no shell runs it; use stdin, outputs and then, or call a script"
        )
    hidden = ("{{" + inside + close for inside, close, _ in fields)
    return tuple("".join(next(hidden) if letter == "\0" else letter for letter in part) for part in parts)


def check_keys(what: str, table: Mapping[Any, Any], known: Iterable[str]) -> None:
    names = list(known)
    for key in table:
        if key not in names:
            raise InputError(f"{what} has no option {key!r}; {suggest(key, names)}")


def path(what: str, value: object, base: Path) -> Path:
    if not isinstance(value, str | os.PathLike) or not word(what, value):
        raise InputError(f"{what} must be a path, not {value!r}")
    return Path(os.path.abspath(base / os.path.expanduser(value)))


def inner_path(what: str, value: object) -> str:
    """The name of something inside an evaluation's folder."""
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"{what} must be a file name, not {value!r}")
    name = PurePosixPath(word(what, value))
    if name.is_absolute() or ".." in name.parts or not name.parts:
        raise InputError(f"{what} must name a file inside the evaluation's own folder, not {str(value)!r}")
    return str(name)
