"""Reading an evaluation's outputs from its folder, in bounded memory however much the program wrote."""

import codecs
import dataclasses
import io
import json
import os
import re
import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from popas.bank.datasets import read_datasets
from popas.command.numerals import check_size
from popas.command.scanners import MAX_TEXT, LastLine, Matches, Reading, Scanner, WholeFile
from popas.command.selection import OneTable, select
from popas.problem import values
from popas.problem.errors import Failure, InputError, check_choice, suggest
from popas.problem.expressions import REDUCTIONS
from popas.problem.outputs import MAX_OUTPUTS
from popas.problem.textfile import HEAD, LEGACY, encoding_of, read_text

STDOUT, STDERR = "stdout.txt", "stderr.txt"
HDF5 = (".h5", ".hdf5", ".hdf", ".nxs")
CHUNK = 2**20


@dataclass(frozen=True, kw_only=True)
class Source:
    """Where one output, or all of them, can be found.

    Attributes:
        file: A file in the evaluation's folder. Left out: what the last program printed.
        pattern: A regular expression, whose groups hold the numbers. Its last match counts.
        all: With `pattern`: every match, as a vector.
        key: A path inside a JSON or HDF5 file. In HDF5 it may end in an attribute.
        after: A regular expression for a line. The table below its last match is read.
        column: One column of a table: its heading, or its number from 0; -1 is the last.
        row: One row, counted from 0; -1 is the last. With `pattern`, one of the numbers of all its matches.
        reduce: Makes one number of several: "max", "min", "mean", "sum", "absmax" or "rms". With `pattern`, of all
            its matches.
    """

    file: str = STDOUT
    pattern: Any = None
    all: bool = False
    key: str | None = None
    after: Any = None
    column: int | str | None = None
    row: int | None = None
    reduce: str | None = None

    @classmethod
    def of(cls, what: str, value: object) -> "Source":
        table: Any = {"pattern": value} if isinstance(value, re.Pattern) else value
        table = {"file": value} if isinstance(value, str | os.PathLike) else table
        if not isinstance(table, Mapping):
            raise InputError(f"{what} must be a file name, a compiled pattern or a table, not {value!r}")
        values.check_keys(what, table, KEYS)
        source = cls(**table)
        if isinstance(value, str) and re.search(r"\(.*[\\*+].*\)", value):
            raise InputError(f"{what} is taken as a file name; give a regular expression as {{'pattern': {value!r}}}")
        source = dataclasses.replace(
            source,
            file=values.inner_path(what, source.file),
            pattern=_pattern(what, "pattern", source.pattern),
            after=_pattern(what, "after", source.after),
        )
        source._check(what)
        return source

    def _check(self, what: str) -> None:
        if not isinstance(self.all, bool) or (self.all and not self.pattern):
            raise InputError(f"{what}: all is true or false, and goes with a pattern")
        if self.key is not None and (not isinstance(self.key, str) or self.format == "text"):
            raise InputError(f"{what}: key is a name inside a .json or .h5 file, and does not go with a pattern")
        if self.column is not None and (type(self.column) not in (int, str) or self.column == "" or self.pattern):
            raise InputError(f"{what}: column is a heading or a whole number from 0, and does not go with a pattern")
        if (self.after or isinstance(self.column, str)) and (self.pattern or self.format != "text"):
            raise InputError(
                f"{what}: after and a column's heading are for tables of text, and not for a pattern or a key"
            )
        if self.row is not None and type(self.row) is not int:
            raise InputError(f"{what}: row is a whole number, counted from 0; -1 is the last")
        if self.reduce is not None:
            check_choice(f"{what}: reduce", self.reduce, REDUCTIONS)

    @property
    def format(self) -> str:
        suffix = "" if self.pattern else Path(self.file).suffix.lower()
        return "json" if suffix == ".json" else "hdf5" if suffix in HDF5 else "text"

    def scanner(self) -> Scanner:
        if self.pattern:  # the largest of the last match alone would pass for the largest of all
            return Matches(self.pattern, self.all or (self.row, self.reduce) != (None, None))
        if self.after or (self.column, self.row, self.reduce) != (None, None, None):
            last_line = self.file == STDOUT and self.row is None and self.reduce is None
            return OneTable(self.after, self.column, self.row, last_line=last_line)
        return LastLine() if self.file == STDOUT else WholeFile()

    def read(self, folder: Path, scanned: "Scan | None") -> Reading:
        path = folder / self.file
        if not path.is_file():
            raise Failure(f"the program did not write {self.file}")
        try:
            if self.format == "text":
                found, place = (scanned or Scan.of_file(path, [self])).result(self)
            elif self.format == "hdf5":
                found, place = read_datasets(path, self.key, limit=MAX_OUTPUTS), self.key or ""
            else:
                found, place = _json(path, self.key), self.key or ""
            if isinstance(found, dict) and self.column is not None:
                raise Failure(f"it holds {', '.join(list(found)[:10])}; choose one with key")
            value = {k: self._picked(v) for k, v in found.items()} if isinstance(found, dict) else self._picked(found)
        except (Failure, OSError) as error:
            raise Failure(f"{self.file}: {error}") from None
        return Reading(value, ", ".join(filter(None, (self.file, place, self.reduce))))

    def _picked(self, found: Any) -> Any:
        if self.pattern or self.format != "text":
            if self.format != "text" and (self.column, self.row, self.reduce) == (None, None, None):
                return found
            found = select(found, self.column, self.row)
        array = np.asarray(REDUCTIONS[self.reduce](found) if self.reduce else found, float)
        return float(array.flat[0]) if array.size == 1 else array.squeeze()


