"""Finding the tables in what a program wrote, a line at a time. What is doubtful is noted, and never guessed."""

import math
import re
from array import array
from collections import deque
from collections.abc import Callable, Sequence

from popas.command import headings
from popas.command.headings import ASIDE, COLUMNS, COMMENT, RULE, TextLine
from popas.command.numerals import NUMERIC_START, Cell, cells

# The numbers of one table that are held in memory, and its cells that may be damaged.
MAX_CELLS, MAX_DAMAGED = 10**7, 10**4
# The lines of text above a table that are remembered.
MAX_ABOVE = 60
# What stands in a row for a number that the program did not have.
GAP = re.compile(r"|[-?*]+|n/?a|none|null|failed|diverged|error|.*\*\*.*", re.IGNORECASE)
UNFINISHED = re.compile(r"\b(?:not converged|no convergence|diverged|failed)\b", re.IGNORECASE)
# A line of words and numbers that sums a table up; and one that does so, or gives single values.
FOOTER = re.compile(r"^\W*(?:totals?|sum|mean|average|max(?:imum)?|min(?:imum)?|rms|elapsed)\b", re.IGNORECASE)
NO_ROW = re.compile(rf"{FOOTER.pattern}|=|:\s", re.IGNORECASE)
# A mark beside a row, as on the best so far.
POINTER = re.compile(r"^\s*(?:-?>+|[*+→])\s+(?=[-+.\d])")
WORD_FIRST = re.compile(r"\s*(?!nan|inf|n/?a\b|none|null)[^\W\d]", re.IGNORECASE)
STARS = re.compile(r"[\s*]+")
# Commas inside numbers, where something else parts them.
INNER_COMMA = re.compile(r"(?=.*(?:;|\d[ \t]+[-+]?\d))(?:(?=.*\d,\d)[^.()\[\]]*|[^()]*(?<![\d.])\d{1,3},\d{3}\b.*)")
DIGITS = re.compile(r"[-+]?\d*(\.\d*)?([eEdD][-+]?\d*)?")


class TextTable:
    """Rows of equal width, and the text above them."""

    def __init__(
        self, line: TextLine, row: Sequence[Cell], above: Sequence[TextLine], words: Sequence[bool] = ()
    ) -> None:
        self.first, self.above, self.width = line, list(above), len(row)
        #: Which columns hold words, such as names or dates.
        self.words = tuple(words) or (False,) * len(row)
        self.values, self.rows = array("d"), 0
        #: The cells that should be numbers and are not, by their place in `values`.
        self.damaged: dict[int, str] = {}
        #: Why nothing can be read from it.
        self.fault = ""
        #: The line that `after` matched, if this is the first table below it.
        self.marker: TextLine | None = None
        self.latest: deque[TextLine] = deque(maxlen=20)
        self.add(line, row)

    def add(self, line: TextLine, row: Sequence[Cell]) -> None:
        self.latest.append(line)
        if len(row) != self.width:
            self.spoil(f"{line}, has {len(row)} entries, but the rows above it have {self.width}")
        elif len(self.values) >= MAX_CELLS or len(self.damaged) > MAX_DAMAGED:
            self.spoil(f"the table at line {self.first.number} is larger than the limit of {MAX_CELLS:,} numbers")
        elif "," in line.text and INNER_COMMA.fullmatch(line.text):
            self.spoil(
                f"{line}, seems to have decimal commas or grouped thousands; run the program with LC_ALL=C in env"
            )
        else:
            for column, cell in enumerate(row):
                if isinstance(cell, str) and not self.words[column]:
                    fault = "stands where a number did not fit its field" if "*" in cell else "is not a number"
                    self.damaged[len(self.values)] = f"line {line.number}: {cell[:40]!r} {fault}"
                self.values.append(math.nan if isinstance(cell, str) else cell)
            self.rows += 1

    def spoil(self, fault: str) -> None:
        self.fault = self.fault or fault

    def heading_lines(self) -> list[TextLine]:
        return headings.heading_lines(self.above, self.width)

    def headings(self) -> list[set[str]]:
        return headings.headings(self.heading_lines(), self.width, self.first.text)

    def goes_on(self, row: Sequence[Cell]) -> bool:
        """Whether a row carries on the rise or fall of the first column."""
        if isinstance(row[0], str) or not self.rows:
            return False
        last = self.values[-self.width]
        return (row[0] - last) * (last - self.values[-2 * self.width] if self.rows > 1 else 1.0) > 0


