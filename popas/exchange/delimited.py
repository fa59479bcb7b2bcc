"""Reading CSV and its relatives as people and spreadsheets save them."""

import csv
import io
import itertools
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from pathlib import Path

from popas.bank.tables import unguard
from popas.exchange.sheet import AMBIGUOUS, MISSING, Sheet, folded, looks_numeric, without_unit
from popas.problem.errors import InputError
from popas.problem.textfile import KEEP_BYTES, LEGACY, read_text

# Reading takes about ten times a file's size in memory.
MAX_BYTES = 500 * 10**6
# In order of preference. A space stands for any run of white space.
DELIMITERS = ",;\t| "
# The header is looked for among this many of the first rows that are not empty.
PREAMBLE = 50
# A whole cell that can only be read with this decimal mark.
EVIDENCE = {
    mark: re.compile(rf"^ *(?!{AMBIGUOUS} *$)[+−-]?[\d{other}]*\{mark}\d+(?:[eEdD][+-]?\d+)? *$", re.MULTILINE)
    for mark, other in (".,", ",.")
}
# A cell of a row of units. Beside cells that are sure to be units, a 1 is one too.
UNIT_CELL = re.compile(r"(?:\W*(?:[^\W\d]|1/|10\^|%|°).{0,40}|[(\[].*[)\]])")
SURE_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[°%/^²³].*|[pnµμumckMG]?(?:m|s|g|K|A|V|W|J|N|T|C|F|H|L|Hz|Pa|eV|mol|rad|bar|Ω|[Oo]hm)|deg|dB|min|h|rpm"
)
Rows = Iterator[tuple[int, list[str]]]


def read_delimited(path: Path, expected: Collection[str], decimal: str | None) -> Sheet:
    """`expected` are titles that help to tell the header from a title line."""
    text = read_text(path, limit=MAX_BYTES, errors=KEEP_BYTES)
    if legacy := not text.isascii() and bool(re.search("[\udc80-\udcff]", text)):
        text = text.encode(errors=KEEP_BYTES).decode(errors=LEGACY)
    try:
        sheet = sheet_of(str(path), lambda delimiter: _rows(text, delimiter), DELIMITERS, expected, decimal)
    except csv.Error as error:
        raise InputError(f"{path} cannot be read as CSV: {error}") from None
    sheet.legacy = legacy
    return sheet


def sheet_of(
    path: str, rows: Callable[[str], Rows], delimiters: str, expected: Collection[str], decimal: str | None
) -> Sheet:
    """The table among a file's `rows`, as they are under the delimiter that suits it best."""
    delimiter, header_line, header = _find_header(rows, delimiters, {folded(title) for title in expected}, path)
    body = [(line, row) for line, row in rows(delimiter) if line > header_line and _is_data(row, header)]
    below = [row for _, row in body[:PREAMBLE]]
    if units := list(itertools.takewhile(lambda row: _is_units(row, below), below[:2])):
        body = [(line, row) for line, row in body if row not in units]
    width, short = len(header), {}
    for index, (line, row) in enumerate(body):
        if "".join(row[width:]).strip():
            hint = "; put numbers with decimal commas in quotes, or separate cells with semicolons" * (delimiter == ",")
            raise InputError(f"{path}, line {line} has {len(row)} cells, but the header has {width}{hint}")
        if len(row) < width:
            short[index] = len(row)
        row[width:] = [""] * (width - len(row))
    columns = list(zip(*(row for _, row in body), strict=True)) or [()] * width
    mark = decimal or decimal_mark(columns, delimiter)
    return Sheet(
        path,
        [unguard(title) for title in header],
        [[unguard(cell) for cell in cells] if "'" in "".join(cells) else cells for cells in columns],
        [line for line, _ in body],
        decimal=mark,
        stated=decimal is not None,
        short=short,
    )


