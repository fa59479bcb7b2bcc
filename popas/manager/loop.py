"""The manager's loop: keep the workers busy, record what they report, and stop at the right time."""

import contextlib
import itertools
import math
import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from popas.cluster import chain
from popas.manager import result as results
from popas.manager.activity import ActivityFile
from popas.manager.dispatcher import Dispatcher
from popas.manager.engine import Engine
from popas.manager.pace import WINDOW, Pace
from popas.manager.progress import Progress, Tally
from popas.manager.result import Result, Stop
from popas.manager.supply import TrialBuffer
from popas.manager.threads import OneThread
from popas.problem.errors import BankError, LaunchError, SimulationError
from popas.workers.base import Outcome, Workers
from popas.workers.signals import Signals, Urgency
from popas.workers.simulation import Simulation

# Signals, the stop file, the snapshot and the display are looked after this often, in seconds.
POLL = 0.1
# And the end of a fit in the other thread.
FIT_POLL = 0.001
# After a failure the scheduler is asked whether the job is being preempted, but no more often than this.
PREEMPTION_POLL = 5.0
# Until a job has a result, the folders of evaluations that can restart are searched for a new checkpoint. That is
# done after this share of the launch so far, and no sooner than this many seconds.
HEADWAY_SHARE, HEADWAY_POLL = 0.05, 1.0
WHY_DRAINING = {Stop.MAX_TIME: "Time is running out", Stop.INTERRUPTED: "Asked to stop"}


@dataclass(frozen=True, kw_only=True)
class ManagerOptions:
    #: On the monotonic clock.
    deadline: float = math.inf
    callback: Callable[[OptimizeResult], Any] | None = None
    retries: int = 0
    isolate: bool | None = None
    #: Whether this search speaks for the job, in a chain of jobs. A nested one does not.
    chained: bool = True
    #: Whether an unfinished evaluation has written a checkpoint since a given time.
    has_advanced: Callable[[float], bool] | None = None


