"""Calculations that need evaluations, run as a search so that they share the workers and the bank.

A task is a plain function of the evaluations made so far. When it asks for a point that is missing it is
abandoned, and called afresh once the point is in. So it reads from top to bottom, holds no state, and
resumes from a bank by asking for the same points again.
"""

from abc import abstractmethod
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from popas.api import minimize
from popas.bank.history import History
from popas.methods.protocol import Context, Method, Request, Search
from popas.problem.arrays import Array
from popas.problem.errors import InputError, PopasError, SimulationError, suggest
from popas.problem.objectives import Composite

#: The arguments of `minimize` that a calculation passes on.
OPTIONS = (
    *("bounds", "constraints", "seed", "bank", "on_change"),
    *("workers", "ranks_per_eval", "timeout", "retries", "isolate", "progress"),
)
# A calculation ends by itself. This limit lifts the default budget, which a bank's earlier rows might have spent.
FOREVER = 1e9


class Missing(Exception):
    """Carries the coded points that a task needs next."""


class Surroundings:
    """The neighbourhood of the user's point, in the user's units, and what has been evaluated there."""

    def __init__(self, context: Context, every_output: bool) -> None:
        assert context.problem is not None and context.problem.x0 is not None
        self.context, self.problem, self.every_output = context, context.problem, every_output
        self.x: Array = context.problem.x0
        #: The variables that can be moved a little.
        self.continuous = self.problem.scaling.free[~context.domain.discrete]
        self.rows: dict[bytes, int] = {}

    def values(self, points: list[Array]) -> Array:
        """points × components, NaN where an evaluation failed. Raises Missing unless all are in."""
        if missing := [x for x in points if x.tobytes() not in self.rows]:
            raise Missing(missing)
        store, rows = self.context.points, [self.rows[x.tobytes()] for x in points]
        worked = np.isfinite(store.f[rows])[:, None]
        if self.every_output and self.problem.layout is not None:
            return np.where(worked, store.y[rows], np.nan)
        return np.where(worked, store.f[rows, None] * self.problem.signs[0], np.nan)

    def present(self, components: Array) -> Any:
        """Values for the components, along the first axis, in the form of the outputs."""
        layout = self.problem.layout
        if not self.every_output or layout is None:
            return _plain(components[0])
        shaped = {
            name: _plain(components[place].reshape(shape + components.shape[1:]))
            for name, (place, shape) in layout.places.items()
        }
        return shaped if layout.named else shaped[layout.shapes[0][0]]

    def direction(self, given: Any) -> Array:
        """The user's direction as a vector. A mapping may leave out the variables that stay put."""
        variables = self.problem.variables
        try:
            if isinstance(given, Mapping):
                vector = np.zeros(len(variables))
                vector[[variables.index(key, "direction") for key in given]] = list(given.values())
            else:
                vector = np.array(given, float).reshape(len(variables))
        except InputError:
            raise
        except (TypeError, ValueError):
            raise InputError(f"direction needs a number for each of the {len(variables)} variables") from None
        if not np.isfinite(vector).all() or not vector.any():
            raise InputError("direction must be finite, and not zero")
        for index in np.setdiff1d(np.flatnonzero(vector), self.continuous):
            raise InputError(f"direction moves {variables.label(index)}, which is fixed or discrete")
        return vector

    def unit(self, direction: Array) -> float:
        """The multiple of `direction` that spans one of the variables' scales."""
        scaling = self.problem.scaling
        return 1 / float(np.hypot.reduce(np.abs(direction[scaling.free] / scaling.slope(self.x))))

    def room(self, direction: Array) -> float:
        """The largest multiple of `direction` that stays within the bounds."""
        scaling, moves = self.problem.scaling, direction != 0
        gap = np.where(direction > 0, scaling.high, scaling.low) - self.x
        return abs(float((gap[moves] / direction[moves]).min()))

    def along(self, direction: Array, t: float) -> Array:
        scaling = self.problem.scaling
        return self.problem.variables.shorten(np.clip(self.x + t * direction, scaling.low, scaling.high)) + 0.0


def _plain(array: Array) -> Any:
    return array.copy() if array.ndim else array.item()


