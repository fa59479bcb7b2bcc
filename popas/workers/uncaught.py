"""An uncaught exception on one rank ends the whole job. Left alone, the other ranks would wait for it for ever."""

import atexit
import contextlib
import faulthandler
import os
import sys
import time
from typing import Any

import psutil

from popas.problem.errors import LaunchError
from popas.workers import launcher

# Seconds for the launcher to pass a message on, before an abort cuts it off.
LAST_WORDS = 0.2
# Seconds that a rank which fails before MPI has started waits for the others to start it.
JOIN_PATIENCE = 20.0
MARK = "_popas_printed_here"


def share(error: BaseException, *, printed_here: bool) -> None:
    """Mark an error that every rank raises: it needs no abort, and one rank's traceback is enough."""
    error.__dict__[MARK] = printed_here


def watch() -> None:
    if not isinstance(sys.excepthook, _Hook):
        sys.excepthook = _Hook()


class _Hook:
    def __init__(self) -> None:
        self._earlier = sys.excepthook

    def __call__(self, kind: type[BaseException], error: BaseException, trace: Any) -> None:
        if getattr(error, MARK, True):
            self._earlier(kind, error, trace)
        if hasattr(error, MARK):
            return
        sys.stderr.flush()
        time.sleep(LAST_WORDS)
        parent = _parent_name()  # a rank's own children inherit its variables, and must not speak for it
        if parent in ("prterun", "prted") and not launcher.started():
            _join_open_mpi()
        if launcher.started():
            from mpi4py.run import set_abort_status

            set_abort_status(1)
        elif parent == "hydra_pmi_proxy":
            atexit.register(_abort_hydra)


def _parent_name() -> str:
    try:
        return str(psutil.Process(os.getppid()).name())
    except psutil.Error:
        return ""


def _join_open_mpi() -> None:
    """Start MPI, so that every rank has connected before the abort.

    Open MPI 5's mpiexec may crash or hang if it kills a rank that is still connecting to it.
    """
    with contextlib.suppress(OSError, ValueError):
        sys.stdout.flush()
    with open(os.devnull, "w") as nowhere, contextlib.suppress(LaunchError):
        # MPI_Init holds the interpreter's lock, and this timer does not need it. It exits with status 1.
        faulthandler.dump_traceback_later(JOIN_PATIENCE, exit=True, file=nowhere)
        try:
            launcher.library()
        finally:
            faulthandler.cancel_dump_traceback_later()


def _abort_hydra() -> None:
    """MPICH's mpiexec overlooks a rank that exits before MPI_Init, so tell it in its own protocol, PMI-1."""
    with contextlib.suppress(OSError, KeyError, ValueError):
        os.write(int(os.environ["PMI_FD"]), b"cmd=abort exitcode=1\n")


if (found := launcher.launch()) and found.size != 1:  # the script may fail before it reaches `minimize`
    watch()
