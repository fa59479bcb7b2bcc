"""Reading a workbook (.xlsx, .xls, .ods) with calamine, which is imported when first needed."""

import re
import zipfile
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import Any

from popas.exchange.delimited import MAX_BYTES, decimal_mark, sheet_of
from popas.exchange.sheet import Sheet, folded, without_unit
from popas.problem.errors import InputError, check_choice

# How a zip archive (xlsx, ods) and an old Excel file begin.
SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# A sheet is held as a full rectangle, however empty it is.
MAX_CELLS = 5 * 10**7


def read_workbook(path: Path, expected: Collection[str], decimal: str | None, name: str | None) -> Sheet:
    """The sheet of this `name`; else the one that has most of the `expected` titles."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        _check_size(path)
        with open(path, "rb") as file:
            book = CalamineWorkbook.from_filelike(file)
        if name is not None:
            check_choice(f"the sheet of {path}", name, book.sheet_names)
        names = book.sheet_names if name is None else [name]
        pages = {each: book.get_sheet_by_name(each).to_python(skip_empty_area=False) for each in names}
    except (CalamineError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{path} is damaged, or an archive that is no workbook ({error}); save the table as CSV"
        ) from None
    sheets, wanted = {}, {folded(title) for title in expected}
    for title, cells in pages.items():
        texts = ([_text(cell, decimal or ".") for cell in row] for row in cells)
        rows = [(number, row) for number, row in enumerate(texts, 1) if "".join(row).strip()]
        try:
            sheets[title] = sheet_of(f"{path} (sheet {title})", lambda _, r=rows: iter(r), "\t", expected, decimal)  # type: ignore[misc]
        except InputError:
            if len(pages) == 1:
                raise
    fits = {
        title: sum(bool({folded(t), folded(without_unit(t))} & wanted) for t in s.titles) for title, s in sheets.items()
    }
    best = [title for title, count in fits.items() if count == max(fits.values())]
    if len(best) != 1:
        fault = f"the sheets {', '.join(best)} could each be meant" if best else "no sheet has a row of titles"
        raise InputError(f'{path}: {fault}; name one with --sheet NAME, or sheet = "NAME"')
    sheet = sheets[best[0]]
    typed = [[cell for row in pages[best[0]] for cell in row if isinstance(cell, str)]]
    numeric = any(isinstance(cell, float) and cell % 1 for row in pages[best[0]] for cell in row)
    sheet.unit, sheet.decimal = "row", decimal or ("." if numeric else decimal_mark(typed, "\t"))
    return sheet


def _text(cell: Any, mark: str) -> str:
    return repr(cell).removesuffix(".0").replace(".", mark) if isinstance(cell, float) else str(cell)


def _check_size(path: Path) -> None:
    with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > MAX_BYTES:
            raise InputError(f"{path} unpacks to more than the limit of {MAX_BYTES // 10**6} MB")
        for part in (name for name in archive.namelist() if name.startswith("xl/worksheets/")):
            rows = columns = 0
            for match in re.finditer(rb'<c [^>]*?r="([A-Z]+)(\d+)"', archive.read(part)):
                column = sum((letter - 64) * 26**place for place, letter in enumerate(match[1][::-1]))
                rows, columns = max(rows, int(match[2])), max(columns, column)
            if rows * columns > MAX_CELLS:
                raise InputError(
                    f"{path} has a sheet of {rows:,} rows by {columns:,} columns; the limit is {MAX_CELLS:,} cells"
                )
