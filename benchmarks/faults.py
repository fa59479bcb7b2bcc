"""The fault campaign: `python -m benchmarks.faults`. Real processes are killed, and the bank is checked each time.

A job's callback copies every recorded row to a witness file, and its simulation logs every call. A row is lost if the
witness or an earlier reading has it and the bank does not. A hang is a job that neither ends nor records for a minute.
An orphan is a process still in the job's folder ten seconds after the job's end.
"""

import argparse
import contextlib
import functools
import io
import itertools
import logging
import multiprocessing
import os
import random
import re
import resource
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
import psutil

import popas
from popas.bank import snapshot, store, verdict, writer

# The file of large outputs is begun after this many bytes, so that small banks have one too.
HELD_BYTES, FIELD = 2**17, np.arange(1000.0)
# A series has at most this many kills, so that its bank stays quick to check.
SERIES = 50
N, WORKERS, ENDLESS = 3, 3, 10**7
HANG, ORPHAN = 60.0, 10.0
# A snapshot is one write, which the system may cut anywhere; the campaign cuts it into pieces of this many bytes.
PIECE = 16_384
#: Whom a kill hits: (under MPI, the simulation starts a program, the job survives it).
VICTIMS = {
    "every process": (False, False, False),
    "manager": (False, True, False),
    "worker": (False, True, True),
    "worker's program": (False, True, True),
    "MPI manager": (True, True, False),
    "MPI worker rank": (True, True, False),
    "MPI rank's child": (True, True, True),
}


def append(name, values):
    with open(name, "ab", buffering=0) as file:
        file.write(np.asarray(values, float).tobytes())


