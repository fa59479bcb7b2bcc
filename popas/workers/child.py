"""A forked process that evaluates tasks.

Between the parent and that worker stands a keeper, which runs none of the user's code. It adopts the worker's
orphans, and kills them all when the worker ends or the line to the parent closes, however the parent died.
"""

import contextlib
import os
import pickle
import select
import signal
import socket
import sys
import threading
import warnings
import weakref
from collections.abc import Callable, Iterator
from multiprocessing.connection import Connection, Pipe
from typing import Any, NoReturn

import numpy as np
import threadpoolctl

from popas.cluster import processes
from popas.problem.errors import LaunchError
from popas.workers.base import Outcome, Task
from popas.workers.signals import HANDLED
from popas.workers.simulation import Simulation, evaluate

# Simulations choose their GPU by these, and no MPI program mistakes them for its own identity.
LOCAL_RANK = ("SLURM_LOCALID", "OMPI_COMM_WORLD_LOCAL_RANK", "MPI_LOCALRANKID", "PALS_LOCAL_RANKID")
OMP_PAUSE_SOFT = 1

# An end of a line that lived on in a later fork would hide its owner's death.
_lines: "weakref.WeakSet[Any]" = weakref.WeakSet()
_forking = threading.Lock()
_inside = False


def inside() -> bool:
    """Whether this is a worker process."""
    return _inside


class Child:
    def __init__(self, simulation: Simulation, slot: int) -> None:
        _release_openmp_threads()
        _flush()
        try:
            with _forking:
                (self._tasks, tasks), (self._line, line) = Pipe(), socket.socketpair()
                _lines.update([self._tasks, self._line])
                parent = os.getpid()
                with tasks, line:
                    self._keeper = _fork(lambda: _keep(parent, line, tasks, simulation, slot))
        except OSError as error:
            raise LaunchError(f"cannot start worker {slot}: {error.strerror}. Try fewer workers") from error

    def fileno(self) -> int:
        return self._tasks.fileno()

    def send(self, task: Task) -> bool:
        """Whether the worker was there to take it."""
        try:
            self._tasks.send_bytes(pickle.dumps(task.packed(), -1))
        except OSError:
            return False
        return True

    def receive(self) -> Outcome | None:
        """None if the worker has died."""
        try:
            return Outcome(*pickle.loads(self._tasks.recv_bytes()))
        except (EOFError, OSError):
            return None

    def has_news(self) -> bool:
        return self._tasks.poll()

    def hang_up(self) -> None:
        with contextlib.suppress(OSError):
            self._line.shutdown(socket.SHUT_WR)

    def end(self) -> int:
        """Kill the worker and all it started. Gives its exit status, or minus the signal that ended it."""
        self.hang_up()
        with self._line, self._tasks:
            reply = self._line.recv(16)
        if not reply:  # the keeper was killed
            with contextlib.suppress(OSError):
                os.killpg(self._keeper, signal.SIGKILL)
        with contextlib.suppress(ChildProcessError):
            os.waitpid(self._keeper, 0)
        return int(reply or -signal.SIGKILL)


def _fork(life: Callable[[], None]) -> int:
    """Signals wait until the child has handlers of its own."""
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, HANDLED)
    try:
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # the bank's thread is harmless
            pid = os.fork()
        if not pid:
            _live(life)
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
    return pid


def _live(life: Callable[[], None]) -> NoReturn:
    """Never returns into the parent's code, nor runs its exit handlers (MPI_Finalize is one)."""
    try:
        life()
        os._exit(0)
    finally:
        os._exit(1)


def _keep(parent: int, line: socket.socket, tasks: Connection, simulation: Simulation, slot: int) -> None:
    os.setsid()  # Ctrl-C is for the manager alone
    processes.adopt_orphans()
    signal.set_wakeup_fd(-1)
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    _lines.add(line)
    keeper = os.getpid()
    worker = _fork(lambda: _work(keeper, tasks, simulation, slot))
    tasks.close()
    woken, wake = os.pipe()
    os.set_blocking(wake, False)
    signal.set_wakeup_fd(wake, warn_on_full_buffer=False)
    signal.signal(signal.SIGCHLD, lambda *_: None)
    poll = select.poll()
    poll.register(line, select.POLLIN)
    poll.register(woken, select.POLLIN)
    while (ended := os.waitpid(-1, os.WNOHANG))[0] != worker:
        ready = dict(poll.poll(0 if ended[0] else 1000))
        if woken in ready:
            os.read(woken, 4096)
        if line.fileno() in ready or os.getppid() != parent:
            os.kill(worker, signal.SIGKILL)
            ended = os.waitpid(worker, 0)
            break
    with contextlib.suppress(ChildProcessError):
        os.waitpid(-1, os.WNOHANG)  # raises if nobody is left, as is usual
        processes.kill_tree(keeper, grace=processes.GRACE)
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass
    with contextlib.suppress(OSError):
        line.send(b"%d" % os.waitstatus_to_exitcode(ended[1]))
    os.killpg(0, signal.SIGKILL)  # where orphans cannot be adopted, they are still in this group


def _work(keeper: int, tasks: Connection, simulation: Simulation, slot: int) -> None:
    global _inside
    _inside = True
    processes.die_with_parent(keeper)
    _lines.add(tasks)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    for number in (signal.SIGINT, signal.SIGUSR1):  # Slurm sends its warning to every process of a step
        signal.signal(number, signal.SIG_IGN)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, HANDLED)
    np.random.seed()  # else every worker would draw the same noise
    sys.stdout, sys.stderr = (getattr(each, "rich_proxied_file", each) for each in (sys.stdout, sys.stderr))
    environment = without_rank_identity() if simulation.needs_isolation else contextlib.nullcontext()
    with environment, contextlib.suppress(EOFError):
        while True:
            outcome = evaluate(simulation, Task.unpacked(pickle.loads(tasks.recv_bytes())), slot)
            _flush()
            tasks.send_bytes(pickle.dumps(tuple(outcome), -1))


@contextlib.contextmanager
def without_rank_identity() -> Iterator[None]:
    """An environment in which a simulation can start mpiexec, srun or an MPI program."""
    earlier, clean = dict(os.environ), processes.child_environment()
    removed = {name: earlier[name] for name in earlier.keys() - clean.keys() - set(LOCAL_RANK)}
    for name in removed:
        del os.environ[name]
    os.environ.update(clean)
    try:
        yield
    finally:
        os.environ.update(removed)
        for name in clean.keys() - earlier.keys():
            os.environ.pop(name, None)


def _release_openmp_threads() -> None:
    """After a fork, GNU OpenMP waits for ever for the threads it had. Without any, it starts new ones."""
    with contextlib.suppress(OSError), open("/proc/self/maps", "rb") as maps:
        if b"libgomp" not in maps.read():  # far quicker than the search below
            return
    for library in threadpoolctl.ThreadpoolController().select(prefix="libgomp").lib_controllers:
        with contextlib.suppress(AttributeError):  # before GCC 9
            library.dynlib.omp_pause_resource_all(OMP_PAUSE_SOFT)


def _flush() -> None:
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(AttributeError, OSError, ValueError):
            stream.flush()


def _drop_lines() -> None:
    global _forking
    _forking = threading.Lock()
    for line in list(_lines):
        line.close()


os.register_at_fork(after_in_child=_drop_lines)
