"""The folder of results: one JSON file for each suite and solver, holding a run for each problem and seed."""

import json
import os
from dataclasses import dataclass, field
from pathlib import Path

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
    #: "error": the exception that ended it. "cut": it ran out of CPU time. Or what the solver noted.
    notes: dict = field(default_factory=dict)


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
