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
from popas.exchange.files import read_sheet
from popas.exchange.rows import read_history, read_points
from popas.exchange.sheet import Sheet
from popas.problem.errors import InputError
from popas.problem.formulas import Formulas, title_of
from popas.problem.problem import Problem
from popas.problem.variables import Categorical, Integer, Real, Variable, Variables

FilePath = str | os.PathLike[str]


@dataclass(frozen=True)
class Imported:
    """What an import or a merge did.

    Attributes:
        added: The rows that are new to the bank.
        duplicates: Those that it had already.
        unfinished: Those that were left out because their evaluation did not end, such as pruned trials.
        ignored: The columns that were not used.

    Example:
        >>> from popas.exchange import Imported
        >>> Imported(added=3, duplicates=1).unfinished
        0
    """

    added: int
    duplicates: int
    unfinished: int = 0
    ignored: tuple[str, ...] = ()


def merge_banks(bank: FilePath, *sources: FilePath) -> Imported:
    """Add to a bank the rows of other banks that it lacks.

    Args:
        bank: The bank to fill, which may be new.
        *sources: Banks of the same variables and outputs. They may be running.

    Returns:
        How many rows were added, and how many were there already.

    Example:
        >>> import popas, popas.exchange, tempfile
        >>> folder = tempfile.mkdtemp()
        >>> _ = popas.minimize(sum, bounds=[(0, 1)], max_evals=3, bank=f"{folder}/a.h5")
        >>> popas.exchange.merge_banks(f"{folder}/all.h5", f"{folder}/a.h5").added
        3
    """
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
    sheet: str | None = None,
) -> Imported:
    r"""Add to a bank the earlier evaluations that it lacks.

    Args:
        bank: The bank to fill, which may be new.
        source: A CSV file, a workbook, a structured .npy array such as libEnsemble's history, or another bank.
        bounds: As for `minimize`: the variables of a new bank. Left out: the columns before `f` or the first output.
        objective: As for `minimize`; it gives the rows their f. Left out: the column `f`.
        constraints: As for `minimize`.
        outputs: The columns that the simulation returns. Left out: the bank's outputs, or all other columns of numbers.
        rename: From the file's titles to the names of variables and outputs.
        decimal: The decimal mark, "." or ",", if the file leaves numbers such as 1,234 in doubt.
        sheet: The workbook's sheet, if several could be meant.

    Returns:
        How many rows were added, and what was left out.

    Example:
        >>> import pathlib, popas.exchange, tempfile
        >>> folder = pathlib.Path(tempfile.mkdtemp())
        >>> _ = (folder / "old.csv").write_text("length,f\n3,2.5\n5,1.5\n")
        >>> popas.exchange.import_evaluations(folder / "run.h5", folder / "old.csv").added
        2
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
        if outputs or rename or decimal or sheet:
            raise InputError(f"{path} is a bank; outputs, rename, decimal and sheet are for tables")
        history, unfinished, ignored = open_bank(path), 0, []
    else:
        declared, formulas = Formulas.unwrap(objective)
        hints = _names_in([declared, constraints])
        if formulas:
            read = {*formulas.reads(None), *(name for name in hints if title_of(name) not in formulas.texts)}
            hints = sorted(read - set(variables.names if variables else ()))
        expected = ["f", *RECORDS, *hints, *(outputs or ()), *(rename or ()), *(variables.names if variables else ())]
        table = read_sheet(path, expected, decimal, sheet)
        columns = Columns(table, rename or {})
        history = _interpret(table, columns, variables, present, outputs, hints)
        if objective is None and not constraints and not columns.exported and _is_f_the_objective(history, present):
            _copy_f(history)
        unfinished, ignored = table.skipped, columns.ignored()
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
