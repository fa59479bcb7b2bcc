"""Running a suite, and scoring it."""

import math
import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.yardstick import saved
from benchmarks.yardstick.referee import Case, Over, Referee
from benchmarks.yardstick.saved import PEERS, Run

#: It may return its answer, x.
Solver = Callable[[Referee], object]


class Unavailable(Exception):
    """A suite's problems cannot be had here."""


@dataclass
class Score:
    """One solver's results. Each mapping has an entry for each "problem/seed"."""

    runs: dict[str, Run]
    #: The time to each target, over n + 1; inf for a miss.
    times: dict[str, list[float]]
    #: The same, with each miss charged.
    charged: dict[str, list[float]]

    @property
    def cost(self) -> float:
        return float(np.exp(np.log(np.concatenate(list(self.charged.values()))).mean()))

    @property
    def solved(self) -> float:
        return float(np.isfinite(np.concatenate(list(self.times.values()))).mean())

    @property
    def seconds(self) -> float:
        return sum(run.seconds for run in self.runs.values())

    @property
    def milliseconds(self) -> float:
        """Of the solver's own CPU time, for each evaluation."""
        return 1e3 * self.seconds / max(1, sum(run.evaluations for run in self.runs.values()))

    def noted(self, note: str) -> dict[str, object]:
        return {key: run.notes[note] for key, run in self.runs.items() if run.notes.get(note)}

    def part(self, prefix: str) -> "Score":
        """The problems whose names begin so, by the rest of their names."""
        wholes = self.runs, self.times, self.charged
        return Score(*({k.removeprefix(prefix): v for k, v in each.items() if k.startswith(prefix)} for each in wholes))


@dataclass
class Suite:
    name: str
    cases: Callable[[], list[Case]]
    ours: dict[str, Solver]
    peers: dict[str, Solver]
    tolerances: Sequence[float] = ()
    workers: int = 1
    seeds: Sequence[int] = (0,)
    #: The ratio to the best peer's cost that the first of `ours` should reach, with no fewer solved.
    bar: float | None = None
    #: (cost, share solved if known) from a separate measurement. It stands in for a peer that has not been run.
    quoted: dict[str, tuple[float, float | None]] = field(default_factory=dict)
    #: Whether the answer that is returned is scored, rather than the best point visited.
    answers: bool = False
    #: Whether runs go on after their last target is met.
    to_the_end: bool = False
    #: Never to be run while a method is being tuned.
    held_out: bool = False
    #: Makes the rows of a table of its own, headings first, for a suite that compares popas with itself.
    table: Callable[[Score], list[list[str]]] | None = None


def run(suite: Suite, *, peers=None, only=None, match="", label=None, fresh=False, cpu_limit=math.inf):
    """Each solver's Score on the problems whose names `match`, a regular expression.

    `peers` and `only` name the peers and the entries of `ours` to run; None means all. A peer's saved runs are used
    unless `fresh`, and count even if it is not named. Where f_best is unknown and no run tells it, all the peers run.
    popas's runs are saved under `label`, if there is one.
    """
    cases = _cases(suite, match)
    for name in suite.peers:
        if peers is None or name in peers:
            _run_peer(suite, cases, name, fresh)
    found = _found(suite, cases)
    unknown = [case for case in cases if case.best is None and case.targets is None and case.name not in found]
    for name in suite.peers if unknown else ():
        _run_peer(suite, unknown, name, fresh=False)
    found = _found(suite, cases)
    scores = _saved_scores(suite, cases, PEERS, suite.peers, found)
    for name, solver in suite.ours.items():
        if only is None or name in only:
            runs = _run_all(suite, _jobs(suite, cases), name, solver, label, found, cpu_limit)
            scores[name] = _score(suite, cases, runs, found)
    return scores


def recall(suite: Suite, label: str, match="") -> dict[str, Score]:
    """The Score of each solver that has saved runs under `label` for all these problems."""
    names = [name for name in (suite.peers if label == PEERS else suite.ours) if saved.load(label, suite.name, name)]
    cases = _cases(suite, match) if names else []
    return _saved_scores(suite, cases, label, names, _found(suite, cases))


def _cases(suite, match):
    if cases := [case for case in suite.cases() if re.search(match, case.name)]:
        return cases
    raise Unavailable(f"no problem's name matches {match!r}")


def _jobs(suite, cases):
    return [(f"{case.name}/{seed}", case, seed) for case in cases for seed in suite.seeds]


