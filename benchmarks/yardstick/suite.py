"""Running a suite, and scoring it."""

import contextlib
import json
import math
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from benchmarks.yardstick.referee import Case, Over, Referee

RESULTS = Path(__file__).parents[1] / "results"
Solver = Callable[[Referee], object]


@dataclass
class Suite:
    name: str
    cases: Callable[[], list[Case]]
    ours: dict[str, Solver]
    peers: dict[str, Solver]
    tolerances: Sequence[float] = ()
    workers: int = 1
    seeds: Sequence[int] = (0,)
    #: The ratio to the best peer's cost that the first of `ours` should reach.
    bar: float | None = None
    #: (cost, share solved) of peers that cannot be installed, as measured elsewhere.
    quoted: dict[str, tuple[float, float]] = field(default_factory=dict)


@dataclass
class Score:
    #: For each (case, seed): the time to each target, over n + 1; inf for a miss.
    times: dict[str, list[float]]
    cost: float
    solved: float
    seconds: float


def run(suite: Suite, *, reuse_peers=False, peers=True, only=None, match="") -> dict[str, Score]:
    cases = [case for case in suite.cases() if match in case.name]
    traces, seconds = {}, {}
    for name, solver in suite.peers.items() if peers else ():
        path = RESULTS / f"{suite.name}.{name}.json"
        kept = json.loads(path.read_text()) if reuse_peers and path.exists() else {}
        traces[name], seconds[name] = _traces(suite, cases, solver, kept, {}, peer=True)
        RESULTS.mkdir(exist_ok=True)
        path.write_text(json.dumps(traces[name]))
    found = {
        case.name: min(
            (t[_key(case, s)][-1][1] for t in traces.values() for s in suite.seeds if t[_key(case, s)]), default=None
        )
        for case in cases
    }
    for name, solver in suite.ours.items():
        if only is None or name in only:
            traces[name], seconds[name] = _traces(suite, cases, solver, {}, found, peer=False)
    return {name: _score(suite, cases, traces[name], found, seconds[name]) for name in traces}


def _key(case: Case, seed: int) -> str:
    return f"{case.name}/{seed}"


def _targets(suite: Suite, case: Case, found: dict) -> list[float]:
    if case.targets is not None:
        return list(case.targets)
    best = found.get(case.name) if case.best is None else case.best
    if best is None:
        return [-math.inf] * len(suite.tolerances)
    return [
        best + tolerance * max(case.first - best, case.least_span * max(1, abs(best))) for tolerance in suite.tolerances
    ]


def _traces(suite, cases, solver, kept, found, *, peer):
    traces, began = dict(kept), time.process_time()
    for case in cases:
        for seed in suite.seeds:
            if _key(case, seed) not in traces:
                referee = Referee(case, seed, suite.workers, min(_targets(suite, case, found)))
                with warnings.catch_warnings(action="ignore" if peer else "default"):
                    # A peer that breaks down keeps what it had found. An error in popas ends the benchmark.
                    excused = (Over, ArithmeticError, ValueError, RuntimeError) if peer else (Over,)
                    with contextlib.suppress(*excused):
                        solver(referee)
                traces[_key(case, seed)] = referee.trace
    return traces, time.process_time() - began


def _score(suite, cases, traces, found, seconds) -> Score:
    times, charged = {}, []
    for case in cases:
        for seed in suite.seeds:
            trace = traces[_key(case, seed)]
            met = [next((t for t, s in trace if s <= target), math.inf) for target in _targets(suite, case, found)]
            times[_key(case, seed)] = [t / (case.n + 1) for t in met]
            charged += [(t if t < math.inf else 2 * case.budget / suite.workers) / (case.n + 1) for t in met]
    solved = np.isfinite(np.concatenate(list(times.values()))).mean()
    return Score(times, float(np.exp(np.log(charged).mean())), float(solved), seconds)
