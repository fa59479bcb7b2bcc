"""Choosing the one table that a source means, and its column and row."""

import re
from typing import Any

import numpy as np

from popas.command import headings
from popas.command.headings import COLUMNS, RULE, TextLine
from popas.command.numerals import cells, check_size
from popas.command.scanners import ByLine, LastLine, Reading, WholeFile, is_sentence
from popas.command.tables import FOOTER, TableFinder, TextTable
from popas.problem.errors import Failure, suggest

# A line that states values, such as "Mach = 0.1".
SETTING = re.compile(r"[=:]\s*[-+]?\.?\d")


class OneTable(ByLine):
    """A column or a row of the one table that `after` or `column` picks out."""

    def __init__(
        self, after: re.Pattern[str] | None, column: int | str | None, row: int | None, *, last_line: bool
    ) -> None:
        super().__init__()
        self._after, self._column, self._row = after, column, row
        self._finder = TableFinder(after, column if isinstance(column, str) else None, self._found, self._empty)
        self._table: TextTable | None = None
        #: The first lines of the tables that could be meant, and of any others; those with no row are marked.
        self._candidates: list[str] = []
        self._other: TextTable | None = None
        self._bare: TextLine | None = None
        self._bare_above: TextLine | None = None
        self._headings: set[str] = set()
        #: Where there is no table, the numbers among words serve as one: those of every line, or of the last.
        self._loose: LastLine | WholeFile | None = None
        if not after and not isinstance(column, str):
            self._loose = LastLine() if last_line else WholeFile()
        self._unread: Failure | None = None

    def feed(self, text: str) -> None:
        super().feed(text)
        try:
            if isinstance(self._loose, LastLine) or (self._loose and not (self._table or self._other or self._unread)):
                self._loose.feed(text)
        except Failure as failure:
            self._unread = failure

    def _line(self, text: str) -> None:
        self._finder.line(text)

    def _found(self, table: TextTable) -> None:
        if self._after:
            if table.marker:
                self._table, self._bare_above = table, self._bare
            return
        if isinstance(self._column, str):
            names = table.headings()
            self._headings |= set().union(*names) if len(self._headings) < 1000 else set()
            fits = bool(headings.matching(names, self._column))
        else:
            fits = self._has(table.width) and not (any(table.words) and table.rows == 1 and not self._sure(table))
        if fits:
            self._table = self._table or table
            self._candidates += [str(table.first.number)] * (len(self._candidates) < 6)
        elif not any(table.words):
            self._other = table

    def _sure(self, table: TextTable) -> bool:
        """One line of words and numbers under another is common in a log, and a table only if it looks like one."""
        return bool(COLUMNS.search(table.first.text))

    def _has(self, width: int) -> bool:
        return not isinstance(self._column, int) or -width <= self._column < width

    def _empty(self, line: TextLine) -> None:
        parts = max(headings.splits(line.text), key=len)
        if isinstance(self._column, str):
            meant = any(
                headings.matching([{part} for part in parts], self._column) for parts in headings.splits(line.text)
            )
        else:
            meant = self._has(len(parts))
        if meant or self._after:
            self._bare = line if self._after else self._bare or line
            self._candidates += [f"{line.number} (with no row)"] * (len(self._candidates) < 6)

    def result(self) -> Reading:
        self._finder.line(self._rest)
        self._finder.finish(whole_line=not self._rest)
        table = self._following() if self._after else self._only()
        if table is None:
            assert self._loose
            value, place = self._loose.result()
            if isinstance(self._loose, WholeFile):
                stray = self._loose.sentence
            else:
                stray = last if is_sentence((last := self._loose.line).text) or FOOTER.match(last.text) else None
            if stray:
                raise Failure(f"it has no table; for the numbers in {stray}, use a pattern")
            if value.ndim == 1:
                raise Failure(f"{place} hold different counts of numbers, and are no table; read it with a pattern")
            return Reading(select(value, self._column, self._row), place)
        if table.fault:
            raise Failure(table.fault)
        return self._read(table)

    def _following(self) -> TextTable:
        assert self._after
        table, marker = self._table, self._finder.marker or (self._table and self._table.marker)
        if not marker:
            raise Failure(f"no line matches after = {self._after.pattern!r}")
        if self._finder.marker or not table:
            raise Failure(f"no row of numbers follows {marker}")
        own = table.heading_lines() if any(table.headings()) else []
        between = [line for line in table.above if line.number > marker.number and not RULE.fullmatch(line.text)]
        titles = [line for line in between if line not in own and not headings.ASIDE.match(line.text)]
        # A subtitle may stand between the two, or the settings above a table with headings.
        subtitle = (
            len(titles) == 1 and titles[0].number == marker.number + 1 and (own or re.search(r"\d", titles[0].text))
        )
        settings = own and all(
            SETTING.search(t.text) or (COLUMNS.search(t.text) and not headings.is_heading(t.text)) for t in titles
        )
        apart = titles and not (subtitle or settings)
        words = [tuple(line.text.split()) for line in dict.fromkeys([marker, *between])]
        again = any(words.count(tuple(line.text.split())) > 1 for line in own)
        series = [line for line in (*titles, *own[:-1]) if marker not in own and headings.alike(line.text, marker.text)]
        empty = self._bare_above and marker.number <= self._bare_above.number
        if apart or again or series or empty or marker not in table.above:
            raise Failure(
                f"no row of numbers follows {marker}: the table at line {table.first.number} seems to be another one. "
                "If it is meant, let `after` match a line nearer to it"
            )
        return table

    def _only(self) -> TextTable | None:
        table, column = self._table, self._column
        if table and len(self._candidates) > 1:
            hint = "`after`, a pattern for its title" + ", or give `column` as a heading" * (
                not isinstance(column, str)
            )
            raise Failure(f"it has several tables, at lines {', '.join(self._candidates)}; choose one with {hint}")
        if self._bare:
            raise Failure(f"no row of numbers stands under {self._bare}")
        if table and isinstance(self._loose, LastLine) and (last := self._loose.line).number > table.latest[-1].number:
            row = cells(last.text) or [""]
            count = sum(not isinstance(cell, str) for cell in row)
            result = not isinstance(row[-1], str) and (
                SETTING.search(last.text) or not any(isinstance(c, str) for c in row[1:])
            )
            if count > 1 and self._has(count) and result and not FOOTER.match(last.text):
                raise Failure(
                    f"the table at line {table.first.number} and the last {last}, could both be meant; add `after`"
                )
        if table:
            return table
        if isinstance(column, str):
            if bare := next(
                (line for line in self._finder.text if column in max(headings.splits(line.text), key=len)), None
            ):
                raise Failure(f"no row of numbers stands under {bare}")
            hint = f"; {suggest(column, sorted(self._headings))}" * bool(self._headings)
            raise Failure(f"no table has a column headed {column!r}{hint}")
        last = self._loose.line if isinstance(self._loose, LastLine) else TextLine(0, "")
        if self._other and not (last.number > self._other.latest[-1].number and re.search("[=:]", last.text)):
            return self._other
        if self._unread:
            raise self._unread
        return None

    def _read(self, table: TextTable) -> Reading:
        lines = f"lines {table.first.number} to {table.latest[-1].number}"
        lines = f"line {table.first.number}" if table.rows == 1 else lines
        numeric = [index for index, word in enumerate(table.words) if not word]
        try:
            columns = numeric if self._column is None else [self._column_of(table, numeric)]
            places = select(np.arange(len(table.values)).reshape(-1, table.width)[:, columns], None, self._row)
        except Failure as failure:
            raise Failure(f"the table at {lines}: {failure}") from None
        if table.damaged and len(bad := np.intersect1d(places, list(table.damaged))):
            raise Failure(table.damaged[bad[0]])
        check_size(places.size)
        named = [self._column] * isinstance(self._column, str)
        column = f", column {columns[0]}" * (self._column is not None) + "".join(f" ({name})" for name in named)
        return Reading(
            np.frombuffer(table.values)[places], lines + column + f", row {self._row}" * (self._row is not None)
        )

    def _column_of(self, table: TextTable, numeric: list[int]) -> int:
        column = self._column
        if isinstance(column, str):
            found = headings.matching(names := table.headings(), column)
            if len(found) != 1:
                known = sorted(set().union(*names))
                hint = suggest(column, known) if known else "it has no headings, so count the columns from 0"
                raise Failure(
                    f"{len(found)} columns are headed {column!r}" if found else f"none is headed {column!r}; {hint}"
                )
            if table.words[found[0]]:
                raise Failure(f"the column {column!r} holds words, as in {table.first}")
            return found[0]
        assert column is not None
        for line in table.heading_lines()[-1:]:
            counts = [len(parts) for parts in headings.splits(line.text) if len(parts) > 1]
            if (
                headings.is_heading(line.text)
                and headings.only_columns(line.text)
                and min(counts, default=0) > table.width
            ):
                raise Failure(f"its rows have fewer numbers than there are headings in {line}")
        meanings = {each[column] for each in (range(table.width), numeric) if -len(each) <= column < len(each)}
        if len(meanings := meanings & set(numeric)) > 1:
            raise Failure(f"column {column} may or may not count the words in its rows; give the column's heading")
        if not meanings:
            raise Failure(f"there is no column {column} (counted from 0) among {table.width}")
        return meanings.pop()


def select(found: Any, column: int | str | None, row: int | None) -> Any:
    """A column and a row of an array. For a column a vector is one row; for a row it is one column."""
    array = np.asarray(found)
    if isinstance(column, int):
        array = np.atleast_2d(array)
        if not -array.shape[-1] <= column < array.shape[-1]:
            raise Failure(f"there is no column {column} (counted from 0) among {array.shape[-1]}")
        array = array[..., column]
    if row is not None:
        array = np.atleast_1d(array)
        if not -len(array) <= row < len(array):
            raise Failure(f"there is no row {row} (counted from 0) among {len(array)}")
        array = array[row]
    return array
