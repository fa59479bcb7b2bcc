"""The HDF5 file. It is only ever written whole, under another name."""

import io
import json
import os
import re
import sys
import weakref
from pathlib import Path
from typing import IO, Any
from urllib.parse import quote

import h5py
import numpy as np

from popas.bank.bulk import BulkFile
from popas.bank.contents import FORMAT_VERSION, PLAIN_VERSION, Contents, beside
from popas.bank.history import History
from popas.bank.row import NUMBERS, STATUSES, TEXTS
from popas.bank.store import HELD_BYTES, OutputStore
from popas.problem.arrays import Array, Column
from popas.problem.errors import BankError
from popas.problem.variables import Variables

FORMAT = "popas bank"
SIGNATURE = b"\x89HDF\r\n\x1a\n"
PLAIN = [name for name in NUMBERS.names or () if name != "status"]
CHUNK_BYTES = 2**20
# A snapshot up to this many bytes is built in memory and written in one go, which suits parallel file systems.
IN_MEMORY = 2**25


def write(path: Path, contents: Contents) -> None:
    """HDF5 can crash the process when a write fails. So it writes to memory, or where there is known to be room."""
    about = json.dumps(contents.about())
    size = _size_at_most(contents, about)
    with open(path, "w+b") as file:
        if size > IN_MEMORY and _has_room(file, size):
            _build(file, contents, about)
            return
        _build(image := io.BytesIO(), contents, about)
        with image.getbuffer() as data:
            file.write(data)


def _size_at_most(contents: Contents, about: str) -> int:
    history = contents.history
    columns = history._x, history._f, history._outputs.table, history._numbers
    numbers = sum(column.values.nbytes for column in columns) + len(contents.strikes) * 8 * (len(history.names) + 1)
    large = history._outputs.large
    numbers += len(history) * (4 * len(large.shapes) if contents.bulk else 8 * large.size)
    # A text takes up to 4 bytes a character, and 48 to find it; its heap may be half empty.
    texts = sum(48 * len(column) + 8 * sum(map(len, column)) for column in history._texts.values())
    # Each dataset's last chunk is stored whole.
    datasets = 20 + (len(history._layout.shapes) if history._layout else 0)
    padding = min(numbers, datasets * CHUNK_BYTES) + datasets * 8192
    return int(1.05 * (numbers + texts + padding + 8 * len(history) + len(about)))


def _has_room(file: IO[bytes], size: int) -> bool:
    """Taking the space for a moment is the only test that heeds quotas too."""
    try:
        os.posix_fallocate(file.fileno(), 0, size)
    except (AttributeError, OSError):  # not on this system, or no room for an estimate that errs on the safe side
        return False
    finally:
        file.truncate(0)
    return True


def _build(image: IO[bytes], contents: Contents, about: str) -> None:
    history = contents.history
    with h5py.File(image, "w") as file:
        file.attrs.update(
            format=FORMAT,
            format_version=FORMAT_VERSION if contents.bulk else PLAIN_VERSION,
            identity=contents.identity,
            generation=contents.generation,
        )
        file["about"] = about
        _store(file, "x", history.x)
        _store(file, "f", history.f)
        _store(file, "status", np.array(STATUSES, "S")[history._number("status")])
        _store(file, "excluded", history.excluded.astype(np.uint8))
        for name in PLAIN:
            _store(file, name, history._number(name))
        for name in TEXTS:
            file.create_dataset(name, data=np.array(history._texts[name], object), dtype=h5py.string_dtype())
        group = file.create_group("outputs")
        for name, values in history.outputs.items():
            if not (contents.bulk and name in history._outputs.large.places):
                _store(group, _key(name), values)
        if contents.bulk:
            _store(file, "checksums", contents.bulk.checksums.values)
        struck = np.frombuffer(b"".join(contents.strikes), "<f8").reshape(-1, len(history.names))
        _store(file, "unfinished/x", struck)
        _store(file, "unfinished/count", np.array(list(contents.strikes.values()), "<i4"))


