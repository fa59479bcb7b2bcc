"""Where the manager's trials come from, so that no worker waits for a fit while it could have a sample."""

import contextlib
import contextvars
import math
import sys
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from popas.manager.engine import Engine, Trial
from popas.manager.pace import Pace
from popas.manager.threads import OneThread

# During a fit, the dispatching thread gets the interpreter within this many seconds. Python's own figure is 5 ms.
SWITCH_INTERVAL = 2e-4
# Samples in reserve for a fit: twice what a long one uses, within these limits for each worker.
LEAST_RESERVE, MOST_RESERVE = 1, 16
# They are given up to the workers once each has had this many trials without a slow fit.
SHELF_LIFE = 10
# Fitted trials wait for the workers that come free during a fit. They go stale, so there is one for this many at most.
WORKERS_PER_LEAD = 8


class TrialBuffer:
    def __init__(self, engine: Engine, workers: int, pace: Pace, one_thread: OneThread) -> None:
        self._engine, self._pace, self._one_thread = engine, pace, one_thread
        #: How many are busy or could be.
        self.workers = workers
        #: The search's filler, drawn beforehand: nothing else may touch the search during a fit.
        self._reserve: deque[Any] = deque()
        #: During a fit, the trials that were fitted before it.
        self._fitted: deque[Any] = deque()
        self._age = 0
        self._room = 0.0

    def ask(self, count: int) -> list[Trial]:
        """The search's own choice, however long it takes."""
        self._age += count
        if self._reserve and (count == self.workers or self._age > SHELF_LIFE * self.workers):
            self._release(len(self._reserve))  # the search may be waiting for these very points
        trials: list[Trial] = self._think(self._engine.ask, count)
        return trials + self.at_hand(count - len(trials)) if self._reserve and len(trials) < count else trials

    def at_hand(self, count: int) -> list[Trial]:
        """Trials that were fitted ahead, then samples."""
        self._release(count - len(self._engine.ready))
        return self._engine.ask(count, quickly=True)

    def lacking(self, count: int) -> int:
        """How many trials to fit, so that this many and a lead are at hand, as far as the budget goes."""
        lead = min(math.ceil(self.workers * self._used_by_a_fit), self.workers // WORKERS_PER_LEAD)
        return int(max(min(count + lead, self._engine.room()) - len(self._engine.ready), 0))

    @property
    def _used_by_a_fit(self) -> float:
        """Twice the trials that each worker takes during a long one."""
        return 2 * self._pace.evaluations_per_ask

    @contextlib.contextmanager
    def fitting(self, count: int) -> Iterator[Future[Any]]:
        """Fit `count` more trials in another thread. Meanwhile the engine is off limits, except for `spare`."""
        ready = self._engine.ready
        self._room, self._age = self._engine.room() - count, 0
        share = min(max(self._used_by_a_fit, LEAST_RESERVE), MOST_RESERVE)
        self._stock(int(min(share * self.workers, self._room - len(ready))))
        self._fitted = ready.copy()
        ready.clear()
        usual = sys.getswitchinterval()
        sys.setswitchinterval(SWITCH_INTERVAL)
        try:
            with ThreadPoolExecutor(1, "popas-fit") as thread:
                fit = thread.submit(contextvars.copy_context().run, self._think, self._engine.prepare, count)
                yield fit
        finally:
            sys.setswitchinterval(usual)
            ready.extendleft(reversed(self._fitted))
        fit.result()

    def spare(self, count: int) -> list[Trial]:
        """Trials that were fitted earlier, then samples from the reserve."""
        count = int(min(count, self._room, len(self._fitted) + len(self._reserve)))
        self._room -= count
        return [self._engine.issue((self._fitted or self._reserve).popleft()) for _ in range(count)]

    def _stock(self, count: int) -> None:
        ready = self._engine.ready
        fitted = len(ready)
        self._engine.prepare(fitted + count - len(self._reserve), quickly=True)
        self._reserve += [ready.pop() for _ in range(len(ready) - fitted)][::-1]

    def _release(self, count: int) -> None:
        self._engine.ready.extend(self._reserve.popleft() for _ in range(min(count, len(self._reserve))))

    def _think(self, work: Callable[[int], Any], count: int) -> Any:
        began = time.monotonic()
        with self._one_thread:
            answer = work(count)
        self._pace.asked(time.monotonic() - began)
        return answer
