"""Workers that belong to an executor: the standard library's, or a pool of Dask, Parsl, executorlib or submitit."""

import functools
import math
import pickle
import threading
import time
import uuid
from typing import Any

import cloudpickle

from popas.problem.errors import Failure, InputError, LaunchError
from popas.workers import pools
from popas.workers.base import LOST, Outcome, Task, Workers
from popas.workers.local import LocalWorkers
from popas.workers.simulation import Simulation, evaluate

# How often an isolated evaluation looks whether its search has ended, in seconds.
POLL = 0.1
# And how often the size of a pool that can change it is read.
RESIZE = 1.0


def popas_evaluation(task: Task, runner: "_Runner", slot: int, nonce: str) -> Outcome | None:
    """What the executor calls, and shows. The nonce keeps it from answering a retry out of its cache."""
    outcome = runner.evaluate(task, slot)
    return outcome._replace(place=pools.place()) if outcome and isinstance(outcome.outputs, Failure) else outcome


class _Runner:
    """A simulation that pickles by value, so that lambdas and closures reach other processes."""

    def __init__(self, simulation: Simulation) -> None:
        self._simulation = simulation
        self.abandoned = threading.Event()

    def evaluate(self, task: Task, slot: int) -> Outcome | None:
        if not task.isolate:
            return evaluate(self._simulation, task, slot)
        child = LocalWorkers(self._simulation)
        try:
            child.submit(task, slot)
            while not self.abandoned.is_set():
                if outcomes := child.collect(POLL):
                    return outcomes[0]
            return None
        finally:
            child.close()

    @functools.cached_property
    def _pickled(self) -> bytes:
        try:
            return bytes(cloudpickle.dumps(self._simulation))
        except Exception as error:
            raise InputError(f"the simulation cannot be sent to the executor's processes: {error}") from error

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle, (self._pickled,)


@functools.lru_cache(maxsize=1)
def _unpickle(data: bytes) -> _Runner:
    return _Runner(pickle.loads(data))


class ExecutorWorkers(Workers):
    """The executor stays the user's: it is not shut down."""

    def __init__(self, simulation: Simulation, pool: pools.Pool, slots: int | None = None) -> None:
        """`slots` is the number of shares that popas has cut this machine into, if it places the programs."""
        self._pool, self._runner, self._limit = pool, _Runner(simulation), slots or math.inf
        self.share_threads, self.anonymous = pool.threads, slots is None
        #: By future, the oldest first: the task's id, its slot and when it was submitted.
        self._out: dict[Any, tuple[int, int, float]] = {}
        self._has_answered = False
        self._resize()

    def _resize(self) -> None:
        try:
            self._present, most = self._pool.sizes()
        except (OSError, RuntimeError) as error:
            raise LaunchError(f"the pool of workers does not answer: {error}") from error
        self.size = int(min(pools.offer(self._present, most), self._limit))
        self._resize_due = time.monotonic() + RESIZE if self._pool.elastic else math.inf

    def submit(self, task: Task, slot: int) -> None:
        try:
            future = self._pool.submit(popas_evaluation, task, self._runner, slot, uuid.uuid4().hex)
        except RuntimeError as error:
            raise LaunchError(f"the executor takes no work: {error}") from error
        self._out[future] = task.id, slot, time.time()

    def collect(self, timeout: float) -> list[Outcome]:
        if time.monotonic() >= self._resize_due:
            self._resize()
        if (future := self._pool.wait(timeout)) is None:
            return []
        number, slot, start = self._out.pop(future)
        if not isinstance(answer := self._pool.outcome(future), BaseException):
            self._has_answered = True
            return [answer]
        return [self._loss(answer, number, slot, start)]

    def _loss(self, error: BaseException, number: int, slot: int, start: float) -> Outcome:
        if isinstance(error, InputError):
            raise error
        name = type(error).__name__
        if self._pool.broken(error):
            raise LaunchError(
                f"the executor has broken down: {error!r}. If the simulation crashes its process, pass isolate=True"
            ) from error
        # Any other error, from a pool that has never answered, is more likely a simulation that it cannot load.
        if not (name in (*self._pool.losses, "CancelledError") or self._has_answered):
            raise LaunchError(f"the executor cannot run the simulation: {name}: {error}") from error
        failure = Failure(f"the worker was lost: {name}: {error}", LOST)
        return Outcome(number, failure, slot, start, time.time(), crashed=self._pool.losses.get(name, False))

    def describe(self, slot: int) -> dict[str, Any]:
        backlog = list(self._out.values())[self._present :] if len(self._out) > self._present else []
        return {"state": "queued"} if any(each == slot for _, each, _ in backlog) else {}

    def recall(self) -> None:
        for future in list(self._out)[self._present :]:
            self._pool.cancel(future)

    def close(self) -> None:
        self._runner.abandoned.set()
        for future in self._out:
            self._pool.cancel(future)
