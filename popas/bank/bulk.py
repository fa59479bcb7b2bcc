"""The file of large outputs beside a snapshot: a header, then each row's numbers. Rows are only ever added."""

import os
import weakref
import zlib
from pathlib import Path

import numpy as np

from popas.bank.store import OutputStore
from popas.problem.arrays import Array, Column
from popas.problem.errors import BankError
from popas.problem.outputs import Layout

HEADER_BYTES = 64


class BulkFile:
    def __init__(self, path: Path, identity: str, layout: Layout, checksums: Array) -> None:
        self.path, self._layout = path, layout
        self._header = f"popas outputs {identity}\n".encode().ljust(HEADER_BYTES)[:HEADER_BYTES]
        #: rows × outputs: the CRC-32 of each. The snapshot stores them.
        self.checksums = Column.of(checksums)
        self._descriptor: int | None = None
        self._open()

    def _open(self) -> None:
        """It stays open, so that a history can still be read after its bank was moved or deleted."""
        try:
            descriptor = os.open(self.path, os.O_RDONLY)
        except OSError:
            return
        weakref.finalize(self, os.close, descriptor)
        if os.pread(descriptor, HEADER_BYTES, 0) == self._header:
            self._descriptor = descriptor

    @property
    def foreign(self) -> bool:
        """Whether another bank's file is in its place."""
        return self._descriptor is None and self.path.exists()

    def _offset(self, row: int) -> int:
        return HEADER_BYTES + 8 * self._layout.size * row

    def check(self) -> int:
        """The descriptor of a file that has all of the rows."""
        if self._descriptor is None or os.fstat(self._descriptor).st_size < self._offset(len(self.checksums)):
            raise BankError(
                f"the bank's large outputs are in {self.path}, which is missing, cut short or another bank's; "
                "move or copy that file along with the bank"
            )
        return self._descriptor

    def read(self, name: str, rows: list[int]) -> Array:
        descriptor, (place, _) = self.check(), self._layout.places[name]
        checksums = self.checksums.values[:, list(self._layout.places).index(name)]
        values = np.empty((len(rows), place.stop - place.start), "<f8")
        for vector, row in zip(values, rows, strict=True):
            os.preadv(descriptor, [vector], self._offset(row) + 8 * place.start)
            if zlib.crc32(vector) != checksums[row]:
                raise BankError(
                    f"output {name!r} of row {row} is damaged in {self.path}; restore that file from a copy"
                )
        return values

    def extend(self, store: OutputStore, *, like: Path) -> None:
        """Write and sync the rows that it lacks, and let the store read them from here."""
        rows, checksums = range(len(self.checksums), len(store)), []
        if self._descriptor is None:
            self.path.write_bytes(self._header)
            if like.exists():
                os.chmod(self.path, like.stat().st_mode)
            self._open()
        with open(self.path, "r+b") as file:
            if not os.path.samestat(os.fstat(file.fileno()), os.fstat(self.check())):
                raise BankError(f"{self.path} was replaced while the bank was open")
            file.seek(self._offset(rows.start))
            for block in store.blocks(np.array(rows, int)):
                parts = [store.read(name, block).astype("<f8", copy=False) for name in self._layout.places]
                for vectors in zip(*parts, strict=True):
                    file.writelines(vectors)
                    checksums.append([zlib.crc32(vector) for vector in vectors])
            file.flush()
            os.fsync(file.fileno())
        if rows:
            self.checksums.extend(checksums, len(rows))
        store.places[rows.start :], store.held = [(self, row) for row in rows], 0
