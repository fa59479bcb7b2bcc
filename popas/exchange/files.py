"""From a file of any kind that holds a table, to a sheet."""

from collections.abc import Collection
from pathlib import Path

from popas.exchange.delimited import read_delimited
from popas.exchange.npy import read_npy
from popas.exchange.sheet import Sheet, folded
from popas.exchange.workbook import SIGNATURES, read_workbook
from popas.problem.errors import InputError, check_choice

PICKLES = (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")
# The columns in which other optimizers (Optuna, Ax) say how a trial ended, and their words for one that did not.
STATE_TITLES = ("status", "state", "trial_status")
UNFINISHED = frozenset({"pruned", "running", "waiting", "pending", "early_stopped", "abandoned", "candidate", "staged"})
FINISHED, FAILED = frozenset({"complete", "completed"}), frozenset({"fail", "failed"})


def read_measurements(
    path: Path, expected: Collection[str], decimal: str | None, sheet_name: str | None = None
) -> Sheet:
    """CSV, a workbook or a structured .npy array, told apart by content. `expected` are titles to look for."""
    if decimal is not None:
        check_choice("decimal", decimal, ".,")
    start = b""
    if path.is_file():
        try:
            with open(path, "rb") as file:
                start = file.read(8)
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from None
    if start.startswith(SIGNATURES):
        return read_workbook(path, expected, decimal, sheet_name)
    if start.startswith(PICKLES):
        raise InputError(f"{path} is a pickle, which would run code; save the table as CSV or .npy")
    if sheet_name is not None:
        raise InputError(f"{path} is no workbook, so it has no sheet {sheet_name!r}")
    return read_npy(path) if start.startswith(b"\x93NUMPY") else read_delimited(path, expected, decimal)


def read_sheet(path: Path, expected: Collection[str], decimal: str | None, sheet_name: str | None = None) -> Sheet:
    """A table of evaluations, without those that never finished: a pruned trial's value is no result."""
    sheet = read_measurements(path, expected, decimal, sheet_name)
    titles = [folded(title) for title in sheet.titles]
    for column in (titles.index(title) for title in STATE_TITLES if title in titles):
        states = [folded(text).removeprefix("trialstate.") for text in sheet.texts(column)]
        if titles[column] != "status" and (
            sheet.titles[column] in expected or not (UNFINISHED | FINISHED | FAILED) & set(states)
        ):
            continue
        if "status" not in titles and set(states) <= UNFINISHED | FINISHED | FAILED:
            sheet.titles[column], sheet.columns[column] = "status", states
        parameters = [sheet.texts(i) for i, title in enumerate(titles) if title.startswith("params_")]
        began = [state not in FAILED or all(cells[row] for cells in parameters) for row, state in enumerate(states)]
        if not all(began) or UNFINISHED & set(states):
            sheet = sheet.only([row for row, state in enumerate(states) if state not in UNFINISHED and began[row]])
        if parameters and "number" in titles and "number" not in expected:  # Optuna's count of its trials
            sheet.titles[titles.index("number")] = "index"
    return sheet
