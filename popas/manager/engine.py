"""Ask and tell: one search, its budget and its bank."""

import math
import os
import time
import weakref
from collections import deque
from typing import Any, Self

import numpy as np

from popas.bank import verdict
from popas.bank.history import History
from popas.command import Command
from popas.manager import changes, setup
from popas.manager import result as results
from popas.manager.recorder import Entry, Recorder
from popas.manager.result import Result, Stop
from popas.manager.saved import SavedSearch
from popas.manager.trials import Identity, Order, Trial
from popas.methods import choice as methods
from popas.methods.protocol import Found, Request
from popas.problem.arrays import Array
from popas.problem.errors import InputError, SimulationError, check_choice, check_count, check_number
from popas.problem.formulas import Formulas
from popas.problem.problem import Problem

# With no success yet, a launch gives up after this many failures.
EARLY_FAILURES = 20
# The search's state is journalled when this many times its last cost has passed.
STATE_PATIENCE = 100.0
# Filler takes at most this share of the budget that a launch has, or slow fits would leave the search too little.
FILLER_SHARE = 0.5
SEED_LIMIT = 2**31  # what a Fortran or C int holds


def _gist(history: History) -> Any:
    """A launch that brings no row is still kept if it changes this."""
    answer = history._answer or {}
    return answer.get("row"), answer.get("success"), list(history.minima)


