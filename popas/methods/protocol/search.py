"""The two verbs of a search: propose points, observe a result."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

from popas.problem.arrays import Array


@dataclass(slots=True, eq=False)
class Request:
    """A point to evaluate. The same object comes back with the row that answers it.

    A point already in the bank, or under way, is answered from that one evaluation. The row's own z
    is the one to trust: rounding, and the known constraints, may have moved the point.
    """

    z: Array
    #: Stored in the bank: "sample", "start", "step", "geometry", "poll", ...
    origin: str
    run: int = -1
    #: The search's own note to itself.
    tag: Any = None
    #: Evaluate again even if the point is known.
    replicate: bool = False
    #: The seed for the simulation, which then is part of the point's identity. None draws a fresh one.
    seed: int | None = None
    #: The exact coded point, when the user gave one and z would not round back to it.
    x: Array | None = None


@dataclass(slots=True)
class Found:
    """A row that the search vouches for."""

    row: int
    #: Under noise: the estimate of the true f there (minimised sign), and its standard error.
    f: float | None = None
    error: float | None = None
    #: How many local runs reached it.
    runs: int = 1
    #: The estimate of the constraint components there, if the row's own are only one draw.
    c: Array | None = None
    #: At a verified minimum: the noise level of f there, whether declared, discovered or due to printed digits.
    resolution: float = 0.0


class Search(ABC):
    """A method's state. No thread, clock, file or global random state; it can be deep-copied.

    If it has nothing under way and proposes nothing, it has finished.
    """

    @abstractmethod
    def propose(self, count: int) -> list[Request]:
        """At most `count` requests, the most useful first. Never blocks."""

    @abstractmethod
    def observe(self, request: Request, row: int) -> None:
        """Take a result, in any order, also after finishing. Cheap: fits belong in `propose`."""

    @property
    def finished(self) -> bool:
        """True once it will propose nothing more, whatever is still under way."""
        return False

    @property
    @abstractmethod
    def succeeded(self) -> bool:
        """Whether stopping now would count as a success."""

    @property
    def message(self) -> str:
        """Why it finished, and what to try next."""
        return "Every point that the search can propose has been evaluated."

    def filler(self, count: int) -> list[Request]:
        """Useful requests that take no time to compute, for workers that must not wait for a fit."""
        return []

    def minima(self) -> list[Found]:
        """The distinct, converged local minima."""
        return []

    def best(self) -> Found | None:
        """The answer, if it is not simply the best row (under noise, say)."""
        return None

    def front(self) -> tuple[Array, Array, Array] | None:
        """Under noise: the Pareto front's rows, the estimates of their objectives (minimised), and their standard errors."""
        return None

    def report(self) -> dict[str, Any]:
        """More fields for the result. A "model" is the `AnswerModel` that the sensitivities come from."""
        return {}

    def state(self) -> dict[str, Any]:
        """A little JSON data from which, with the rows, `Method.start` carries on."""
        return {}

    def close(self) -> None:
        """Called once, when the launch ends."""
        return
