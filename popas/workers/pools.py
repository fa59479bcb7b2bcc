"""What differs between the libraries whose pools serve as workers. None is imported unless the user has."""

import contextlib
import math
import os
import queue
import sys
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, CancelledError, Executor, ThreadPoolExecutor
from typing import Any

from popas.problem.errors import Failure
from popas.workers.base import LOST, Outcome, Task, node_name

# A pool that grows with its backlog is offered twice what it can run, or this many more. A longer backlog would
# make it grow sooner, but the points in it go stale.
BACKLOG = 4
# For a pool that submits a job for each task, and has no limit of its own.
DEFAULT_JOBS = 10
# How often submitit's jobs are looked at, in seconds.
SUBMITIT_POLL = 0.5


class Pool:
    """A `concurrent.futures.Executor`."""

    #: Whether its size must be read again and again.
    elastic = False
    #: Whether its workers are batch jobs or steps, with resources of their own.
    remote = False
    #: The names of the exceptions for a worker that went away, and whether its process may have crashed.
    losses: dict[str, bool] = {}

    def __init__(self, executor: Any) -> None:
        self.executor = executor
        self.threads = isinstance(executor, ThreadPoolExecutor)
        self._finished: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def sizes(self) -> tuple[int, float]:
        """How many tasks it can run now, and how many once it has grown as far as it will by itself."""
        counts = (getattr(self.executor, name, None) for name in ("max_workers", "num_workers", "_max_workers"))
        count = next((each for each in counts if isinstance(each, int) and each > 0), os.cpu_count() or 1)
        return count, count

    def submit(self, function: Callable[..., Any], task: Task, *rest: Any) -> Any:
        future = self.executor.submit(function, task, *rest, **self._steering(task))
        future.add_done_callback(self._finished.put)
        return future

    def _steering(self, task: Task) -> dict[str, Any]:
        return {}

    def wait(self, timeout: float) -> Any:
        """A future that has finished, or None."""
        with contextlib.suppress(queue.Empty):
            return self._finished.get(timeout=timeout)
        return None

    def outcome(self, future: Any) -> Outcome | BaseException:
        return CancelledError() if future.cancelled() else future.exception() or future.result()

    def broken(self, error: BaseException) -> bool:
        """Whether it will run nothing more."""
        return isinstance(error, BrokenExecutor)

    def cancel(self, future: Any) -> None:
        future.cancel()


class DaskPool(Pool):
    elastic = True
    losses = {"KilledWorker": True}

    def __init__(self, executor: Any) -> None:
        super().__init__(executor)
        self._client, self._threads = executor._client, dict[str, int]()
        self.remote = _comes_from(self._client.cluster, "dask_jobqueue")

    def sizes(self) -> tuple[int, float]:
        if isinstance(fixed := getattr(self.executor, "max_workers", None), int) and fixed > 0:
            return fixed, fixed
        self._threads = self._client.nthreads()
        adaptive = getattr(self._client.cluster, "_adaptive", None)
        most = adaptive.maximum if adaptive and adaptive.periodic_callback else 0
        return sum(self._threads.values()), most * max(self._threads.values(), default=1)

    def _steering(self, task: Task) -> dict[str, Any]:
        others = [address for address in self._threads if address not in task.avoid] if task.avoid else []
        return {"workers": others, "allow_other_workers": True} if others else {}


class ParslPool(Pool):
    elastic = True
    losses = {"ManagerLost": False, "WorkerLost": True}

    def __init__(self, executor: Any) -> None:
        super().__init__(executor)
        chosen = executor.executors
        self._members = [each for each in executor._dfk.config.executors if chosen == "all" or each.label in chosen]
        self._members = [each for each in self._members if each.label != "_parsl_internal"]
        providers = [getattr(each, "provider", None) for each in self._members]
        self.remote = any(each and type(each).__name__ != "LocalProvider" for each in providers)
        self.threads = not any(providers)

    def sizes(self) -> tuple[int, float]:
        present = most = 0
        for each in self._members:
            provider, nodes = getattr(each, "provider", None), None
            if hasattr(each, "connected_managers"):
                nodes = [node["worker_count"] for node in each.connected_managers() if node["active"]]
            if provider:  # its own figure for the workers of a node is a guess
                limit = provider.max_blocks * provider.nodes_per_block * max(nodes or [each.workers_per_node])
            else:
                limit = getattr(each, "max_threads", None) or 1
            present, most = present + int(limit if nodes is None else sum(nodes)), most + limit
        return present, most

    def broken(self, error: BaseException) -> bool:
        return type(error).__name__ == "BadStateException"

    def cancel(self, future: Any) -> None:
        """Parsl cannot."""


