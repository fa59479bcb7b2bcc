"""One evaluation, wherever it runs."""

import inspect
import time
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from popas.problem.errors import Failure, InputError
from popas.problem.outputs import plain
from popas.workers import launcher, nesting
from popas.workers.base import Outcome, Task, node_name


class Simulation(Protocol):
    #: Seconds after which the workers must end an evaluation.
    timeout: float | None
    #: Whether a crash or a hang would harm the process that runs it.
    needs_isolation: bool
    takes_comm: bool
    #: Whether an evaluation that was cut short goes on from where it was.
    restarts: bool

    def place(self, slot: int) -> str:
        """On a worker: where its evaluations run."""

    def run(self, task: Task, slot: int, comm: Any) -> tuple[Any, str]:
        """The outputs or a Failure, and the folder."""

    def tidy(self, folder: str, *, ok: bool, best: bool, sole: bool = True) -> None:
        """Called on the manager once an evaluation has been judged. Unless `sole`, earlier bests stay best."""


class Function:
    """A Python simulation. It gets `seed` and `comm` if it requires them."""

    needs_isolation, restarts = True, False

    def __init__(self, simulate: Callable[..., Any], timeout: float | None = None, ranks: int = 1) -> None:
        if not callable(simulate):
            raise InputError(f"simulate must be a function of x or a popas.Command, not {simulate!r}")
        if inspect.iscoroutinefunction(simulate):
            raise InputError("simulate cannot be an async function; wrap it in one that calls asyncio.run")
        self._simulate, self.timeout = simulate, timeout
        extras = _extras(simulate, ranks)
        self._takes_seed, self.takes_comm = "seed" in extras, "comm" in extras

    def run(self, task: Task, slot: int, comm: Any) -> tuple[Any, str]:
        extras: dict[str, Any] = {"seed": task.seed} if self._takes_seed else {}
        if self.takes_comm:
            extras["comm"] = launcher.library().COMM_SELF if comm is None else comm
        token = nesting.within.set(True)
        try:
            outputs = self._simulate(task.x.copy(), **extras)  # a retry must not see what it did to x
        except Failure as failure:
            outputs = failure
        except (Exception, SystemExit) as error:
            own_frames = error.__traceback__ and error.__traceback__.tb_next
            outputs = error.with_traceback(own_frames)
        finally:
            nesting.within.reset(token)
        return outputs, ""

    def place(self, slot: int) -> str:
        return node_name()

    def tidy(self, folder: str, *, ok: bool, best: bool, sole: bool = True) -> None:
        """A function leaves no folder."""


@dataclass
class Program:
    """A prepared Command. It runs in processes of its own, and enforces its own timeout."""

    bound: Any
    timeout: float | None = None
    needs_isolation: bool = False
    takes_comm: bool = False

    def __post_init__(self) -> None:
        self.restarts: bool = self.bound.restarts

    def place(self, slot: int) -> str:
        share = self.bound.slots[slot % len(self.bound.slots)]
        hosts = ",".join(node_name() if host == "localhost" else host for host in share.hosts)
        return hosts + f", GPU {','.join(share.gpus)}" * bool(share.gpus)

    def run(self, task: Task, slot: int, comm: Any) -> tuple[Any, str]:
        slot %= len(self.bound.slots)  # a pool may grow, if its programs have no shares of their own
        outputs, folder = self.bound.run(task.x, id=task.id, launch=task.launch, seed=task.seed, slot=slot)
        return outputs, str(folder)

    def tidy(self, folder: str, *, ok: bool, best: bool, sole: bool = True) -> None:
        self.bound.tidy(folder, ok=ok, best=best, sole=sole)


class RemoteProgram:
    """A Command for workers that have jobs of their own. It is fitted to the nodes of the job in which it finds itself."""

    timeout: float | None = None
    needs_isolation = takes_comm = False

    def __init__(self, prepare: Callable[..., Any]) -> None:
        """`prepare` is the Command's, with all but `workers` and `place` filled in."""
        self._prepare, self._checked = prepare, Program(prepare(workers=1, place=False))
        self._placed: Program | None = None
        self.restarts = self._checked.restarts

    def run(self, task: Task, slot: int, comm: Any) -> tuple[Any, str]:
        self._placed = self._placed or Program(self._prepare(workers=1))
        return self._placed.run(task, 0, comm)

    def place(self, slot: int) -> str:
        return node_name()

    def tidy(self, folder: str, *, ok: bool, best: bool, sole: bool = True) -> None:
        self._checked.tidy(folder, ok=ok, best=best, sole=sole)


def evaluate(simulation: Simulation, task: Task, slot: int, comm: Any = None) -> Outcome:
    """Run a task here. With `comm`, as one rank of a group, of which the first gives the outputs."""
    start, folder = time.time(), ""
    try:
        outputs, folder = simulation.run(task, slot, comm)
        end = time.time()
        counts = comm is None or comm.rank == 0 or isinstance(outputs, BaseException)
        outputs = _plain(outputs) if counts else None
    except Exception as error:
        outputs, end = error, time.time()
    place = simulation.place(slot) if isinstance(outputs, Failure) else ""
    return Outcome(task.id, outputs, slot, start, end, folder, False, place)


def _plain(outputs: Any) -> Any:
    """Floats, arrays or a Failure, which travel to the manager without any of the user's classes."""
    if isinstance(outputs, float):
        return float(outputs)
    if isinstance(outputs, Failure):
        return Failure(outputs.reason, outputs.status)
    if isinstance(outputs, BaseException):
        return Failure("".join(traceback.format_exception(outputs)).rstrip())
    try:
        return plain(outputs)
    except Failure as failure:
        return failure
    except InputError:
        raise
    except Exception as error:  # such as a GPU array that refuses to become NumPy's
        return Failure(f"the outputs cannot be read as numbers: {error}")


def _extras(simulate: Callable[..., Any], ranks: int) -> set[str]:
    """Which of `seed` and `comm` to pass. Refuses a function that cannot be called that way."""
    extras = {"comm"} if ranks > 1 else set()
    try:
        signature = inspect.signature(simulate, follow_wrapped=False)
        if any(each.kind is each.VAR_KEYWORD for each in signature.parameters.values()):
            declared = inspect.signature(simulate)  # a decorator that passes everything on
        else:
            declared = signature
    except (TypeError, ValueError):  # compiled functions need not have a signature
        return extras
    after_x = list(declared.parameters.values())[1:]
    extras |= {each.name for each in after_x if each.name in ("seed", "comm") and each.default is each.empty}
    try:
        signature.bind(None, **dict.fromkeys(extras))
    except TypeError as error:
        call = ", ".join(["x", *(f"{name}=..." for name in sorted(extras))])
        advice = "With ranks_per_eval it needs a parameter comm" if ranks > 1 else "Fix others with functools.partial"
        raise InputError(f"simulate must accept the call simulate({call}): {error}. {advice}") from None
    return extras


def stable_name(simulate: Any) -> str:
    """The same in every launch, however the function was imported."""
    while not hasattr(simulate, "__name__") and hasattr(simulate, "func"):  # functools.partial
        simulate = simulate.func
    return str(getattr(simulate, "__name__", type(simulate).__name__))
