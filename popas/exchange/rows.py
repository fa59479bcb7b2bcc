"""From a sheet's cells to a history's rows."""

import time
from typing import Any

import numpy as np

from popas.bank.history import History
from popas.bank.row import NUMBERS, STATUSES, TEXTS, storable
from popas.bank.store import OutputStore
from popas.exchange.columns import Columns
from popas.exchange.sheet import Sheet, looks_numeric, loosely
from popas.problem.arrays import Array, Column
from popas.problem.errors import InputError, suggest
from popas.problem.outputs import Layout
from popas.problem.problem import OBJECTIVE_FAILED
from popas.problem.variables import Categorical, Integer, Variable, Variables

# What other tools and people call the statuses. A row with none is judged by its outputs.
STATUS_WORDS = {word: index for index, word in enumerate(STATUSES)} | {
    **dict.fromkeys(("", "success", "succeeded", "done", "complete", "completed", "finished"), 0),
    **dict.fromkeys(("fail", "failure", "error", "crashed"), 1),
    "timed out": 2,
}
# Larger numbers are damage: a launch is kept for each number below the largest, and a time must make a date.
MAX_LAUNCHES, MAX_TIME = 100_000, 1e11


def read_points(sheet: Sheet, variables: Variables, columns: list[int]) -> Array:
    pairs = zip(columns, variables.kinds, strict=True)
    return np.column_stack([_coded(sheet, column, kind) for column, kind in pairs])


def _coded(sheet: Sheet, column: int, kind: Variable) -> Array:
    if isinstance(kind, Categorical):
        texts = sheet.texts(column)
        firsts = {text: row for row, text in reversed(list(enumerate(texts)))}
        codes = {text: _choice(sheet, row, column, kind) for text, row in firsts.items()}
        return np.array([codes[text] for text in texts], float)
    values = sheet.finite(column) + 0.0
    if isinstance(kind, Integer) and (bad := values % 1 != 0).any():
        raise sheet.error(int(bad.argmax()), column, "which is not a whole number")
    return values


def _choice(sheet: Sheet, row: int, column: int, kind: Categorical) -> int:
    """The choice that a cell spells exactly; else loosely; else has the value of."""
    text, listed = str(sheet.columns[column][row]), list(enumerate(kind.choices))
    found = [code for code, choice in listed if str(choice) == text]
    found = found or [code for code, choice in listed if loosely(str(choice)) == loosely(text)]
    if not found and looks_numeric(text):
        found = [code for code, choice in listed if choice == sheet.number(row, column)]
    if len(found) != 1:
        raise sheet.error(row, column, f"which is {'more than' if found else 'not'} one of {list(kind.choices)}")
    return found[0]


def read_history(columns: Columns, variables: Variables, x: Array, layout: Layout, maximize: list[bool]) -> History:
    """The rows. Only an export's have an f yet; until a row has one, its violation is NaN."""
    sheet = columns.sheet
    outputs = np.column_stack([sheet.numbers(column) for column in columns.of_outputs(layout)])
    records, texts = _records(columns), _texts(columns)
    finite = np.isfinite(outputs).all(axis=1)
    for row in np.flatnonzero(~finite | (records["status"] != 0)).tolist():
        status, reason = records["status"][row], texts["reason"][row]
        if not status and columns.exported and np.isfinite(outputs[row]).any():
            continue  # its objective did not need the missing output
        default = f"imported as {STATUSES[status]}" if finite[row] else layout.first_nonfinite(outputs[row])
        if status and not reason.startswith(OBJECTIVE_FAILED) and (finite[row] or not columns.exported):
            outputs[row] = np.nan  # a stand-in such as 1e30, which must not pass for a result
        records["status"][row], texts["reason"][row] = status or 1, reason or default
    f = np.full((len(sheet), len(maximize)), np.nan)
    if columns.exported and len(columns.objective) == len(maximize):
        f = np.column_stack([sheet.numbers(column) for column in columns.objective])
    f[records["status"] != 0] = np.nan
    records["violation"][np.isnan(f).any(axis=1)] = np.nan
    history = History(variables, maximize)
    history._x, history._f, history._numbers, history._texts = Column.of(x), Column.of(f), Column.of(records), texts
    history._outputs = OutputStore.of(layout, outputs) if np.isfinite(outputs).any() else OutputStore(None, len(x))
    if (column := columns.take(["excluded"])) is not None:
        history._excluded = np.flatnonzero(np.nan_to_num(sheet.numbers(column))).tolist()
    now = time.time()
    launch: dict[str, Any] = {
        "method": "import",
        "simulation": None,
        "max_evals": None,
        "start": now,
        "end": now,
        "stop": "completed",
    }
    launch["versions"] = {}
    history.launches = [launch] * (int(records["launch"].max(initial=0)) + 1)
    return history


def _records(columns: Columns) -> Array:
    sheet = columns.sheet
    records = np.zeros(len(sheet), NUMBERS)
    records["run"] = records["seed"] = -1
    records["start"] = records["end"] = time.time()
    for name in ("seed", "worker", "start", "end", *("run", "launch", "violation") * columns.exported):
        if (column := columns.take([name])) is None:
            continue
        try:
            records[name] = _record(sheet, column, name, records[name])
        except InputError:
            if columns.exported:
                raise
            columns.free.add(column)  # a date or a host's name, say
    if (column := columns.take(["status"])) is not None:
        for row, text in enumerate(sheet.texts(column)):
            if (word := loosely(text)) not in STATUS_WORDS:
                raise sheet.error(row, column, f"which is no status; {suggest(word, STATUSES)}")
            records["status"][row] = STATUS_WORDS[word]
    return records


def _record(sheet: Sheet, column: int, name: str, default: Array) -> Array:
    values = sheet.numbers(column)
    values = np.where(np.isnan(values), default, values)
    if default.dtype.kind == "i":
        low, high = (0, MAX_LAUNCHES) if name == "launch" else (-1, min(np.iinfo(default.dtype).max, 2**53))
        if (bad := (values < low) | (values > high) | (values != np.rint(values))).any():
            raise sheet.error(int(bad.argmax()), column, f"which is not a whole number from {low} to {high}")
    elif name != "violation" and (bad := np.abs(values) > MAX_TIME).any():
        raise sheet.error(int(bad.argmax()), column, "which is not a time in seconds since 1970")
    return values


def _texts(columns: Columns) -> dict[str, list[str]]:
    texts = {name: ["imported" * (name == "origin")] * len(columns.sheet) for name in TEXTS}
    for name in TEXTS:
        if (column := columns.take([name])) is not None:
            texts[name] = [storable(text) for text in columns.sheet.texts(column)]
    return texts
