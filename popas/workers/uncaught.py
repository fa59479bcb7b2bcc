"""An uncaught exception on one rank ends the whole job. Left alone, the other ranks would wait for it for ever."""

import atexit
import contextlib
import os
import sys
import time
from typing import Any

import psutil

from popas.workers import launcher

# Seconds for the launcher to pass a message on, before an abort cuts it off.
LAST_WORDS = 0.2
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
        if launcher.started():
            from mpi4py.run import set_abort_status

            set_abort_status(1)
        else:
            atexit.register(_abort_hydra)


def _abort_hydra() -> None:
    """MPICH's mpiexec overlooks a rank that exits before MPI_Init, so tell it in its own protocol, PMI-1."""
    with contextlib.suppress(OSError, KeyError, ValueError, psutil.Error):
        if psutil.Process(os.getppid()).name() == "hydra_pmi_proxy":
            os.write(int(os.environ["PMI_FD"]), b"cmd=abort exitcode=1\n")


if (found := launcher.launch()) and found.size != 1:  # the script may fail before it reaches `minimize`
    watch()
