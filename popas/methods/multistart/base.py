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
from popas.methods.multistart.starts import StartRule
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
class ActiveRun:
    """A local run, with what the multistart method knows of it."""

    run: Run
    #: f where it began, or was resumed.
    first: float
    #: The runs that it stands for: itself, and those merged into it.
    runs: int = 1
    #: How many of the points that it needed have come back.
    results: int = 0
    #: How many of its requests are under way.
    out: int = 0


class Multistart(Search):
    def __init__(self, method: MultistartMethod, context: Context, state: dict[str, Any] | None) -> None:
        self.context, self.local = context, method.solver(context)
        self._wanted = method.max_minima or math.inf
        points = context.points
        self.space = Space(context)
        self.starts = StartRule(context, self.space)
        self.found = Minima(context, self.space, self.local.tolerance)
        self.active: dict[int, ActiveRun] = {}
        #: Rows at which a run has begun or ended, so that no other begins there.
        self.spent: set[int] = set()
        self.samples = int(np.count_nonzero(points.visible & (points.run < 0)))
        self.numbered = int(points.run.max(initial=-1)) + 1
        self.sampler = Sampler(context.domain, context.start, method.design, context.seed)
        self.sampler.resume(state["position"] if state else self.samples)
        self._seen = len(points)
        self._waiting: list[ActiveRun] = []
        self._finished = False
        #: The run that ended at the best minimum, kept for its report.
        self._best_run: Run | None = None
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

    def begin(self, row: int, radius: float) -> ActiveRun:
        run = self.local.begin_verified(self.context, row, self.local.radius or radius, self.numbered)
        self.active[run.number] = active = ActiveRun(run, float(self.context.points.f[row]))
        self.spent.add(row)
        self.numbered += 1
        return active

    def advance(self, active: ActiveRun, count: int) -> list[Request]:
        """The points that a run needs next. If it has ended, it is retired."""
        run = active.run
        requests = [] if run.end else run.propose(count)
        active.out += len(requests)
        if run.end:
            self.retire(active)
        elif not active.out:
            self._waiting.append(active)
        return requests

    def waiting(self) -> list[ActiveRun]:
        """The runs to ask again though no result of theirs will come: they wait for a measurement of the noise."""
        waiting, self._waiting = self._waiting, []
        return [active for active in dict.fromkeys(waiting) if active.run.number in self.active]

    def deliver(self, request: Request, row: int) -> ActiveRun | None:
        """Hand a result to whatever asked for it. Gives the run, if one did and it is still going."""
        if request.origin == RIDGE:
            self.found.observe(request, row)
            return None
        active = self.active.get(request.run)
        if active is None:
            return None
        active.out -= 1
        active.run.observe(request, row)
        if active.run.end:
            self.retire(active)
            return None
        return active

    def retire(self, active: ActiveRun) -> None:
        run = active.run
        del self.active[run.number]
        self.spent.add(int(run.center))
        found = dataclasses.replace(self._as_evaluated(run.found()), runs=active.runs)
        found.row = int(found.row)
        if run.end and run.end.at_minimum and self.context.points.violation[found.row] == 0:
            self.spent.add(int(found.row))
            self.found.add(found, run.radius)
            if self.found.best() is found:
                self._best_run = run

    def _as_evaluated(self, found: Found) -> Found:
        """Where values repeat, what a run took for noise is rounding. The lowest row then says more than an estimate."""
        points = self.context.points
        if found.f is None or self.context.noise.declared:
            return found
        rows = self.space.nearest(found.row, 4 * (self.context.domain.n + 1))
        rows = rows[points.violation[rows] == 0]
        if len(np.unique(points.f[rows])) == len(rows):
            return found
        return Found(min([found.row, *rows.tolist()], key=points.rank), resolution=found.resolution)

    @property
    def finished(self) -> bool:
        """With enough minima, a run that has gone below them all is still seen to its end: it holds the answer."""
        if not self._finished and self.found.count >= self._wanted:
            best = self.context.points.best
            self._finished = self.succeeded or all(active.run.center != best for active in self.active.values())
        return self._finished

    @property
    def succeeded(self) -> bool:
        """Whether the answer is a verified minimum. A lower point than all of those is none, until a run ends there."""
        points, least, answer = self.context.points, self.found.best(), self.best()
        if least is None or points.best is None:
            return False
        return answer is least if answer else self.found.covers(points.best)

    @property
    def message(self) -> str:
        if not self.finished:
            return "Every point that the variables allow has been evaluated."
        unverified = (
            "" if self.succeeded else " The best point is lower than all of them, and is not a verified minimum."
        )
        return (
            f"Found as many minima as max_minima asks for.{unverified} "
            "To look for more, raise it and run again on the same bank."
        )

    def minima(self) -> list[Found]:
        distinct = self.found.distinct()
        return sorted(distinct, key=self.found.value)[: int(self._wanted)] if self.finished else distinct

    def best(self) -> Found | None:
        if not self.context.noise.declared:
            return None
        points, least = self.context.points, self.found.best()
        answers = [found for each in self.active.values() if points.violation[(found := each.run.found()).row] == 0]
        unverified = min(answers, key=self._pessimistic, default=None)
        if least is None or (unverified and self._pessimistic(unverified) < self._optimistic(least)):
            return unverified
        return least

    def _optimistic(self, found: Found) -> float:
        return 2 * self.found.value(found) - self._pessimistic(found)

    def _pessimistic(self, found: Found) -> float:
        """An answer that rests on one draw must beat a well-measured one by more than luck would."""
        f = self.found.value(found)
        return f + 2 * (self.context.noise.at(f) if found.error is None else found.error)

    def report(self) -> dict[str, Any]:
        """That of a run which stands at the answer, the one that verified it if there is one."""
        runs = ([self._best_run] if self._best_run else []) + [active.run for active in self.active.values()]
        found = self.best()
        row = found.row if found else self.context.points.best
        if row is None or not runs:
            return {}
        near = (run for run in runs if self.space.between(row, run.center) <= max(run.radius, NEAR_ANSWER))
        run = next((run for run in runs if run.end and run.found().row == row), None) or next(near, None)
        return run.report() if run else {}

    def state(self) -> dict[str, Any]:
        return {
            "position": self.sampler.position,
            "numbered": self.numbered,
            "active": [[number, each.runs, each.run.state()] for number, each in self.active.items()],
            "champion": self._best_run and [self._best_run.number, self._best_run.state()],
            "minima": self.found.state(),
            "spent": list(self.spent),
            "finished": self._wanted if self._finished else 0,
        }

    def _resume(self, saved: dict[str, Any], number: int) -> Run:
        if "solver" not in saved:  # release 0.1.0 saved runs without their verification
            return self.local.begin_verified(self.context, saved["center"], saved["radius"], number)
        return self.local.resume_verified(self.context, saved, number)

    def _restore(self, state: dict[str, Any]) -> None:
        self.numbered = max(self.numbered, state["numbered"])
        self.spent = set(state["spent"])
        self._finished = state.get("finished", 0) >= self._wanted
        self.found.restore(state["minima"])
        for number, runs, saved in state["active"]:
            run = self._resume(saved, number)
            self.active[number] = ActiveRun(run, float(self.context.points.f[run.center]), runs)
        if state["champion"]:
            number, saved = state["champion"]
            self._best_run = self._resume(saved, number)