class Manager:
    def __init__(
        self,
        engine: Engine,
        workers: Workers,
        simulation: Simulation,
        signals: Signals,
        progress: Progress,
        options: ManagerOptions,
    ) -> None:
        self._engine, self._workers, self._simulation = engine, workers, simulation
        self._signals, self._progress, self._callback = signals, progress, options.callback
        self._recorder, history = engine.recorder, engine.history
        self._pace = Pace(options.deadline, (history.end[-WINDOW:] - history.start[-WINDOW:]).tolist())
        self._one_thread = OneThread(enabled=not workers.share_threads)
        self._buffer = TrialBuffer(engine, workers.size, self._pace, self._one_thread)
        self._dispatcher = Dispatcher(
            engine, workers, simulation, retries=options.retries, isolate=options.isolate, ending=self._ending
        )
        bank = self._recorder.bank
        self._activity = ActivityFile(bank.path, self._recorder.launch) if bank else None
        #: Why nothing more may start, if the reason is not the engine's own.
        self._draining: Stop | None = None
        self._chained, self._preempted = options.chained, False
        self._has_advanced, self._began = options.has_advanced if options.chained else None, time.time()
        self._chores_due = self._preemption_due = self._headway_due = 0.0
        self._noted = self._findings()
        self._failure_shown = False

    def run(self) -> Result:
        if not self._chained:
            return self._run()
        if self._recorder.bank:
            chain.begun(self._recorder.bank.path)
        try:
            result = self._run()
        except Exception as error:  # other nodes, or a later hour, may cure these two
            chain.ended(again=isinstance(error, LaunchError) or self._draining is Stop.OUTAGE)
            raise
        self._look_for_headway()
        chain.ended(again=result.exit_code == results.RUN_AGAIN)
        return result

    def _run(self) -> Result:
        engine, dispatcher = self._engine, self._dispatcher
        try:
            self._work()
        except Exception as error:
            if not isinstance(error, BankError) and not engine.closed:
                with contextlib.suppress(BankError):
                    engine.note_launch(error=f"{type(error).__name__}: {error}".splitlines()[0][:300])
            raise
        finally:
            if self._activity:
                self._activity.remove()
        dispatcher.abandon_checks()
        self._record()
        return self._finish()

    def _work(self) -> None:
        engine, dispatcher = self._engine, self._dispatcher
        try:
            self._loop()
        except LaunchError:
            self._record()
            if not self._signals.urgency:  # else the workers died of the same signal
                engine.blame(dispatcher.pending(dispatcher.running))
                raise
        if dispatcher.running and self._signals.urgency:
            engine.blame(dispatcher.pending(self._workers.missing()))
        if dispatcher.error:
            raise dispatcher.error

    def _finish(self) -> Result:
        engine, cause = self._engine, self._dispatcher.outage
        stop = Stop.OUTAGE if self._draining is Stop.OUTAGE else engine.stop()
        if stop is None:
            stop = Stop.INTERRUPTED if self._draining is None else self._draining
        with contextlib.suppress(BankError):  # closing says what is wrong
            self._note_findings()
        with self._one_thread:
            engine.finish(stop)
            result = engine.result_for(stop)
        if stop is Stop.OUTAGE:
            result.update(success=False, message=f"{result.message} The cause: {cause}")
        self._progress.finish(self._tally(), result.message.splitlines()[0])
        if stop is Stop.FAILURES:
            engine.raise_failures()
        if stop is Stop.OUTAGE and not self._recorder.successes:
            raise SimulationError(f"all evaluations failed, even at a point that worked in an earlier launch: {cause}")
        return result

    def _loop(self) -> None:
        dispatcher = self._dispatcher
        while self._signals.urgency is not Urgency.HALT and not dispatcher.error:
            if time.monotonic() >= self._chores_due:
                self._do_chores()
            if self._may_start():
                self._dispatch()
            self._show()  # after dispatching, or workers that have just reported would count as idle
            if not dispatcher.results and (dispatcher.running or (self._draining is None and not dispatcher.idle)):
                dispatcher.collect(POLL)
            if dispatcher.results or dispatcher.withdrawn:
                self._record()
            elif not dispatcher.running and (self._draining is not None or self._done()):
                return
        if dispatcher.running:
            dispatcher.collect(0.0)
            self._record()

    def _done(self) -> bool:
        if self._dispatcher.unfinished or self._dispatcher.error:
            return False
        self._note_findings()  # the engine may close the bank
        with self._one_thread:
            return self._engine.done

    def _ending(self) -> bool:
        """Whether a signal has come that may have ended simulations. On preemption, programs get it first."""
        if not (self._signals.urgency or self._preempted) and time.monotonic() >= self._preemption_due:
            self._preempted = self._chained and chain.preempted()
            self._preemption_due = time.monotonic() + PREEMPTION_POLL
        return bool(self._signals.urgency) or self._preempted

    def _may_start(self) -> bool:
        if self._signals.urgency or self._preempted:
            self._drain(Stop.INTERRUPTED)
        elif self._pace.out_of_time:
            self._drain(Stop.MAX_TIME)
        return self._draining is None and not self._dispatcher.error

    def _drain(self, stop: Stop) -> None:
        """Start nothing more, and end once the running evaluations have."""
        if self._draining is None:
            self._draining, running = stop, len(self._dispatcher.running)
            if running and self._signals.urgency is not Urgency.HALT:
                self._workers.recall()
                if stop in WHY_DRAINING:
                    self._progress.say(f"{WHY_DRAINING[stop]}: waiting for the running evaluations ({running}).")

    def _do_chores(self) -> None:
        if bank := self._recorder.bank:
            if bank.stop_requested():
                self._recorder.history.launches[-1]["stop_requested"] = True
                self._drain(Stop.INTERRUPTED)
            self._note_findings()
            if bank.snapshot_due:
                self._engine.keep_fresh()
                bank.refresh()
        if not self._dispatcher.running and self._dispatcher.outage:
            self._drain(Stop.OUTAGE)
        if time.time() >= self._headway_due:
            self._look_for_headway()
        self._chores_due = time.monotonic() + POLL

    def _look_for_headway(self) -> None:
        if self._has_advanced and not self._recorder.successes and self._has_advanced(self._began):
            self._has_advanced = None
            chain.progressed()
        self._headway_due = time.time() + max(HEADWAY_POLL, HEADWAY_SHARE * (time.time() - self._began))

    def _findings(self) -> dict[str, Any]:
        set_aside = [
            {"worker": worker, "place": fault.place, "since": fault.since, "reason": fault.reason}
            for worker, fault in sorted(self._dispatcher.faults.items())
        ]
        return {"set_aside": set_aside, "diagnosis": self._dispatcher.diagnosis.state()}

    def _note_findings(self) -> None:
        """Keep what is known of bad workers in the launch's record, for `popas status` and for the next launch."""
        if not self._engine.closed and (findings := self._findings()) != self._noted:
            self._engine.note_launch(**findings)
            self._noted = findings

    def _show(self) -> None:
        if self._progress.due:
            self._progress.show(self._tally())
        if self._activity and self._activity.due:
            self._activity.write({"workers": self._dispatcher.activity(), "stopping": self._draining is not None})

    def _dispatch(self) -> None:
        """Fill the idle workers. If fits are slow they get what is at hand, and its replacement is fitted meanwhile."""
        dispatcher, buffer = self._dispatcher, self._buffer
        dispatcher.resume()
        idle, served = dispatcher.idle, 0
        buffer.workers = idle + len(dispatcher.running)
        if idle and self._workers.size > 1 and self._pace.asking_is_slow:
            served = dispatcher.start(buffer.at_hand(idle))
        if served < idle:
            dispatcher.start(buffer.ask(idle - served))
        elif served and (lacking := buffer.lacking(served)):
            with buffer.fitting(lacking) as fit:
                self._serve_during(fit)

    def _serve_during(self, fit: Future[Any]) -> None:
        """The search cannot hear of results now. But a worker's result is in the journal before it gets more work."""
        dispatcher, written = self._dispatcher, 0
        while not fit.done():
            dispatcher.collect(FIT_POLL)
            if self._recorder.may_write_beside_fit:
                for each in itertools.islice(dispatcher.results, written, None):
                    self._engine.write(each.id, each.outputs, (each.worker, each.start, each.end), each.folder)
                written = len(dispatcher.results)
            if self._may_start() and (written == len(dispatcher.results) or not self._recorder.bank):
                dispatcher.start(self._buffer.spare(dispatcher.idle))

    def _record(self) -> None:
        dispatcher = self._dispatcher
        while dispatcher.results:
            self._tell(dispatcher.results.popleft())
        if dispatcher.withdrawn:
            self._engine.withdraw(dispatcher.withdrawn)
            dispatcher.withdrawn = []

    def _tell(self, outcome: Outcome) -> None:
        recorder = self._recorder
        failures = recorder.failures
        number, outputs, worker, start, end, folder, _, _ = outcome
        self._pace.evaluated(end - start)
        self._engine.tell(number, outputs, worker=worker, start=start, end=end, folder=folder)
        if self._chained and recorder.successes == 1:
            chain.progressed()
        if folder:
            row, several = len(recorder.history) - 1, recorder.problem.several
            best = row in recorder.history.pareto if several else row == recorder.points.best
            self._simulation.tidy(folder, ok=recorder.failures == failures, best=best, sole=not several)
        if recorder.failures and not self._failure_shown:
            self._failure_shown = True
            self._progress.note_failure(len(recorder.history) - 1, recorder.first_error)
        if self._callback and not self._dispatcher.error and self._wants_to_stop(self._callback):
            self._drain(Stop.CALLBACK)

    def _wants_to_stop(self, callback: Callable[[OptimizeResult], Any]) -> bool:
        engine, recorder = self._engine, self._recorder
        engine.note_answer()
        best = self._best()
        found = results.ranked_minima(engine.search, engine.context)
        so_far = OptimizeResult(x=None, fun=np.nan, row=None, nfev=recorder.counted, history=recorder.history)
        so_far.minima = [results.solution(each, recorder.problem, recorder.history) for each in found]
        if best:
            so_far.update(x=best.x, fun=best.fun, row=best.row)
        try:
            answer = callback(so_far)
        except StopIteration:
            return True
        except Exception as error:
            self._dispatcher.error = error
            return False
        return isinstance(answer, bool | np.bool_) and bool(answer)

    def _best(self) -> results.Solution | None:
        found = self._engine.answer()
        return results.solution(found, self._recorder.problem, self._recorder.history) if found else None

    def _tally(self) -> Tally:
        recorder, best = self._recorder, self._best()
        return Tally(
            done=recorder.counted,
            best=best.fun if best and not recorder.problem.several else None,
            feasible=not best or recorder.points.violation[best.row] == 0,
            minima=len(self._engine.search.minima()),
            busy=len(self._dispatcher.running),
            failures=recorder.failures,
            workers=self._workers.size,
            set_aside=len(self._dispatcher.faults),
        )
