"""A history as one table: for NumPy, pandas or a spreadsheet.

The columns are `row`, the variables, `f`, the outputs, then RECORDS. `popas.exchange` reads them back.
"""

import csv
import os
import re
from itertools import chain
from typing import Any

import numpy as np

from popas.bank.evaluations import Evaluations
from popas.problem.arrays import Array
from popas.problem.errors import PopasError
from popas.problem.outputs import SCALAR
from popas.problem.variables import Categorical, Integer, Variable

RECORDS = (
    "status",
    "violation",
    "excluded",
    "origin",
    "run",
    "launch",
    "worker",
    "start",
    "end",
    "seed",
    "folder",
    "reason",
)
# A variable or an output whose name is taken is written with a prefix; a bare number that is not f, as BARE.
VARIABLE, OUTPUT, BARE = "x.", "outputs.", "outputs"
RESERVED = frozenset({"row", "f", BARE, *RECORDS})
INDEXED = re.compile(r"(.+)\[((?:\d{1,7}(?:,\d{1,7})*)?)\]", re.DOTALL)

# A spreadsheet in another locale also starts cells after these separators, whatever the quotes say.
CELL_START, FORMULA = r"(^|[;\t\r\n])", r"""(?=[ "]*[=+\-@＝＋－＠'\t\r])"""
# A leading space is guarded too, since readers drop it.
UNSAFE, GUARDED = (re.compile(f"{CELL_START}{mark}{FORMULA}|^{mark}(?= )") for mark in ("", "'"))
CELLS_AT_ONCE = 10**6


def to_numpy(history: Evaluations) -> Array:
    """A structured array with a field for each column. An array output is one field."""
    fields = _fields(history)
    table = np.empty(len(history), [(name, _dtype(values), values.shape[1:]) for name, values in fields.items()])
    for name, values in fields.items():
        table[name] = values
    return table


def to_pandas(history: Evaluations) -> Any:
    """A DataFrame indexed by row. An array output is the columns `name[0]`, `name[1]`, ..."""
    try:
        import pandas
    except ImportError:
        raise PopasError("to_pandas needs pandas; install it, or use to_numpy or to_csv") from None
    return pandas.DataFrame(flat_columns(_fields(history))).set_index("row")


def to_csv(history: Evaluations, path: str | os.PathLike[str]) -> None:
    """Write UTF-8 CSV with every digit. Text that a spreadsheet would run gets an apostrophe in front."""
    with open(path, "w", newline="", encoding="utf-8") as file:
        write_csv(history, file)


def write_csv(history: Evaluations, file: Any) -> None:
    fields, writer = _fields(history), csv.writer(file)
    titles = flat_columns({name: values[:0] for name, values in fields.items()})
    writer.writerow(map(guard, titles))
    step = max(1, CELLS_AT_ONCE // len(titles))
    for first in range(0, len(history), step):
        blocks = [_cells(values[first : first + step]) for values in fields.values()]
        writer.writerows(map(chain.from_iterable, zip(*blocks, strict=True)))


def guard(text: str) -> str:
    return UNSAFE.sub(r"\1'", text)


def unguard(text: str) -> str:
    return GUARDED.sub(r"\1", text) if "'" in text else text


def flat_columns(fields: dict[str, Array]) -> dict[str, Array]:
    """One column for each element of each field."""
    return {
        element(name, index): values[(slice(None), *index)]
        for name, values in zip(fields, map(np.asarray, fields.values()), strict=True)
        for index in np.ndindex(values.shape[1:])
    }


def element(name: str, index: tuple[int, ...]) -> str:
    return f"{name}[{','.join(map(str, index))}]" if index else name


def stem(name: str) -> str:
    """A column's name without its index."""
    return match[1] if (match := INDEXED.fullmatch(name)) else name


def _fields(history: Evaluations) -> dict[str, Array]:
    fields: dict[str, Array] = {"row": np.arange(len(history))}
    for name, kind, values in zip(history.names, history._variables.kinds, history.x.T, strict=True):
        fields[VARIABLE * _taken(name) + name] = _presented(kind, values)
    fields["f"] = history.f
    fields |= _outputs(history)
    for name in RECORDS:
        values = getattr(history, name)
        fields[name] = np.array(values, object) if isinstance(values, list) else values
    return fields


def _outputs(history: Evaluations) -> dict[str, Array]:
    outputs, layout = history.outputs, history._layout
    if layout == SCALAR:
        return {} if np.array_equal(outputs["f"], history.f, equal_nan=True) else {BARE: outputs["f"]}
    variables, fields = {stem(name) for name in history.names}, {}
    for name, values in outputs.items():
        looks_bare = layout is not None and layout.named and list(outputs) == ["y"] and values.ndim > 1
        prefix = OUTPUT * (_taken(name) or stem(name) in variables or looks_bare)
        fields[prefix + name + "[]" * (values.ndim == 1 and stem(name) != name)] = values
    return fields


def _taken(name: str) -> bool:
    folded = name.strip().casefold()
    return stem(folded) in RESERVED or folded.startswith((VARIABLE, OUTPUT))


def _presented(kind: Variable, values: Array) -> Array:
    if isinstance(kind, Categorical):
        numeric = all(type(choice) in (int, float) and abs(choice) < 2**53 for choice in kind.choices)
        choices = np.array(kind.choices) if numeric else np.array([str(each) for each in kind.choices], object)
        return choices[values.astype(int)]
    return values.astype(np.int64) if isinstance(kind, Integer) and not (values % 1).any() else values


def _dtype(values: Array) -> Any:
    return f"U{max([1, *map(len, values)])}" if values.dtype == object else values.dtype


def _cells(values: Array) -> list[list[Any]]:
    """A list of cells for each row."""
    if values.dtype.kind in "OU":
        safe = {text: [guard(text)] for text in set(values.tolist())}
        return [safe[text] for text in values.tolist()]
    values = values.reshape(len(values), -1)
    return (np.where(np.isnan(values), "", values.astype(object)) if np.isnan(values).any() else values).tolist()
