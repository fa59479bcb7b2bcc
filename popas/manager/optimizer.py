"""The Optimizer."""

import math
import os
import time
import weakref
from collections import deque
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from popas.bank.history import History
from popas.manager import result as results
from popas.manager import setup
from popas.manager.ledger import Entry, Ledger
from popas.manager.result import Result, Stop
from popas.methods import choice as methods
from popas.methods.protocol import Found, Request
from popas.problem.arrays import Array
from popas.problem.errors import InputError, SimulationError, check_count, check_number
from popas.problem.problem import Problem

# With no success yet, a launch gives up after this many failures.
EARLY_FAILURES = 20
# The search's state is journalled when this many times its last cost has passed.
STATE_PATIENCE = 100.0
# Filler takes at most this share of the budget that a launch has, or slow fits would leave the search too little.
FILLER_SHARE = 0.5
SEED_LIMIT = 2**31  # what a Fortran or C int holds


@dataclass(frozen=True, slots=True, eq=False)
class Trial:
    """A point to evaluate. `seed` is for a stochastic simulation, and is stored with the result."""

    id: int
    x: Any
    seed: int


@dataclass(slots=True)
class _Job:
    x: Array
    identity: tuple[bytes, int | None] | None  # None for a replicate
    requests: list[Request]
    seed: int = 0
    asked: float = 0.0
    entry: Entry | None = None


