"""The one writer of a bank."""

import contextlib
import errno
import itertools
import logging
import os
import shutil
import threading
import time
from collections import Counter, deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from popas.bank import files, journal, snapshot
from popas.bank.bulk import BulkFile
from popas.bank.contents import Contents, beside
from popas.bank.history import History
from popas.bank.lock import HEARTBEAT, Lock
from popas.bank.reader import load, resolve
from popas.bank.row import Attempt, Row
from popas.bank.store import HELD_BYTES
from popas.problem.errors import BankError

log = logging.getLogger("popas")

# A snapshot waits this many times as long as the last one took, which keeps them under 2% of the run.
SNAPSHOT_PATIENCE = 60.0
SNAPSHOT_INTERVAL = 5.0
# After one that failed, as on a nearly full disk.
SNAPSHOT_RETRY = 60.0
# A written record survives the process at once, and the machine after this many seconds.
SYNC_INTERVAL = 0.5


class Bank:
    """Holds the lock from construction to `close`. Opening changes neither the snapshot nor the rows."""

    def __init__(self, path: str | os.PathLike[str], empty: History | None = None) -> None:
        """Open the bank; if there is none, create it with the contents of `empty`."""
        self.path = resolve(path)
        self._journal_path = beside(self.path, "journal")
        self._journal: int | None = None
        self._length = self._opening_length = 0
        #: How many evaluations of each coded point are running: replicates share one.
        self._under_way: Counter[bytes] = Counter()
        #: Rows that the journal has and the history has not yet. A snapshot would drop them, so none is taken.
        self._ahead: deque[Row] = deque()
        self._unsynced = self._changed = self._closed = False
        #: Whether the file is no longer the one that was found.
        self._replaced = False
        #: Whether the next row needs a snapshot first, since the journal cannot be relied on.
        self._rewrite = False
        self._pid, self._retry = os.getpid(), 0.0
        self._guard, self._closing = threading.Lock(), threading.Event()
        with self._reporting("open"):
            if empty is not None:
                self.path.parent.mkdir(parents=True, exist_ok=True)
            self._lock = Lock(self.path)
        try:
            with self._reporting("open"):
                began = time.monotonic()
                self._open(empty)
                self._postpone(began)
                beside(self.path, "stop").unlink(missing_ok=True)
        except BaseException:
            self._lock.release()
            raise
        self._syncer = threading.Thread(target=self._sync_forever, name="popas-bank", daemon=True)
        self._syncer.start()

    def _open(self, empty: History | None) -> None:
        if self.path.exists() and not os.access(self.path, os.W_OK):  # renaming over it would work all the same
            raise PermissionError(errno.EACCES, "it is read-only")
        if empty is not None and (not self.path.exists() or not self.path.stat().st_size):
            self._set_aside("journal", "it has no bank")
            self.contents = Contents(empty)
            self._write_snapshot()
            return
        self.contents, sound, fault = load(self.path)
        if self.contents.bulk:
            self.contents.bulk.check()
        self._length = self._opening_length = sound
        self._changed = bool(sound)
        if fault:
            self._set_aside("journal", fault, copy=bool(sound))

    def _set_aside(self, suffix: str, why: str, *, copy: bool = False) -> None:
        if (path := beside(self.path, suffix)).exists():
            names = (beside(path, str(number)) for number in itertools.count(1))
            kept = next(name for name in names if not name.exists())
            (shutil.copyfile if copy else os.rename)(path, kept)
            log.warning(
                "The %s %s is kept as %s: %s.", "journal" if suffix == "journal" else "file", path, kept.name, why
            )

    def __deepcopy__(self, memo: dict[int, Any]) -> "Bank":
        raise BankError(f"an optimizer with a bank cannot be copied: {self.path} has one writer at a time")

    @contextlib.contextmanager
    def _reporting(self, verb: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise self._error(verb, error) from error

    def _error(self, verb: str, error: OSError) -> BankError:
        safe = ". The rows recorded so far are safe: put that right and run again" if verb == "write" else ""
        return BankError(f"cannot {verb} the bank {self.path}: {error.strerror or error}{safe}")

    def _append(self, record: bytes) -> None:
        if self._closed:
            raise BankError(f"the bank {self.path} is closed")
        self._lock.confirm()
        try:
            descriptor = self._open_journal() if self._journal is None else self._journal
            written = 0
            while written < len(record):  # at a set offset, so that a retry covers a torn attempt
                written += os.pwrite(descriptor, record[written:], self._length + written)
        except OSError as error:
            raise self._error("write", error) from error
        self._length += len(record)
        self._unsynced = True

    def _open_journal(self) -> int:
        if not self._length:
            start = journal.header(self.contents)
            start += b"".join(journal.frame(journal.STARTED + x) for x in self._under_way)
            temporary = beside(self.path, "journal.tmp")
            try:
                temporary.write_bytes(start)
                files.replace(temporary, self._journal_path, like=self.path)
            finally:
                temporary.unlink(missing_ok=True)
            self._length = len(start)
        descriptor = os.open(self._journal_path, os.O_WRONLY)
        os.ftruncate(descriptor, self._length)  # a torn tail
        self._journal = descriptor
        return descriptor

    def _close_journal(self) -> None:
        with self._guard:
            if self._journal is not None:
                os.close(self._journal)
                self._journal = None

    def _sync_forever(self) -> None:
        beaten = time.monotonic()
        while not self._closing.wait(SYNC_INTERVAL):
            with self._guard:
                if self._unsynced and self._journal is not None:
                    self._unsynced = False
                    try:
                        os.fsync(self._journal)
                    except OSError:  # NFS reports a full disk only here, and drops what it could not write
                        self.touch()
            if time.monotonic() - beaten >= HEARTBEAT:
                beaten = time.monotonic()
                self._lock.beat()

    def note(self, *keys: str, keep: bool = False) -> None:
        """Record these keys of `Contents.about`. Unless `keep`, a launch that changes nothing else leaves no trace."""
        self._changed |= keep
        about = self.contents.about()
        self._append(journal.about({key: about[key] for key in keys}))

    def started(self, x: bytes, attempt: Attempt) -> None:
        """Note that a point is running, so that the next launch knows of it if this one dies."""
        strike = b"" if x in self._under_way else journal.frame(journal.STARTED + x)
        self._append(strike + journal.trial(attempt))
        self._under_way[x] += 1
        self._changed = True

    def exclude(self, rows: list[int]) -> None:
        self._append(journal.about({"exclude": rows}))
        self._changed = True

    def paused(self, x: bytes) -> None:
        """Note that an evaluation of a point is no longer running."""
        self._under_way[x] -= 1
        if self._under_way[x] <= 0:
            del self._under_way[x]

    def record(self, row: Row, asked: bytes, number: int | None) -> None:
        """Make the row of a trial at the point `asked` durable. Once the history has it, say so with `entered`."""
        if self._rewrite and not self._ahead:
            self.snapshot()
        record = journal.result(row) + (b"" if number is None else journal.ended(number))
        self._append(record + (journal.frame(journal.STARTED + asked) if self._under_way[asked] > 1 else b""))
        self._changed = True
        self.paused(asked)
        self.contents.strikes.pop(asked, None)
        self._ahead.append(row)

    def entered(self) -> None:
        self._ahead.popleft()

    def touch(self) -> None:
        """Say that existing rows changed (their f, say), which the journal cannot express."""
        self._changed = self._rewrite = True

    def keep(self) -> None:
        """Say that the description has changed, so that `close` saves it."""
        self._changed = True

    def blame(self, points: set[bytes]) -> None:
        """Give these running points a strike, as if the launch had died: their workers did."""
        for x in points:
            self.contents.strikes[x] = self.contents.strikes.get(x, 0) + 1
            self._changed = True

    @property
    def snapshot_due(self) -> bool:
        return self._changed and not self._ahead and time.monotonic() >= (self._retry if self.crowded else self._due)

    @property
    def crowded(self) -> bool:
        """Whether the large outputs in memory call for a snapshot, which moves them to their file."""
        return self.contents.history._outputs.held > HELD_BYTES

    def refresh(self) -> None:
        """Take a snapshot if one is due. If there is no room for it, the journal carries on alone."""
        if self.snapshot_due:
            try:
                self.snapshot()
            except BankError as error:
                self._due = self._retry = time.monotonic() + SNAPSHOT_RETRY
                log.warning("Keeping results in the journal only: %s.", error)

    def snapshot(self) -> None:
        began = time.monotonic()
        with self._reporting("write"):
            self._write_snapshot()
            if self._under_way:
                self._open_journal()
        self._postpone(began)

    def _postpone(self, began: float) -> None:
        now = time.monotonic()
        self._due = now + max(SNAPSHOT_INTERVAL, SNAPSHOT_PATIENCE * (now - began))

    def _write_snapshot(self) -> None:
        self._lock.confirm()
        self._write_bulk()
        temporary, written = beside(self.path, "tmp"), False
        self.contents.generation += 1
        try:
            snapshot.write(temporary, self.contents)
            written = True
            self._lock.confirm()
            files.replace(temporary, self.path, like=self.path)
        finally:
            if written and not temporary.exists():  # also if interrupted just after the rename
                self._superseded()
            else:
                self.contents.generation -= 1
                temporary.unlink(missing_ok=True)

    def _write_bulk(self) -> None:
        contents, store = self.contents, self.contents.history._outputs
        if contents.bulk or store.bulky:
            path, none = beside(self.path, "outputs"), np.empty((0, len(store.large.shapes)), "<u4")
            bulk = contents.bulk or BulkFile(path, contents.identity, store.large, none)
            if bulk.foreign:
                self._set_aside("outputs", "it belongs to another bank")
            bulk.extend(store, like=self.path)
            contents.bulk = bulk

    def _superseded(self) -> None:
        self._close_journal()
        self._length = self._opening_length = 0
        self._changed = self._rewrite = False
        self._replaced = True

    def stop_requested(self) -> bool:
        return beside(self.path, "stop").exists()

    def close(self, *, save: bool = True) -> None:
        """Leave the snapshot as the only file. Without `save`, or with nothing new, leave the bank as it was found."""
        if self._closed or os.getpid() != self._pid:
            return
        self._closing.set()
        if threading.current_thread() is not self._syncer:
            self._syncer.join()
        try:
            with self._reporting("write"):
                self._lock.confirm()
                self._under_way.clear()
                while self._ahead:
                    self.contents.history._append(self._ahead.popleft())
                if save and (self._changed or self._replaced):
                    self._write_snapshot()
                self._close_journal()
                if self._opening_length:
                    os.truncate(self._journal_path, self._opening_length)
                else:
                    self._journal_path.unlink(missing_ok=True)
                for suffix in ("stop", "tmp", "journal.tmp"):
                    beside(self.path, suffix).unlink(missing_ok=True)
        finally:
            self._closed = True
            self._close_journal()
            self._lock.release()


def request_stop(path: Path) -> None:
    """Ask the job that writes this bank to finish its running evaluations and leave."""
    beside(path, "stop").touch()
