"""`minimize`: an ask-and-tell engine and a pool of workers, wired together."""

import contextlib
import functools
import logging
import math
import numbers
import os
import secrets
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from popas.bank.contents import beside
from popas.cluster import allocation
from popas.command import Command
from popas.command.headway import has_advanced
from popas.manager.engine import Engine
from popas.manager.loop import Manager, ManagerOptions
from popas.manager.progress import Progress
from popas.manager.result import Result
from popas.methods import choice as methods
from popas.problem.errors import InputError, check_count, check_positive
from popas.problem.variables import Variables
from popas.workers import child, launcher, mpi, nesting, pools
from popas.workers.base import Workers
from popas.workers.executor import ExecutorWorkers
from popas.workers.job_workers import JobWorkers
from popas.workers.jobs import Jobs, options_for
from popas.workers.local import LocalWorkers
from popas.workers.ranks import Ranks
from popas.workers.serial import SerialWorker
from popas.workers.signals import Signals
from popas.workers.simulation import Function, Program, RemoteProgram, Simulation

log = logging.getLogger("popas")

# With no limit given, a search gets this many evaluations for each variable, and one more such share.
DEFAULT_BUDGET = 1000
# Seconds kept free before the allocation's end, to write the bank.
ALLOCATION_MARGIN = 5.0
MAX_LOCAL_WORKERS = 4096


def minimize(
    simulate: Any,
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
    on_change: str | None = None,
    max_evals: int | None = None,
    max_time: float | None = None,
    target: float | None = None,
    callback: Callable[[OptimizeResult], Any] | None = None,
    workers: Any = None,
    ranks_per_eval: int = 1,
    timeout: float | None = None,
    retries: int = 0,
    isolate: bool | None = None,
    progress: bool | None = None,
) -> Result:
    """Minimize a simulation. Under MPI every rank makes this call, and every rank gets the result.

    Args:
        simulate: A function from x to a float, an array or a mapping of them; or a `Command`. A function gets the
            evaluation's `seed`, and its communicator `comm`, if it has required parameters of those names.
        x0: Where a local search starts. Without it, the whole box is searched for its minima.
        bounds: (low, high) pairs or `Bounds`, and x is an array; or a mapping from names to pairs, `Real`,
            `Integer` or `Categorical`, and x is a dict. None or an infinity leaves a side open, and equal bounds fix
            a variable. Left out, `x0` defines open variables. There may be at most 1,000.
        objective: How outputs become f: an output's name, a function (x, outputs), `SumOfSquares` and its kin,
            `Maximize`, or a list of these. Left out: the one number, or the output named "f".
        constraints: SciPy's linear and nonlinear constraints, which no evaluated point violates; `OutputConstraint`.
        partials: The derivatives that the simulation returns; see `Partials`.
        method: A name, or a method's options such as `APOSMM()`.
        noise: The standard deviation of f, or "auto" to measure it.
        seed: With one worker, the same seed repeats a search exactly. Left out: the bank's last seed, or a random one.
        bank: The HDF5 file of all evaluations. An existing one is resumed. Left out, they stay in memory, except
            under MPI or `Jobs`, where a file is made.
        on_change: For the bank's rows from a simulation that has changed since: "keep" uses them all the same, and
            "exclude" sets them aside. Left out: they cost budget, the search does not use them, and popas says so.
        max_evals: The exact budget, the bank's earlier rows included. With no `max_time` either, 1000 (n + 1).
        max_time: Seconds for this call. No evaluation starts that is unlikely to end within them.
        target: Stop once f is this good.
        callback: Called on the manager after each evaluation, with the result so far. Returning True or raising
            StopIteration stops gently.
        workers: A number of local processes; an MPI communicator; `Jobs`; a `concurrent.futures.Executor`; or a
            pool of Dask, Parsl, executorlib or submitit. Left out: the other ranks under mpiexec or srun, else
            this process.
        ranks_per_eval: The MPI ranks that run each evaluation together.
        timeout: Seconds after which an evaluation is killed, and recorded as timed out.
        retries: How often a failed evaluation is tried again before it is recorded.
        isolate: Whether the simulation runs in a child process, so that a crash costs one row. Left out: if there
            is a timeout, or once it has crashed a launch.
        progress: Whether to show progress on stderr. Left out: if the search lasts.

    Returns:
        A `Result`: the best `x` and `fun`, the `minima` found, the `history`, and why it stopped. A script in a batch
        job should end with `sys.exit(result.exit_code)`.

    Raises:
        InputError: An argument is wrong. Nothing has been evaluated.
        BankError: The bank cannot be read, written or resumed.
        SimulationError: Every evaluation of this launch failed.
        LaunchError: The workers could not be started, or their pool broke.

    Example:
        >>> result = popas.minimize(lambda x: (x[0] - 1) ** 2 + (x[1] + 2) ** 2, [0.0, 0.0])
        >>> result.success, result.x.round(4).tolist()
        (True, [1.0, -2.0])
    """
    began, inner = time.monotonic(), nesting.inside()
    search = {"bounds": bounds, "objective": objective, "constraints": constraints, "partials": partials}
    search |= {"method": method, "noise": noise, "seed": seed, "bank": bank, "max_evals": max_evals, "target": target}
    search["on_change"] = on_change
    call = _Call(simulate, x0, search, max_time, callback, workers, ranks_per_eval, timeout, retries, isolate, progress)
    comm, signals = _communicator(workers, inner), Signals()
    with nesting.search(), contextlib.nullcontext() if inner else signals.handled():
        if comm is None:
            return _manage(call, None, signals, began, inner)
        ranks = Ranks(comm)
        if ranks.rank:
            return _serve(call, ranks, signals)
        try:
            result = _manage(call, ranks, signals, began, inner)
        except BaseException as error:
            ranks.part(error, 1)
            raise
        ranks.part(Result(result, history=None), result.exit_code)
        return result


