"""Reading an evaluation's outputs from its folder, in bounded memory however much the program wrote."""

import dataclasses
import json
import os
import re
import traceback
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from popas.bank.datasets import read_datasets
from popas.command.numerals import check_size, is_prose, scan
from popas.problem import values
from popas.problem.errors import Failure, InputError, suggest
from popas.problem.outputs import MAX_OUTPUTS
from popas.problem.textfile import HEAD, encoding_of, read_text

STDOUT, STDERR = "stdout.txt", "stderr.txt"
HDF5 = (".h5", ".hdf5", ".hdf", ".nxs")
# The most text held at once, as a line or a JSON file: the most outputs allowed, at full precision.
MAX_TEXT = 32 * MAX_OUTPUTS
# A pattern is searched in pieces of this many characters; a match up to OVERLAP long is never cut in two.
PIECE, OVERLAP = 2**22, 2**16


@dataclass(frozen=True, kw_only=True)
class Source:
    """Where one output, or all of them, can be found."""

    file: str = STDOUT
    pattern: Any = None
    all: bool = False
    key: str | None = None
    column: int | None = None

    @classmethod
    def of(cls, what: str, value: object) -> "Source":
        table: Any = {"pattern": value} if isinstance(value, re.Pattern) else value
        table = {"file": value} if isinstance(value, str | os.PathLike) else table
        if not isinstance(table, Mapping):
            raise InputError(f"{what} must be a file name, a compiled pattern or a table, not {value!r}")
        values.check_keys(what, table, (field.name for field in dataclasses.fields(cls)))
        source = cls(**table)
        if isinstance(value, str) and re.search(r"\(.*[\\*+].*\)", value):
            raise InputError(f"{what} is taken as a file name; give a regular expression as {{'pattern': {value!r}}}")
        file, pattern = values.inner_path(what, source.file), _pattern(what, source.pattern)
        source = dataclasses.replace(source, file=file, pattern=pattern)
        if not isinstance(source.all, bool) or (source.all and not pattern):
            raise InputError(f"{what}: all is true or false, and goes with a pattern")
        if source.key is not None and (not isinstance(source.key, str) or source.format == "text"):
            raise InputError(f"{what}: key is a name inside a .json or .h5 file, and does not go with a pattern")
        if source.column is not None and (type(source.column) is not int or pattern):
            raise InputError(f"{what}: column is a whole number, counted from 0, and does not go with a pattern")
        return source

    @property
    def format(self) -> str:
        suffix = "" if self.pattern else Path(self.file).suffix.lower()
        return "json" if suffix == ".json" else "hdf5" if suffix in HDF5 else "text"

    def read(self, folder: Path) -> Any:
        path = folder / self.file
        if not path.is_file():
            raise Failure(f"the program did not write {self.file}")
        try:
            if self.format == "hdf5":
                found = read_datasets(path, self.key, limit=MAX_OUTPUTS)
            elif self.format == "json":
                found = _json(path, self.key)
            elif self.pattern:
                found = _search(path, self.pattern, self.all)
            else:
                found = _last_numbers(path) if self.file == STDOUT else _table(path)
            if self.column is not None:
                return _column(found, self.column)
            return _shaped(found) if self.format == "text" and not self.pattern else found
        except (Failure, OSError) as error:
            raise Failure(f"{self.file}: {error}") from None


class Reader:
    """The `outputs` of a Command."""

    def __init__(self, outputs: object) -> None:
        self.function: Callable[[Path], Any] | None = None
        #: By name; the one source of unnamed outputs stands under None.
        self.sources: dict[str | None, Source] = {}
        if callable(outputs):
            self.function = outputs
        elif isinstance(outputs, Mapping):
            if not outputs or not all(isinstance(name, str) and name for name in outputs):
                raise InputError(f"outputs must map names to where they are found, not {outputs!r}")
            if set(outputs) <= {field.name for field in dataclasses.fields(Source)} and outputs.keys() & {
                "file",
                "pattern",
            }:
                self.sources = {None: Source.of("outputs", outputs)}
            else:
                self.sources = {name: Source.of(f"outputs.{name}", entry) for name, entry in outputs.items()}
        else:
            self.sources = {None: Source() if outputs is None else Source.of("outputs", outputs)}

    def read(self, folder: Path) -> Any:
        if self.function:
            try:
                return self.function(folder)
            except Exception:
                raise Failure(f"the outputs function raised:\n{traceback.format_exc().rstrip()}") from None
        found = {name: source.read(folder) for name, source in self.sources.items()}
        if None in found:
            return found[None]
        flat: dict[str | None, Any] = {}
        for name, value in found.items():
            flat |= {f"{name}/{k}": v for k, v in value.items()} if isinstance(value, dict) else {name: value}
        return flat


def tail(path: Path, size: int) -> str:
    with open(path, "rb") as file:
        file.seek(max(0, file.seek(0, os.SEEK_END) - size))
        return file.read(size).decode(errors="replace")


def _pattern(what: str, pattern: object) -> re.Pattern[str] | None:
    if pattern is None or (isinstance(pattern, re.Pattern) and isinstance(pattern.pattern, str)):
        return pattern
    if not isinstance(pattern, str) or not pattern:
        raise InputError(f"{what}: pattern must be a regular expression, not {pattern!r}")
    try:
        return re.compile(pattern, re.MULTILINE)
    except re.error as error:
        raise InputError(f"{what}: {pattern!r} is not a regular expression: {error}") from None


