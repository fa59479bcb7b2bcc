"""Numbers as programs print them, Fortran's included."""

import re
from collections.abc import Iterator
from contextlib import suppress

from popas.problem.errors import Failure
from popas.problem.outputs import MAX_OUTPUTS

# With a three-digit exponent Fortran drops the E: 1.0-100. A further digit or point makes it a second number instead.
NUMBER = re.compile(
    r"(?P<digits>[+-]?(?:\d+\.?\d*|\.\d+))"
    r"(?:[eEdDqQ](?P<power>[+-]?\d+)|(?<=[\d.])(?P<bare>[+-]\d{3})(?![\d.]))?"
    r"|(?P<special>[+-]?(?:nan|inf(?:inity)?))(?![a-z])",
    re.IGNORECASE | re.ASCII,
)
TOKEN = re.compile(r"""[^\s,;:=|()\[\]{}"']+""")
NUMERIC_START = re.compile(r"[+-]?\.?[\d*]", re.ASCII)
# Most text is like this, and Python's own reading of it is several times faster.
PLAIN = re.compile(r"[\d\s.eE+-]*", re.ASCII)
# In a table's row: a time of day, nothing between two delimiters, or a token.
CELL = re.compile(rf"""[^\s,;|"']*\d:\d\d:\d\d[^\s,;|"']*|(?:^|(?<=[,;]))(?= *[,;])|(?<=\|)(?= *\|)|{TOKEN.pattern}""")
Cell = float | str
COLOUR = re.compile(r"\x1b\[[\d;]*[A-Za-z]")


def scan(text: str) -> list[float]:
    """The numbers in a text. Words are passed over; a damaged number is a Failure."""
    numbers: list[float] = []
    if PLAIN.fullmatch(text):
        try:
            numbers = list(map(float, text.split(maxsplit=MAX_OUTPUTS + 1)[: MAX_OUTPUTS + 1]))
        except ValueError:
            pass
        else:
            check_size(len(numbers))
            return numbers
    for token in _tokens(text):
        if (found := _read(token)) is not None:
            numbers += found
            check_size(len(numbers))
        elif "**" in token or token == "*":
            raise Failure(f"{token[:40]!r} stands where a number did not fit its field")
        elif NUMERIC_START.match(token):
            raise Failure(f"{token[:40]!r} is not a number")
    return numbers


def cells(text: str) -> list[Cell]:
    """A line's numbers, and as text whatever stands between them."""
    if PLAIN.fullmatch(text):
        with suppress(ValueError):
            return list(map(float, text.split()))
    return [cell for token in CELL.findall(_plain(text)) for cell in _read(token) or [token]]


def check_size(count: int) -> None:
    if count > MAX_OUTPUTS:
        raise Failure(f"it holds more than the limit of {MAX_OUTPUTS:,} numbers")


def is_prose(line: str) -> bool:
    """Whether a line has a word, and so is no row of a table."""
    return not PLAIN.fullmatch(line) and any(
        not NUMERIC_START.match(token) and _read(token) is None for token in _tokens(line)
    )


def _tokens(text: str) -> Iterator[str]:
    return (match[0] for match in TOKEN.finditer(_plain(text)))


def _plain(text: str) -> str:
    return COLOUR.sub("", text).replace("\N{MINUS SIGN}", "-").replace("\N{BOX DRAWINGS LIGHT VERTICAL}", "|")


def _read(token: str) -> list[float] | None:
    """One number, or several whose fixed-width fields have run together: -1.5E+00-2.5E+00."""
    numbers: list[float] = []
    position = 0
    while position < len(token):
        match = NUMBER.match(token, position)
        if numbers and token[position:] == ".":  # the end of a sentence
            break
        if not match or (numbers and (token[position] not in "+-" or "." not in match[0])):
            return None
        if match["bare"] and "." not in match["digits"]:  # a range, such as 1-100
            return None
        numbers.append(float(match["special"] or f"{match['digits']}e{match['power'] or match['bare'] or 0}"))
        position = match.end()
    return numbers