def is_manager() -> bool:
    """True on rank 0 of an MPI job and in a lone process; False on the other ranks and in worker processes.

    Every rank runs the whole script, so guard with this what should happen once, such as printing.

    Example:
        >>> if popas.is_manager():
        ...     print("once")
        once
    """
    return not child.inside() and launcher.rank() == 0


@dataclass(frozen=True)
class _Call:
    simulate: Any
    x0: Any
    #: The engine's keywords.
    search: dict[str, Any]
    max_time: float | None
    callback: Callable[[OptimizeResult], Any] | None
    workers: Any
    ranks_per_eval: int
    timeout: float | None
    retries: int
    isolate: bool | None
    progress: bool | None

    def check(self, *, under_mpi: bool) -> Function | None:
        """Refuse bad arguments. Gives the simulation, unless it is a Command."""
        for name in ("max_time", "timeout"):
            if getattr(self, name) is not None:
                check_positive(name, getattr(self, name), or_zero=name == "max_time")
        for name in ("isolate", "progress"):
            if not isinstance(getattr(self, name), bool | None):
                raise InputError(f"{name} must be True, False or None, not {getattr(self, name)!r}")
        check_count("ranks_per_eval", self.ranks_per_eval)
        check_count("retries", self.retries, 0)
        if self.callback is not None and not callable(self.callback):
            raise InputError(f"callback must be a function of the result so far, not {self.callback!r}")
        if isinstance(self.simulate, Command):
            if self.ranks_per_eval > 1:
                raise InputError("ranks_per_eval is for Python simulations; give a Command its ranks with Resources")
            return None
        if self.ranks_per_eval > 1 and not under_mpi:
            raise InputError(
                f"ranks_per_eval={self.ranks_per_eval} needs MPI workers: "
                f"start the script with mpiexec -n {self.ranks_per_eval + 1} or more"
            )
        function = Function(self.simulate, self.timeout, self.ranks_per_eval)
        if self.timeout and self.isolate is False:
            raise InputError("a timeout needs isolation to end the simulation; leave isolate out")
        if function.takes_comm and under_mpi and (self.timeout or self.isolate):
            raise InputError(
                "a simulation that takes comm runs in the ranks themselves, so it can have no timeout or isolation; "
                "to have them, run it as a popas.Command"
            )
        return function


def _communicator(workers: Any, inner: bool) -> Any:
    """The communicator whose ranks share this call, if there are several."""
    if workers is None:
        return None if inner else launcher.world()
    if not launcher.is_communicator(workers):
        return None
    if not workers or workers.Is_inter():
        raise InputError("workers must be an intracommunicator that this rank belongs to")
    if not inner and workers == launcher.library().COMM_WORLD:
        return launcher.world()
    return workers if workers.size > 1 else None


def _serve(call: _Call, ranks: Ranks, signals: Signals) -> Result:
    function, fault = None, None
    try:
        function = call.check(under_mpi=True)
    except Exception as error:
        fault = error
    result: Result = mpi.serve(ranks, function, signals, fault)
    return result