def _rows(text: str, delimiter: str) -> Rows:
    """Each row that is not empty, with the line on which it ends."""
    lines = io.StringIO(text, newline="")
    if delimiter == " ":
        yield from ((number, row) for number, line in enumerate(lines, 1) if (row := line.split()))
        return
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    yield from ((reader.line_num, row) for row in reader if any(cell.strip() for cell in row))


def _find_header(
    read: Callable[[str], Rows], delimiters: str, expected: set[str], path: str
) -> tuple[str, int, list[str]]:
    """The delimiter, line and cells of the row that looks most like titles above numbers."""
    candidates: list[tuple[tuple[int, ...], str, int, list[str]]] = []
    for rank, delimiter in enumerate(delimiters):
        rows: list[tuple[int, list[str]]] = []
        try:
            rows.extend(itertools.islice(read(delimiter), PREAMBLE))
        except csv.Error:  # a quote that is only stray under this delimiter
            if not rows:
                continue
        has_numbers = [any(map(looks_numeric, row)) for _, row in rows]
        for index, (line, row) in enumerate(rows):
            titles = _uncommented(row, delimiter)
            named = sum(bool(title.strip()) for title in titles)
            known = len({folded(each) for title in titles for each in (unguard(title), without_unit(title))} & expected)
            if any((delimiter, titles) == (seen[1], seen[3]) for seen in candidates) or (
                delimiter == " " and re.search("[,;|]( |$)", " ".join(titles))
            ):
                continue  # the header again, in joined files; or cells that another delimiter separates
            if known >= min(2, len(expected)) or (named >= 2 and not has_numbers[index]):
                below = next((rows[i][1] for i in range(index + 1, len(rows)) if has_numbers[i]), [])
                fits = len(below) == len(titles)
                score = (
                    known >= min(2, len(expected)) and known,
                    len(below) > 1 or len(titles) == 1,
                    fits,
                    known,
                    not any(SURE_UNIT.fullmatch(title.strip()) for title in titles) or not index,
                    named,
                    -rank,
                    line,
                )
                candidates.append((score, delimiter, line, titles))
    if not candidates:
        raise InputError(f"{path} has no header: its first row must name the columns, such as length,width,f")
    return max(candidates)[1:]


def _uncommented(row: list[str], delimiter: str) -> list[str]:
    """A header as numpy.savetxt and gnuplot write it, without its "#"."""
    if delimiter == " " and row[0] == "#":
        return row[1:]
    return [row[0].removeprefix("# "), *row[1:]]


def _is_data(row: list[str], header: list[str]) -> bool:
    """Not a comment, nor the header again where files were joined."""
    comment = row[0].startswith("#") and not any(map(looks_numeric, row[1:] if len(row) == len(header) else ()))
    rule = row[0].lstrip().startswith(("---", "===", "```")) and not "".join(row).strip("-= +|`")
    return not comment and not rule and row != header


def _is_units(row: list[str], rows: list[list[str]]) -> bool:
    """Whether a row has words above numbers, and no number of its own."""
    cells = [cell.strip() for cell in row]
    words = {i: cell for i, cell in enumerate(cells) if cell.casefold() not in MISSING and cell != "1"}
    if not all(UNIT_CELL.fullmatch(word) and not looks_numeric(word) for word in words.values()):
        return False
    over_numbers = [
        word for i, word in words.items() if any(looks_numeric("".join(other[i : i + 1])) for other in rows)
    ]
    if not words:  # quantities without a dimension
        return set(cells) - {""} in ({"-"}, {"–"})
    return bool(over_numbers) and ("1" not in cells or all(map(SURE_UNIT.fullmatch, over_numbers)))


def decimal_mark(columns: Sequence[Sequence[str]], delimiter: str) -> str | None:
    shown: set[str] = set()
    for cells in columns:
        joined = "\n".join(cells)
        shown |= {mark for mark in EVIDENCE.keys() - shown if mark in joined and EVIDENCE[mark].search(joined)}
    if len(shown) == 1:
        return shown.pop()
    if delimiter == ",":
        return "."
    return None if shown else "," if delimiter == ";" else "."
