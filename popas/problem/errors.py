"""The exceptions popas raises, and the checks of plain arguments that raise them."""

import difflib
import math
import numbers
from collections.abc import Iterable


class PopasError(Exception):
    """Base of every error that popas raises on purpose."""


class InputError(PopasError, ValueError):
    """An argument or input file is wrong."""


class BankError(PopasError):
    """The bank cannot be read, written or resumed."""


class SimulationError(PopasError, RuntimeError):
    """The simulation failed at every point it was given."""


class LaunchError(PopasError, RuntimeError):
    """The workers could not be started, or were lost."""


class Failure(Exception):
    """An evaluation that gave no outputs. The reason is stored as it is, without a traceback."""

    def __init__(self, reason: str, status: str = "failed") -> None:
        super().__init__(reason, status)
        self.reason = reason
        self.status = status

    def __str__(self) -> str:
        return self.reason


def suggest(word: object, known: Iterable[object]) -> str:
    """The end of a message about an unknown word: the nearest known one, or the choices."""
    names = [str(name) for name in known]
    close = difflib.get_close_matches(str(word)[:100], names, n=1)
    if close:
        return f"did you mean {close[0]!r}?"
    return "the choices are " + ", ".join(map(repr, names[:30])) + (", ..." if len(names) > 30 else "")


def check_choice(name: str, value: object, choices: Iterable[str]) -> None:
    known = list(choices)
    if not isinstance(value, str) or value not in known:
        raise InputError(f"{name} cannot be {value!r}; {suggest(value, known)}")


def check_count(name: str, value: object, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")


def check_number(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    return float(value)


def check_positive(name: str, value: object, *, or_zero: bool = False) -> None:
    number = check_number(name, value)
    if number < 0 or (number == 0 and not or_zero):
        raise InputError(f"{name} must be {'zero or ' if or_zero else ''}positive, not {value!r}")
