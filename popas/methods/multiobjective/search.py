"""The method for several objectives.

Its runs solve the subproblem of Pascoletti and Serafini, "Scalarizing vector optimization problems" (1984), but only for a
few steps each, and along the ray where the front is least known instead of along a fixed grid of rays.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from popas.methods.local import best_local
from popas.methods.multiobjective import tuning
from popas.methods.multiobjective.gaps import Aim, Gaps
from popas.methods.multiobjective.mutation import MUTATION, Mutations
from popas.methods.multiobjective.ray import RayRun, scalarised
from popas.methods.multiobjective.shares import SourceShares
from popas.methods.multiobjective.smoothing import Estimates
from popas.methods.multiobjective.starts import RayStarts
from popas.methods.multiobjective.trend import SummedTrend
from popas.methods.multiobjective.variations import Variations
from popas.methods.multistart.sampler import Sampler
from popas.methods.multistart.shares import Share
from popas.methods.multistart.trend import TREND
from popas.methods.protocol import FEATURES, Context, Method, Request, Search
from popas.methods.run import START_RADIUS, LocalMethod
from popas.problem.arrays import Array
from popas.problem.dominance import default_reference, hypervolume, nondominated
from popas.problem.errors import InputError


@dataclass(frozen=True, kw_only=True)
class Pareto(Method):
    """Find the Pareto front of several objectives. It is the default when `objective` is a list.

    Short local runs aim at the front's widest gaps, and models of all evaluations look beyond them.

    Args:
        local: The settings of the runs' method. By default the trust region, or the mixed search for discrete variables.

    Example:
        >>> import popas
        >>> def simulate(x):
        ...     return {"a": x[0] ** 2, "b": (x[0] - 1) ** 2}
        >>> result = popas.minimize(simulate, bounds=[(-2, 2)], objective=["a", "b"], max_evals=30, seed=0)
        >>> len(result.pareto) > 10
        True
    """

    name: ClassVar[str] = "pareto"
    supports: ClassVar[frozenset[str]] = FEATURES - {"partials"}
    whole_box: ClassVar[bool] = True

    local: LocalMethod | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.local, LocalMethod | None):
            raise InputError(f"local must be a local method, such as popas.PatternSearch(), not {self.local!r}")

    def check(self, context: Context) -> None:
        if context.form.kind != "several":
            raise InputError("method 'pareto' needs a list of two or more objectives")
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
        self._estimates = Estimates(context) if context.noise.declared else None
        if self._estimates:
            self._estimates.update()
            context = self._estimates.view
        self._context, self._local = context, local
        self._trend: SummedTrend | None = None
        self._trend_state, self._trending = state.get("trend"), Share(0.0)
        self._sampler = Sampler(context.domain.closed(context.start), context.start, "sobol", context.seed)
        self._sampler.resume(state.get("position", 0))
        self._gaps = gaps = Gaps(context.points, state.get("corners", []))
        self._starts = RayStarts(context, gaps, state.get("restarted", []), local.radius or START_RADIUS)
        self._variations, self._shares = Variations(context, gaps), SourceShares()
        self._mutations = Mutations(context, gaps)
        self._first = [context.start_request()] if context.has_x0 else []
        self._runs: dict[int, RayRun] = {}
        #: The variations that are under way, with the objectives predicted for them.
        self._varied: dict[Request, Array] = {}
        self._number = int(context.points.run.max(initial=-1)) + 1
        self._repeats = self._rows = self._revised = 0

    def propose(self, count: int) -> list[Request]:
        requests, self._first = self._first[:count], self._first[count:]
        if self._estimates:
            self._estimates.update()
            if len(self._context.points) > tuning.REVISION * self._revised:
                self._revised = len(self._context.points)
                self._gaps.forget()
        self._gaps.update()
        for ray_run in list(self._runs.values()):
            if len(requests) < count:
                requests += self._advance(ray_run, count - len(requests))
        while len(requests) < count and (more := self._something_new(count - len(requests))):
            requests += more
        if self._trend:
            self._trending.rate = self._trend.share * self._shares.slack
            self._trending.earn(len(requests))
        return requests

    def _follow_trend(self, results: int) -> list[Request]:
        context = self._context
        enough = results >= tuning.TREND_AFTER * (context.domain.n + 1)
        if self._trend is None and enough and not context.domain.categorical.any():
            self._trend = SummedTrend(context, self._trend_state)
        requests = self._trend.propose() if self._trend and self._trending.due else []
        self._trending.pay(len(requests))
        return requests

    def filler(self, count: int) -> list[Request]:
        return [Request(z, "sample") for _ in range(count) if (z := self._sampler.draw()) is not None]

    def _something_new(self, count: int) -> list[Request]:
        points, n = self._context.points, self._context.domain.n
        # With many more workers than results, models would only repeat each other.
        spare = np.count_nonzero(points.violation < np.inf) - (len(self._runs) + len(self._varied)) // 2
        if spare < tuning.FIRST_SAMPLE * (n + 1) or self._repeats > tuning.MAX_REPEATS:
            return self.filler(1)
        lone_points = not self._context.form.equality.any()  # a lone point never meets a simulated equality
        if lone_points and (requests := self._follow_trend(int(spare))):
            return requests
        source = self._shares.due(lone_points=lone_points) if len(self._gaps.rows) else "restart"
        if source == MUTATION:
            self._spend(source, 1)
            return [self._mutations.propose()]
        if source in ("scout", "leap"):
            z, y = self._variations.pick([each.z for each in self._varied], self._expected(), leap=source == "leap")
            self._varied[request := Request(z, source)] = y
            self._spend(source, 1)
            return [request]
        for _ in range(tuning.MAX_IDLE_RUNS):
            if source == "sample" or (ray_run := self._begin(source)) is None:
                break
            if requests := self._advance(ray_run, count):
                return requests
        self._spend(source, 1)
        return self.filler(1)

    def _expected(self) -> list[Array]:
        aims = [each.aim.at(0.0) for each in self._runs.values() if each.source != "restart"]
        return aims + list(self._varied.values())

    def _spend(self, source: str, count: int) -> None:
        if len(self._gaps.rows):
            self._shares.spend(
                source, count, self._context.points.spent, self._trend.ruggedness if self._trend else 0.0
            )

    def _begin(self, source: str) -> RayRun | None:
        """A run into a "gap" or past an "edge" of the front; or a "restart" from a point away from it."""
        context, gaps, rng = self._context, self._gaps, self._context.rng
        aim = gaps.widest(
            rng, self._expected(), outwards=source == "edge" or (source == "restart" and rng.random() < 0.5)
        )
        own_ray = source == "restart" and len(gaps.rows) and rng.random() < 0.5
        start = self._starts.far(None if own_ray else aim) if source == "restart" else self._starts.near(aim)
        if start is None:
            return None
        if own_ray:
            aim = Aim(gaps.frame, gaps.frame(context.points.y[start[0]]), tuning.RESTART_GAP)
        ray_run = self._runs[self._number] = RayRun(self._local, context, source, aim, *start, self._number)
        self._number += 1
        return ray_run

    def _advance(self, ray_run: RayRun, count: int) -> list[Request]:
        if requests := ray_run.propose(count):
            self._spend(ray_run.source, len(requests))
        if ray_run.done:
            del self._runs[ray_run.run.number]
            if ray_run.source != "restart":
                retry = self._starts.retry(ray_run.aim, ray_run.best, ray_run.retry_radius)
                self._gaps.close(ray_run.aim, ray_run.best, sure=not retry)
        return requests

    def observe(self, request: Request, row: int) -> None:
        if self._estimates:
            self._estimates.update()
        if self._trend and request.origin == TREND:
            self._trend.observe(row)
        points, gaps = self._context.points, self._gaps
        self._repeats = self._repeats + 1 if row < self._rows else 0
        self._rows = len(points)
        ray_run = self._runs.get(request.run)
        if ray_run:
            ray_run.observe(request, row)
        self._varied.pop(request, None)
        if len(gaps.rows):
            advance = gaps.advance(gaps.frame(points.y[[row]]), [])[0] if points.violation[row] == 0 else 0.0
            self._shares.credit(ray_run.source if ray_run else request.origin, advance)
            self._mutations.observe(request, row, advance)

    @property
    def succeeded(self) -> bool:
        return True

    def front(self) -> tuple[Array, Array, Array] | None:
        if self._estimates is None:
            return None
        self._estimates.copy()
        points = self._context.points
        rows = np.flatnonzero(points.violation == 0)
        if not len(rows):
            return None
        rows = rows[nondominated(points.y[rows])]
        return rows, points.y[rows], self._estimates.errors[rows]

    def report(self) -> dict[str, Any]:
        points = self._context.points
        feasible = points.y[points.violation == 0]
        front = feasible[nondominated(feasible)]
        return {"hypervolume": hypervolume(front, default_reference(front)) if len(front) else 0.0}

    def state(self) -> dict[str, Any]:
        return {
            "position": self._sampler.position,
            "corners": self._gaps.corners,
            "restarted": self._starts.restarted,
            "trend": self._trend.state() if self._trend else self._trend_state,
        }
