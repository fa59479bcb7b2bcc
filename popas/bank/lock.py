"""One writer at a time, also where the file system has no locks or keeps them to one node."""

import contextlib
import errno
import fcntl
import json
import os
import socket
import time
import weakref
from pathlib import Path
from typing import Any

import psutil

from popas.bank.contents import beside
from popas.problem.errors import BankError

# The owner touches the lock file this often. From another host, that is the only sign of life.
HEARTBEAT = 2.0
STALE = 30.0

_held: "weakref.WeakSet[Lock]" = weakref.WeakSet()


class Lock:
    """`flock` on a file beside the bank, which also names its owner."""

    def __init__(self, bank: Path) -> None:
        self.path = beside(bank, "lock")
        self._bank, self._beaten = bank, time.time()
        self._me = {"host": socket.gethostname(), "pid": os.getpid(), "born": psutil.Process().create_time()}
        self._descriptor: int | None = None
        try:
            while not self._take(bank):
                self._forget()
        except BaseException:
            self._forget()
            raise
        _held.add(self)

    def _take(self, bank: Path) -> bool:
        try:
            self._descriptor, created = os.open(self.path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666), True
        except FileExistsError:
            try:
                self._descriptor, created = os.open(self.path, os.O_RDWR), False
            except FileNotFoundError:
                return False
        try:
            fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            locked = True
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                raise _in_use(bank, _read_owner(self.path)) from None
            locked = False
        if not created:
            if not locked:
                time.sleep(0.1)  # its creator may be about to write its name
            owner = _read_owner(self.path)
            if owner and _alive(owner, self.path, wait=True) and not (locked and _here(owner)):
                raise _in_use(bank, owner)
        if not self._current():
            return False
        if not locked and not created:  # of those who find it stale, whoever creates the next one wins
            self.path.unlink(missing_ok=True)
            return False
        os.ftruncate(self._descriptor, 0)
        os.write(self._descriptor, json.dumps(self._me).encode())
        return True

    def _current(self) -> bool:
        """Whether the open file is still the one at the path."""
        try:
            return self._descriptor is not None and os.path.samestat(os.fstat(self._descriptor), self.path.stat())
        except FileNotFoundError:
            return False

    def beat(self) -> None:
        with contextlib.suppress(OSError):
            if self._mine():
                os.utime(self.path)
                self._beaten = time.time()

    def confirm(self) -> None:
        """Call before writing. A job that was suspended, or whose simulation held the GIL, may have been given up."""
        if time.time() - self._beaten < STALE / 2:
            return
        if not self._mine():
            raise BankError(
                f"lost the lock on the bank {self._bank}: it was deleted, or another job took it while this one "
                "gave no sign of life. The rows recorded so far are safe"
            )
        self.beat()

    def _mine(self) -> bool:
        return self._current() and _read_owner(self.path) == self._me

    def release(self) -> None:
        with contextlib.suppress(OSError):
            if self._mine():
                self.path.unlink()
        self._forget()

    def _forget(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None


def _drop_in_child() -> None:
    """A forked worker must not keep the lock alive after its manager."""
    for lock in list(_held):
        lock._forget()


os.register_at_fork(after_in_child=_drop_in_child)


def running(bank: Path) -> dict[str, Any] | None:
    """The host and pid of the bank's living writer, if it has one. Disturbs nothing."""
    owner = _read_owner(beside(bank, "lock"))
    return owner if owner and _alive(owner, beside(bank, "lock"), wait=False) else None


def _read_owner(path: Path) -> dict[str, Any] | None:
    try:
        owner = json.loads(path.read_bytes()[:1000])
        return {"host": str(owner["host"]), "pid": int(owner["pid"]), "born": float(owner["born"])}
    except (OSError, ValueError, KeyError, TypeError):
        return None


def _here(owner: dict[str, Any]) -> bool:
    return bool(owner["host"] == socket.gethostname())


def _alive(owner: dict[str, Any], path: Path, *, wait: bool) -> bool:
    """With `wait`, a fresh heartbeat from another host is watched until it beats again or goes stale."""
    try:
        if _here(owner):
            process = psutil.Process(owner["pid"])
            return abs(process.create_time() - owner["born"]) < 2 and process.status() != psutil.STATUS_ZOMBIE
        beat = _last_beat(path)
        deadline = min(beat, time.time()) + STALE
        while wait and time.time() < deadline and _last_beat(path) == beat:
            time.sleep(0.2)
        return time.time() < deadline
    except (psutil.Error, ValueError, FileNotFoundError):
        return False


def _last_beat(path: Path) -> float:
    with open(path, "rb") as file:  # opening makes NFS refresh what it has cached
        return os.fstat(file.fileno()).st_mtime


def _in_use(bank: Path, owner: dict[str, Any] | None) -> BankError:
    if owner and _here(owner) and owner["pid"] == os.getpid():
        return BankError(f"the bank {bank} is in use by this process ({owner['pid']}). Close the other Optimizer first")
    who = f"process {owner['pid']} on {owner['host']}" if owner else "another process"
    return BankError(f"the bank {bank} is in use by {who}. Wait for that job, stop it, or name another bank")
