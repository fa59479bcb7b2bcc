"""The method that only samples."""

import math
from collections import deque
from dataclasses import dataclass
from typing import Any, ClassVar

from popas.methods.multistart.sampler import DESIGNS, Sampler
from popas.methods.protocol import FEATURES, Context, Method, Request, Search
from popas.problem.errors import InputError, check_choice, check_count


@dataclass(frozen=True, kw_only=True)
class Sample(Method):
    """Only evaluate: a space-filling design until the budget is spent, or your own points.

    Args:
        design: "sobol", "uniform", or "latin" for one Latin hypercube of `max_evals` points.
        points: Evaluate exactly these, each once, in place of a design.

    Example:
        >>> import popas
        >>> method = popas.Sample(points=[(0, 1), (2, 2)])
        >>> popas.minimize(sum, bounds=[(0, 2), (0, 2)], method=method).history.f.tolist()
        [1.0, 4.0]
    """

    name: ClassVar[str] = "sample"
    supports: ClassVar[frozenset[str]] = FEATURES - {"noise"}
    whole_box: ClassVar[bool] = True

    design: str = "sobol"
    points: Any = None

    def __post_init__(self) -> None:
        check_choice("design", self.design, DESIGNS)
        if self.points is not None:
            object.__setattr__(self, "points", listed_points("points", self.points))
            check_count("the number of points", len(self.points))
            if self.design != "sobol":
                raise InputError("Sample takes a design or points, not both")

    @property
    def size(self) -> int | None:
        return None if self.points is None else len(self.points)

    def check(self, context: Context) -> None:
        if self.points is None or context.noise.declared:
            super().check(context)
        given_requests(context, self.points or (), "points", "sample")

    def start(self, context: Context, state: dict[str, Any] | None) -> Search:
        return Sampling(self, context, state)


def listed_points(what: str, points: Any) -> tuple[Any, ...]:
    try:
        return tuple(points)
    except TypeError:
        raise InputError(f"{what} must be a list of points, not {points!r}") from None


def given_requests(context: Context, points: Any, what: str, origin: str) -> list[Request]:
    """Requests for the user's own points, exactly as given."""
    problem, requests = context.problem, []
    for index, point in enumerate(points):
        assert problem is not None
        x = problem.variables.code(point, f"{what}[{index}]")
        if not problem.allows(x):
            raise InputError(f"{what}[{index}] violates a known constraint")
        requests.append(Request(problem.scaling.encode(x), origin, x=x))
    return requests


class Sampling(Search):
    def __init__(self, method: Sample, context: Context, state: dict[str, Any] | None) -> None:
        self._points = context.points
        self._given = deque([context.start_request()] if context.has_x0 else [])
        self._given += given_requests(context, method.points or (), "points", "sample")
        self._out: dict[Request, int] = {}  # the stream's position before each
        self._sampler = None
        if method.points is None:
            # A Latin hypercube keeps its size across launches, so that a resumed one is the same hypercube.
            first = context.max_evals - context.has_x0 if context.max_evals else None
            self._block = state["block"] if state else first
            self._sampler = Sampler(context.domain, context.start, method.design, context.seed, self._block)
            self._sampler.resume(state["position"] if state else 0)

    def propose(self, count: int) -> list[Request]:
        requests = [self._given.popleft() for _ in range(min(count, len(self._given)))]
        self._out.update(dict.fromkeys(requests, -1))
        while self._sampler and len(requests) < count:
            position = self._sampler.position
            if (z := self._sampler.draw()) is None:
                break
            requests.append(Request(z, "sample"))
            self._out[requests[-1]] = position
        return requests

    filler = propose

    def observe(self, request: Request, row: int) -> None:
        del self._out[request]

    @property
    def finished(self) -> bool:
        return not (self._given or self._out) and (self._sampler is None or self._sampler.used_up)

    @property
    def succeeded(self) -> bool:
        return True

    @property
    def message(self) -> str:
        return "Every point has been evaluated."

    def state(self) -> dict[str, Any]:
        if self._sampler is None:
            return {}
        earliest = min((position for position in self._out.values() if position >= 0), default=math.inf)
        return {"block": self._block, "position": min(earliest, self._sampler.position)}
