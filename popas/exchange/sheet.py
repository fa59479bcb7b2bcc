"""A table as a file gives it: titled columns of numbers or text, with no meaning yet."""

import contextlib
import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from popas.problem.arrays import Array
from popas.problem.errors import InputError

# How people, spreadsheets and data tools write "no value".
MISSING = frozenset(
    {"", "-", "--", "–", "—", "?", "na", "n/a", "n.a.", "#n/a", "null", "none", "failed", "#num!", "#div/0!", "#value!"}
)
TRUTH = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}
# 1,234 and 1.234 are each a thousand to some and about one to others.
AMBIGUOUS = r"[+-]?[1-9]\d{0,2}[.,]\d{3}"
GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}([,' ’]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}([.' ’]\d{3})+(,\d*)?"),
}
# These have the same byte in nearly all of Windows' code pages.
COMMON_SIGNS = "°µ±²³·§–—"
SPELLINGS = str.maketrans("０１２３４５６７８９．－", "0123456789.-") | str.maketrans(
    {"−": "-", "\xa0": " ", "\u202f": " ", "\u2009": " "}
)


@dataclass
class Sheet:
    name: str
    titles: list[str]
    columns: list[Array | Sequence[str]]
    #: Each row's place in the file, and what such a place is called.
    places: Sequence[int]
    unit: str = "line"
    #: The decimal mark, if the file shows it; and whether the user stated it.
    decimal: str | None = "."
    stated: bool = False
    #: Rows of the file that are no evaluations.
    skipped: int = 0
    #: Rows with fewer cells than there are titles, and how many they have.
    short: dict[int, int] = field(default_factory=dict)
    #: Whether the file is in a code page that it does not name, and was read as Windows' Western one.
    legacy: bool = False

    def __len__(self) -> int:
        return len(self.places)

    def error(self, row: int, column: int, fault: str) -> InputError:
        cell = str(self.columns[column][row])[:60]
        return InputError(f"{self.name}, {self.unit} {self.places[row]}: {self.titles[column]!r} is {cell!r}, {fault}")

    def certain(self, name: str) -> str:
        """A name that is taken from the file, and not merely matched against one that the user gave."""
        if self.legacy and not all(letter.isascii() or letter in COMMON_SIGNS for letter in name):
            raise InputError(
                f"{self.name} does not say which code page it uses, so {name!r} may be misspelt; save it as UTF-8"
            )
        return name

    def only(self, rows: Sequence[int]) -> "Sheet":
        """With the other rows counted as skipped."""
        return replace(
            self,
            columns=[
                cells[list(rows)] if isinstance(cells, np.ndarray) else [cells[i] for i in rows]
                for cells in self.columns
            ],
            places=[self.places[i] for i in rows],
            skipped=self.skipped + len(self) - len(rows),
            short={new: self.short[old] for new, old in enumerate(rows) if old in self.short},
        )

    def texts(self, column: int) -> list[str]:
        return [str(cell) for cell in self.columns[column]]

    def is_text(self, column: int) -> bool:
        """Whether the column holds words and no number."""
        cells = self.columns[column]
        if isinstance(cells, np.ndarray):
            return False
        return not any(map(looks_numeric, cells)) and any(cell.strip().casefold() not in MISSING for cell in cells)

    def numbers(self, column: int) -> Array:
        """The column's values, NaN where there is none."""
        cells = self.columns[column]
        if isinstance(cells, np.ndarray):
            return cells.astype(float)
        for row, count in self.short.items():
            if count <= column:
                raise InputError(f"{self.name}, line {self.places[row]} ends before the column {self.titles[column]!r}")
        if self.decimal == ".":
            with contextlib.suppress(ValueError):
                return np.array([float(cell or "nan") for cell in cells])
        return np.array([self.number(row, column) for row in range(len(cells))], float)

    def finite(self, column: int) -> Array:
        values = self.numbers(column)
        if (bad := ~np.isfinite(values)).any():
            raise self.error(int(bad.argmax()), column, "but this column needs a finite number")
        return values

    def number(self, row: int, column: int) -> float:
        text = str(self.columns[column][row]).translate(SPELLINGS).strip().casefold()
        if text in MISSING or text in TRUTH:
            return TRUTH.get(text, math.nan)
        marks = [self.decimal or "."]
        if not self.stated and not re.fullmatch(AMBIGUOUS, text):
            marks = [".", ","]
        elif not self.stated and (self.decimal is None or self.decimal not in text):
            raise self.error(
                row,
                column,
                f"which may mean {text.replace(',', '.')} or {text[:-4] + text[-3:]}. "
                "Say which is the decimal mark: --decimal . or --decimal , (decimal= in a study or Python)",
            )
        for mark in marks:
            if (value := _parsed(text, mark)) is not None:
                return value
        raise self.error(row, column, "which is not a number")


def looks_numeric(cell: str) -> bool:
    text = cell.translate(SPELLINGS).strip().casefold()
    return text in TRUTH or _parsed(text, ".") is not None or _parsed(text, ",") is not None


def _parsed(text: str, mark: str) -> float | None:
    if GROUPED[mark].fullmatch(text):
        text = re.sub(rf"[^\d+\-{mark}]", "", text)
    if mark == "," and "." in text:
        return None
    try:
        return float(text.replace(mark, ".").replace("d", "e"))  # Fortran writes 1.0D+03
    except ValueError:
        return None


def folded(title: str) -> str:
    """A title without the differences that typing makes."""
    return re.sub(r"[\s_-]+", "_", loosely(title))


def without_unit(title: str) -> str:
    """The word "time" for "time (s)" or "time [s]"; an index, as in "x[0]", stays."""
    return re.sub(r"\s*(?:\([^()]*\)|\[(?![\d,]*\])[^\[\]]*\])\s*$", "", title)


def loosely(text: str) -> str:
    """Without letter case, outer spaces, and Unicode's several ways to write a letter."""
    return unicodedata.normalize("NFKC", text).strip().casefold()
