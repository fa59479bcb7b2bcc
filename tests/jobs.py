"""Running searches as real jobs, and counting calls across processes."""

import contextlib
import ctypes
import faulthandler
import functools
import multiprocessing
import os
import resource
import subprocess
import sys
import textwrap
import time
from pathlib import Path

import numpy as np
import psutil
import pytest

BOX = [(-1, 1), (-1, 1)]
SAMPLE = {"bounds": BOX, "method": "sample", "seed": 0}


class Calls:
    """A file with a line for each call, whichever process made it."""

    def __init__(self, path):
        self.path = Path(path)

    def add(self, text=""):
        with open(self.path, "a") as file:
            file.write(f"{text}\n")

    @property
    def lines(self):
        return self.path.read_text().splitlines() if self.path.exists() else []

    def __len__(self):
        return len(self.lines)

    def counting(self, function):
        def simulate(x):
            self.add(np.asarray(x).tolist())
            return function(x)

        return simulate


def until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.01)


def segfault():
    faulthandler.disable()
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    ctypes.string_at(0)


def gone(pid):
    try:
        return psutil.Process(int(pid)).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@contextlib.contextmanager
def forked(function):
    """A job in a process group of its own, whose exit status is what the function returns. Forking saves the imports."""
    import scipy.stats  # noqa: F401

    def life():
        os.setsid()
        sys.exit(function())

    job = multiprocessing.get_context("fork").Process(target=life)
    job.start()
    try:
        yield job
    finally:
        job.kill()
        job.join(60)


def status(job):
    until(lambda: job.exitcode is not None)
    return job.exitcode


@functools.cache
def launcher():
    """The mpiexec beside this Python, with the flags it needs here."""
    program = Path(sys.executable).with_name("mpiexec")
    if not program.exists():
        pytest.skip("no mpiexec beside this Python: install the mpich extra")
    version = subprocess.run([program, "--version"], capture_output=True, text=True, timeout=60).stdout
    flags = ["--allow-run-as-root", "--oversubscribe", "--bind-to", "none"] if "Open MPI" in version else []
    return [str(program), *flags]


@contextlib.contextmanager
def mpi_job(folder, ranks, script):
    """Start a script on real ranks. Its output goes to the file `log` in the folder."""
    if not isinstance(script, Path):
        (folder / "job.py").write_text(textwrap.dedent(script))
    command = [*launcher(), "-n", str(ranks), sys.executable, script if isinstance(script, Path) else "job.py"]
    with open(folder / "log", "w") as log:
        job = subprocess.Popen(command, cwd=folder, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
    try:
        yield job
    finally:
        if job.poll() is None:
            for process in [*psutil.Process(job.pid).children(recursive=True), job]:
                with contextlib.suppress(psutil.Error):
                    process.kill()
            job.wait(60)


def run_mpi(folder, ranks, script, seconds=150):
    """The exit status, and all that was printed."""
    with mpi_job(folder, ranks, script) as job:
        return job.wait(seconds), (folder / "log").read_text()
