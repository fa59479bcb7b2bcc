"""The manager."""

import itertools
import math
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from popas.manager import result as results
from popas.manager.engine import Engine, Trial
from popas.manager.pace import WINDOW, Pace
from popas.manager.progress import Progress, Tally
from popas.manager.result import Result, Stop
from popas.manager.supply import Supply
from popas.manager.threads import OneThread
from popas.problem.errors import Failure, LaunchError
from popas.workers.base import Outcome, Task, Workers
from popas.workers.signals import Signals, Urgency
from popas.workers.simulation import Simulation

# Signals, the stop file, the snapshot and the display are looked after this often, in seconds.
POLL = 0.1
# And the end of a fit in the other thread.
FIT_POLL = 0.001
# A point that cannot be isolated fails without being run once this many launches have died on it.
STRIKES = 3


@dataclass(frozen=True, kw_only=True)
class Settings:
    #: On the monotonic clock.
    deadline: float = math.inf
    callback: Callable[[OptimizeResult], Any] | None = None
    retries: int = 0
    isolate: bool | None = None


class Manager:
    def __init__(
        self,
        engine: Engine,
        workers: Workers,
        simulation: Simulation,
        signals: Signals,
        progress: Progress,
        settings: Settings,
    ) -> None:
        self._engine, self._workers, self._simulation = engine, workers, simulation
        self._signals, self._progress, self._settings = signals, progress, settings
        self._ledger, history = engine.ledger, engine.history
        self._pace = Pace(settings.deadline, (history.end[-WINDOW:] - history.start[-WINDOW:]).tolist())
        self._one_thread = OneThread(enabled=not workers.share_threads)
        self._supply = Supply(engine, workers.size, self._pace, self._one_thread)
        self._may_isolate = simulation.needs_isolation and workers.can_isolate and settings.isolate is not False
        self._isolate_all = self._may_isolate and bool(settings.isolate or simulation.timeout)
        #: Each running task, and how many retries it has left.
        self._running: dict[int, tuple[Task, int]] = {}
        #: Why nothing more may start, if the reason is not the engine's own.
        self._draining: Stop | None = None
        self._chores_due = 0.0
        self._untold: deque[Outcome] = deque()
        #: What ends the job, once the results at hand have been recorded.
        self._error: Exception | None = None

    def run(self) -> Result:
        engine = self._engine
        try:
            self._loop()
        except LaunchError:
            self._tell_all()
            if not self._signals.urgency:  # else the workers died of the same signal
                engine.blame(list(self._running))
                raise
        if self._running and self._signals.urgency:
            engine.blame(self._workers.missing())
        if self._error:
            raise self._error
        stop = engine.stop()
        if stop is None:
            stop = Stop.INTERRUPTED if self._draining is None else self._draining
        with self._one_thread:
            engine.finish(stop)
            result = engine.result_for(stop)
        self._progress.finish(self._tally(), result.message.splitlines()[0])
        if stop is Stop.FAILURES:
            engine.raise_failures()
        return result

    def _loop(self) -> None:
        while self._signals.urgency is not Urgency.HALT and not self._error:
            if time.monotonic() >= self._chores_due:
                self._do_chores()
            if self._may_start():
                self._dispatch()
            if self._progress.due:  # after dispatching, or workers that have just reported would count as idle
                self._progress.show(self._tally())
            if self._running and not self._untold:
                self._collect(POLL)
            if self._untold:
                self._tell_all()
            elif not self._running and (self._draining is not None or self._error or self._done()):
                return
        if self._running:
            self._collect(0.0)
            self._tell_all()

    def _done(self) -> bool:
        with self._one_thread:
            return self._engine.done

    def _may_start(self) -> bool:
        if self._signals.urgency:
            self._drain(Stop.INTERRUPTED)
        elif self._pace.out_of_time:
            self._drain(Stop.MAX_TIME)
        return self._draining is None and not self._error

    def _drain(self, stop: Stop) -> None:
        if self._draining is None:
            self._draining = stop
            if self._running and stop is not Stop.CALLBACK and self._signals.urgency is not Urgency.HALT:
                why = "Time is running out" if stop is Stop.MAX_TIME else "Asked to stop"
                self._progress.say(f"{why}: waiting for the running evaluations ({len(self._running)}).")

    def _do_chores(self) -> None:
        if bank := self._ledger.bank:
            if bank.stop_requested():
                self._ledger.history.launches[-1]["stop_requested"] = True
                self._drain(Stop.INTERRUPTED)
            if bank.snapshot_due:
                self._engine.keep_fresh()
                bank.refresh()
        self._chores_due = time.monotonic() + POLL

    def _dispatch(self) -> None:
        """Fill the idle workers. If fits are slow they get what is at hand, and its replacement is fitted meanwhile."""
        idle, served = self._idle, 0
        if idle and self._workers.size > 1 and self._pace.asking_is_slow:
            served = self._start(self._supply.at_hand(idle))
        if served < idle:
            self._start(self._supply.ask(idle - served))
        elif served and (lacking := self._supply.lacking(served)):
            with self._supply.fitting(lacking) as fit:
                self._serve_during(fit)

    def _serve_during(self, fit: Future[Any]) -> None:
        """The search cannot hear of results now. But a worker's result is in the journal before it gets more work."""
        written = 0
        while not fit.done():
            self._collect(FIT_POLL)
            if self._ledger.may_write_beside_fit:
                for each in itertools.islice(self._untold, written, None):
                    self._engine.write(each.id, each.outputs, (each.worker, each.start, each.end), each.folder)
                written = len(self._untold)
            if self._may_start() and (written == len(self._untold) or not self._ledger.bank):
                self._start(self._supply.spare(self._idle))

    @property
    def _idle(self) -> int:
        return self._workers.size - len(self._running)

    def _start(self, trials: list[Trial]) -> int:
        for trial in trials:
            strikes = self._engine.strikes(trial.id)
            task = Task(trial.id, trial.x, trial.seed, self._ledger.launch, self._may_isolate and strikes > 0)
            if strikes >= STRIKES and self._simulation.needs_isolation and not task.isolate:
                failure = Failure(f"not run again: {strikes} launches died while this point was being evaluated")
                self._untold.append(Outcome(task.id, failure, 0, time.time(), time.time()))
            else:
                self._submit(task, self._settings.retries)
        return len(trials)

    def _submit(self, task: Task, retries: int) -> None:
        self._running[task.id] = task, retries
        self._workers.submit(task._replace(isolate=True) if self._isolate_all else task)

    def _collect(self, timeout: float) -> None:
        for outcome in self._workers.collect(timeout):
            task, retries = self._running.pop(outcome.id)
            outputs = outcome.outputs
            self._pace.evaluated(outcome.end - outcome.start)
            self._isolate_all |= outcome.crashed and self._may_isolate
            # A signal may have reached a program that the simulation started, so after one a failure proves nothing.
            suspect = self._signals.urgency and not (isinstance(outputs, Failure) and outputs.status == "timeout")
            if isinstance(outputs, Exception) and not isinstance(outputs, Failure):
                self._error = self._error or outputs
            elif (retries or suspect) and self._engine.fails(outputs):
                if outcome.folder:
                    self._simulation.tidy(outcome.folder, ok=False, best=False)
                if self._may_start():
                    self._submit(task, retries - 1)
            else:
                self._untold.append(outcome)

    def _tell_all(self) -> None:
        while self._untold:
            self._tell(self._untold.popleft())

    def _tell(self, outcome: Outcome) -> None:
        ledger = self._ledger
        row, failures = len(ledger.history), ledger.failures
        number, outputs, worker, start, end, folder, _ = outcome
        self._engine.tell(number, outputs, worker=worker, start=start, end=end, folder=folder)
        if folder:
            several = ledger.problem.several
            best = row in ledger.history.pareto if several else row == ledger.points.best
            self._simulation.tidy(folder, ok=ledger.failures == failures, best=best, sole=not several)
        if ledger.failures and not failures:
            self._progress.note_failure(row, ledger.first_error)
        if self._settings.callback and not self._error and self._wants_to_stop(self._settings.callback):
            self._drain(Stop.CALLBACK)

    def _wants_to_stop(self, callback: Callable[[OptimizeResult], Any]) -> bool:
        engine, ledger = self._engine, self._ledger
        best = self._best()
        found = results.ranked_minima(engine.search, engine.context)
        so_far = OptimizeResult(x=None, fun=np.nan, row=None, nfev=ledger.counted, history=ledger.history)
        so_far.minima = [results.solution(each, ledger.problem, ledger.history) for each in found]
        if best:
            so_far.update(x=best.x, fun=best.fun, row=best.row)
        try:
            answer = callback(so_far)
        except StopIteration:
            return True
        except Exception as error:
            self._error = error
            return False
        return isinstance(answer, bool | np.bool_) and bool(answer)

    def _best(self) -> results.Solution | None:
        found = self._engine.answer()
        return results.solution(found, self._ledger.problem, self._ledger.history) if found else None

    def _tally(self) -> Tally:
        ledger, best = self._ledger, self._best()
        return Tally(
            done=ledger.counted,
            best=best.fun if best and not ledger.problem.several else None,
            feasible=not best or ledger.points.violation[best.row] == 0,
            minima=len(self._engine.search.minima()),
            busy=len(self._running),
            failures=ledger.failures,
        )