class Engine:
    """What `Optimizer`, the manager and the adapters drive. It is the package's own: users get `Optimizer`.

    The arguments are those of `Optimizer`, and the `timeout` that the evaluations will have.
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
        simulation: Any = None,
        on_change: str | None = None,
        timeout: float | None = None,
    ) -> None:
        chosen, seed = methods.read(method), setup.read_seed(seed)
        if max_evals is not None:
            check_count("max_evals", max_evals, 0)
        if on_change is not None:
            check_choice("on_change", on_change, ["keep", "exclude"])
        listed = isinstance(Formulas.unwrap(objective)[0], list | tuple)
        local = x0 is not None and not listed if chosen is None else not chosen.whole_box
        if not (callable(simulation) or isinstance(simulation, str | None)):
            raise InputError(f"simulation must be a name, a function or a Command, not {simulation!r}")
        short = isinstance(simulation, Command)
        self.problem = problem = Problem(x0, bounds, objective, constraints, partials, local=local, short=short)
        if target is not None and problem.several:
            raise InputError("target cannot be used with several objectives")
        self._target = -math.inf if target is None else check_number("target", target) * problem.signs[0]
        self.context = context = setup.make_context(problem, setup.read_noise(noise), max_evals)
        self.method = chosen or methods.default(context)
        self.method.check(context)
        self._budget = math.inf if max_evals is None else int(max_evals)
        #: Jobs that are prepared and not yet issued, the first in line first.
        self.ready: deque[Order] = deque()
        self._pending: dict[int, Order] = {}
        self._jobs: dict[Identity, Order] = {}
        self._exhausted = self.closed = False
        self._state_due = 0.0
        self._simulation = simulation
        self._final: Result | None = None
        fields = {"method": self.method.name, **changes.describe(simulation, banked=bank is not None), "seed": None}
        fields |= {"max_evals": None if max_evals is None else self._budget, "timeout": timeout and float(timeout)}
        fields |= {"aside": True} if getattr(self.method, "aside", False) else setup.declarations(problem)
        self.recorder = recorder = Recorder(problem, bank, fields, on_change)
        try:
            self._start(seed, timeout)
        except BaseException:
            recorder.close(save=False)
            raise
        if recorder.bank:
            weakref.finalize(self, recorder.close)

    def _start(self, seed: int | None, timeout: float | None) -> None:
        context, recorder, history = self.context, self.recorder, self.history
        context.history, context.seed = history, setup.choose_seed(seed, history.launches, self.method.name)
        context.rng = np.random.default_rng([context.seed, len(history)]).spawn(2)[0]
        self._seeds = np.random.default_rng([context.seed, recorder.contents.next_id]).spawn(2)[1]
        self._spare_seeds: list[int] = []
        self._filler_left = FILLER_SHARE * (self._budget - recorder.counted)
        self._found = _gist(history)
        self._saved = SavedSearch(self.method, context, history)
        self._begin_search()
        self._unfinished = []
        if not recorder.aside:
            self._unfinished = list(recorder.contents.unfinished.values()) * recorder.continues
            recorder.contents.unfinished = {}
            self._retry(np.flatnonzero(verdict.hurried(history, timeout) & ~history.excluded & ~verdict.stale(history)))
        recorder.begin_launch(seed=context.seed)

    def _begin_search(self) -> None:
        """On the rows so far, from the saved state if that still holds."""
        context, recorder, saved = self.context, self.recorder, self.recorder.contents.search
        context.points = recorder.points
        if context.max_evals:  # methods count the rows that they see
            context.max_evals = max(1, int(self._budget) - recorder.counted + recorder.points.spent)
        valid = self._saved.holds(saved)
        if not valid and not recorder.aside:
            self.history.minima, self.history._answer = [], None
        context.noise.measured, context.noise.wanted = [tuple(entry) for entry in saved["noise"]] if valid else [], []
        self.search = methods.start(self.method, context, saved["state"] or None if valid else None)

    def _follow_rows(self) -> None:
        """If the rows have been read anew, begin again. What the old search asked for will be rows like any."""
        if self.context.points is not self.recorder.points:
            for job in [*self.ready, *self._pending.values(), *self._jobs.values()]:
                job.requests = []
            self._exhausted = False
            self.search.close()
            self._begin_search()

    def _retry(self, rows: Array) -> None:
        """Put these rows' points in line, unless they are outside the domain or have a row that counts."""
        history = self.history
        for row in rows[self.problem.locate(history.x[rows])[2]].tolist():
            key = self.recorder.key(x := history.x[row].copy())
            if self.recorder.find(key, None) is None and (key, None) not in self._jobs:
                self.ready.append(self._unrequested(x, history._texts["origin"][row], -1, max(history.seed[row], 0)))

    @property
    def history(self) -> History:
        return self.recorder.history

    @property
    def done(self) -> bool:
        if self.stop() is None and not self._pending:
            self.prepare(1)
        stop = self.stop()
        if stop is not None and not self._pending and self.recorder.bank:
            self.finish(stop)
        return stop is not None

    def ask(self, count: int = 1, *, quickly: bool = False) -> list[Trial]:
        """With `quickly`, only trials that need no computing: prepared ones, then the search's filler."""
        count = int(min(count, self.room()))
        self.prepare(count, quickly=quickly)
        return [self.issue(self.ready.popleft()) for _ in range(min(count, len(self.ready)))]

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
        number = trial.id if isinstance(trial, Trial) else trial
        job = self._pending.get(number) if isinstance(number, int | np.integer) else None
        if job is None or (isinstance(trial, Trial) and trial.seed != job.seed):
            raise InputError(
                f"trial {number!r} is not pending: it was told already, or not asked for in this launch. Use add(x, outputs)"
            )
        timing = worker, job.asked if start is None else start, time.time() if end is None else end
        row, points = len(self.history), self.context.points
        try:
            self.recorder.enter(self.write(number, outputs, timing, os.fspath(folder)))
        finally:
            if len(self.history) > row:
                del self._pending[number]
                for identity in job.identities:
                    del self._jobs[identity]
                self._follow_rows()
                for request in job.requests if self.context.points is points else ():
                    self.search.observe(request, row)
        self.keep_fresh()

    def add(self, x: Any, outputs: Any) -> None:
        now = time.time()
        coded = self.problem.variables.code(x, "x", inside=False)
        self.recorder.enter(self.recorder.write(coded, outputs, "imported", -1, -1, (0, now, now), ""), foreign=True)
        self._follow_rows()
        self.keep_fresh()

    def result(self) -> Result:
        stop = self.stop() if self.done else None
        if stop is not None and not self._pending:
            self.finish(stop)
        return self.result_for(Stop.RUNNING if stop is None else stop)

    def close(self) -> None:
        stop = self.stop()
        self.finish(Stop.INTERRUPTED if stop is None else stop)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def give_back(self, number: int) -> None:
        """Take a trial back with no row and no budget. Its point is first in line again."""
        job = self._pending.pop(number)
        if self.recorder.bank:
            self.recorder.bank.paused(job.x.tobytes())
        self.ready.appendleft(job)

    def take_up(self) -> None:
        """Put the trials that earlier launches left unfinished first in line, if they suit this problem."""
        for attempt in self._unfinished:
            x = np.array(attempt.x)
            if self.problem.locate(x[None])[2][0] and self.recorder.find(self.recorder.key(x), attempt.seed) is None:
                self.ready.append(job := self._unrequested(x, attempt.origin, attempt.run, attempt.seed))
                job.number, self.recorder.contents.unfinished[attempt.id] = attempt.id, attempt
        self._unfinished = []

    def withdraw(self, rows: list[int]) -> None:
        """Exclude failed rows that were the machine's fault, and put their points first in line."""
        history, rows = self.history, [int(row) for row in rows]
        self.recorder.withdraw(rows)
        self._exhausted = False
        jobs = [
            self._unrequested(history.x[row].copy(), history._texts["origin"][row], history.run[row], history.seed[row])
            for row in rows
        ]
        self.ready.extendleft(reversed(jobs))

    def _unrequested(self, x: Array, origin: str, run: int, seed: int) -> Order:
        """A job that the search has not asked for. If it does, its request joins the job."""
        both: list[Identity] = [(self.recorder.key(x), None), (self.recorder.key(x), int(seed))]
        job = Order(x, [each for each in both if each not in self._jobs], [], origin, run, seed)
        self._jobs |= dict.fromkeys(job.identities, job)
        return job

    def blame(self, numbers: list[int]) -> None:
        """Give these pending trials a strike, as if the launch had died: their workers did."""
        if self.recorder.bank:
            self.recorder.bank.blame({self._pending[number].x.tobytes() for number in numbers})

    def note_launch(self, *, keep: bool = False, **fields: Any) -> None:
        """Add plain data to this launch's record. With `keep` it stays in the bank even if it brings no row."""
        self.history.launches[-1].update(fields)
        self.recorder.note("launches", keep=keep)

    def fails(self, outputs: Any) -> bool:
        """Whether the simulation failed to give what the objective and the constraints need."""
        return self.recorder.fails(outputs)

    def answer(self) -> Found | None:
        """The point that the result would name now."""
        return results.choose(self.context, self.search)

    def note_answer(self) -> None:
        """Bring `history.best` up to date, where the search chooses it."""
        if not self.recorder.aside and not self.closed:
            results.note_answer(self.problem, self.history, self.context, self.search)

    def stop(self) -> Stop | None:
        """Why the search has ended, if it has. Trials may still be out."""
        recorder, points = self.recorder, self.recorder.points
        spent = recorder.counted >= self._budget
        ended = self._exhausted or (self.search.finished and all(job.requests for job in self.ready))
        if recorder.failures and points.best is None and not recorder.successes:
            if not self._pending and (spent or ended or recorder.failures >= EARLY_FAILURES):
                return Stop.FAILURES
        elif not recorder.successes and recorder.failures >= 5 * EARLY_FAILURES:
            return Stop.FAILURES  # it worked in an earlier launch, but no longer
        if self._target > -math.inf and (found := self.answer()):
            f = points.f[found.row] if found.f is None else found.f
            if f <= self._target and self.context.feasible(found):
                return Stop.TARGET
        if ended:
            return Stop.COMPLETED
        if spent:
            return Stop.COMPLETED if recorder.counted == self.method.size else Stop.MAX_EVALS
        return Stop.INTERRUPTED if self.closed else None

    def room(self) -> float:
        """How many more trials may be issued."""
        recorder = self.recorder
        if self.stop() is not None or (
            recorder.points.best is None and not recorder.successes and recorder.failures >= EARLY_FAILURES
        ):
            return 0
        return self._budget - recorder.counted - len(self._pending)

    def prepare(self, count: int, *, quickly: bool = False) -> None:
        """Have `count` jobs ready if the search can, answering from the bank whatever is in it."""
        source = self.search.filler if quickly else self.search.propose
        if quickly:
            count = int(min(count, len(self.ready) + self._filler_left))
        repeats = 0
        while len(self.ready) < count and not self.search.finished:
            requests = source(count - len(self.ready))
            fresh = sum(self._admit(request) for request in requests)
            repeats += len(requests) - fresh
            self._filler_left -= fresh if quickly else 0
            if not requests or repeats > 1000 + 3 * len(self.history):
                self._exhausted = not (quickly or self.ready or self._pending or self.search.finished)
                return

    def _admit(self, request: Request) -> bool:
        """Whether the request needs an evaluation of its own."""
        x = self._point(request)
        identity = None if request.replicate else (self.recorder.key(x), request.seed)
        if identity is not None:
            row = self.recorder.find(*identity)
            if row is not None:
                self.search.observe(request, row)
                return False
            if identity in self._jobs:
                self._jobs[identity].requests.append(request)
                return False
        job = Order(x, [identity] if identity else [], [request], request.origin, request.run, request.seed)
        self.ready.append(job)
        self._jobs |= dict.fromkeys(job.identities, job)
        return True

    def _point(self, request: Request) -> Array:
        """The coded point of a request. Whatever a method asks for, it meets the bounds and known constraints."""
        problem = self.problem
        x = problem.scaling.decode(request.z) if request.x is None else request.x
        if problem.known is None or problem.allows(x):
            return x
        z = problem.domain.project(request.z, self.context.start)
        assert z is not None
        return problem.scaling.decode(z)

    def issue(self, job: Order) -> Trial:
        """Make a job that was taken from `ready` a pending trial."""
        if not self._spare_seeds:
            self._spare_seeds = self._seeds.integers(SEED_LIMIT, size=256).tolist()
        job.seed, job.asked = self._spare_seeds.pop() if job.seed is None else int(job.seed), time.time()
        job.number = number = self.recorder.begin(job.x, job.seed, job.origin, job.run, job.number)
        self._pending[number] = job
        return Trial(number, self.problem.variables.present(job.x), job.seed)

    def write(self, number: int, outputs: Any, timing: tuple[int, float, float], folder: str) -> Entry:
        """Journal a pending trial's outputs, unless that has been done ahead of `tell`."""
        job = self._pending[number]
        if job.entry is None:
            assert job.seed is not None
            job.entry = self.recorder.write(job.x, outputs, job.origin, job.run, job.seed, timing, folder, number)
        return job.entry

    def strikes(self, number: int) -> int:
        """How many launches died while this trial's point was running."""
        strikes = self.recorder.contents.strikes
        return strikes.get(self._pending[number].x.tobytes(), 0) if strikes else 0

    def keep_fresh(self) -> None:
        """Journal the search's state, and take a snapshot, if they are due."""
        bank = self.recorder.bank
        if bank and ((began := time.monotonic()) >= self._state_due or (bank.crowded and bank.snapshot_due)):
            self._save_search()
            self.note_answer()
            self.recorder.note("search", "minima", "answer")
            self._state_due = time.monotonic() + STATE_PATIENCE * (time.monotonic() - began)
            bank.refresh()

    def _save_search(self) -> None:
        if not self.recorder.aside:
            self.history.minima = [int(found.row) for found in results.ranked_minima(self.search, self.context)]
            if self.recorder.bank:
                self.recorder.contents.search = self._saved.of(self.search)

    def result_for(self, stop: Stop) -> Result:
        """The result if the search ended now, for this reason."""
        if self._final is not None and self._final.status == stop and self._final.nfev == self.recorder.counted:
            return Result(self._final)
        self._save_search()
        result, answer = results.build(
            self.problem, self.history, self.context, self.search, stop, self.recorder.counted
        )
        if stop is Stop.FAILURES:
            result.update(success=False, message=f"{result.message} The first error:\n{self.recorder.first_error}")
        if not self.recorder.aside:
            self.history._answer = vars(answer) if answer else None
        return result

    def raise_failures(self) -> None:
        raise SimulationError(
            f"all {self.recorder.failures} evaluations failed. The first error:\n{self.recorder.first_error}"
        )

    def finish(self, stop: Stop) -> None:
        """End the launch, and release the bank."""
        if not self.closed:
            self.closed = True
            try:
                self.history.launches[-1].update(end=time.time(), stop=stop.name.lower())
                changes.note_working_state(self.history.launches[-1], self._simulation)
                self._final = self.result_for(stop)
                if self.recorder.bank and _gist(self.history) != self._found:
                    self.recorder.bank.keep()
            finally:
                self.recorder.close()
                self.search.close()
