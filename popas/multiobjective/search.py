"""The method for several objectives."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from popas.local.choice import best_local
from popas.local.run import START_RADIUS, LocalMethod
from popas.multiobjective.descent import Descent
from popas.multiobjective.gaps import Aim, Gaps
from popas.multistart.sampler import Sampler
from popas.problem.dominance import default_reference, hypervolume
from popas.problem.errors import InputError, check_number
from popas.search import FEATURES, Context, Method, Request, Search

P = dict(first=2, radius=1.5, low=0.5, restart=0.5, vary=0.75)
# After this many requests in a row that the bank answered, only samples are tried: the space may be used up.
MAX_REPEATS = 50


@dataclass(frozen=True, kw_only=True)
class Pareto(Method):
    """Short runs of a `local` method fill the front's widest gaps; a share `explore` of evaluations looks elsewhere."""

    name: ClassVar[str] = "pareto"
    supports: ClassVar[frozenset[str]] = FEATURES - {"noise", "partials"}
    whole_box: ClassVar[bool] = True

    local: LocalMethod | None = None
    explore: float = 0.2

    def __post_init__(self) -> None:
        if not isinstance(self.local, LocalMethod | None):
            raise InputError(f"local must be a local method, such as popas.PatternSearch(), not {self.local!r}")
        if not 0 <= check_number("explore", self.explore) <= 1:
            raise InputError(f"explore must be a share from 0 to 1, not {self.explore!r}")

    def check(self, context: Context) -> None:
        if context.form.kind != "several":
            raise InputError("method 'pareto' needs a list of two or more objectives")
        if context.noise.declared:
            raise InputError("noise= cannot be used with several objectives; average inside the simulation instead")
        if not (context.has_x0 or context.domain.bounded):
            raise InputError("several objectives need finite bounds on every variable, or a start point x0")
        self.local_for(context).check(_scalarised(context))

    def local_for(self, context: Context) -> LocalMethod:
        return self.local or best_local(_scalarised(context))

    def start(self, context: Context, state: dict[str, Any] | None) -> Search:
        return FrontSearch(self, context, state or {})


def _scalarised(context: Context) -> Context:
    return replace(context, form=replace(context.form, kind="max"))


class FrontSearch(Search):
    def __init__(self, method: Pareto, context: Context, state: dict[str, Any]) -> None:
        self._context, self._local, self._share = context, method.local_for(context), method.explore
        self._box = context.domain.closed(context.start)
        self._sampler = Sampler(self._box, context.start, "sobol", context.seed)
        self._sampler.resume(state.get("position", 0))
        self._gaps = Gaps(context.points, state.get("corners", []))
        self._restarted: list[int] = state.get("restarted", [])
        self._start = [context.start_request()] if context.has_x0 else []
        self._descents: dict[int, Descent] = {}
        self._number = int(context.points.run.max(initial=-1)) + 1
        #: This launch's requests, by what made them.
        self._spent = {"gap": 0, "sample": 0, "restart": 0}
        self._repeats = self._rows = 0

    def propose(self, count: int) -> list[Request]:
        requests, self._start = self._start[:count], self._start[count:]
        if self._context.points.best is not None:
            self._gaps.update()
        for descent in list(self._descents.values()):
            if len(requests) < count:
                requests += self._advance(descent, count - len(requests))
        while len(requests) < count:
            for _ in range(10):
                descent = self._begin()
                more = self._advance(descent, count - len(requests)) if descent else []
                if more or not descent:
                    break
            if not (more := more or self.filler(1)):
                break
            requests += more
        return requests

    def _advance(self, descent: Descent, count: int) -> list[Request]:
        requests = descent.propose(count)
        self._spent["restart" if descent.restart else "gap"] += len(requests)
        if descent.done and not descent.out:
            del self._descents[descent._run.number]
            if not descent.restart and self._context.points.violation[descent.best] == 0:
                self._gaps.close(descent.aim, descent.best)
        return requests

    def _begin(self) -> Descent | None:
        """A new run, unless a sample would be more use."""
        points, n, spent = self._context.points, self._context.domain.n, self._spent
        working = int(np.count_nonzero(points.violation < np.inf))
        if points.best is None or working < P["first"] * (n + 1) + len(self._descents) or self._repeats > MAX_REPEATS:
            return None
        exploring = spent["sample"] + spent["restart"] < self._share * sum(spent.values())
        if exploring and spent["restart"] >= P["restart"] * (spent["sample"] + spent["restart"]):
            return None
        aim = self._gaps.widest(self._context.rng, [each.aim for each in self._descents.values() if not each.restart])
        restart = exploring or not len(self._gaps.rows)
        chosen = self._far_start(aim) if restart else self._near_start(aim)
        if chosen is None:
            return None
        descent = self._descents[self._number] = Descent(self._local, self._context, aim, *chosen, self._number)
        descent.restart = restart
        self._number += 1
        return descent

    def _near_start(self, aim: Aim) -> tuple[int, float]:
        """The front's best row for the aim, and a radius that reaches its neighbours across the gap."""
        points, rows = self._context.points, self._gaps.rows
        components = aim.components(points.y[rows])
        nearest = rows[np.argsort(components.max(axis=1))[: components.shape[1] + 1]]
        reach = np.linalg.norm(points.z[nearest[1:]] - points.z[nearest[0]], axis=1)
        radius = P["radius"] * np.median(reach) if len(reach) else START_RADIUS
        return int(nearest[0]), float(min(max(radius, P["low"] * aim.gap), 2 * START_RADIUS))

    def _far_start(self, aim: Aim) -> tuple[int, float] | None:
        """The best sample for the aim that lies away from the front and from earlier such starts."""
        points = self._context.points
        rows = np.flatnonzero((points.run < 0) & (points.violation < np.inf))
        taken = points.z[np.r_[self._gaps.rows, self._restarted].astype(int)]
        for row in rows[np.lexsort((aim.value(points.y[rows]), points.violation[rows]))][:200].tolist():
            if np.linalg.norm(taken - points.z[row], axis=1).min(initial=np.inf) > START_RADIUS / 2:
                self._restarted.append(row)
                return row, START_RADIUS
        return None

    def filler(self, count: int) -> list[Request]:
        self._spent["sample"] += count
        return [request for _ in range(count) if (request := self._sample())]

    def _sample(self) -> Request | None:
        """A point of the design; or a point of the front with a variable or so taken from it."""
        context, rows = self._context, self._gaps.rows
        rng, n = context.rng, context.domain.n
        if not self._spent["gap"] or self._repeats > MAX_REPEATS or rng.random() > P["vary"]:
            return None if (z := self._sampler.draw()) is None else Request(z, "sample")
        z = self._box.from_unit(rng.random(n))
        base = context.points.z[rng.choice(rows)]
        changed = (rng.random(n) < 0.5 / n) | (np.arange(n) == rng.integers(n))
        moved = context.domain.project(np.where(changed, z, base), base)
        assert moved is not None
        return Request(moved, "variation")

    def observe(self, request: Request, row: int) -> None:
        self._repeats = self._repeats + 1 if row < self._rows else 0
        self._rows = len(self._context.points)
        if request.run in self._descents:
            self._descents[request.run].observe(request, row)

    @property
    def succeeded(self) -> bool:
        return True

    def report(self) -> dict[str, Any]:
        self._gaps.update()
        front = self._context.points.y[self._gaps.front]
        return {"hypervolume": hypervolume(front, default_reference(front)) if len(front) else 0.0}

    def state(self) -> dict[str, Any]:
        return {"position": self._sampler.position, "corners": self._gaps.corners, "restarted": self._restarted}
