"""Readers of text that take it piece by piece: from a file, or from a log that is too long to keep."""

import re
from typing import Any, NamedTuple, Protocol

import numpy as np

from popas.command import headings
from popas.command.headings import COLUMNS, COMMENT, RULE, Line
from popas.command.numerals import cells, check_size, is_prose, scan
from popas.command.tables import Table, TableFinder, ends_in_mid_number
from popas.problem.errors import Failure, suggest
from popas.problem.outputs import MAX_OUTPUTS

# The most text held at once, as a line or a JSON file: the most outputs allowed, at full precision.
MAX_TEXT = 32 * MAX_OUTPUTS
# A pattern is searched in pieces of this many characters; a match up to OVERLAP long is never cut in two.
PIECE, OVERLAP = 2**22, 2**16
# What shows that a match has ended inside a number.
REST_OF_NUMBER = re.compile(r"(?<=[\d.])[eEdD][+-]?\d|(?<=\d)\.\d")


class Reading(NamedTuple):
    value: Any
    #: Where in its file it was found.
    place: str


class Scanner(Protocol):
    def feed(self, text: str) -> None:
        """Take the next piece. May raise Failure."""

    def result(self) -> Reading:
        """After the last piece. May raise Failure."""


def _numbers(text: str, line: int, what: str) -> list[float]:
    try:
        numbers = scan(text)
    except Failure as failure:
        raise Failure(f"line {line}: {failure}") from None
    if not numbers:
        raise Failure(f"line {line}: {what} has no number: {text.strip()[:200]!r}")
    return numbers


class LastLine:
    """The numbers on the last line that is not empty."""

    def __init__(self) -> None:
        self._parts: list[str] = []
        self._size, self._count, self._number, self._ended = 0, 1, 1, True

    def feed(self, text: str) -> None:
        end = len(text.rstrip())
        start, stop = text.rfind("\n", 0, end) + 1, text.find("\n", end)
        if end and (start or self._ended):
            self._parts, self._size, self._number = [], 0, self._count + text.count("\n", 0, start)
        if end or not self._ended:
            part, self._ended = text[start : stop if stop >= 0 else None], stop >= 0
            self._size += len(part)
            self._parts += [part] * (self._size <= MAX_TEXT)
        self._count += text.count("\n")

    @property
    def line(self) -> Line:
        return Line(self._number, "".join(self._parts).rstrip())

    def result(self) -> Reading:
        number, text = self.line
        if not text:
            raise Failure("the program printed nothing")
        if self._size > MAX_TEXT:
            raise Failure(f"the last line is longer than {MAX_TEXT:,} bytes")
        return Reading(np.array([_numbers(text, number, "the last line")]), f"line {number}, the last")


class Matches:
    """The numbers in the groups of a pattern's last match, or of `every` match. Named groups are named outputs."""

    def __init__(self, pattern: re.Pattern[str], every: bool) -> None:
        self._pattern, self._every = pattern, every
        self._text, self._start, self._line, self._counted = "", 0, 1, 0
        self._all: dict[str | None, list[float]] = {}
        self._last: dict[str | None, tuple[str, int]] = {}
        self._first, self._count, self._split = 0, 0, ""

    def feed(self, text: str) -> None:
        self._text += text
        if len(self._text) - self._start >= PIECE:
            self._search(more=True)

    def _search(self, *, more: bool) -> None:
        text, pattern = self._text, self._pattern
        settled = len(text) - OVERLAP if more else len(text)
        for match in pattern.finditer(text, self._start):
            if match.start() > settled:
                break
            if more and match.end() == len(text):
                raise Failure(f"a match of {pattern.pattern!r} is longer than {OVERLAP:,} characters")
            self._start = match.end()
            self._take(match)
        # What is searched stays behind a little context, for ^ and look-behinds.
        drop = max(0, settled - OVERLAP)
        self._move_to(max(drop, self._counted))
        self._text, self._start, self._counted = text[drop:], max(self._start, settled) - drop, self._counted - drop

    def _move_to(self, position: int) -> None:
        self._line += self._text.count("\n", self._counted, position)
        self._counted = position

    def _take(self, match: re.Match[str]) -> None:
        self._move_to(max(match.start(match.lastindex or 0), self._counted))
        self._first, self._count = self._first or self._line, self._count + 1
        groups: Any = match.groupdict() or {None: " ".join(match.groups("")) if match.re.groups else match[0]}
        inside = match.end(match.lastindex or 0) == match.end() and REST_OF_NUMBER.match(self._text, match.end())
        if inside or not self._every:
            shown = f"{match[0][-40:]!r}, before {self._text[match.end() :][:12].split()[0]!r}" if inside else ""
            self._split = shown and f"line {self._line}: the match ends inside a number, at {shown}; try (\\S+)"
        for name, text in groups.items():
            if text is not None:
                self._last[name] = text, self._line
                if self._every:
                    self._all.setdefault(name, []).extend(_numbers(text, self._line, "a match"))
                    check_size(len(self._all[name]))

    def result(self) -> Reading:
        self._search(more=False)
        if self._split or not self._last:
            raise Failure(self._split or f"nothing matches {self._pattern.pattern!r}")
        found = self._all if self._every else {name: _numbers(*last, "the match") for name, last in self._last.items()}
        arrays = {name: np.array(numbers) for name, numbers in found.items()}
        last = max(line for _, line in self._last.values())
        place = f"line {last}" + f", the last of {self._count:,} matches" * (self._count > 1)
        every = f"{self._count:,} matches in lines {self._first} to {last}"
        return Reading(arrays.get(None, arrays), every if self._every and self._count > 1 else place)


