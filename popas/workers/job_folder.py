"""The folder through which the manager and the batch job of one evaluation talk, and that job's program."""

import contextlib
import os
import pickle
import sys
import threading
import time
from dataclasses import dataclass
from pathlib import Path

from popas.problem.errors import Failure, InputError
from popas.workers.base import LOST, Outcome, Task, node_name
from popas.workers.serial import SerialWorker
from popas.workers.signals import Signals, Urgency

SCRIPT, PROGRAM, TASK, NUMBER, STARTED, OUTCOME = (
    "job.sh",
    "run.py",
    "task.pickle",
    "job.id",
    "started",
    "outcome.pickle",
)
# A running job touches its STARTED this often, in seconds, so that one that vanishes has a known end.
HEARTBEAT = 30.0
# How much of the log of a job that gave no result is quoted.
LAST_WORDS = 1000


@dataclass(frozen=True)
class JobFolder:
    #: TRIAL-POINT.NAME: the trial's id, a digest of its point and seed, and the job's name in the queue.
    path: Path

    def fill(self, script: str, simulation: bytes, task: Task) -> None:
        search = [os.path.abspath(entry) for entry in sys.path]
        self.path.mkdir(parents=True)
        (self.path / TASK).write_bytes(pickle.dumps((simulation, tuple(task))))
        (self.path / PROGRAM).write_text(
            f"import sys\n\nsys.path[:0] = {search!a}\nfrom popas.workers.job_folder import run\n\nrun(__file__)\n"
        )
        (self.path / SCRIPT).write_text(script, encoding="utf-8", errors="surrogateescape")

    @property
    def trial(self) -> int:
        return int(self.path.name.partition("-")[0])

    @property
    def number(self) -> int | None:
        with contextlib.suppress(OSError, ValueError):
            return int((self.path / NUMBER).read_text())
        return None

    def note_number(self, number: int) -> None:
        with contextlib.suppress(OSError):  # the job can be found by its name too
            (self.path / NUMBER).write_text(f"{number}\n")

    def span(self) -> tuple[float, float] | None:
        """When the job began its evaluation, and when it last gave a sign of life."""
        with contextlib.suppress(OSError, ValueError):
            return float((self.path / STARTED).read_text()), (self.path / STARTED).stat().st_mtime
        return None

    def claim(self) -> bool:
        """Take the right to run the task. Of a job submitted twice or requeued, only the first gets it."""
        try:
            with open(self.path / STARTED, "x") as file:
                file.write(f"{time.time()}\n")
        except FileExistsError:
            return False
        return True

    def outcome(self) -> Outcome | None:
        with contextlib.suppress(OSError, EOFError, pickle.UnpicklingError):
            if OUTCOME in os.listdir(self.path):  # listing makes NFS look again
                return Outcome(*pickle.loads((self.path / OUTCOME).read_bytes()))
        return None

    def report(self, outcome: Outcome) -> None:
        temporary = self.path / f"{OUTCOME}.{os.getpid()}"
        with open(temporary, "wb") as file:
            pickle.dump(tuple(outcome), file)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, self.path / OUTCOME)
        (self.path / TASK).unlink(missing_ok=True)

    def last_words(self) -> str:
        """The end of what the scheduler has written here."""
        text = b""
        with contextlib.suppress(OSError):
            for path in sorted(self.path.iterdir()):
                if not path.name.startswith((SCRIPT, PROGRAM, TASK, NUMBER, STARTED, OUTCOME)):
                    with open(path, "rb") as file:
                        file.seek(max(path.stat().st_size - LAST_WORDS, 0))
                        text += file.read(LAST_WORDS)
        return text.decode(errors="replace").strip()[-LAST_WORDS:]


def run(program: str) -> None:
    """In the job: evaluate the folder's task."""
    folder, signals = JobFolder(Path(program).parent), Signals()
    with signals.handled():
        if not folder.claim():
            return
        threading.Thread(target=_beat, args=[folder.path / STARTED], daemon=True).start()
        data, fields = pickle.loads((folder.path / TASK).read_bytes())
        folder.report(_evaluate(data, Task(*fields), signals)._replace(place=node_name()))


def _evaluate(data: bytes, task: Task, signals: Signals) -> Outcome:
    start = time.time()
    try:
        worker = SerialWorker(pickle.loads(data), signals)
    except Exception as error:
        fault = InputError(f"the simulation cannot be loaded in its batch job: {type(error).__name__}: {error}")
        return Outcome(task.id, fault, 0, start, time.time())
    with contextlib.closing(worker):
        worker.submit(task, 0)
        while signals.urgency is not Urgency.HALT:
            for outcome in worker.collect(0.1):
                if signals.urgency is not Urgency.HALT or not isinstance(outcome.outputs, Exception):
                    return outcome
    return Outcome(task.id, Failure("its batch job was ended", LOST), 0, start, time.time())


def _beat(path: Path) -> None:
    while True:
        time.sleep(HEARTBEAT)
        with contextlib.suppress(OSError):
            os.utime(path)
