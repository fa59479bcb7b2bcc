"""The HDF5 file. It is only ever written whole, under another name."""

import io
import json
import re
import sys
from pathlib import Path
from typing import Any
from urllib.parse import quote

import h5py
import numpy as np

from popas.bank.contents import FORMAT_VERSION, Contents
from popas.history import STATUSES, History
from popas.history.row import NUMBERS, TEXTS
from popas.problem.arrays import Array, Column
from popas.problem.errors import BankError
from popas.problem.variables import Variables

FORMAT = "popas bank"
SIGNATURE = b"\x89HDF\r\n\x1a\n"
PLAIN = [name for name in NUMBERS.names or () if name != "status"]
CHUNK_BYTES = 2**20


def write(path: Path, contents: Contents) -> None:
    """Built in memory: HDF5 can crash the process when a write fails, and would take a lock of its own."""
    image = io.BytesIO()
    _build(image, contents)
    with open(path, "wb") as file, image.getbuffer() as data:
        file.write(data)


def _build(image: io.BytesIO, contents: Contents) -> None:
    history = contents.history
    with h5py.File(image, "w") as file:
        file.attrs.update(
            format=FORMAT,
            format_version=FORMAT_VERSION,
            identity=contents.identity,
            generation=contents.generation,
        )
        file["about"] = json.dumps(contents.about())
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
            _store(group, _key(name), values)
        struck = np.frombuffer(b"".join(contents.strikes), "<f8").reshape(-1, len(history.names))
        _store(file, "unfinished/x", struck)
        _store(file, "unfinished/count", np.array(list(contents.strikes.values()), "<i4"))


def _store(group: Any, name: str, values: Array) -> None:
    if not values.size:
        group[name] = values
        return
    rows = min(len(values), max(1, CHUNK_BYTES // values[:1].nbytes))
    group.create_dataset(name, data=values, chunks=(rows, *values.shape[1:]), fletcher32=True)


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
            return _contents(file)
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


def _contents(file: Any) -> Contents:
    about = json.loads(file["about"][()])
    history = History(Variables.from_json(about["variables"]), about["maximize"])
    contents = Contents(history, str(file.attrs["identity"]), int(file.attrs["generation"]))
    contents.update(about)
    count = len(file["x"])
    history._x = Column.of(file["x"][()].reshape(count, len(history.names)))
    history._f = Column.of(file["f"][()].reshape(count, len(history.maximize)))
    outputs = np.empty((count, history._layout.size if history._layout else 0))
    for name, (place, _) in history._layout.places.items() if history._layout else ():
        outputs[:, place] = file["outputs"][_key(name)][()].reshape(count, place.stop - place.start)
    history._outputs = Column.of(outputs)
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
