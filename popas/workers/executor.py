"""Workers that belong to a `concurrent.futures.Executor`."""

import functools
import os
import pickle
import queue
import threading
import uuid
from concurrent.futures import CancelledError, Executor, Future, ThreadPoolExecutor
from typing import Any

import cloudpickle

from popas.problem.errors import InputError, LaunchError
from popas.workers.base import Outcome, Task, Workers
from popas.workers.local import LocalWorkers
from popas.workers.simulation import Simulation, evaluate

# How often an isolated evaluation looks whether its search has ended.
POLL = 0.1


def capacity(executor: Any) -> int:
    """How many tasks an executor runs at once. The standard has no word for it, so each library has its own."""
    for name in ("max_workers", "num_workers", "_max_workers"):
        if isinstance(count := getattr(executor, name, None), int) and count > 0:
            return count
    if hasattr(getattr(executor, "_client", None), "nthreads"):  # Dask
        return max(1, sum(executor._client.nthreads().values()))
    return os.cpu_count() or 1


class _Runner:
    """What the executor calls. It pickles by value, so that lambdas and closures reach other processes."""

    def __init__(self, simulation: Simulation) -> None:
        self._simulation = simulation
        self.abandoned = threading.Event()
        self.__name__ = "evaluate"

    def __call__(self, task: Task, slot: int, nonce: str) -> Outcome | None:
        """The nonce keeps Dask from answering a retry out of its cache."""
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

    def __init__(self, simulation: Simulation, executor: Executor, size: int) -> None:
        self.size, self.share_threads = size, isinstance(executor, ThreadPoolExecutor)
        self._executor, self._runner = executor, _Runner(simulation)
        self._slots: dict[Future[Any], int] = {}
        self._finished: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()

    def submit(self, task: Task, slot: int) -> None:
        try:
            future = self._executor.submit(self._runner, task, slot, uuid.uuid4().hex)
        except RuntimeError as error:
            raise LaunchError(f"the executor takes no work: {error}") from error
        self._slots[future] = slot
        future.add_done_callback(self._finished.put)

    def collect(self, timeout: float) -> list[Outcome]:
        try:
            future = self._finished.get(timeout=timeout)
        except queue.Empty:
            return []
        del self._slots[future]
        error = CancelledError() if future.cancelled() else future.exception()
        if error is None:
            return [future.result()]
        if isinstance(error, InputError):
            raise error
        raise LaunchError(
            f"the executor lost an evaluation: {error!r}. If the simulation crashes its process, pass isolate=True"
        ) from error

    def close(self) -> None:
        self._runner.abandoned.set()
        for future in self._slots:
            future.cancel()
