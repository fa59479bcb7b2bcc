"""What a program prints: kept within a limit, and searched for the cause of a failure."""

import os
import re
import select
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from popas.command.numerals import COLOUR
from popas.command.outputs import CHUNK, Scan

LOG_LIMIT, LEAST_LIMIT = 100 * 10**6, 10**3
# The end of a log that has passed its limit waits in memory, so it is at most this long.
MAX_TAIL = 4 * 10**6
# How much of each end of a log is searched for an error, and how much of its end goes into the bank.
SEARCHED, LAST_WORDS = 10**6, 1500
LEFT_OUT = "\n[popas left out {:,} bytes here, to keep to log_limit]\n"

# From the surest sign of an error to the least sure. An "error" that is followed by its size is a result.
SIGNS = tuple(
    re.compile(sign, re.MULTILINE)
    for sign in (
        r"\b(?:ERROR|FATAL)\b(?!\s*[:=]?\s*[-+]?\d*\.\d)|(?i:^\W*(?:fatal|error on|error in|error while|panic)\b)"
        r"|(?i:(?:error|exception|severe) ?(?:\(\w+\))?[:!](?!\s*[-+]?[\d.]+(?:e[-+]?\d+)?\s*$))"
        r"|(?i:^\W*error\W+(?!estimate|norm|bound|of\b)[a-z])",
        r"(?i)\b(?:cannot|can't|could not|unable to|failed|not found|no such file|denied|segmentation fault|abort(?:ed|ing)"
        r"|diverge[ds]|not converge|singular|out of memory|illegal|invalid|received signal)",
    )
)
# Lines that speak of errors and give no cause: counts, warnings, and what launchers and Fortran add to any failure.
NO_CAUSE = re.compile(
    r"(?i)\b(?:no|0|without) (?:fatal )?(?:errors?|failed)|^\W*(?:warning|note)\b|^srun: |MPI_ABORT|^Primary job"
    r"|^mpi(?:run|exec)\b|BAD TERMINATION|^\s*(?:ERROR )?STOP\s*\d*\s*$|^Error termination|^Backtrace|^#\d+ +0x"
)
EXCEPTION = re.compile(r"^[\w.]+(?::.*)?$", re.MULTILINE)