class _ByLine:
    def __init__(self) -> None:
        self._rest = ""

    def feed(self, text: str) -> None:
        *lines, self._rest = (self._rest + text).split("\n")
        if len(self._rest) > MAX_TEXT:
            raise Failure(f"a line is longer than {MAX_TEXT:,} characters")
        for line in lines:
            self._line(line + "\n")

    def _line(self, text: str) -> None:
        raise NotImplementedError


class WholeFile(_ByLine):
    """The lines that hold only numbers, as a table or a vector. With no such line, the numbers among the words."""

    def __init__(self) -> None:
        super().__init__()
        self._count = 0
        self._numbers: dict[bool, list[float]] = {False: [], True: []}
        self._widths: dict[bool, dict[int, int]] = {False: {}, True: {}}
        self._span: dict[bool, list[Line]] = {False: [], True: []}
        self._unread: Failure | None = None
        self._below: list[Line] = []
        self._all_named = True

    def _line(self, whole: str) -> None:
        self._count += 1
        text, line = whole.partition("#")[0], Line(self._count, whole.rstrip("\n"))
        prose = is_prose(text) or bool(RULE.fullmatch(text) and "*" not in text)
        try:
            row = [] if prose and (self._numbers[False] or self._unread) else scan(text)
            check_size(len(self._numbers[prose]) + len(row))
        except Failure as failure:
            row, self._unread = [], Failure(f"line {self._count}: {failure}")
            if not prose:
                raise self._unread from None
        if row:
            self._numbers[prose] += row
            self._widths[prose].setdefault(len(row), self._count)
            self._span[prose] = [*self._span[prose][:1], *self._span[prose][1:][-19:], line]
            self._below, self._all_named = [], self._all_named and bool(re.search("[=:]", text))
        elif whole.strip() and len(self._below) < 20:
            self._below.append(line)

    def result(self) -> Reading:
        self._line(self._rest)
        prose = not self._numbers[False]
        numbers, widths, span = self._numbers[prose], self._widths[prose], self._span[prose]
        if prose and self._unread:
            raise self._unread
        if not numbers:
            raise Failure("it holds no number")
        heading = next((line for line in self._below if self._heads_nothing(line, prose)), None)
        if heading:
            raise Failure(f"no row of numbers stands under {heading}")
        if span[-1].number == self._count and not prose:
            short = len(widths) == 2 and len(span) > 2 and widths[min(widths)] == self._count
            if short or ends_in_mid_number([line.text for line in span]):
                raise Failure(f"the last {span[-1]}, is cut off")
        place = f"line {span[0].number}" if len(span) == 1 else f"lines {span[0].number} to {span[-1].number}"
        return Reading(np.reshape(numbers, (-1, *widths)) if len(widths) == 1 else np.array(numbers), place)

    def _heads_nothing(self, line: Line, prose: bool) -> bool:
        """Whether a line below the last number shows that those above it were only a title's."""
        if prose:
            words = len(cells(COMMENT.sub("", line.text))) > 1 and not RULE.fullmatch(line.text)
            return words and (not self._all_named or headings.is_heading(line.text) or self._underlined(line))
        return len(self._span[False]) == 1 and headings.is_heading(line.text) and self._underlined(line)

    def _underlined(self, line: Line) -> bool:
        return any(each.number == line.number + 1 and RULE.fullmatch(each.text) for each in self._below)