def _store(group: Any, name: str, values: Array) -> None:
    if not values.size:
        group[name] = values
        return
    rows = min(len(values), max(1, CHUNK_BYTES // values[:1].nbytes))
    dataset = group.create_dataset(name, values.shape, values.dtype, chunks=(rows, *values.shape[1:]), fletcher32=True)
    for first in range(0, len(values), rows):  # a column of a wider table is copied, so take a chunk at a time
        dataset[first : first + rows] = values[first : first + rows]


def _key(name: str) -> str:
    """An output's name as a dataset's name, in which "/" and "." have meanings."""
    if name == ".":
        return "%2E"
    return re.sub("[/%\0\ud800-\udfff]", lambda match: quote(match[0], safe="", errors="surrogatepass"), name)


def read(path: Path) -> Contents:
    try:
        with open(path, "rb") as raw:
            if raw.read(len(SIGNATURE)) != SIGNATURE:
                raise BankError(f"{path} is not a popas bank (nor any HDF5 file); it was left as it is")
            return _read_checked(raw, path)
    except OSError as error:
        raise BankError(f"cannot read the bank {path}: {error.strerror or error}") from error


def _read_checked(raw: Any, path: Path) -> Contents:
    try:
        with h5py.File(raw, "r") as file:
            if str(file.attrs.get("format")) != FORMAT:
                raise BankError(f"{path} is an HDF5 file but not a popas bank; it was left as it is")
            check_version(int(file.attrs["format_version"]), path)
            return _contents(file, raw, path)
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, OverflowError, AttributeError) as error:
        raise BankError(
            f"the bank {path} is truncated or damaged ({error}); it was left as it is. "
            "Restore it from a copy, or name another bank"
        ) from error


def check_version(version: int, path: Path) -> None:
    if version > FORMAT_VERSION:
        raise BankError(
            f"{path} has format version {version}, newer than this popas reads ({FORMAT_VERSION}); upgrade popas"
        )


class _Datasets:
    """The large outputs of a version 1 snapshot, which stays open so that a later one may replace it."""

    def __init__(self, raw: Any, path: Path) -> None:
        self._path, self._file = path, os.fdopen(os.dup(raw.fileno()), "rb")
        weakref.finalize(self, self._file.close)

    def read(self, name: str, rows: list[int]) -> Array:
        try:
            with h5py.File(self._file, "r") as file:
                dataset = file["outputs"][_key(name)]
                return np.array([dataset[row].ravel() for row in rows])
        except (OSError, KeyError) as error:
            raise BankError(f"output {name!r} is damaged in the bank {self._path} ({error})") from error


def _read_outputs(file: Any, contents: Contents, count: int, raw: Any, path: Path) -> None:
    store = contents.history._outputs = OutputStore(contents.history._layout, count)
    large, group = store.large, file["outputs"]
    for name, (place, _) in store.small.places.items():
        store.table.values[:, place] = group[_key(name)][()].reshape(count, place.stop - place.start)
    if "checksums" in file:
        checksums = file["checksums"][()].reshape(count, len(large.shapes))
        source = contents.bulk = BulkFile(beside(path, "outputs"), contents.identity, large, checksums)
        store.places = [(source, row) for row in range(count)]
    elif 8 * large.size * count > HELD_BYTES:
        datasets = _Datasets(raw, path)
        store.places = [(datasets, row) for row in range(count)]
    elif large.size and count:
        table = np.hstack([group[_key(name)][()].reshape(count, -1) for name in large.places])
        store.places, store.held = list(table.reshape(count, large.size)), table.nbytes


def _contents(file: Any, raw: Any, path: Path) -> Contents:
    about = json.loads(file["about"][()])
    history = History(Variables.from_json(about["variables"]), about["maximize"])
    contents = Contents(history, str(file.attrs["identity"]), int(file.attrs["generation"]))
    contents.update(about)
    count = len(file["x"])
    history._x = Column.of(file["x"][()].reshape(count, len(history.names)))
    history._f = Column.of(file["f"][()].reshape(count, len(history.maximize)))
    _read_outputs(file, contents, count, raw, path)
    numbers = np.empty(count, NUMBERS)
    numbers["status"] = (file["status"][()][:, None] == np.array(STATUSES, "S")).argmax(axis=1)
    for name in PLAIN:
        numbers[name] = file[name][()]
    history._numbers = Column.of(numbers)
    for name in TEXTS:
        history._texts[name] = [sys.intern(text.decode()) for text in file[name][()].tolist()]
        if len(history._texts[name]) != count:
            raise ValueError(f"{name} has the wrong length")
    history._excluded = np.flatnonzero(file["excluded"][()]).tolist()
    unfinished = zip(file["unfinished/x"][()], file["unfinished/count"][()].tolist(), strict=True)
    contents.strikes = {x.tobytes(): strikes for x, strikes in unfinished}
    return contents
