"""The lines of text around a table of numbers: its headings, units, rules and titles."""

import csv
import difflib
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from popas.command.numerals import cells

RULE = re.compile(r"[\s#|+:]*[-=_*~─━═][-=_*~─━═┼╪\s#|+:]*")
COMMENT = re.compile(r"\s*(?:[#%!]+!?|//)")
# Set out in columns, unlike a sentence.
COLUMNS = re.compile(r"\S(?: {2,}|\s*\t\s*|[,;|]| \| )\S")
# What a program may print in the middle of a table.
ASIDE = re.compile(r"\W*(?:warn(?:ing)?|note|info|debug)\b|.*\bpage +\d+\W*$", re.IGNORECASE)
UNIT = re.compile(r"\s*(?:\([^()]*\)|\[[^\[\]]*\])$")
WORD_WITH_UNIT = re.compile(r""""[^"]*"|\S+(?: (?:\([^()]*\)|\[[^\[\]]*\])(?!\S))?""")


class TextLine(NamedTuple):
    number: int
    text: str

    def __str__(self) -> str:
        return f"line {self.number}, {' '.join(self.text.split())[:80]!r}"


def splits(text: str) -> Iterator[list[str]]:
    """The ways to cut a line into fields, the surest first."""
    for line in dict.fromkeys(
        each.strip() for each in (COMMENT.sub("", text, 1) if COMMENT.match(text) else text, text)
    ):
        for delimiter in "|;\t,":
            if delimiter in line and line.startswith('"'):
                with suppress(csv.Error):
                    yield next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            elif delimiter in line:
                parts = re.split(rf"[{delimiter}](?![^()\[\]]*[)\]])", line.strip("|").rstrip(delimiter))
                yield [part.strip().strip("\"'") for part in parts]
        yield re.split(r"\s{2,}", line)
        yield [word.strip('",') for word in WORD_WITH_UNIT.findall(line)]
        if (
            all(word[0] in "([" for word in line.split())
            or not re.search(r"\S [(\[]", line)
            or not COLUMNS.search(line)
        ):
            yield line.split()
    if listed := re.match(r"\s*(?:ITEM: \w+|#! FIELDS|VARIABLES *=|#? *Columns?:)(.*)", text, re.IGNORECASE):
        yield from splits(listed[1])  # LAMMPS, PLUMED, Tecplot


def fields(text: str, width: int) -> list[str] | None:
    return next((parts for parts in splits(text) if len(parts) == width), None)


def is_heading(text: str) -> bool:
    """Whether a line looks like headings, whatever is below it."""
    return bool(COLUMNS.search(text)) and not RULE.fullmatch(text) and all(isinstance(c, str) for c in cells(text))


def paragraphs(lines: Sequence[TextLine]) -> list[list[TextLine]]:
    groups: list[list[TextLine]] = []
    for line in lines:
        if not groups or line.number > groups[-1][-1].number + 1:
            groups.append([])
        groups[-1].append(line)
    return groups


def heading_lines(above: Sequence[TextLine], width: int) -> list[TextLine]:
    """Those of the lines above a table that may be its headings or units: the last paragraph, below any title."""
    found: list[TextLine] = []
    groups = [group for group in paragraphs(above) if not all(_is_filler(line.text) for line in group)]
    for line in reversed(groups[-1] if groups else []):
        if _is_filler(line.text):
            continue
        units = not found and re.match(r" {4}|\W*[(\[]", line.text)
        repeated = any(line.text.split() == below.text.split() for below in found)
        if repeated or not (units or COLUMNS.search(line.text) or fields(line.text, width)):
            break
        found.insert(0, line)
    return found


def _is_filler(text: str) -> bool:
    return bool(RULE.fullmatch(text) or ASIDE.match(text)) or not text.strip("# \t\n")


def bare_headings(lines: Sequence[TextLine]) -> list[TextLine]:
    """Among lines that head no rows, those that are headings all the same: underlined, or single words in columns."""
    ruled = {line.number - 1 for line in lines if RULE.fullmatch(line.text)}
    return [line for line in lines if is_heading(line.text) and (line.number in ruled or only_columns(line.text))]


def only_columns(text: str) -> bool:
    """Whether a line is single words, set out in columns."""
    parts = re.split(r"\s*[,;|\t]\s*|\s{2,}", COMMENT.sub("", text, 1).strip())
    return not any(re.search(r" |[.:!]$", UNIT.sub("", part)) for part in parts)


def headings(lines: Sequence[TextLine], width: int, row: str) -> list[set[str]]:
    """What each column is called. Headings that are too few to count off are placed by the columns of a `row`."""
    names: list[set[str]] = [set() for _ in range(width)]
    spans = [match.span() for match in re.finditer(r"\S+", row)]
    stacked: list[list[str]] = [[] for _ in range(width)]
    for line in lines:
        parts = fields(line.text, width)
        if not parts and len(spans) == width and "\t" not in row + line.text and is_heading(line.text):
            parts = _aligned(line.text, spans)
        for column, part in enumerate(parts or ()):
            stacked[column] += [part] * bool(part)
            names[column] |= {part, *(" ".join(stacked[column][top:]) for top in range(len(stacked[column])))} - {""}
    return names


def _aligned(text: str, spans: Sequence[tuple[int, int]]) -> list[str]:
    """For each column, the heading that stands over it and over no other."""
    over: list[list[str]] = [[] for _ in spans]
    for match in re.finditer(r"\S+(?: \S+)*", text):
        below = [i for i, (start, end) in enumerate(spans) if start < match.end() and match.start() < end]
        if len(below) == 1:
            over[below[0]].append(match[0])
    return [parts[0] if len(parts) == 1 else "" for parts in over]


def matching(names: Sequence[set[str]], wanted: str) -> list[int]:
    """The columns with this heading; else with it before a unit in brackets; else in another letter case."""
    wanted = " ".join(wanted.split())
    for fold in (str, str.casefold):
        for plain in (str, lambda name: UNIT.sub("", name)):
            found = [i for i, own in enumerate(names) if any(fold(plain(name)) == fold(wanted) for name in own)]
            if found:
                return found
    return []


def alike(one: str, other: str) -> bool:
    """Whether two lines read like the titles of two tables in one series."""
    first, second = (re.sub(r"[\d\W]+", " ", text[:200]).casefold().split() for text in (one, other))
    return bool(first and second) and difflib.SequenceMatcher(None, first, second).ratio() >= 0.5