def _open(path: Path) -> TextIO:
    with open(path, "rb") as file:
        encoding = encoding_of(file.read(HEAD))
    return open(path, encoding=encoding, errors="replace")


def _shaped(numbers: Any) -> Any:
    array = np.asarray(numbers, dtype=float)
    return float(array.flat[0]) if array.size == 1 else array.squeeze()


def _numbers(text: str, what: str) -> list[float]:
    if numbers := scan(text):
        return numbers
    raise Failure(f"{what} has no number: {text.strip()[:200]!r}")


def _last_numbers(path: Path) -> Any:
    length = path.stat().st_size
    for size in (OVERLAP, MAX_TEXT):
        text = tail(path, size).rstrip().lstrip("\ufeff")
        start = max(text.rfind("\n"), text.rfind("\r")) + 1  # a progress meter ends its lines with \r
        if start or size >= length:
            if not text:
                raise Failure("the program printed nothing")
            return _numbers(text[start:], "the last line")
    raise Failure(f"the last line is longer than {MAX_TEXT:,} bytes")


def _table(path: Path) -> Any:
    """The rows that hold only numbers, so that titles and headers do no harm. If there are none, every number."""
    for prose in (False, True):
        numbers: list[float] = []
        widths = set()
        for line in _lines(path):
            if is_prose(line) == prose and (row := scan(line)):
                numbers += row
                widths.add(len(row))
                check_size(len(numbers))
        if numbers:
            return np.reshape(numbers, (-1, widths.pop())) if len(widths) == 1 else np.array(numbers)
    raise Failure("it holds no number")


def _lines(path: Path) -> Iterator[str]:
    with _open(path) as file:
        while line := file.readline(MAX_TEXT):
            if len(line) == MAX_TEXT:
                raise Failure(f"a line is longer than {MAX_TEXT:,} characters")
            yield line.partition("#")[0]


def _column(found: Any, column: int) -> Any:
    table = np.empty((0, 0)) if isinstance(found, dict) else np.atleast_2d(found)
    if not -table.shape[-1] <= column < table.shape[-1]:
        raise Failure(f"there is no column {column} (counted from 0) among {table.shape[-1]}")
    return _shaped(table[..., column])


def _matches(path: Path, pattern: re.Pattern[str]) -> Iterator[re.Match[str]]:
    with _open(path) as file:
        text, start, more = "", 0, True
        while more:
            text += (piece := file.read(PIECE))
            more = len(piece) == PIECE
            settled = len(text) - OVERLAP if more else len(text)
            for match in pattern.finditer(text, start):
                if match.start() > settled:
                    break
                if more and match.end() == len(text):
                    raise Failure(f"a match of {pattern.pattern!r} is longer than {OVERLAP:,} characters")
                start = match.end()
                yield match
            # What is searched stays behind a little context, for ^ and look-behinds.
            drop = max(0, settled - OVERLAP)
            text, start = text[drop:], max(start, settled) - drop


def _search(path: Path, pattern: re.Pattern[str], every: bool) -> Any:
    """The numbers in the groups of the last match, or of every match. Named groups are named outputs."""
    found: dict[str | None, list[float]] = {}
    last: dict[str | None, str] = {}
    for match in _matches(path, pattern):
        groups: Any = match.groupdict() or {None: " ".join(match.groups("")) if pattern.groups else match[0]}
        last |= (groups := {name: text for name, text in groups.items() if text is not None})
        for name, text in groups.items() if every else ():
            found.setdefault(name, []).extend(_numbers(text, "a match"))
            check_size(len(found[name]))
    if not last:
        raise Failure(f"nothing matches {pattern.pattern!r}")
    outputs = {name: _shaped(found[name] if every else _numbers(text, "the match")) for name, text in last.items()}
    return outputs.get(None, outputs)


def _json(path: Path, key: str | None) -> Any:
    try:
        data = json.loads(read_text(path, limit=MAX_TEXT))
    except (ValueError, RecursionError) as error:
        raise Failure(f"it is not JSON: {error}") from None
    for part in [] if key is None else [key] if isinstance(data, dict) and key in data else key.strip("/").split("/"):
        inside = {str(i): entry for i, entry in enumerate(data)} if isinstance(data, list) else data
        if not isinstance(inside, dict) or part not in inside:
            raise Failure(f"it has no {key!r}" + (f"; {suggest(part, inside)}" if isinstance(inside, dict) else ""))
        data = inside[part]
    if not (leaves := dict(_leaves(data, ""))):
        raise Failure(f"{'it' if key is None else repr(key)} holds no number")
    return leaves.get("", leaves)


def _leaves(data: Any, name: str) -> Iterator[tuple[str, Any]]:
    """The numbers and arrays in a JSON value, under their paths. Text is passed over; null is NaN."""
    if isinstance(data, dict):
        for key, entry in data.items():
            yield from _leaves(entry, f"{name}/{key}" if name else key)
    elif not isinstance(data, str) and data != []:
        try:
            array = np.array(data, dtype=float)
        except (TypeError, ValueError, OverflowError):
            return
        check_size(array.size)
        yield name, array if array.ndim else float(array)