class OneTable(_ByLine):
    """A column or a row of the one table that `after` or `column` picks out."""

    def __init__(
        self, after: re.Pattern[str] | None, column: int | str | None, row: int | None, *, printed: bool
    ) -> None:
        super().__init__()
        self._after, self._column, self._row = after, column, row
        self._finder = TableFinder(after, column if isinstance(column, str) else None, self._found, self._empty)
        self._table: Table | None = None
        #: The first lines of the tables that could be meant, and of any others; those with no row are marked.
        self._candidates: list[str] = []
        self._other: Table | None = None
        self._bare: Line | None = None
        self._bare_above: Line | None = None
        self._headings: set[str] = set()
        #: Where there is no table, the numbers among words serve as one.
        self._loose: LastLine | WholeFile | None = None
        if not after and not isinstance(column, str):
            self._loose = LastLine() if printed else WholeFile()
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

    def _found(self, table: Table) -> None:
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

    def _sure(self, table: Table) -> bool:
        """One line of words and numbers under another is common in a log, and a table only if it looks like one."""
        return bool(COLUMNS.search(table.first.text))

    def _has(self, width: int) -> bool:
        return not isinstance(self._column, int) or -width <= self._column < width

    def _empty(self, line: Line) -> None:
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
            if value.ndim == 1:
                raise Failure(f"{place} hold different counts of numbers, and are no table; read it with a pattern")
            return Reading(select(value, self._column, self._row), place)
        if table.fault:
            raise Failure(table.fault)
        return self._read(table)

    def _following(self) -> Table:
        assert self._after
        table, marker = self._table, self._finder.marker or (self._table and self._table.marker)
        if not marker:
            raise Failure(f"no line matches after = {self._after.pattern!r}")
        if self._finder.marker or not table:
            raise Failure(f"no row of numbers follows {marker}")
        own = table.heading_lines() if any(table.headings()) else []
        between = [line for line in table.above if line.number > marker.number and not RULE.fullmatch(line.text)]
        titles = [line for line in between if line not in own and not headings.ASIDE.match(line.text)]
        apart = titles and not own and (len(titles) > 1 or titles[0].number > marker.number + 1)
        again = [
            line
            for line in (marker, *titles)
            if line not in own and any(line.text.split() == o.text.split() for o in own)
        ]
        series = [line for line in titles if headings.alike(line.text, marker.text)]
        empty = self._bare_above and marker.number <= self._bare_above.number
        if apart or again or series or empty or marker not in table.above:
            raise Failure(
                f"no row of numbers follows {marker}: the table at line {table.first.number} seems to be another one. "
                "If it is meant, let `after` match a line nearer to it"
            )
        return table

    def _only(self) -> Table | None:
        table, column = self._table, self._column
        if table and len(self._candidates) > 1:
            hint = "`after`, a pattern for its title" + ", or give `column` as a heading" * (
                not isinstance(column, str)
            )
            raise Failure(f"it has several tables, at lines {', '.join(self._candidates)}; choose one with {hint}")
        if self._bare:
            raise Failure(f"no row of numbers stands under {self._bare}")
        if table and isinstance(self._loose, LastLine) and (last := self._loose.line).number > table.latest[-1].number:
            row = cells(last.text)
            count = sum(not isinstance(cell, str) for cell in row)
            if count > 1 and self._has(count) and not isinstance(row[-1], str) and re.search("[=:]", last.text):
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
        last = self._loose.line if isinstance(self._loose, LastLine) else Line(0, "")
        if self._other and not (last.number > self._other.latest[-1].number and re.search("[=:]", last.text)):
            return self._other
        if self._unread:
            raise self._unread
        return None

    def _read(self, table: Table) -> Reading:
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

    def _column_of(self, table: Table, numeric: list[int]) -> int:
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