def _manage(call: _Call, ranks: Ranks | None, signals: Signals, began: float, inner: bool) -> Result:
    try:
        function = call.check(under_mpi=ranks is not None)
    finally:
        if ranks:
            ranks.meet()
    variables, search = Variables.read(call.search["bounds"], call.x0), dict(call.search)
    search["method"] = method = methods.read(search["method"])
    if search["max_evals"] is None and call.max_time is None and (method is None or method.size is None):
        search["max_evals"] = DEFAULT_BUDGET * (len(variables) + 1)
    batch = isinstance(call.workers, Jobs)
    if unnamed := (ranks or batch) and (batch or not inner) and search["bank"] is None:
        search["bank"] = f"popas-{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(2)}.h5"
    with contextlib.ExitStack() as stack:
        simulation, workers = _start_workers(call, function, variables, ranks, signals)
        stack.callback(workers.close)
        options = ManagerOptions(
            # Cut short, a nested search would give the outer one a wrong value. A restart loses nothing.
            deadline=_deadline(began, call.max_time, by_allocation=not (inner or simulation.restarts)),
            callback=call.callback,
            retries=call.retries,
            isolate=True if batch and call.isolate is None else call.isolate,
            chained=not inner,
            has_advanced=_headway_of(simulation),
        )
        engine = stack.enter_context(Engine(call.x0, **search, simulation=call.simulate, timeout=call.timeout))
        engine.note_launch(workers=workers.size)
        engine.take_up()
        if isinstance(workers, JobWorkers):
            workers.open(_jobs_folder(engine), engine.recorder.contents.unfinished)
        if unnamed:
            log.warning("popas: results go to %s. To resume from it, pass it as bank.", os.path.abspath(search["bank"]))
        wanted = call.progress if call.progress is not None else False if inner else True if ranks else None
        total = search["max_evals"] if search["max_evals"] is not None else engine.method.size
        progress = Progress(wanted, engine.method.name, total, workers.size, engine.recorder.counted)
        stack.callback(progress.close)
        return Manager(engine, workers, simulation, signals, progress, options).run()


def _start_workers(
    call: _Call, function: Function | None, variables: Variables, ranks: Ranks | None, signals: Signals
) -> tuple[Simulation, Workers]:
    given, programs = (
        call.workers,
        [] if function else [step.resources for step in call.simulate._steps if step.resources],
    )

    def fitted(size: int | None) -> Simulation:
        """For this many workers here; None for workers that have jobs of their own."""
        if function:
            return function
        prepare = functools.partial(call.simulate.prepare, variables, timeout=call.timeout)
        return RemoteProgram(prepare) if size is None else Program(prepare(workers=size))

    if ranks:
        simulation = fitted(mpi.count_groups(ranks.size, call.ranks_per_eval))
        return simulation, mpi.MPIWorkers(simulation, ranks, signals, call.ranks_per_eval)
    if given is None or launcher.is_communicator(given):
        return (simulation := fitted(1)), SerialWorker(simulation, signals)
    if isinstance(given, Jobs):
        return (simulation := fitted(None)), JobWorkers(simulation, options_for(given, programs), given.count)
    if pool := pools.read(given):
        size = None if pool.remote else pools.offer(*pool.sizes())
        return (simulation := fitted(size)), ExecutorWorkers(simulation, pool, size if programs else None)
    if isinstance(given, bool) or not isinstance(given, numbers.Integral) or not 0 < int(given) <= MAX_LOCAL_WORKERS:
        raise InputError(
            f"workers must be a number of processes from 1 to {MAX_LOCAL_WORKERS}, an MPI communicator, popas.Jobs, "
            f"a concurrent.futures.Executor, or a pool of Dask, Parsl or submitit, not {given!r}"
        )
    return (simulation := fitted(int(given))), LocalWorkers(simulation, int(given))


def _headway_of(simulation: Simulation) -> Callable[[float], bool] | None:
    if isinstance(simulation, Program) and simulation.restarts:
        return functools.partial(has_advanced, simulation.bound)
    return None


def _jobs_folder(engine: Engine) -> Path:
    """Beside the bank, unless that is a passing one in a folder which the compute nodes do not share."""
    assert engine.recorder.bank
    folder, passing = beside(engine.recorder.bank.path, "jobs"), os.path.realpath(tempfile.gettempdir())
    if folder.is_relative_to(passing) and not Path.cwd().is_relative_to(passing):
        folder = Path.cwd() / folder.name
    return folder / engine.recorder.contents.identity[:8]


def _deadline(began: float, max_time: float | None, *, by_allocation: bool) -> float:
    deadline = math.inf if max_time is None else began + max_time
    end = allocation.end_time() if by_allocation else None
    return deadline if end is None else min(deadline, time.monotonic() + end - time.time() - ALLOCATION_MARGIN)