@dataclass(frozen=True, kw_only=True)
class Calculation(Method):
    """`tasks` may run side by side once `prepare` has; `conclude` puts their answers together."""

    supports: ClassVar[frozenset[str]] = frozenset({"known constraints", "discrete variables"})
    aside: ClassVar[bool] = True
    #: Whether the components are the raw outputs, rather than f alone.
    every_output: bool

    def check(self, context: Context) -> None:
        super().check(context)
        near = Surroundings(context, self.every_output)
        if not len(near.continuous):
            raise InputError(f"{self.name} needs a continuous variable that is not fixed")
        if len(near.problem.cheap):
            raise InputError(f"{self.name} cannot be used with a Composite's cheap variables")
        if not near.problem.allows(near.x):
            raise InputError("x violates a known constraint")
        self.check_near(near)

    @abstractmethod
    def check_near(self, near: Surroundings) -> None: ...

    @abstractmethod
    def prepare(self, near: Surroundings) -> Any: ...

    def tasks(self, near: Surroundings, prepared: Any) -> list[Callable[[], Any]]:
        return []

    @abstractmethod
    def conclude(self, near: Surroundings, prepared: Any, answers: list[Any]) -> dict[str, Any]: ...

    def start(self, context: Context, state: dict[str, Any] | None) -> Search:
        return CalculationSearch(self, Surroundings(context, self.every_output))


class CalculationSearch(Search):
    def __init__(self, calculation: Calculation, near: Surroundings) -> None:
        self.calculation, self.near = calculation, near
        self._prepared: Any = None
        self._tasks: list[Callable[[], Any]] = []
        self._answers: dict[int, Any] = {}
        self._due = deque([-1])  # -1 is the preparation
        self._queue: deque[Request] = deque()
        self._awaited: dict[int, int] = {}
        self._report: dict[str, Any] = {}

    def propose(self, count: int) -> list[Request]:
        while self._due and len(self._queue) < count:
            self._attempt(self._due.popleft())
        if self._prepared is not None and len(self._answers) == len(self._tasks):
            answers = [self._answers[number] for number in range(len(self._tasks))]
            self._report = {"calculation": self.calculation.conclude(self.near, self._prepared, answers)}
        return [self._queue.popleft() for _ in range(min(count, len(self._queue)))]

    def _attempt(self, number: int) -> None:
        try:
            if number >= 0:
                self._answers[number] = self._tasks[number]()
            else:
                self._prepared = self.calculation.prepare(self.near)
                self._tasks = self.calculation.tasks(self.near, self._prepared)
                self._due.extend(range(len(self._tasks)))
        except Missing as missing:
            encode, origin = self.near.problem.scaling.encode, "noise" if number < 0 else "difference"
            self._awaited[number] = len(missing.args[0])
            self._queue.extend(Request(encode(x), origin, tag=number, x=x) for x in missing.args[0])
        except SimulationError as error:
            self._report = {"calculation": str(error)}

    def observe(self, request: Request, row: int) -> None:
        assert request.x is not None
        self.near.rows[request.x.tobytes()] = row
        self._awaited[request.tag] -= 1
        if not self._awaited[request.tag]:
            self._due.append(request.tag)

    @property
    def finished(self) -> bool:
        return bool(self._report)

    @property
    def succeeded(self) -> bool:
        return self.finished

    @property
    def message(self) -> str:
        return f"The evaluations for {self.calculation.name} have ended."

    def report(self) -> dict[str, Any]:
        return self._report


def run(calculation: Calculation, simulate: Any, x: Any, objective: Any, options: dict[str, Any]) -> dict[str, Any]:
    """The calculation's conclusion, with `nfev` and `history`."""
    for option in options.keys() - OPTIONS:
        raise InputError(f"{calculation.name} has no option {option!r}; {suggest(option, OPTIONS)}")
    if x is None:
        raise InputError(f"{calculation.name} needs the point x")
    objective = Composite(_nominal) if calculation.every_output else objective
    result = minimize(simulate, x, objective=objective, method=calculation, max_time=FOREVER, **options)
    if "calculation" not in result:
        raise PopasError(f"{calculation.name} did not finish. {result.message}")
    if isinstance(result.calculation, str):
        raise SimulationError(result.calculation + _first_reason(result.history))
    return {**result.calculation, "nfev": result.nfev, "history": result.history}


def _nominal(x: Any, outputs: Any) -> float:
    """The f that goes into the bank when every output is of interest: the usual one, if there is one. It reads them all."""
    f = dict(outputs).get("f") if isinstance(outputs, dict) else outputs
    return f if isinstance(f, float) else 0.0


def _first_reason(history: History | None) -> str:
    reasons = [reason for reason in history.reason if reason] if history else []
    return f". The first error:\n{reasons[0]}" if reasons else ""
