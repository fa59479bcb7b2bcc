"""Finding the folder of an evaluation that was cut short, and what it had done.

The folder's `.progress.json` holds the programs that have ended and the time used. A file in `.unfinished`, named
after the point, names the folder. It is locked while the evaluation runs, and removed once its row is recorded.
"""

import fcntl
import hashlib
import json
import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

INDEX, PROGRESS = ".unfinished", ".progress.json"
# A killed worker cannot note the time, so it is noted after this share of the time so far, within these seconds.
BEAT_SHARE, SHORTEST_BEAT, LONGEST_BEAT = 0.01, 0.25, 60.0


@dataclass
class Checkpoint:
    key: str
    #: The evaluation's number when it began, which its files may carry.
    id: int
    #: How many of its programs have ended, and the seconds that it has run.
    ended: int = 0
    used: float = 0.0

    @classmethod
    def read(cls, folder: Path) -> "Checkpoint | None":
        try:
            return cls(**json.loads((folder / PROGRESS).read_text()))
        except (OSError, ValueError, TypeError):
            return None

    def write(self, folder: Path) -> None:
        draft = folder / f"{PROGRESS}.{threading.get_ident()}"
        draft.write_text(json.dumps(asdict(self)))
        draft.replace(folder / PROGRESS)


class FolderClaim:
    """The right to go on with one point. It is void if another worker has it."""

    def __init__(self, root: Path, identity: Any) -> None:
        self._root, self.key = root, hashlib.sha256(json.dumps(identity).encode()).hexdigest()[:32]
        (root / INDEX).mkdir(parents=True, exist_ok=True)
        self._entry: int | None = os.open(root / INDEX / self.key, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            fcntl.flock(self._entry, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self.close()
        except OSError:
            pass  # a file system without locks

    def unfinished(self) -> tuple[Path, Checkpoint] | None:
        name = "" if self._entry is None else os.fsdecode(os.pread(self._entry, 255, 0))
        checkpoint = Checkpoint.read(self._root / name) if name else None
        return (self._root / name, checkpoint) if checkpoint and checkpoint.key == self.key else None

    def register(self, folder: Path, checkpoint: Checkpoint) -> None:
        if self._entry is not None:
            checkpoint.write(folder)
            os.ftruncate(self._entry, 0)
            os.pwrite(self._entry, os.fsencode(folder.name), 0)

    def close(self) -> None:
        if self._entry is not None:
            os.close(self._entry)
        self._entry = None


def forget(folder: Path) -> None:
    """The evaluation in this folder is over, for good or ill."""
    if checkpoint := Checkpoint.read(folder):
        with suppress(OSError):
            if (entry := folder.parent / INDEX / checkpoint.key).read_text() == folder.name:
                entry.unlink()
            (folder / PROGRESS).unlink()


@contextmanager
def timed(folder: Path, checkpoint: Checkpoint) -> Iterator[None]:
    """Keep the checkpoint's time up to date on disk."""
    began, ended = time.monotonic() - checkpoint.used, threading.Event()

    def beat() -> None:
        over = False
        while not over:
            over = ended.wait(min(max(BEAT_SHARE * checkpoint.used, SHORTEST_BEAT), LONGEST_BEAT))
            checkpoint.used = time.monotonic() - began
            with suppress(OSError):
                checkpoint.write(folder)

    thread = threading.Thread(target=beat, name="popas-restart", daemon=True)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()