def table(path, width):
    data = path.read_bytes() if path.exists() else b""
    return np.frombuffer(data[: len(data) // (8 * width) * 8 * width]).reshape(-1, width)


def simulate(x):
    append("calls", x)
    if os.environ["FAULTS_PROGRAM"]:
        subprocess.run(["sleep", "0.15"], check=True)
    else:
        time.sleep(0.002)
    f = float(np.sum(x * x - np.cos(9 * x)))
    return {"f": f, "field": f + FIELD} if os.environ["FAULTS_LARGE"] else f


def job(budget, workers=None, program=False, large=False, method="sample", bank="run.h5", isolate=None):
    writer.SNAPSHOT_INTERVAL, writer.SNAPSHOT_PATIENCE = 0.05, 3.0  # so that many kills hit a snapshot
    store.HELD_BYTES = writer.HELD_BYTES = HELD_BYTES
    os.environ.update(FAULTS_PROGRAM="1" * program, FAULTS_LARGE="1" * large)
    popas.minimize(
        simulate,
        bounds=[(-1, 1)] * N,
        method=method,
        bank=bank,
        max_evals=budget,
        workers=workers,
        isolate=isolate,
        progress=False,
        callback=lambda so_far: append("witness", [*so_far.history.x[-1], so_far.history.f[-1]]),
    )


def until(condition, seconds):
    deadline = time.monotonic() + seconds
    while not (met := condition()) and time.monotonic() < deadline:
        time.sleep(0.02)
    return bool(met)


class Study:
    """A folder with a bank, the job on it, and the count of what went wrong."""

    def __init__(self, folder, **options):
        self.folder, self.options = Path(folder).resolve(), options
        self.folder.mkdir(parents=True, exist_ok=True)
        self.bank = self.folder / options.get("bank", "run.h5")
        self.rows = self.counted = np.empty((0, N + 1))
        self.counts, self.process = Counter(), None
        popas.Optimizer(bounds=[(0, 1)], method=options.get("method", "sample")).ask()  # import once, before the forks

    def fork(self, budget, prepare=lambda: None):
        def life():
            os.chdir(self.folder)
            prepare()
            try:
                job(budget, **self.options)
            except popas.BankError as error:
                sys.exit(3 if "rows recorded so far are safe" in str(error) else 1)

        self.process = multiprocessing.get_context("fork").Process(target=life)
        self.process.start()
        self.status = lambda: self.process.exitcode

    def mpiexec(self, budget):
        launcher = Path(sys.executable).with_name("mpiexec")
        command = [launcher, "-n", str(WORKERS + 1), sys.executable, Path(__file__).resolve(), "--job", str(budget)]
        with open(self.folder / "log", "w") as log:
            self.process = subprocess.Popen(command, cwd=self.folder, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
        self.status = self.process.poll

    def members(self):
        """The job's living processes."""
        inside = (each for each in psutil.process_iter(["cwd"]) if each.info["cwd"] == str(self.folder))
        return [each for each in inside if each.pid != os.getpid()]

    def witnessed(self):
        return len(table(self.folder / "witness", N + 1))

    def expect_rows(self, count):
        goal = self.witnessed() + count
        until(lambda: self.witnessed() >= goal or self.status() is not None, HANG)
        if self.witnessed() < goal:
            self.complain("hangs" if self.status() is None else "bad resumes")

    def complain(self, kind):
        self.counts[kind] += 1
        log = self.folder / "log"
        living = [(each.pid, each.name(), each.status()) for each in self.members()]
        print(f"{kind}: status {self.status()}, {living}", log.read_text() if log.exists() else "", file=sys.stderr)

    def wait(self):
        """For the job's end. Gives its status."""
        ended = until(lambda: self.status() is not None, HANG)
        if not ended:
            self.complain("hangs")
        if not (ended and until(lambda: not self.members(), ORPHAN)):
            self.counts["orphans"] += len(self.members()) * ended
            kill(self.members())
        self.check()
        return self.status()

    def check(self):
        witness = {row.tobytes() for row in table(self.folder / "witness", N + 1)}
        rows = np.empty((0, N + 1))
        if self.bank.exists():
            history = popas.open_bank(self.bank)
            rows = np.c_[history.x, history.f]
            self.counts["bad resumes"] += bool(verdict.stale(history).any())
            if "field" in history.outputs:
                good = history.status == "ok"
                self.counts["lost"] += (
                    (history.outputs["field"][good] != history.f[good, None] + FIELD).any(axis=1).sum()
                )
        kept = [row.tobytes() for row in rows]
        moved = sum(row.tobytes() != now for row, now in itertools.zip_longest(self.rows, kept[: len(self.rows)]))
        self.counts["lost"] += max(moved, len(witness - set(kept)))
        self.rows, self.counted = rows, rows[~history.excluded] if len(rows) else rows

    def finish(self, more=20):
        """Resume to a budget, which must be met exactly, with no point twice and no file left but the bank's."""
        budget = len(self.counted) + more
        self.fork(budget)
        sound = self.wait() == 0 and len(self.counted) == len(np.unique(self.counted[:, :N], axis=0)) == budget
        self.counts["bad resumes"] += not (
            sound and {file.suffix for file in self.bank.parent.glob("run.h5*")} <= {".h5", ".outputs"}
        )
        self.counts["rows"] = len(self.rows)
        calls = Counter(x.tobytes() for x in table(self.folder / "calls", N))
        self.counts["unrecorded calls"] = (calls - Counter(x.tobytes() for x in self.rows[:, :N])).total()
        return self.counts


def kill(processes):
    for process in processes:
        with contextlib.suppress(psutil.Error):
            process.kill()


def choose(study, victim):
    """The processes to kill, found by their depth below the one that the campaign started."""
    root = psutil.Process(study.process.pid)
    family = root.children(recursive=True)
    if victim in ("every process", "manager"):
        return [root, *family] if victim == "every process" else [root]
    depth = {"worker": 2, "worker's program": 3, "MPI manager": 2, "MPI worker rank": 2, "MPI rank's child": 4}[victim]
    found, depths = [], {root.pid: 0}
    for process in family:  # parents come before their children
        with contextlib.suppress(psutil.Error, KeyError):
            depths[process.pid] = depths[process.ppid()] + 1
            first = victim.startswith("MPI") and process.environ().get("PMI_RANK") == "0"
            found += [process] * (depths[process.pid] == depth and first == (victim == "MPI manager"))
    return random.sample(found, min(1, len(found)))


def kills(folder, victim, count, method="sample", earlier=200, large=False):
    under_mpi, program, survives = VICTIMS[victim]
    study = Study(folder, workers=WORKERS, large=large)
    study.fork(earlier)
    study.wait()
    study.options.update(program=program, method=method)
    while study.counts["faults"] < count and not (study.counts["hangs"] or study.counts["bad resumes"]):
        if study.status() is not None:
            study.mpiexec(ENDLESS) if under_mpi else study.fork(ENDLESS)
        if under_mpi or survives or study.counts["faults"] % 4:  # the other kills hit a job that is still resuming
            study.expect_rows(2 * WORKERS)
        time.sleep(random.uniform(0, 0.2))
        chosen = choose(study, victim)
        kill(chosen)
        study.counts["faults"] += bool(chosen)
        if chosen and not survives:
            study.wait()
        elif survives:
            time.sleep(1.2 if "program" not in victim else 0)  # until the dead worker has been replaced
            study.expect_rows(WORKERS)
            study.check()
    if study.status() is None:
        os.kill(study.process.pid, signal.SIGUSR1)
        study.wait()
    return study.finish()


def die_at(step):
    """Kill this process before its step-th write to a snapshot, or sync, rename or removal of any file."""
    steps = itertools.count(1)

    def fatal(function):
        def call(*arguments, **options):
            if next(steps) == step:
                os.kill(os.getpid(), signal.SIGKILL)
            return function(*arguments, **options)

        return call

    class File(io.FileIO):
        def write(self, data):
            for start in range(0, len(data), PIECE):
                fatal(super().write)(data[start : start + PIECE])

    snapshot.open = File
    for name in ("fsync", "replace", "unlink", "ftruncate"):
        setattr(os, name, fatal(getattr(os, name)))


def snapshot_kills(folder, earlier=500, large=False):
    """A launch adds two rows to a bank, and dies one step later each time, until one gets through."""
    study = Study(folder, large=large)
    study.fork(earlier)
    study.wait()
    for step in itertools.count(1):
        study.fork(len(study.rows) + 2, functools.partial(die_at, step))
        if study.wait() != -signal.SIGKILL:
            break
        study.counts["faults"] += 1
    return study.finish()


def full_disks(folder, count, small_disk=None):
    """The disk fills at ever later moments: by a limit on the size of files, or really, in the folder `small_disk`."""
    study = Study(folder, bank=str(small_disk / "run.h5") if small_disk else "run.h5")
    study.fork(50)
    study.wait()
    for _ in range(count):
        room = random.randrange(60_000)

        def fill(room=room):
            logging.disable()
            if not small_disk:
                resource.setrlimit(resource.RLIMIT_FSIZE, (study.bank.stat().st_size // 2 + room,) * 2)

        if small_disk:
            (small_disk / "ballast").write_bytes(bytes(max(0, shutil.disk_usage(small_disk).free - room - 4096)))
        study.fork(ENDLESS, fill)
        study.counts["faults"] += 1
        study.counts["bad resumes"] += study.wait() != 3
        if small_disk:
            (small_disk / "ballast").unlink()
        study.finish(2)
    return study.counts


def torn_journals(folder, count):
    """A dead job's journal gets a part of one more record, as from a write that was cut short, or a block of zeros."""
    study, journal = Study(folder), Path(folder, "run.h5.journal")
    while study.counts["faults"] < count:
        study.fork(ENDLESS)
        study.expect_rows(random.randrange(1, 50))
        kill(choose(study, "manager"))
        study.wait()
        if journal.exists():
            record = writer.journal.frame(b"R" + random.randbytes(200))
            with open(journal, "ab") as file:
                file.write(random.choice([record[: random.randrange(1, len(record))], bytes(4096)]))
            study.counts["faults"] += 1
            study.check()
    return study.finish()


def in_series(folder, count, **options):
    sizes = [min(SERIES, count - first) for first in range(0, count, SERIES)]
    return sum(
        (kills(Path(folder, str(number)), count=size, **options) for number, size in enumerate(sizes)), Counter()
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small-disk", type=Path, help="an empty folder on a file system of a few MB, to fill")
    parser.add_argument("--only", default="", help="a pattern for the titles of the series to run")
    parser.add_argument("--job", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.job:
        return job(options.job, program=True, isolate=True)
    random.seed(0)
    campaign = {
        f"SIGKILL: {victim}": functools.partial(in_series, victim=victim, count=count)
        for victim, count in zip(VICTIMS, (300, 200, 50, 50, 10, 10, 30), strict=True)
    }
    everything = functools.partial(in_series, victim="every process", count=150)
    campaign["SIGKILL: every process, APOSMM"] = functools.partial(everything, method="aposmm")
    campaign["SIGKILL: every process, large outputs"] = functools.partial(everything, large=True)
    campaign["SIGKILL before each write of a snapshot"] = snapshot_kills
    campaign["The same, with large outputs"] = functools.partial(snapshot_kills, large=True)
    campaign["Full disk"] = lambda folder: full_disks(folder, 20, options.small_disk)
    campaign["Torn journal"] = lambda folder: torn_journals(folder, 20)
    columns = ["faults", "rows", "lost", "hangs", "orphans", "bad resumes", "unrecorded calls"]
    print("| Fault |", " | ".join(map(str.capitalize, columns)), "|\n" + "|---" * 8 + "|")
    wrong = 0
    for title, run in campaign.items():
        if not re.search(options.only, title):
            continue
        with tempfile.TemporaryDirectory() as folder:
            counts = run(folder)
        print(f"| {title} |", " | ".join(f"{counts[column]:,}" for column in columns), "|", flush=True)
        wrong += sum(counts[column] for column in columns[2:6])
    return sys.exit(bool(wrong))


if __name__ == "__main__":
    main()
