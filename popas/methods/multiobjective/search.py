"""The method for several objectives."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from popas.methods.local import best_local
from popas.methods.multiobjective.descent import Descent, scalarised
from popas.methods.multiobjective.gaps import Aim, Gaps
from popas.methods.multiobjective.scout import Scout
from popas.methods.multiobjective.shares import Shares
from popas.methods.multiobjective.starts import Starts
from popas.methods.multistart.sampler import Sampler
from popas.methods.protocol import FEATURES, Context, Method, Request, Search
from popas.methods.run import START_RADIUS, LocalMethod
from popas.problem.arrays import Array
from popas.problem.dominance import default_reference, hypervolume, nondominated
from popas.problem.errors import InputError

# Models begin once there are this many results for each coefficient of a linear one.
FIRST_SAMPLE = 2
# After this many requests in a row that the bank answered, only samples are tried: the space may be used up.
MAX_REPEATS = 30
# After this many new runs in a row that had nothing to ask, a sample takes the turn.
MAX_IDLE_RUNS = 5
# A restart along its own ray has no gap to measure progress by, and takes this share of the front's extent.
RESTART_GAP = 0.1


@dataclass(frozen=True, kw_only=True)
class Pareto(Method):
    """Short runs of a `local` method aim at the front's widest gaps, and a model of the bank looks beyond them."""

    name: ClassVar[str] = "pareto"
    supports: ClassVar[frozenset[str]] = FEATURES - {"noise", "partials"}
    whole_box: ClassVar[bool] = True

    local: LocalMethod | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.local, LocalMethod | None):
            raise InputError(f"local must be a local method, such as popas.PatternSearch(), not {self.local!r}")

    def check(self, context: Context) -> None:
        if context.form.kind != "several":
            raise InputError("method 'pareto' needs a list of two or more objectives")
        if context.noise.declared:
            raise InputError(
                "noise= cannot be used with several objectives; leave it out, or average in the simulation"
            )
        if not (context.has_x0 or context.domain.bounded):
            raise InputError("several objectives need finite bounds on every variable, or a start point x0")
        self._local_for(context).check(scalarised(context))

    def _local_for(self, context: Context) -> LocalMethod:
        return self.local or best_local(scalarised(context))

    def start(self, context: Context, state: dict[str, Any] | None) -> Search:
        return FrontSearch(self._local_for(context), context, state or {})


class FrontSearch(Search):
    """Runs are short, so none is saved: their rows are all that a later launch needs of them."""

    def __init__(self, local: LocalMethod, context: Context, state: dict[str, Any]) -> None:
        self._context, self._local = context, local
        self._sampler = Sampler(context.domain.closed(context.start), context.start, "sobol", context.seed)
        self._sampler.resume(state.get("position", 0))
        self._gaps = gaps = Gaps(context.points, state.get("corners", []))
        self._starts = Starts(context, gaps, state.get("restarted", []), local.radius or START_RADIUS)
        self._scout, self._shares = Scout(context, gaps), Shares()
        self._first = [context.start_request()] if context.has_x0 else []
        self._descents: dict[int, Descent] = {}
        #: The scout's requests that are under way, with the objectives that it predicts.
        self._scouting: dict[Request, Array] = {}
        self._number = int(context.points.run.max(initial=-1)) + 1
        self._repeats = self._rows = 0

    def propose(self, count: int) -> list[Request]:
        requests, self._first = self._first[:count], self._first[count:]
        self._gaps.update()
        for descent in list(self._descents.values()):
            if len(requests) < count:
                requests += self._advance(descent, count - len(requests))
        while len(requests) < count and (more := self._something_new(count - len(requests))):
            requests += more
        return requests

    def filler(self, count: int) -> list[Request]:
        return [Request(z, "sample") for _ in range(count) if (z := self._sampler.draw()) is not None]

    def _something_new(self, count: int) -> list[Request]:
        points, n = self._context.points, self._context.domain.n
        # With many more workers than results, models would only repeat each other.
        spare = np.count_nonzero(points.violation < np.inf) - (len(self._descents) + len(self._scouting)) // 2
        if spare < FIRST_SAMPLE * (n + 1) or self._repeats > MAX_REPEATS:
            return self.filler(1)
        scouting = not self._context.form.equality.any()  # a lone point never meets a simulated equality
        way = self._shares.due(scouting=scouting) if len(self._gaps.rows) else "restart"
        if way in ("scout", "leap"):
            z, y = self._scout.pick([each.z for each in self._scouting], self._expected(), leap=way == "leap")
            self._scouting[request := Request(z, way)] = y
            self._spend(way, 1)
            return [request]
        for _ in range(MAX_IDLE_RUNS):
            if way == "sample" or (descent := self._begin(way)) is None:
                break
            if requests := self._advance(descent, count):
                return requests
        self._spend(way, 1)
        return self.filler(1)

    def _expected(self) -> list[Array]:
        aims = [each.aim.at(0.0) for each in self._descents.values() if each.way != "restart"]
        return aims + list(self._scouting.values())

    def _spend(self, way: str, count: int) -> None:
        if len(self._gaps.rows):
            self._shares.spend(way, count, len(self._context.points))

    def _begin(self, way: str) -> Descent | None:
        """A run into a "gap" or past an "edge" of the front; or a "restart" from a point away from it."""
        context, gaps, rng = self._context, self._gaps, self._context.rng
        aim = gaps.widest(rng, self._expected(), outwards=way == "edge" or (way == "restart" and rng.random() < 0.5))
        own_ray = way == "restart" and len(gaps.rows) and rng.random() < 0.5
        start = self._starts.far(None if own_ray else aim) if way == "restart" else self._starts.near(aim)
        if start is None:
            return None
        if own_ray:
            aim = Aim(gaps.frame, gaps.frame(context.points.y[start[0]]), RESTART_GAP)
        descent = self._descents[self._number] = Descent(self._local, context, way, aim, *start, self._number)
        self._number += 1
        return descent

    def _advance(self, descent: Descent, count: int) -> list[Request]:
        if requests := descent.propose(count):
            self._spend(descent.way, len(requests))
        if descent.done:
            del self._descents[descent.run.number]
            if descent.way != "restart":
                retry = self._starts.retry(descent.aim, descent.best, descent.retry_radius)
                self._gaps.close(descent.aim, descent.best, sure=not retry)
        return requests

    def observe(self, request: Request, row: int) -> None:
        points, gaps = self._context.points, self._gaps
        self._repeats = self._repeats + 1 if row < self._rows else 0
        self._rows = len(points)
        descent = self._descents.get(request.run)
        if descent:
            descent.observe(request, row)
        if self._scouting.pop(request, None) is not None or (descent and len(gaps.rows)):
            advance = gaps.advance(gaps.frame(points.y[[row]]), [])[0] if points.violation[row] == 0 else 0.0
            self._shares.credit(descent.way if descent else request.origin, advance)

    @property
    def succeeded(self) -> bool:
        return True

    def report(self) -> dict[str, Any]:
        points = self._context.points
        feasible = points.y[points.violation == 0]
        front = feasible[nondominated(feasible)]
        return {"hypervolume": hypervolume(front, default_reference(front)) if len(front) else 0.0}

    def state(self) -> dict[str, Any]:
        return {"position": self._sampler.position, "corners": self._gaps.corners, "restarted": self._starts.restarted}
