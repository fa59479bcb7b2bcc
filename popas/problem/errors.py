"""The exceptions popas raises, and the checks of plain arguments that raise them."""

import difflib
import math
import numbers
from collections.abc import Iterable


class PopasError(Exception):
    """The base of every error that popas raises on purpose. Its message says what is wrong, and what to do.

    Example:
        >>> try:
        ...     popas.open_bank("absent.h5")
        ... except popas.PopasError as error:
        ...     print(type(error).__name__)
        BankError
    """


class InputError(PopasError, ValueError):
    """An argument or input file is wrong. It is raised before any evaluation, or at the first one that shows it.

    Example:
        >>> try:
        ...     popas.minimize(sum, [1.0], max_evals=-1)
        ... except popas.InputError as error:
        ...     print(error)
        max_evals must be a whole number of at least 0, not -1
    """


class BankError(PopasError):
    """The bank cannot be read, written or resumed. The rows recorded so far are left as they are.

    Example:
        >>> try:
        ...     popas.open_bank("absent.h5")
        ... except popas.BankError as error:
        ...     print("No such file" in str(error))
        True
    """


class SimulationError(PopasError, RuntimeError):
    """The simulation failed at every point it was given. The message has the first failure's reason.

    Example:
        >>> try:
        ...     popas.minimize(lambda x: None, [1.0], max_evals=3)
        ... except popas.SimulationError as error:
        ...     print(str(error).splitlines()[-1])
        the simulation returned None
    """


class LaunchError(PopasError, RuntimeError):
    """The workers could not be started, or were lost. The bank is safe: put the cause right and run again.

    Example:
        >>> issubclass(popas.LaunchError, popas.PopasError)
        True
    """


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