class Log:
    """A file that keeps the head and the tail of what it is given. `scan` makes the readers of what would be lost."""

    def __init__(self, path: Path, limit: float, scan: Callable[[], Scan] | None = None) -> None:
        self._path, self._limit, self._make_scan = path, limit, scan
        self._file = open(path, "a+b", buffering=0)  # noqa: SIM115
        self._size = self._file.seek(0, os.SEEK_END)
        self._tail: deque[bytes] | None = None
        self._room, self._held = int(min(limit / 2 - len(LEFT_OUT) - 30, MAX_TAIL)), 0
        #: Once the limit has been passed: all that was printed, as its readers saw it.
        self.scan: Scan | None = None

    def write(self, data: bytes) -> None:
        if self._tail is None and self._size + len(data) > self._limit:
            fits = max(int(self._limit) - self._size, 0)
            self._put(data[:fits])
            self._size, data = self._size + fits, data[fits:]
            self._overflow()
        self._size += len(data)
        if self._tail is None:
            return self._put(data)
        if self.scan:
            self.scan.feed(data)
        self._tail.append(data)
        self._held += len(data)
        while self._held - len(self._tail[0]) >= self._room:
            self._held -= len(self._tail.popleft())
        return None

    def _put(self, data: bytes) -> None:
        while data:
            data = data[self._file.write(data) :]

    def _overflow(self) -> None:
        self.scan = self._make_scan() if self._make_scan else None
        self._file.seek(0)
        while self.scan and (data := self._file.read(CHUNK)):
            self.scan.feed(data)
        self._file.seek(max(self._size - self._room, 0))
        self._tail = deque([self._file.read()])
        self._held = len(self._tail[0])

    def close(self) -> None:
        with self._file:
            if self._tail is None:
                return
            tail = b"".join(self._tail)[-self._room :]
            tail = tail[tail.find(b"\n", 0, len(tail) // 2) + 1 :]
            head = min(int(self._limit) - self._room - len(LEFT_OUT) - 30, self._file.seek(0, os.SEEK_END))
            self._file.truncate(head)
            self._put(LEFT_OUT.format(self._size - head - len(tail)).encode() + tail)


@contextmanager
def recording(logs: Sequence[Log]) -> Iterator[list[int]]:
    """A pipe for each log, which a thread empties into it. The logs are closed at the end."""
    pipes = [os.pipe() for _ in logs]
    readers = {reader: log for (reader, _), log in zip(pipes, logs, strict=True)}
    ended, faults = threading.Event(), list[Exception]()

    def pump() -> None:
        poll, waiting = select.poll(), len(readers)
        for reader in readers:
            poll.register(reader, select.POLLIN)
        last_reads = 64 * len(readers)  # a process that has escaped may hold a pipe open, and go on writing
        while waiting and last_reads > 0:
            last = ended.is_set()
            if not (ready := poll.poll(200)) and last:
                break
            for reader, _ in ready:
                last_reads -= last
                if not (data := os.read(reader, CHUNK)):
                    poll.unregister(reader)
                    waiting -= 1
                elif not faults:
                    try:
                        readers[reader].write(data)
                    except Exception as error:  # the program must not be left waiting on a full pipe
                        faults.append(error)

    thread = threading.Thread(target=pump, name="popas-logs", daemon=True)
    thread.start()
    try:
        yield [writer for _, writer in pipes]
    finally:
        for _, writer in pipes:
            os.close(writer)
        ended.set()
        thread.join()
        for reader in readers:
            os.close(reader)
        for log in logs:
            log.close()
    if faults:
        raise faults[0]


def _ends(path: Path, size: int) -> tuple[str, str]:
    """A log's first bytes, if its last do not reach them; and its last."""
    with suppress(OSError), open(path, "rb") as file:
        start = max(file.seek(0, os.SEEK_END) - size, 0)
        file.seek(0)
        head = file.read(min(start, size))
        file.seek(start)
        return head.decode(errors="replace"), file.read(size).decode(errors="replace")
    return "", ""


def last_words(logs: Sequence[Path]) -> str:
    """The end of the first of these logs that is not empty, on lines of its own."""
    return next((f"\n{text}" for log in logs if (text := _ends(log, LAST_WORDS)[1].strip())), "")


def cause(stderr: Path, stdout: Path, *, crashed: bool) -> str:
    """The line in which the program says what went wrong. If it `crashed`, any last word on stderr will do."""
    texts = [COLOUR.sub("", "".join(_ends(log, SEARCHED))).replace("\r", "\n") for log in (stderr, stdout)]
    for text in texts:
        _, traceback, after = text.rpartition("Traceback (most recent call last):")
        if traceback and (match := EXCEPTION.search(after)):
            return match[0][:300]
    for sign in SIGNS:
        for text in texts:
            lines = text.split("\n")
            found = (i for i, line in enumerate(lines) if sign.search(line[:1000]) and not NO_CAUSE.search(line[:1000]))
            # One error brings on others, so the first counts. Lesser complaints may have been survived.
            if (first := next(found, None) if sign is SIGNS[0] else max(found, default=None)) is not None:
                return _whole_message(lines[first : first + 4])
    said = [line for line in texts[0].split("\n") if re.search(r"[^\W\d]", line) and not NO_CAUSE.search(line[:1000])]
    return _whole_message(said[-1:]) if said and crashed else ""


def _whole_message(lines: list[str]) -> str:
    """A line, with those that carry it on: after a colon, or further indented."""
    message, indent = lines[0], len(lines[0]) - len(lines[0].lstrip())
    for line in lines[1:]:
        opened = re.search(r"(?i)(?::|error\W*|: *\([^()]*\))$", message.strip())
        if not (opened or (line.strip() and len(line) - len(line.lstrip()) > indent)):
            break
        message += f" {line}"
    return " ".join(message[:2000].split())[:300]
