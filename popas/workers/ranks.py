"""The ranks of one collective call: how they meet, talk without spinning, and part."""

import contextlib
import pickle
import sys
import time
import traceback
from collections.abc import Iterable
from enum import IntEnum
from typing import Any

import cloudpickle

from popas.problem.errors import LaunchError, PopasError
from popas.workers import launcher, uncaught

# A blocking receive burns a core. So a rank sleeps between looks: briefly while messages come fast,
# 1 ms in ordinary waits, and 1% of the wait (20 ms at most) once that is long.
SHORTEST, USUAL, LONGEST = 1e-5, 1e-3, 2e-2
# At the end, a rank that is still inside a simulation gets this many seconds before MPI_Abort; any other, a minute.
BUSY_PATIENCE, IDLE_PATIENCE = 5.0, 60.0


class Tag(IntEnum):
    HELLO, SETUP, TASK, OUTCOME, SIGNAL, FAULT, END, BYE = range(8)


def nap(waited: float) -> None:
    time.sleep(max(SHORTEST, min(waited / 8, USUAL), min(waited / 100, LONGEST)))


class Ranks:
    """A private copy of a communicator. Rank 0 is the manager."""

    def __init__(self, comm: Any) -> None:
        self.mpi = launcher.library()
        self.comm, request = comm.Idup()
        began = time.monotonic()
        while not request.Test():
            nap(time.monotonic() - began)
        self.rank, self.size = int(comm.rank), int(comm.size)
        #: On the manager: the ranks that have a task.
        self.busy: set[int] = set()
        self._status = self.mpi.Status()
        self._last_news = time.monotonic()
        uncaught.watch()

    def send(self, rank: int, tag: Tag, body: Any = None) -> None:
        self.comm.send(body, rank, tag)
        self._last_news = time.monotonic()

    def receive(self, timeout: float, tag: Tag | None = None) -> tuple[int, int, Any] | None:
        """The next message as (rank, tag, body), or None if none comes in time."""
        status, deadline = self._status, time.monotonic() + timeout
        # Workers listen to the manager alone: Open MPI's own messages for `group` would match any source.
        wanted = 0 if self.rank else self.mpi.ANY_SOURCE, self.mpi.ANY_TAG if tag is None else tag, status
        # The first probe may only make the library look at its network.
        while not (self.comm.Iprobe(*wanted) or self.comm.Iprobe(*wanted)):
            if (now := time.monotonic()) >= deadline:
                return None
            nap(now - self._last_news)
        source, kind = status.source, status.tag
        self._last_news = time.monotonic()
        return source, kind, self.comm.recv(source=source, tag=kind)

    def meet(self) -> None:
        """On the manager: hear from every rank, and raise the error of the first that has one."""
        faults = {}
        for _ in range(1, self.size):
            rank, _, fault = self.receive(float("inf"), Tag.HELLO) or (0, 0, None)
            if fault is not None:
                faults[rank] = fault
        if faults:
            raise unpack_error(faults[min(faults)], min(faults))

    def group(self, members: Iterable[int]) -> Any:
        """A communicator of some ranks, which all call this."""
        everyone = self.comm.Get_group()
        some = everyone.Incl(list(members))
        comm = self.comm.Create_group(some)
        some.Free()
        everyone.Free()
        return comm

    def part(self, ending: Any, code: int) -> None:
        """On the manager: give every rank the result or error. If one does not answer, abort the job with `code`."""
        failed = isinstance(ending, BaseException)
        body = failed, pack_error(ending) if failed else cloudpickle.dumps(ending)
        requests = [self.comm.isend(body, rank, Tag.END) for rank in range(1, self.size)]
        waiting, began = set(range(1, self.size)), time.monotonic()
        while waiting:
            rank, tag, _ = self.receive(0.1) or (0, 0, None)
            if tag == Tag.BYE:
                waiting.discard(rank)
            elif time.monotonic() - began > (BUSY_PATIENCE if waiting & self.busy else IDLE_PATIENCE):
                self._abort(ending, sorted(waiting), code)
        self.mpi.Request.Waitall(requests)
        self.comm.Free()
        if failed and self.size == self.mpi.COMM_WORLD.size:
            uncaught.share(ending, printed_here=True)

    def _abort(self, ending: Any, ranks: list[int], code: int) -> None:
        if isinstance(ending, BaseException):
            traceback.print_exception(ending)
        print(f"popas: ending the job, since rank {ranks[0]} is still inside the simulation.", file=sys.stderr)
        for stream in (sys.stdout, sys.stderr):
            with contextlib.suppress(OSError, ValueError):
                stream.flush()
        time.sleep(uncaught.LAST_WORDS)
        self.mpi.COMM_WORLD.Abort(code)

    def leave(self, body: tuple[bool, Any]) -> Any:
        """On a worker: take the manager's last message, and return its result or raise its error."""
        self.send(0, Tag.BYE)
        self.comm.Free()
        failed, data = body
        if not failed:
            return pickle.loads(data)
        uncaught.share(error := unpack_error(data), printed_here=False)
        raise error


def pack_error(error: BaseException) -> tuple[bytes, str]:
    """The error, and its text in case it does not survive the trip."""
    text = "".join(traceback.format_exception(error)).rstrip()
    try:
        return cloudpickle.dumps(error), text
    except Exception:
        return b"", text


def unpack_error(packed: tuple[bytes, str], rank: int | None = None) -> BaseException:
    try:
        error: BaseException = pickle.loads(packed[0])
    except Exception:
        error = LaunchError(packed[1])
    if rank is not None:
        error.add_note(f"(on rank {rank})" if isinstance(error, PopasError) else f"On rank {rank}: {packed[1]}")
    return error