class TableFinder:
    """Takes lines, and gives each finished table to `found`, and the heading of each that has no row to `empty`."""

    def __init__(
        self,
        after: re.Pattern[str] | None,
        heading: str | None,
        found: Callable[[TextTable], None],
        empty: Callable[[TextLine], None],
    ) -> None:
        self._after, self._heading, self._found, self._empty = after, heading, found, empty
        self._count = 0
        self._table: TextTable | None = None
        #: The lines since the last row.
        self.text: deque[TextLine] = deque(maxlen=MAX_ABOVE)
        #: The last match of `after` that no table has followed yet.
        self.marker: TextLine | None = None
        self._new_page = False
        self._under_rule: TextLine | None = None
        self._headings_seen: set[tuple[str, ...]] = set()

    def line(self, text: str) -> None:
        self._count += 1
        self._new_page |= "\f" in text
        if not text.strip():
            return
        line = TextLine(self._count, text.replace("\f", "").rstrip("\n"))
        if self._after and self._after.search(text):
            self.marker = line
        elif len(self.text) > 1 and self.text[-1].text == self.text[-2].text == line.text:
            pass  # a warning that repeats itself
        elif not COMMENT.match(text) and self._take(line):
            self.text.clear()
            self.marker, self._new_page = None, False
            return
        self.text.append(line)

    def finish(self, *, whole_line: bool) -> None:
        """`whole_line`: whether the last line had its line end."""
        if (table := self._table) and not whole_line:
            last = self.text[-1] if self.text else table.latest[-1]
            if last.number == self._count and self._cut_off(table, last):
                table.spoil(f"the last {last}, is cut off")
        self._close()
        self._note_empty(self.text)

    def _cut_off(self, table: TextTable, last: TextLine) -> bool:
        if self.text:
            begun = any(table.words) and len(cells(last.text)) < table.width and not NO_ROW.search(last.text)
            return last.number == table.latest[-1].number + 1 and (begun or last.text.strip() in ("-", "+", ".", "-."))
        return ends_in_mid_number([line.text for line in table.latest])

    def _take(self, line: TextLine) -> bool:
        """Add the line to a table, if it is a row."""
        table, text = self._table, line.text.partition("#")[0]
        next_row = table is not None and line.number == table.latest[-1].number + 1
        if table and any(table.words) and self._take_labelled(table, line, next_row):
            return True
        if WORD_FIRST.match(text):
            return self._begin_labelled(line)
        if RULE.fullmatch(text):
            overflow = table and next_row and STARS.fullmatch(text) and len(text.split()) == table.width
            if not overflow:
                return False
        row = cells(text)
        if next_row and table and len(row) > table.width:
            row = cells(text := POINTER.sub("", text))
        words = [cell for cell in row if isinstance(cell, str)]
        if not row:
            return False
        if table and next_row and words and not any(table.words):
            if len(row) > table.width and not any(isinstance(cell, str) for cell in row[: max(table.width, 2)]):
                row, words = (row[: table.width], []) if isinstance(row[table.width], str) else (row, [])  # a remark
            elif not isinstance(row[0], str) and UNFINISHED.search(text):
                table.spoil(f"{line}, is a row without its numbers")
            elif len(row) == table.width and 2 * len(words) < len(row):  # a row with a word in it, or a footer
                words = [] if table.goes_on(row) or COLUMNS.search(text) else words
        if not all(GAP.fullmatch(word) or NUMERIC_START.match(word) for word in words):
            if self._begin_labelled(line):
                return True
            count = next(i for i, cell in enumerate(row) if isinstance(cell, str))
            headed = count > 1 and any(headings.headings(headings.heading_lines(self.text, count), count, text))
            if words != row[count:] or len(words) > (2 if headed else count > 2):
                return False
            row, words = row[:count], []  # a flag or a remark after the numbers
        if len(words) == len(row) and not (next_row and all(GAP.fullmatch(w) or DIGITS.fullmatch(w) for w in words)):
            return self._begin_labelled(line)
        self._place(line, row)
        return True

    def _place(self, line: TextLine, row: Sequence[Cell]) -> None:
        """A row of numbers goes on with the table above it, or begins another."""
        table, between = self._table, list(self.text)
        if table and line.number == table.latest[-1].number + 1:
            self._under_rule = None
            narrow = table.width < len(row) or (any(table.words) and len(row) != table.width)
            if table.rows == 1 and narrow and not any(table.headings()):  # a count above the table, and no row of it
                self._table, self.marker = None, table.marker
                return self._begin(TextTable(line, row, [*table.above, table.first]))
            if table.rows == 1 and any(table.words):  # units, such as "- 1 m", or a first row with a word in it
                self._table, self.marker = None, table.marker
                if 2 * sum(table.words) >= table.width:
                    return self._begin(TextTable(line, row, [*table.above, table.first]))
                self._begin(table := TextTable(table.first, cells(table.first.text)[: len(row)], table.above))
            return table.add(line, row)
        if table and not any(table.words) and self._continues(table, line, row, between):
            return table.add(line, row)
        return self._begin(TextTable(line, row, between))

    def _continues(self, table: TextTable, line: TextLine, row: Sequence[Cell], between: list[TextLine]) -> bool:
        if len(row) != table.width:
            return False
        text = [each for each in between if not (RULE.fullmatch(each.text) or ASIDE.match(each.text))]
        own, unbroken = (
            {each.text.strip() for each in table.above},
            line.number - table.latest[-1].number == len(between) + 1,
        )
        if not text and not self.marker:
            ruled = any(RULE.fullmatch(each.text) for each in between)
            several = table.rows > 1 and table.latest[-1].number == table.latest[-2].number + 1
            self._under_rule = line if ruled and several else None
            return True
        if all(each.text.strip() in own for each in text):  # the headings again
            if table.goes_on(row) or (self._new_page and not self.marker):
                return True
            if not self.marker and table.marker:
                table.spoil(f"its headings stand again above line {line.number}, which may or may not go on with it")
            return False
        below = TextTable(line, row, between)
        if self.marker or any(headings.alike(one.text, other.text) for one in text for other in table.above[-3:]):
            return False
        if all(COMMENT.match(each.text) for each in text):
            return unbroken and not (any(below.headings()) and any(table.headings()))
        headed = any(headings.is_heading(each.text) and headings.fields(each.text, table.width) for each in text)
        if not headed and (unbroken or (table.goes_on(row) and any(table.headings()))):
            table.spoil(f"{text[0]}, interrupts the table or begins another; read it with a pattern")
        return False

    def _begin_labelled(self, line: TextLine) -> bool:
        """A row with words in it begins a table only right below headings."""
        if not self.text or not re.search(r"\d", line.text) or NO_ROW.search(line.text):
            return False
        above = list(self.text)[-4:]
        if not any(COLUMNS.search(each.text) or (self._heading and self._heading in each.text) for each in above):
            return False
        for row in _labelled_cells(line.text):
            words = [isinstance(cell, str) for cell in row]
            if all(words) or not any(words) or line.number - above[-1].number > 2:
                continue
            rows, head = [(line, row)], above
            if not COLUMNS.search(line.text) and 2 * sum(words) >= len(row):  # a sentence, unless it has its like
                rows, head = [(above[-1], cells(above[-1].text)), *rows], above[:-1]
                if [isinstance(cell, str) for cell in rows[0][1]] != words or NO_ROW.search(above[-1].text):
                    continue
            lines = [each for each in headings.heading_lines(head, len(row)) if headings.fields(each.text, len(row))]
            if any(all(isinstance(cell, str) for cell in cells(each.text)) for each in lines):
                top = [each for each in self.text if each.number < rows[0][0].number]
                self._begin(table := TextTable(*rows[0], top, words))
                for each in rows[1:]:
                    table.add(*each)
                return True
        return False

    def _take_labelled(self, table: TextTable, line: TextLine, next_row: bool) -> bool:
        between = [each for each in self.text if not (ASIDE.match(each.text) or RULE.fullmatch(each.text))]
        apart = len(between) > 3 or self.marker or any(headings.is_heading(each.text) for each in between)
        if apart or NO_ROW.search(line.text) or RULE.fullmatch(line.text):
            return False
        unbroken = line.number - table.latest[-1].number == len(self.text) + 1
        for row in _labelled_cells(line.text):
            if len(row) == table.width and any(isinstance(cell, str) for cell in row):
                numbers = [cell for cell, word in zip(row, table.words, strict=True) if not word]
                if all(not isinstance(c, str) or GAP.fullmatch(c) or NUMERIC_START.match(c) for c in numbers):
                    if between and unbroken:
                        table.spoil(f"{between[0]}, interrupts the table or ends it; read it with a pattern")
                    elif not between and (unbroken or COLUMNS.search(line.text)):
                        table.add(line, row)
                        return True
                    return False
        kinds = [isinstance(cell, str) for cell in cells(line.text)]
        begun = next_row and any(kinds) and kinds[0] == table.words[0]
        if begun and (UNFINISHED.search(line.text) or (COLUMNS.search(line.text) and not all(kinds))):
            table.spoil(f"{line}, does not fit the rows above it")
        return False

    def _begin(self, table: TextTable) -> None:
        previous = self._table.heading_lines() if self._table else []
        self._close()
        own = table.heading_lines()
        plain = (line for line in (*own, *previous) if all(isinstance(cell, str) for cell in cells(line.text)))
        self._headings_seen = {tuple(line.text.split()) for line in plain if headings.fields(line.text, table.width)}
        self._note_empty([line for line in table.above if not own or line.number < own[0].number])
        if table.above and (top := table.above[-1]).number == table.first.number - 1 and _is_lost_row(top, table):
            table.spoil(f"{top}, may or may not be its first row")
        self._table, table.marker = table, self.marker

    def _note_empty(self, lines: Sequence[TextLine]) -> None:
        bare = headings.bare_headings(lines)
        for line in lines:
            if line in bare or tuple(line.text.split()) in self._headings_seen:
                self._empty(line)

    def _close(self) -> None:
        if table := self._table:
            if self._under_rule and self._under_rule == table.latest[-1]:
                table.spoil(f"{self._under_rule}, stands alone under a rule, as a row or as a total")
            self._found(table)
        self._table = self._under_rule = None