def _posed(suite, case):
    return f"{case.n} {case.budget} {case.workers or suite.workers} {case.first:.6g}"


def _found(suite, cases):
    """The least score that any peer has found on each problem."""
    posed, found = {case.name: _posed(suite, case) for case in cases}, {}
    for name in suite.peers:
        for key, each in saved.load(PEERS, suite.name, name).items():
            problem = key.rpartition("/")[0]
            if each.trace and each.posed == posed.get(problem):
                found[problem] = min(found.get(problem, math.inf), each.trace[-1][1])
    return found


def _targets(suite: Suite, case: Case, found: dict) -> list[float]:
    if case.targets is not None:
        return list(case.targets)
    best = found.get(case.name) if case.best is None else case.best
    if best is None:
        return [-math.inf] * len(suite.tolerances)
    span = max(case.first - best, case.least_span * max(1, abs(best)))
    return [best + tolerance * span for tolerance in suite.tolerances]


def _valid(suite, kept, case, found):
    """Whether a saved run was on this very problem, and was not stopped short of today's targets."""
    if kept is None or kept.posed != _posed(suite, case):
        return False
    return not (kept.trace and min(_targets(suite, case, found)) < kept.trace[-1][1] <= kept.goal)


def _run_peer(suite, cases, name, fresh):
    kept = {} if fresh else saved.load(PEERS, suite.name, name)
    jobs = [(key, case, seed) for key, case, seed in _jobs(suite, cases) if not _valid(suite, kept.get(key), case, {})]
    _run_all(suite, jobs, name, suite.peers[name], PEERS, {}, math.inf)


def _run_all(suite, jobs, name, solver, label, found, cpu_limit):
    runs = {}
    try:
        with threadpool_limits(1, "blas"):
            for key, case, seed in jobs:
                runs[key] = _run(suite, case, seed, solver, found, cpu_limit, peer=label == PEERS)
    finally:  # what was paid for is kept, also after Ctrl-C
        if label and runs:
            saved.add(label, suite.name, name, runs)
    return runs


def _run(suite, case, seed, solver, found, cpu_limit, *, peer) -> Run:
    goal = -math.inf if suite.to_the_end or suite.answers else min(_targets(suite, case, found))
    referee = Referee(case, seed, case.workers or suite.workers, goal, answers=suite.answers, cpu_limit=cpu_limit)
    referee.notes["code"], answer = None if peer else saved.code_version(), None
    with warnings.catch_warnings(action="ignore" if peer else "default"):
        try:
            answer = solver(referee)
        except Over:
            pass
        except Exception as error:
            # A peer that breaks down keeps what it had found. An error in popas ends the benchmark.
            if not peer or isinstance(error, ImportError):
                error.add_note(f"on {case.name} of {suite.name}, seed {seed}")
                raise
            referee.notes["error"] = f"{type(error).__name__}: {error}"[:200]
        if suite.answers:
            referee.score_answer(answer)
    return Run(referee.trace, referee.count, referee.seconds, goal, _posed(suite, case), referee.notes)


def _saved_scores(suite, cases, label, names, found):
    every = {name: saved.load(label, suite.name, name) for name in names}
    return {
        name: _score(suite, cases, runs, found)
        for name, runs in every.items()
        if all(_valid(suite, runs.get(key), case, found) for key, case, _ in _jobs(suite, cases))
    }


def _score(suite, cases, runs, found) -> Score:
    score = Score({}, {}, {})
    for key, case, _ in _jobs(suite, cases):
        trace = [(t, s) for t, s in runs[key].trace if t <= (case.scored_budget or math.inf)]
        miss = 2 * (case.scored_budget or case.budget) / (case.workers or suite.workers)
        met = [next((t for t, s in trace if s <= target), math.inf) for target in _targets(suite, case, found)]
        score.runs[key] = runs[key]
        score.times[key] = [t / (case.n + 1) for t in met]
        score.charged[key] = [(t if t < math.inf else miss) / (case.n + 1) for t in met]
    return score


def rivals(suite: Suite, scores: dict[str, Score], *, quotes=True) -> list[tuple[str, float, float | None]]:
    """(name, cost, solved) of the peers, the cheapest first. A figure that was not run says so in its name."""
    ran = [(name, scores[name].cost, scores[name].solved) for name in suite.peers if name in scores]
    quoted = [(f"{name} (quoted)", *figures) for name, figures in suite.quoted.items() if quotes and name not in scores]
    return sorted(ran + quoted, key=lambda rival: rival[1])