class Optimizer:
    """A search that you drive: `ask` for points, evaluate them as you like, and `tell` the outputs.

    The arguments are those of `minimize`. `simulation` names the simulation in the bank, so that
    resuming with another one warns.
    """

    def __init__(
        self,
        x0: Any = None,
        *,
        bounds: Any = None,
        objective: Any = None,
        constraints: Any = (),
        partials: Any = None,
        method: Any = None,
        noise: float | str | None = None,
        seed: int | np.random.Generator | None = None,
        bank: str | os.PathLike[str] | None = None,
        max_evals: int | None = None,
        target: float | None = None,
        simulation: str | None = None,
    ) -> None:
        chosen, seed = methods.read(method), setup.read_seed(seed)
        if max_evals is not None:
            check_count("max_evals", max_evals, 0)
        local = x0 is not None and not isinstance(objective, list | tuple) if chosen is None else not chosen.whole_box
        self._problem = problem = Problem(x0, bounds, objective, constraints, partials, local=local)
        if target is not None and problem.several:
            raise InputError("target cannot be used with several objectives")
        self._target = -math.inf if target is None else check_number("target", target) * problem.signs[0]
        self._context = context = setup.make_context(problem, setup.read_noise(noise), max_evals)
        self._method = chosen or methods.default(context)
        self._method.check(context)
        self._budget = math.inf if max_evals is None else int(max_evals)
        self._ready: deque[_Job] = deque()
        self._pending: dict[int, _Job] = {}
        self._jobs: dict[tuple[bytes, int | None], _Job] = {}
        self._exhausted = self._closed = False
        self._state_due = 0.0
        self._ledger = ledger = Ledger(problem, bank)
        try:
            self._start(seed, simulation)
        except BaseException:
            ledger.close(save=False)
            raise
        if ledger.bank:
            weakref.finalize(self, ledger.close)

    def _start(self, seed: int | None, simulation: str | None) -> None:
        context, ledger = self._context, self._ledger
        context.history = self.history
        context.points, context.seed = ledger.points, setup.choose_seed(seed, self.history.launches)
        context.rng, self._seeds = np.random.default_rng([context.seed, len(self.history)]).spawn(2)
        self._spare_seeds: list[int] = []
        self._next_id = len(self.history)
        self._filler_left = FILLER_SHARE * (self._budget - ledger.counted)
        self._digest = setup.digest(self._method, context, np.flatnonzero(~ledger.points.visible))
        saved = ledger.contents.search
        valid = ledger.same_values and saved.get("digest") == self._digest
        if valid:
            context.noise.measured = [tuple(entry) for entry in saved["noise"]]
        self._search = methods.start(self._method, context, saved["state"] or None if valid else None)
        fields = {"method": self._method.name, "simulation": simulation, "seed": context.seed}
        ledger.begin_launch({**fields, "max_evals": None if self._budget == math.inf else self._budget})

    @property
    def history(self) -> History:
        """Every evaluation so far, the bank's earlier ones included."""
        return self._ledger.history

    @property
    def done(self) -> bool:
        """Whether the search has ended. Results still out may be told; once none is, this closes the bank."""
        if self._stop() is None and not self._pending:
            self._prepare(1)
        stop = self._stop()
        if stop is not None and not self._pending and self._ledger.bank:
            self._close(stop)
        return stop is not None

    def ask(self, k: int = 1) -> list[Trial]:
        """At most k trials. Fewer, or none, when the method must first hear of those that are out."""
        check_count("k", k, 0)
        return self._ask(k)

    def tell(
        self,
        trial: Trial | int,
        outputs: Any,
        *,
        worker: int = 0,
        start: float | None = None,
        end: float | None = None,
        folder: str = "",
    ) -> None:
        """Record a trial's outputs. None, an exception or a non-finite value is a failure.

        The keywords go into the bank; the times default to those of `ask` and of now.
        """
        number = trial.id if isinstance(trial, Trial) else trial
        job = self._pending.get(number) if isinstance(number, int | np.integer) else None
        if job is None:
            raise InputError(f"trial {number!r} is not pending: it was told already, or never asked for")
        timing = worker, job.asked if start is None else start, time.time() if end is None else end
        row = len(self.history)
        try:
            self._ledger.enter(self._write(number, outputs, timing, os.fspath(folder)))
        finally:
            if len(self.history) > row:
                del self._pending[number]
                if job.identity is not None:
                    del self._jobs[job.identity]
                for request in job.requests:
                    self._search.observe(request, row)
        self._keep_fresh()

    def add(self, x: Any, outputs: Any) -> None:
        """Record an evaluation that was not asked for. Models use it, and it counts towards `max_evals`."""
        now = time.time()
        coded = self._problem.variables.code(x, "x", inside=False)
        self._ledger.enter(self._ledger.write(coded, outputs, "imported", -1, -1, (0, now, now), ""), foreign=True)
        self._keep_fresh()

    def result(self) -> Result:
        """The state of the search, at any time."""
        stop = self._stop() if self.done else None
        if stop is not None and not self._pending:
            self._close(stop)
        return self._result(Stop.RUNNING if stop is None else stop)

    def close(self) -> None:
        """Write the bank and release it. Trials that are still out are forgotten, and cost no budget."""
        stop = self._stop()
        self._close(Stop.INTERRUPTED if stop is None else stop)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    # What follows is for the package alone.

    def _stop(self) -> Stop | None:
        ledger, points = self._ledger, self._ledger.points
        spent = ledger.counted >= self._budget
        ended = self._exhausted or self._search.finished
        if ledger.failures and points.best is None and not ledger.successes:
            if not self._pending and (spent or ended or ledger.failures >= EARLY_FAILURES):
                return Stop.FAILURES
        elif not ledger.successes and ledger.failures >= 5 * EARLY_FAILURES:
            return Stop.FAILURES  # it worked in an earlier launch, but no longer
        if self._target > -math.inf and points.best is not None:
            found = self._search.best() or Found(points.best)
            f = points.f[found.row] if found.f is None else found.f
            if f <= self._target and self._context.feasible(found):
                return Stop.TARGET
        if ended:
            return Stop.COMPLETED
        if spent:
            return Stop.COMPLETED if ledger.counted == self._method.size else Stop.MAX_EVALS
        return Stop.INTERRUPTED if self._closed else None

    def _room(self) -> float:
        ledger = self._ledger
        if self._stop() is not None or (
            ledger.points.best is None and not ledger.successes and ledger.failures >= EARLY_FAILURES
        ):
            return 0
        return self._budget - ledger.counted - len(self._pending)

    def _ask(self, count: int, *, quickly: bool = False) -> list[Trial]:
        """With `quickly`, only trials that need no computing: prepared ones, then the search's filler."""
        count = int(min(count, self._room()))
        self._prepare(count, quickly=quickly)
        return [self._issue(self._ready.popleft()) for _ in range(min(count, len(self._ready)))]

    def _prepare(self, count: int, *, quickly: bool = False) -> None:
        """Have `count` jobs ready if the search can, answering from the bank whatever is in it."""
        source = self._search.filler if quickly else self._search.propose
        if quickly:
            count = int(min(count, len(self._ready) + self._filler_left))
        repeats = 0
        while len(self._ready) < count and not self._search.finished:
            requests = source(count - len(self._ready))
            fresh = sum(self._admit(request) for request in requests)
            repeats += len(requests) - fresh
            self._filler_left -= fresh if quickly else 0
            if not requests or repeats > 1000 + 3 * len(self.history):
                self._exhausted = not (quickly or self._ready or self._pending or self._search.finished)
                return

    def _admit(self, request: Request) -> bool:
        """Whether the request needs an evaluation of its own."""
        x = self._point(request)
        identity = None if request.replicate else (self._ledger.key(x), request.seed)
        if identity is not None:
            row = self._ledger.find(*identity)
            if row is not None:
                self._search.observe(request, row)
                return False
            if identity in self._jobs:
                self._jobs[identity].requests.append(request)
                return False
        self._ready.append(job := _Job(x, identity, [request]))
        if identity is not None:
            self._jobs[identity] = job
        return True

    def _point(self, request: Request) -> Array:
        """The coded point of a request. Whatever a method asks for, it meets the bounds and known constraints."""
        problem = self._problem
        x = problem.scaling.decode(request.z) if request.x is None else request.x
        if problem.known is None or problem.allows(x):
            return x
        z = problem.domain.project(request.z, self._context.start)
        assert z is not None
        return problem.scaling.decode(z)

    def _issue(self, job: _Job) -> Trial:
        if not self._spare_seeds:
            self._spare_seeds = self._seeds.integers(SEED_LIMIT, size=256).tolist()
        given = job.requests[0].seed
        job.seed, job.asked = self._spare_seeds.pop() if given is None else int(given), time.time()
        if self._ledger.bank:
            self._ledger.bank.started(job.x.tobytes())
        trial = Trial(self._next_id, self._problem.variables.present(job.x), job.seed)
        self._pending[trial.id] = job
        self._next_id += 1
        return trial

    def _write(self, number: int, outputs: Any, timing: tuple[int, float, float], folder: str) -> Entry:
        """Journal a pending trial's outputs, unless that has been done ahead of `tell`."""
        job = self._pending[number]
        if job.entry is None:
            first = job.requests[0]
            job.entry = self._ledger.write(job.x, outputs, first.origin, first.run, job.seed, timing, folder)
        return job.entry

    def _strikes(self, trial: Trial) -> int:
        """How many launches died while this trial's point was running."""
        strikes = self._ledger.contents.strikes
        return strikes.get(self._pending[trial.id].x.tobytes(), 0) if strikes else 0

    def _keep_fresh(self) -> None:
        bank = self._ledger.bank
        if bank and (began := time.monotonic()) >= self._state_due:
            self._save_search()
            self._ledger.note("search", "minima")
            self._state_due = time.monotonic() + STATE_PATIENCE * (time.monotonic() - began)
            bank.refresh()

    def _save_search(self) -> None:
        noise = self._context.noise.measured
        self._ledger.contents.search = {"digest": self._digest, "state": self._search.state(), "noise": noise}
        self.history.minima = [int(found.row) for found in results.ranked_minima(self._search, self._context)]

    def _result(self, stop: Stop) -> Result:
        self._save_search()
        result = results.build(self._problem, self.history, self._context, self._search, stop, self._ledger.counted)
        if stop is Stop.FAILURES:
            result.update(success=False, message=f"{result.message} The first error:\n{self._ledger.first_error}")
        return result

    def _raise_failures(self) -> None:
        raise SimulationError(
            f"all {self._ledger.failures} evaluations failed. The first error:\n{self._ledger.first_error}"
        )

    def _close(self, stop: Stop) -> None:
        if not self._closed:
            self._closed = True
            try:
                self._save_search()
                self.history.launches[-1].update(end=time.time(), stop=stop.name.lower())
            finally:
                self._ledger.close()
                self._search.close()
