"""Importing evaluations and merging banks."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from popas.bank import assess, edit, open_bank
from popas.bank.history import History
from popas.bank.reader import resolve
from popas.bank.snapshot import SIGNATURE
from popas.bank.tables import RECORDS
from popas.exchange.columns import Columns
from popas.exchange.delimited import read_delimited
from popas.exchange.npy import read_npy
from popas.exchange.rows import read_history, read_points
from popas.exchange.sheet import Sheet
from popas.problem.errors import InputError
from popas.problem.problem import Problem
from popas.problem.variables import Categorical, Integer, Real, Variable, Variables

FilePath = str | os.PathLike[str]
# How the files of spreadsheets and archives (xlsx, ods, npz; xls) and pickles begin.
FOREIGN = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")


@dataclass(frozen=True)
class Imported:
    """What an import or a merge did."""

    added: int
    #: Rows that the bank had already.
    duplicates: int
    #: Rows of a libEnsemble history whose evaluation did not end.
    unfinished: int = 0
    #: Columns that were not used.
    ignored: tuple[str, ...] = ()


def merge_banks(bank: FilePath, *sources: FilePath) -> Imported:
    """Add to `bank`, which may be new, the rows of other banks that it lacks. The sources may be running."""
    if not sources:
        raise InputError("merge_banks takes the bank to fill, then one or more banks to read")
    named = [(os.fspath(source), open_bank(source)) for source in sources]
    variables = named[0][1]._variables
    for _, history in named[1:]:
        theirs = dict(zip(history.names, history._variables.kinds, strict=True))
        pairs = zip(variables.names, variables.kinds, strict=True)
        variables = replace(variables, kinds=tuple(_union(kind, theirs.get(name, kind)) for name, kind in pairs))
    added = edit.append(bank, named, variables)
    return Imported(added, sum(len(history) for _, history in named) - added)


def _union(one: Variable, other: Variable) -> Variable:
    if one == other:
        return one
    if isinstance(one, Categorical):
        return Categorical(list(dict.fromkeys([*one.choices, *getattr(other, "choices", ())])))
    low, high = min(one.limits[0], other.limits[0]), max(one.limits[1], other.limits[1])
    if isinstance(one, Integer) and isinstance(other, Integer):
        return Integer(int(low), int(high))
    return Real(low, high, log=getattr(one, "log", False) and low > 0)


def import_evaluations(
    bank: FilePath,
    source: FilePath,
    *,
    bounds: Any = None,
    objective: Any = None,
    constraints: Any = (),
    outputs: Sequence[str] | None = None,
    rename: Mapping[str, str] | None = None,
    decimal: str | None = None,
) -> Imported:
    """Add to `bank`, which may be new, the evaluations that it lacks from a CSV file, a .npy file or another bank.

    `bounds`, `objective` and `constraints` are those of `minimize`; they give a new bank its variables, and the rows
    their f. `outputs` picks the columns that the simulation returns, `rename` maps the file's titles to popas's
    names, and `decimal` ("." or ",") settles numbers such as 1,234.
    """
    outputs = [outputs] if isinstance(outputs, str) else outputs
    path, present = Path(source).expanduser(), open_bank(bank) if edit.exists(resolve(bank)) else None
    variables = present._variables if present is not None else None if bounds is None else Variables.read(bounds)
    if (
        present is not None
        and bounds is not None
        and (difference := Variables.read(bounds).mismatch(present._variables))
    ):
        raise InputError(f"cannot import into {os.fspath(bank)}: {difference}")
    start = first_bytes(path)
    if start == SIGNATURE:
        if outputs or rename or decimal:
            raise InputError(f"{path} is a bank; outputs, rename and decimal are for tables")
        history, unfinished, ignored = open_bank(path), 0, []
    else:
        hints = _names_in([objective, constraints])
        expected = ["f", *RECORDS, *hints, *(outputs or ()), *(rename or ()), *(variables.names if variables else ())]
        sheet = read_npy(path) if start.startswith(b"\x93NUMPY") else read_delimited(path, expected, decimal)
        columns = Columns(sheet, rename or {})
        history = _interpret(sheet, columns, variables, present, outputs, hints)
        if objective is None and not constraints and not columns.exported and _is_f_the_objective(history, present):
            _copy_f(history)
        unfinished, ignored = sheet.skipped, columns.ignored()
    if objective is not None or constraints:
        _assess(history, objective, constraints)
    added = edit.append(bank, [(os.fspath(source), history)], variables or history._variables)
    return Imported(added, len(history) - added, unfinished, tuple(ignored))


def first_bytes(path: Path) -> bytes:
    try:
        with open(path, "rb") as file:
            start = file.read(len(SIGNATURE))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if start.startswith(FOREIGN):
        raise InputError(f"{path} is a workbook, an archive or a pickle; save the table as CSV or .npy")
    return start


def _interpret(
    sheet: Sheet,
    columns: Columns,
    variables: Variables | None,
    present: History | None,
    outputs: Sequence[str] | None,
    hints: list[str],
) -> History:
    if not len(sheet) and variables is None:
        raise InputError(f"{sheet.name} holds no finished evaluation")
    variables = variables or columns.infer_variables(outputs or hints)
    x = read_points(sheet, variables, columns.of_variables(variables))
    layout = present._layout if present is not None and outputs is None else None
    maximize = [False] * (len(columns.objective) if columns.exported and columns.objective else 1)
    layout = layout or columns.infer_outputs(outputs, hints)
    return read_history(columns, variables, x, layout, maximize if present is None else present.maximize)


def _names_in(declared: Any) -> list[str]:
    """The outputs that objectives and constraints name."""
    if isinstance(declared, list | tuple):
        return [name for each in declared for name in _names_in(each)]
    if isinstance(declared, str | None):
        return [declared] if declared else []
    return _names_in([getattr(declared, field, None) for field in ("objective", "output", "name")])


def _is_f_the_objective(history: History, present: History | None) -> bool:
    """Whether the output called f can stand as the objective: there is one, and the bank's rows do not say otherwise."""
    if "f" not in history.outputs or history.outputs["f"].ndim > 1 or len(history.maximize) > 1:
        return False
    if present is None or "f" not in present.outputs:
        return True
    valued = np.isfinite(present.f)
    return np.array_equal(present.f[valued], present.outputs["f"][valued]) and not (present.violation > 0).any()


def _copy_f(history: History) -> None:
    ok = (history._number("status") == 0) & np.isfinite(history.outputs["f"])
    history._f.values[ok, 0], history._numbers.values["violation"][ok] = history.outputs["f"][ok], 0.0


def as_bounds(variables: Variables) -> Any:
    return dict(zip(variables.names, variables.kinds, strict=True)) if variables.named else variables.kinds


def _assess(history: History, objective: Any, constraints: Any) -> None:
    """Give the rows the f and violation that a launch with these declarations would."""
    problem = Problem(None, as_bounds(history._variables), objective, constraints, None, local=False)
    if history._layout is not None:
        problem.bind(history._layout)
    assess.adopt(history, problem, assess.assess(history, problem, ~history.excluded))
    history.minima, history._answer = [], None