class ExecutorlibPool(Pool):
    losses = {"ExecutorlibSocketError": True}

    def __init__(self, executor: Any) -> None:
        super().__init__(executor)
        self.remote = type(executor).__name__.startswith(("Slurm", "Flux"))

    def sizes(self) -> tuple[int, float]:
        info = self.executor.info or {}
        cores = (info.get("executor_kwargs") or info.get("resource_dict") or {}).get("cores") or 1
        count = getattr(self.executor, "num_workers", None) or info.get("max_workers")
        count = count or (info.get("max_cores") or 0) // cores or (DEFAULT_JOBS if self.remote else os.cpu_count() or 1)
        return count, count


class SubmititPool(Pool):
    losses = {"UncompletedJobError": False}

    def __init__(self, executor: Any) -> None:
        super().__init__(executor)
        self._inner = getattr(executor, "_executor", executor)  # of an AutoExecutor
        self.remote = type(self._inner).__name__ not in ("LocalExecutor", "DebugExecutor")
        self._jobs: list[Any] = []
        self._done: list[Any] = []
        self._due = 0.0

    def sizes(self) -> tuple[int, float]:
        stated = getattr(self.executor, "num_workers", None) or getattr(self.executor, "max_workers", None)
        return stated or self._inner.parameters.get("array_parallelism") or DEFAULT_JOBS, 0

    def submit(self, function: Callable[..., Any], task: Task, *rest: Any) -> Any:
        self._jobs.append(job := self.executor.submit(function, task, *rest))
        return job

    def wait(self, timeout: float) -> Any:
        if not self._done and time.monotonic() >= self._due:
            self._done = [job for job in self._jobs if job.done()]
            self._jobs = [job for job in self._jobs if job not in self._done]
            self._due = time.monotonic() + SUBMITIT_POLL
        return self._done.pop(0) if self._done else time.sleep(timeout)

    def outcome(self, future: Any) -> Outcome | BaseException:
        """At the time limit, or on preemption, submitit raises an exception inside the simulation."""
        outcome: Outcome | BaseException = future.exception() or future.result()
        if isinstance(outcome, BaseException):
            return outcome
        said = outcome.outputs
        if _comes_from(said, "submitit") or (isinstance(said, Failure) and "job_environment.py" in said.reason):
            self.cancel(future)  # in case it has requeued itself
            return outcome._replace(outputs=Failure(f"submitit ended the job {future.job_id}", LOST))
        return outcome

    def cancel(self, future: Any) -> None:
        future.cancel(check=False)


def read(workers: Any) -> Pool | None:
    """The pool that the user gave, if that is what it is."""
    if _comes_from(workers, "distributed"):
        client = workers.get_client() if hasattr(workers, "get_client") else workers
        executor = client.get_executor() if hasattr(client, "get_executor") else client
        return DaskPool(executor) if isinstance(executor, Executor) else None
    if _comes_from(workers, "parsl"):
        from parsl import DataFlowKernel
        from parsl.concurrent import ParslPoolExecutor

        executor = ParslPoolExecutor(dfk=workers) if isinstance(workers, DataFlowKernel) else workers
        return ParslPool(executor) if isinstance(executor, ParslPoolExecutor) and executor._dfk else None
    if _comes_from(workers, "submitit"):
        return SubmititPool(workers) if hasattr(workers, "submit") else None
    if isinstance(workers, Executor):
        return ExecutorlibPool(workers) if _comes_from(workers, "executorlib") else Pool(workers)
    return None


def offer(present: int, most: float) -> int:
    """How many tasks to keep in a pool. An empty one gets one, which waits for the first worker."""
    return max(present, math.floor(min(most, present + max(present, BACKLOG))), 1)


def place() -> str:
    """On a worker: its name in its pool."""
    if distributed := sys.modules.get("distributed"):
        with contextlib.suppress(ValueError):
            return str(distributed.get_worker().address)
    return node_name()


def _comes_from(thing: Any, library: str) -> bool:
    return any(each.__module__.partition(".")[0] == library for each in type(thing).__mro__)
