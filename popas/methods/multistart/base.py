"""What the multistart methods share: samples, local runs, and the minima that come of them."""

import dataclasses
import math
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from popas.methods.local import LOCAL, best_local
from popas.methods.multistart.distance import Space
from popas.methods.multistart.minima import RIDGE, Minima
from popas.methods.multistart.sampler import DESIGNS, Sampler
from popas.methods.multistart.starts import Starts
from popas.methods.protocol import FEATURES, Context, Found, Method, Request, Search
from popas.methods.run import LocalMethod, Run
from popas.problem.errors import InputError, check_choice, check_count

# A run that stands this near the answer can speak for it.
NEAR_ANSWER = 1e-4


@dataclass(frozen=True, kw_only=True)
class MultistartMethod(Method):
    supports: ClassVar[frozenset[str]] = FEATURES - {"several objectives"}
    whole_box: ClassVar[bool] = True

    local: Any = None
    design: str = "sobol"
    max_minima: int | None = field(default=None, metadata={"stop": True})  # so a saved state outlives a change

    def __post_init__(self) -> None:
        object.__setattr__(self, "local", None if self.local is None else _read_local(self.local))
        check_choice("design", self.design, DESIGNS)
        if self.max_minima is not None:
            check_count("max_minima", self.max_minima)

    def check(self, context: Context) -> None:
        super().check(context)
        self.solver(context).check(context)

    def solver(self, context: Context) -> LocalMethod:
        return self.local or best_local(context)


def _read_local(local: Any) -> LocalMethod:
    if isinstance(local, str):
        check_choice("local", local, LOCAL)
        local = LOCAL[local]
    if isinstance(local, type) and issubclass(local, LocalMethod):
        local = local()
    if not isinstance(local, LocalMethod):
        raise InputError(f"local must be a local method, such as 'pattern' or popas.TrustRegion(), not {local!r}")
    return local


@dataclass(eq=False)
class Descent:
    """A local run, with what the multistart method knows of it."""

    run: Run
    #: f where it began, or was resumed.
    first: float
    #: The runs that it stands for: itself, and those merged into it.
    runs: int = 1
    #: How many of the points that it needed have come back.
    results: int = 0


class Multistart(Search):
    def __init__(self, method: MultistartMethod, context: Context, state: dict[str, Any] | None) -> None:
        self.context, self.local = context, method.solver(context)
        self._wanted = method.max_minima or math.inf
        points = context.points
        self.space = Space(context)
        self.starts = Starts(context, self.space)
        self.found = Minima(context, self.space, self.local.tolerance)
        self.active: dict[int, Descent] = {}
        #: Rows at which a run has begun or ended, so that no other begins there.
        self.spent: set[int] = set()
        self.samples = int(np.count_nonzero(points.visible & (points.run < 0)))
        self.numbered = int(points.run.max(initial=-1)) + 1
        self.sampler = Sampler(context.domain, context.start, method.design, context.seed)
        self.sampler.resume(state["position"] if state else self.samples)
        self._seen = len(points)
        #: The run that ended at the best minimum, kept for its report.
        self._champion: Run | None = None
        if state:
            self._restore(state)

    def sample(self, count: int) -> list[Request]:
        draws = (self.sampler.draw() for _ in range(count))
        return [Request(z, "sample") for z in draws if z is not None]

    def new_rows(self) -> range:
        """The rows since the last call, whoever asked for them."""
        points = self.context.points
        rows, self._seen = range(self._seen, len(points)), len(points)
        self.samples += sum(1 for row in rows if points.run[row] < 0)
        return rows

    def begin(self, row: int, radius: float) -> Descent:
        run = self.local.begin(self.context, row, self.local.radius or radius, self.numbered)
        self.active[run.number] = descent = Descent(run, float(self.context.points.f[row]))
        self.spent.add(row)
        self.numbered += 1
        return descent

    def advance(self, descent: Descent, count: int) -> list[Request]:
        """The points that a run needs next. If it has ended, it is retired."""
        run = descent.run
        requests = [] if run.end else run.propose(count)
        if run.end:
            self.retire(descent)
        return requests

    def deliver(self, request: Request, row: int) -> Descent | None:
        """Hand a result to whatever asked for it. Gives the run, if one did and it is still going."""
        if request.origin == RIDGE:
            self.found.observe(request, row)
            return None
        descent = self.active.get(request.run)
        if descent is None:
            return None
        descent.run.observe(request, row)
        if descent.run.end:
            self.retire(descent)
            return None
        return descent

    def retire(self, descent: Descent) -> None:
        run = descent.run
        del self.active[run.number]
        self.spent.add(int(run.center))
        found = dataclasses.replace(run.found(), runs=descent.runs)
        found.row = int(found.row)
        if run.end and run.end.at_minimum and self.context.points.violation[found.row] == 0:
            self.spent.add(int(found.row))
            self.found.add(found)
            if self.found.best() is found:
                self._champion = run

    @property
    def finished(self) -> bool:
        return self.found.count >= self._wanted

    @property
    def succeeded(self) -> bool:
        return self.found.count > 0

    @property
    def message(self) -> str:
        if self.finished:
            return "Found as many minima as max_minima asks for. To look for more, raise it and run again on the same bank."
        return "Every point that the variables allow has been evaluated."

    def minima(self) -> list[Found]:
        distinct = self.found.distinct()
        return sorted(distinct, key=self.found.value)[: int(self._wanted)] if self.finished else distinct

    def best(self) -> Found | None:
        if not self.context.noise.declared:
            return None
        answers = [self.found.best(), *(descent.run.found() for descent in self.active.values())]
        feasible = [found for found in answers if found and self.context.points.violation[found.row] == 0]
        return min(feasible, key=self._pessimistic, default=None)

    def _pessimistic(self, found: Found) -> float:
        """An answer that rests on one draw must beat a well-measured one by more than luck would."""
        f = self.found.value(found)
        return f + 2 * (self.context.noise.at(f) if found.error is None else found.error)

    def report(self) -> dict[str, Any]:
        """That of the run which stands nearest to the answer."""
        runs = [descent.run for descent in self.active.values()] + ([self._champion] if self._champion else [])
        found = self.best()
        row = found.row if found else self.context.points.best
        if row is None or not runs:
            return {}
        run = min(runs, key=lambda run: self.space.between(row, run.center))
        return run.report() if self.space.between(row, run.center) <= max(run.radius, NEAR_ANSWER) else {}

    def state(self) -> dict[str, Any]:
        return {
            "position": self.sampler.position,
            "numbered": self.numbered,
            "active": [[number, each.runs, each.run.state()] for number, each in self.active.items()],
            "champion": self._champion and [self._champion.number, self._champion.state()],
            "minima": self.found.state(),
            "spent": list(self.spent),
        }

    def _restore(self, state: dict[str, Any]) -> None:
        self.numbered = max(self.numbered, state["numbered"])
        self.spent = set(state["spent"])
        self.found.restore(state["minima"])
        for number, runs, saved in state["active"]:
            run = self.local.resume(self.context, saved, number)
            self.active[number] = Descent(run, float(self.context.points.f[run.center]), runs)
        if state["champion"]:
            number, saved = state["champion"]
            self._champion = self.local.resume(self.context, saved, number)
