"""The folder of results: one JSON file for each suite and solver, holding a run for each problem and seed."""

import functools
import json
import os
import zlib
from dataclasses import dataclass, field
from pathlib import Path

import popas

PROJECT = Path(__file__).resolve().parents[2]
#: The peers' runs are saved under this label, and popas's under any other.
PEERS = "peers"


@dataclass
class Run:
    #: (time, score), none worse than the last.
    trace: list
    evaluations: int
    #: The solver's own CPU time.
    seconds: float
    #: The score at which the run was to be stopped.
    goal: float
    #: What identifies the problem as it was posed then.
    posed: str
    #: "error": the exception that ended it. "cut": it ran out of CPU time. "code": see `code_version`. And the solver's own.
    notes: dict = field(default_factory=dict)


@functools.cache
def code_version() -> int:
    """A checksum of popas's source."""
    return zlib.crc32(b"".join(path.read_bytes() for path in sorted(Path(popas.__file__).parent.rglob("*.py"))))


def folder() -> Path:
    return Path(os.environ.get("POPAS_BENCH_RESULTS") or PROJECT / "benchmarks" / "results")


def _path(label: str, suite: str, solver: str) -> Path:
    return folder() / label / f"{suite}.{solver}.json"


def load(label: str, suite: str, solver: str) -> dict[str, Run]:
    path = _path(label, suite, solver)
    return {key: Run(**run) for key, run in json.loads(path.read_text()).items()} if path.exists() else {}


def add(label: str, suite: str, solver: str, runs: dict[str, Run]) -> None:
    """Other problems' runs stay. A reader never sees half a file."""
    path = _path(label, suite, solver)
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(f".{os.getpid()}")
    draft.write_text(json.dumps({key: vars(run) for key, run in (load(label, suite, solver) | runs).items()}))
    draft.replace(path)
