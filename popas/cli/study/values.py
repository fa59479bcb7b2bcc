"""From a study's TOML values to `minimize`'s arguments. The keys are those of the classes' own signatures."""

import contextlib
import inspect
import math
import os
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint

from popas.cli.study import references
from popas.cli.study.formulas import StudyFormulas
from popas.cli.study.keys import KEYS
from popas.command import Command
from popas.exchange.columns import Columns
from popas.exchange.files import read_measurements
from popas.exchange.sheet import folded
from popas.methods import choice as methods
from popas.problem.constraints import OutputConstraint, read_limits
from popas.problem.errors import InputError, check_choice, check_number, suggest
from popas.problem.objectives import Composite, Maximize, MaxOf, Partials, SumOfAbs, SumOfSquares
from popas.problem.variables import Categorical, Integer, Real, Variables

VARIABLES = {"real": Real, "integer": Integer, "categorical": Categorical}
OBJECTIVES = {"sum-of-squares": SumOfSquares, "sum-of-abs": SumOfAbs, "max-of": MaxOf, "composite": Composite}
# The arguments that can only be Python objects.
FUNCTIONS = ("simulate", "callback")
MAX_DEPTH = 20


class _Located(InputError):
    """An error whose message already names the file and the key."""


class Builder:
    def __init__(self, study: Path) -> None:
        self._study, self.base = study, Path(os.path.abspath(study)).parent

    def error(self, key: str, fault: object) -> InputError:
        return _Located(f"{self._study}: {key}{': ' * bool(key)}{fault}")

    @contextlib.contextmanager
    def at(self, key: str) -> Iterator[None]:
        """Say where in the file a value was refused."""
        try:
            yield
        except _Located:
            raise
        except (ValueError, TypeError, OverflowError) as error:
            raise self.error(key, error) from None

    def check_keys(self, key: str, table: dict[str, Any], known: Collection[str]) -> None:
        for name in table:
            if name not in known:
                hint = suggest(folded(name), known) if known else "there are no options"
                raise self.error(f"{key}{'.' * bool(key)}{name}", f"unknown key; {hint}")

    def check_strays(self, key: str, table: Any) -> None:
        """In TOML, a key written below a [table] belongs to it."""
        for name, value in table.items() if isinstance(table, dict) else ():
            if name in KEYS and not (key == "bounds" and isinstance(value, list | dict)):
                raise self.error(
                    f"{key}.{name}", f"move this line above the first [table]: below [{key}], it belongs to {key}"
                )

    def path(self, key: str, value: Any) -> Path:
        if not isinstance(value, str) or not value or "\0" in value:
            raise self.error(key, f"must be a file's path, not {value!r}")
        return self.base / os.path.expanduser(value)

    def argument(self, key: str, value: Any) -> Any:
        if self._is_reference(value) or key in FUNCTIONS:
            return self._python(key, value)
        if key == "bounds":
            return self._each(key, value, self._variable) if isinstance(value, list | dict) else value
        if key == "partials" and isinstance(value, dict):
            return self.build(key, Partials, value)
        return self._method(key, value) if key == "method" else value

    def objective(self, value: Any, formulas: StudyFormulas, *, by_element: bool) -> Any:
        """With `by_element`, the largest of several numbers becomes a `MaxOf`."""
        if isinstance(value, list):
            return self._each("objective", value, lambda key, entry: self._objective(key, entry, formulas))
        objective = self._objective("objective", value, formulas)
        elements = by_element and isinstance(objective, str) and formulas.table.by_element(objective, 1)
        return MaxOf(elements) if elements else objective

    def constraints(self, value: Any, formulas: StudyFormulas) -> Any:
        if self._is_reference(value):
            return self._python("constraints", value)
        listed = value if isinstance(value, list) else [value]
        return self._each("constraints", listed, lambda key, entry: self._constraint(key, entry, formulas))

    def command(self, table: dict[str, Any]) -> Command:
        base = self.path("command.base", table.get("base", "."))
        outputs = {"outputs": self._resolved("command.outputs", table["outputs"])} if "outputs" in table else {}
        command: Command = self.build("command", Command, table | outputs | {"base": base})
        return command

    def _is_reference(self, value: Any) -> bool:
        return isinstance(value, str) and references.REFERENCE.fullmatch(value) is not None

    def _python(self, key: str, value: Any) -> Any:
        if not self._is_reference(value):
            program = "; a program goes in a [command] table" * (key == "simulate")
            raise self.error(key, f'must be like "file.py:function", not {value!r}{program}')
        file, _, name = value.rpartition(":")
        with self.at(key):
            return references.load(self.path(key, file), name)

    def _resolved(self, key: str, value: Any) -> Any:
        return self._python(key, value) if self._is_reference(value) else value

    def _each(self, key: str, entries: Any, build: Callable[[str, Any], Any]) -> Any:
        if isinstance(entries, dict):
            return {name: build(f"{key}.{name}", entry) for name, entry in entries.items()}
        return [build(f"{key}[{index}]", entry) for index, entry in enumerate(entries)]

    def build(self, key: str, kind: Callable[..., Any], table: dict[str, Any]) -> Any:
        parameters = inspect.signature(kind).parameters
        self.check_keys(key, table, parameters)
        for name, parameter in parameters.items():
            if name not in table and parameter.default is parameter.empty:
                raise self.error(key, f"the key {name} is missing")
            if name in table and isinstance(parameter.default, bool) and not isinstance(table[name], bool):
                raise self.error(f"{key}.{name}", f"must be true or false, not {table[name]!r}")
        with self.at(key):
            return kind(**table)

    def _named(self, key: str, name: Any, known: Collection[str]) -> str:
        """One of the names, in any letter case and with any joining of its words."""
        plain = {folded(each).replace("_", ""): each for each in known}
        name = plain.get(folded(name).replace("_", ""), name) if isinstance(name, str) else name
        with self.at(""):
            check_choice(key, name, known)
        return str(name)

    def _variable(self, key: str, entry: Any) -> Any:
        if isinstance(entry, dict):
            table = dict(entry)
            kind = self._named(
                f"{key}.type", table.pop("type", "categorical" if "choices" in table else "real"), VARIABLES
            )
            return self.build(key, VARIABLES[kind], table)
        if not isinstance(entry, list) or len(entry) != 2 or not all(type(side) in (int, float) for side in entry):
            raise self.error(
                key, f"must be [low, high] with decimal points, or a table such as {{ choices = [...] }}, not {entry!r}"
            )
        with self.at(key):
            return Real(*entry)

    def _quantity(self, key: str, value: Any, formulas: StudyFormulas) -> Any:
        """An output's name, an expression or a Python object."""
        if self._is_reference(value) or not isinstance(value, str):
            return self._resolved(key, value)
        with self.at(key):
            return formulas.name_or_expression(value)

    def _objective(self, key: str, entry: Any, formulas: StudyFormulas) -> Any:
        if not isinstance(entry, dict):
            return self._quantity(key, entry, formulas)
        table = {name: self._resolved(f"{key}.{name}", value) for name, value in entry.items()}
        table |= {
            name: self._quantity(f"{key}.{name}", table[name], formulas)
            for name in table.keys() & {"output", "maximize"}
        }
        maximize = table.pop("maximize", False)
        if not isinstance(maximize, bool):
            self.check_keys(key, table, ["maximize"])
            return Maximize(maximize)
        if "type" in table:
            kind = OBJECTIVES[self._named(f"{key}.type", table.pop("type"), OBJECTIVES)]
            for name in table.keys() & {"data", "sigma"}:
                table[name] = self._numbers(f"{key}.{name}", table[name])
            objective = self.build(key, kind, table)
        else:
            if table.keys() & {"data", "sigma", "h", "cheap"}:
                raise self.error(key, f"the key type is missing: one of {', '.join(OBJECTIVES)}")
            self.check_keys(key, table, ["output", "maximize", "type"])
            objective = table.get("output")
        return Maximize(objective) if maximize else objective

    def _numbers(self, key: str, value: Any) -> Any:
        """Numbers as they are; or `{ file, column }` of a CSV file or a workbook, row by row if there are several columns."""
        if isinstance(value, str):
            raise self.error(key, f'to read numbers from a file, write {{ file = "{value}", column = "..." }}')
        return self.build(key, self._read_columns, value) if isinstance(value, dict) else value

    def _read_columns(
        self, file: str, column: str | list[str], decimal: str | None = None, sheet: str | None = None
    ) -> Any:
        titles = [str(title) for title in (column if isinstance(column, list) else [column])]
        table = read_measurements(self.base / os.path.expanduser(file), titles, decimal, sheet)
        if not len(table):
            raise InputError(f"{table.name} has titles, but no row under them")
        columns = Columns(table, {})
        places = [columns.need([title], "the data", title) for title in titles]
        return np.column_stack([table.finite(place) for place in places])

    def _constraint(self, key: str, entry: Any, formulas: StudyFormulas) -> Any:
        if not isinstance(entry, dict):
            return self._resolved(key, entry)
        self.check_strays(key, entry)

        def linear(coefficients: Any, lower: Any = -math.inf, upper: Any = math.inf) -> LinearConstraint:
            matrix = np.atleast_2d(np.array(_row(coefficients, formulas.variables), float))
            return LinearConstraint(matrix, *_limits(lower, upper, len(matrix)))

        def nonlinear(function: str, lower: Any = -math.inf, upper: Any = math.inf) -> NonlinearConstraint:
            return NonlinearConstraint(self._python(f"{key}.function", function), *_limits(lower, upper, None))

        def named(name: str, lower: Any = -math.inf, upper: Any = math.inf, tolerance: float | None = None) -> Any:
            return formulas.constraint(OutputConstraint(name, lower=lower, upper=upper, tolerance=tolerance))

        def direct(formula: str, lower: Any = -math.inf, upper: Any = math.inf, tolerance: float | None = None) -> Any:
            return named(formulas.expression(formula), lower, upper, tolerance)

        kinds: dict[str, Callable[..., Any]] = {
            "coefficients": linear,
            "function": nonlinear,
            "formula": direct,
            "name": named,
        }
        kind = next((kinds[name] for name in kinds if name in entry), None)
        if kind is None:
            self.check_keys(key, entry, {**kinds, **inspect.signature(OutputConstraint).parameters})
            raise self.error(key, "give an output's name, a formula, a linear constraint's coefficients, or a function")
        return self.build(key, kind, entry)

    def _method(self, key: str, entry: Any) -> Any:
        if not isinstance(entry, str | dict):
            raise self.error(key, f"must be a method's name or a table that has one, not {entry!r}")
        if key.count(".") > MAX_DEPTH:
            raise self.error("method", "nested too deeply")
        table = dict(entry) if isinstance(entry, dict) else {"name": entry}
        if "name" not in table:
            raise self.error(key, f"the key name is missing: one of {', '.join(methods.NAMED)}")
        kind = methods.named(self._named(key + ".name" * isinstance(entry, dict), table.pop("name"), methods.NAMED))
        parameters = inspect.signature(kind).parameters
        self.check_strays(key, {name: value for name, value in table.items() if name not in parameters})
        for name in table.keys() & parameters:
            nested = name == "local" or "Method" in str(parameters[name].annotation)
            build = self._method if nested and not self._is_reference(table[name]) else self._resolved
            table[name] = build(f"{key}.{name}", table[name])
        return self.build(key, kind, table)


def _row(coefficients: Any, variables: Variables) -> Any:
    """A table of coefficients by name as a row of numbers."""
    if not isinstance(coefficients, dict):
        return coefficients
    for name, value in coefficients.items():
        check_choice("a coefficient's variable", name, variables.names)
        check_number(name, value)
    return [coefficients.get(name, 0.0) for name in variables.names]


def _limits(lower: Any, upper: Any, size: int | None) -> tuple[Any, Any]:
    limits = read_limits("the constraint", lower, upper, size)
    if not np.isfinite(limits).any():
        raise InputError("the constraint needs a finite lower or upper")
    return limits