def _is_lost_row(line: TextLine, table: TextTable) -> bool:
    """Whether a line between headings and rows begins as a row does. Units may hold a 1, and headings any number."""
    row = cells(line.text.partition("#")[0])
    numbers = [cell for cell in row if not isinstance(cell, str)]
    units = set(numbers) == {1.0} and not any(
        isinstance(cell, str) and cell.isalpha() and len(cell) > 3 for cell in row
    )
    begins = bool(row) and not isinstance(row[0], str) and not units
    over = [each for each in table.above[:-1] if each.number == line.number - 1]
    return begins and any(RULE.fullmatch(each.text) or headings.fields(each.text, table.width) for each in over)


def _labelled_cells(text: str) -> list[list[Cell]]:
    """The ways to read a row whose words may have spaces in them."""
    rows = [[found[0] if len(found := cells(part)) == 1 else part for part in parts] for parts in headings.splits(text)]
    return sorted([*rows, cells(text)], key=lambda row: -sum(not isinstance(cell, str) for cell in row))


def ends_in_mid_number(lines: Sequence[str]) -> bool:
    """Whether the last of these rows, which has no line end, stops short of the format that the others share."""
    if len(lines) < 2 or lines[-1][-1:].isspace():
        return bool(re.search(r"\.\d+[eEdD][-+]0$", lines[-1]))
    ends = [DIGITS.fullmatch(re.split(r"[\s,;|]", line.strip())[-1]) for line in lines]
    if not all(ends):
        return False
    *above, last = (tuple(len(part) for part in match.groups("")) for match in ends if match)
    padded = len({len(line.rstrip()) for line in lines[:-1]}) == 1 and all("  " in line for line in lines)
    exponents = all(shape[1] and shape[0] < 14 for shape in above)
    fixed = padded or exponents or any(re.search(r"\.\d+0(?!\d)", line) for line in lines[:-1])
    shorter = sum(last) < sum(above[0]) or (padded and len(lines[-1]) < len(lines[0].rstrip()) and not any(last))
    return fixed and len(set(above)) == 1 and shorter