KEYS = tuple(field.name for field in dataclasses.fields(Source))


class Scan:
    """One pass over a file's bytes, for all the sources that read it."""

    def __init__(self, sources: Iterable[Source]) -> None:
        self._scanners = {source: source.scanner() for source in sources}
        self._faults: dict[Source, Failure] = {}
        self._decoder: io.IncrementalNewlineDecoder | None = None

    @classmethod
    def of_file(cls, path: Path, sources: Iterable[Source]) -> "Scan":
        scan = cls(sources)
        with open(path, "rb") as file:
            while data := file.read(CHUNK):
                scan.feed(data)
        return scan

    def feed(self, data: bytes) -> None:
        """Nothing marks the end. A progress meter's carriage return ends a line."""
        if self._decoder is None:
            encoding = encoding_of(data[:HEAD])
            if encoding.startswith(("utf-16", "utf-32")) and 0 not in data[:HEAD]:
                encoding = "utf-8"  # stray bytes, and no mark
            self._decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)(LEGACY), True)
        text = self._decoder.decode(data, final=not data)
        for source in self._scanners.keys() - self._faults.keys():
            try:
                self._scanners[source].feed(text)
            except Failure as failure:
                self._faults[source] = failure

    def result(self, source: Source) -> Reading:
        self.feed(b"")
        if source in self._faults:
            raise self._faults[source]
        return self._scanners[source].result()


class Reader:
    """The `outputs` of a Command."""

    def __init__(self, outputs: object) -> None:
        self.function: Callable[[Path], Any] | None = None
        #: By name; the one source of unnamed outputs stands under None.
        self.sources: dict[str | None, Source] = {}
        #: {"column": "NAME"} may also mean an output called "column" in the file NAME. It does if that file is there.
        self._files: dict[str | None, Source] = {}
        if callable(outputs):
            self.function = outputs
        elif isinstance(outputs, Mapping):
            if not outputs or not all(isinstance(name, str) and name for name in outputs):
                raise InputError(f"outputs must map names to where they are found, not {outputs!r}")
            if _is_source(outputs):
                self.sources = {None: Source.of("outputs", outputs)}
                if not outputs.keys() & {"file", "pattern"}:
                    with suppress(InputError):
                        self._files = _named(outputs)
            else:
                self.sources = _named(outputs)
        else:
            self.sources = {None: Source() if outputs is None else Source.of("outputs", outputs)}

    @property
    def names(self) -> list[str] | None:
        """The outputs' names, if they are known before a run."""
        names: list[str] = []
        for name, source in (self.sources | self._files).items():
            if source.format != "text":
                return None
            groups = list(source.pattern.groupindex) if source.pattern else []
            names += [f"{name}/{group}" if name else group for group in groups] or ([name] if name else ["f", "y"])
        return names or None

    def scan(self, file: str) -> Scan:
        """For a log, whose middle may not be kept."""
        return Scan(source for source in self.sources.values() if source.file == file)

    def read(self, folder: Path, scans: Mapping[str, Scan] | None = None) -> Any:
        """`scans` stand in for the files of these names."""
        if self.function:
            try:
                return self.function(folder)
            except Exception:
                raise Failure(f"the outputs function raised:\n{traceback.format_exc().rstrip()}") from None
        found = {name: reading.value for name, reading in self.readings(folder, scans).items()}
        if None in found:
            return found[None]
        flat: dict[str | None, Any] = {}
        for name, value in found.items():
            flat |= {f"{name}/{k}": v for k, v in value.items()} if isinstance(value, dict) else {name: value}
        return flat

    def readings(self, folder: Path, scans: Mapping[str, Scan] | None = None) -> dict[str | None, Reading]:
        written = any((folder / source.file).is_file() for source in self._files.values())
        sources = self._files if written else self.sources
        read = {s: s.read(folder, (scans or {}).get(s.file)) for s in dict.fromkeys(sources.values())}
        return {name: read[source] for name, source in sources.items()}


def _named(outputs: Mapping[str, Any]) -> dict[str | None, Source]:
    return {name: Source.of(f"outputs.{name}", entry) for name, entry in outputs.items()}


def _is_source(outputs: Mapping[str, Any]) -> bool:
    """Whether a mapping is one source, and not outputs that happen to be called `row` or `after`."""
    if not set(outputs) <= set(KEYS) or any(isinstance(value, Mapping) for value in outputs.values()):
        return False
    counted = any(type(value) is int for value in outputs.values()) or outputs.get("reduce") in tuple(REDUCTIONS)
    headed = isinstance(heading := outputs.get("column"), str) and ("after" in outputs or "." not in heading)
    return bool(outputs.keys() & {"file", "pattern"}) or counted or headed


def _pattern(what: str, key: str, pattern: object) -> re.Pattern[str] | None:
    if pattern is None or (isinstance(pattern, re.Pattern) and isinstance(pattern.pattern, str)):
        return pattern
    if not isinstance(pattern, str) or not pattern:
        raise InputError(f"{what}: {key} must be a regular expression, not {pattern!r}")
    try:
        return re.compile(pattern, re.MULTILINE)
    except re.error as error:
        raise InputError(f"{what}: {pattern!r} is not a regular expression: {error}") from None


def _json(path: Path, key: str | None) -> Any:
    try:
        data = json.loads(read_text(path, limit=MAX_TEXT, errors=LEGACY))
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
