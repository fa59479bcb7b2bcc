"""What the commands share: their first argument, their ways to print, and their exit statuses."""

import functools
import json
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from popas.api import is_manager
from popas.cli.study import Study
from popas.problem.errors import BankError, InputError, LaunchError, PopasError, SimulationError

FAILED, MISTAKE = 1, 2
# A launcher ends the job when any rank fails, so the others give rank 0 this many seconds to say why.
LAST_WORDS = 0.5

DEFAULT_STUDY = Path("study.toml")
StudyPath = Annotated[Path, typer.Argument(metavar="STUDY", help="The study file.")]
BankPath = Annotated[Path, typer.Argument(metavar="STUDY_OR_BANK", help="A study file (.toml), or a bank.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]


def explained(command: Callable[..., None]) -> Callable[..., None]:
    """Turn the errors that a user can cause into one message and an exit status."""

    @functools.wraps(command)
    def wrapper(**arguments: Any) -> None:
        try:
            command(**arguments)
        except BrokenPipeError:
            raise  # `popas export | head`; Typer ends quietly
        except (PopasError, OSError) as error:
            if is_manager():
                plain = isinstance(error, OSError) and error.filename
                note(f"error: {f'{error.filename}: {error.strerror}' if plain else error}")  # type: ignore[union-attr]
            else:
                time.sleep(LAST_WORDS)
            raise typer.Exit(FAILED if isinstance(error, SimulationError | LaunchError) else MISTAKE) from None

    return wrapper


def say(text: str) -> None:
    if is_manager():
        typer.echo(_harmless(text))


def note(text: str) -> None:
    """On stderr, so that stdout holds only what was asked for."""
    if is_manager():
        typer.echo(f"popas: {_harmless(text)}", err=True)


def _harmless(text: str) -> str:
    """A simulation's output or a colleague's bank must not steer the terminal."""
    return "".join(c if c.isprintable() or c in "\n\t" else repr(c)[1:-1] for c in text)


def say_json(data: Any) -> None:
    """On one line, with null for what is not finite."""
    if is_manager():
        plain = json.loads(json.dumps(data, default=lambda array: array.tolist()), parse_constant=lambda _: None)
        typer.echo(json.dumps(plain))


def study_at(path: Path) -> Study | None:
    """The study, unless the path names a bank."""
    return Study(path) if path.suffix.lower() == ".toml" or path.is_dir() else None


def existing_bank(path: Path) -> Path:
    study = study_at(path)
    bank = study.bank if study else path.expanduser()
    if not bank.exists():
        raise BankError(f"there is no bank {brief(bank)}" + " yet: the study has not been run" * bool(study))
    return bank


def brief(path: str | Path) -> str:
    """From the working directory, if it lies below it."""
    return str(Path(path).relative_to(Path.cwd())) if Path(path).is_relative_to(Path.cwd()) else os.fspath(path)


def check_suffix(output: Path, *suffixes: str) -> None:
    """Also keeps a slip of the hand from writing over a bank or a study."""
    if output.suffix.lower() not in suffixes:
        raise InputError(f"--output must end in {' or '.join(suffixes)}, not {output.name!r}")


def pairs(option: str, entries: list[str] | None, form: str) -> dict[str, str]:
    """Repeated `--option A=B`."""
    split = [entry.rpartition("=") for entry in entries or ()]
    if not all(key and value for key, _, value in split):
        raise InputError(f"{option} takes {form}, not {entries}")
    return {key: value for key, _, value in split}


def plural(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
