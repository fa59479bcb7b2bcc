"""Readers of text that take it piece by piece: from a file, or from a log that is too long to keep."""

import re
from typing import Any, NamedTuple, Protocol

import numpy as np

from popas.command import headings
from popas.command.headings import COMMENT, RULE, TextLine
from popas.command.numerals import cells, check_size, is_prose, scan
from popas.command.tables import ends_in_mid_number
from popas.problem.errors import Failure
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


def is_sentence(text: str) -> bool:
    """Whether a line's numbers are neither named, as in "drag = 0.3", nor its last words."""
    return not re.search("[=:]", text) and isinstance(["", *cells(text)][-1], str)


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
    def line(self) -> TextLine:
        return TextLine(self._number, "".join(self._parts).rstrip())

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


class ByLine:
    """The part of a scanner that cuts its text into lines."""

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


class WholeFile(ByLine):
    """The lines that hold only numbers, as a table or a vector. With no such line, the numbers among the words."""

    def __init__(self) -> None:
        super().__init__()
        self._count = 0
        self._numbers: dict[bool, list[float]] = {False: [], True: []}
        self._widths: dict[bool, dict[int, int]] = {False: {}, True: {}}
        self._span: dict[bool, list[TextLine]] = {False: [], True: []}
        self._unread: Failure | None = None
        self._below: list[TextLine] = []
        self._all_named = True
        #: A line whose numbers stand inside a sentence.
        self.sentence: TextLine | None = None

    def _line(self, whole: str) -> None:
        self._count += 1
        text, line = whole.partition("#")[0], TextLine(self._count, whole.rstrip("\n"))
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
            self.sentence = self.sentence or (line if prose and is_sentence(text) else None)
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

    def _heads_nothing(self, line: TextLine, prose: bool) -> bool:
        """Whether a line below the last number shows that those above it were only a title's."""
        if prose:
            words = len(cells(COMMENT.sub("", line.text))) > 1 and not RULE.fullmatch(line.text)
            return words and (not self._all_named or headings.is_heading(line.text) or self._underlined(line))
        return len(self._span[False]) == 1 and headings.is_heading(line.text) and self._underlined(line)

    def _underlined(self, line: TextLine) -> bool:
        return any(each.number == line.number + 1 and RULE.fullmatch(each.text) for each in self._below)
