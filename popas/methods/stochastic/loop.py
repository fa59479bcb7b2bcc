"""The one loop of the randomized methods: probe, step, project."""

import math
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

from popas.methods.noise.table import EPSILON
from popas.methods.protocol import Context, Found, Request, Search
from popas.methods.run import End
from popas.methods.stochastic import constants as tuned
from popas.methods.stochastic.answer import AveragedAnswer
from popas.methods.stochastic.parts import Iterate, Probe, Saved, StepRule, norm
from popas.problem.arrays import Array


class ProjectedDescent(Saved, Search):
    """Any number of probes may be out. Each is applied, when it comes back, to the iterate as it then is."""

    saved = ("iterate", "rule", "answer", "ending", "ended", "safe", "anchor", "epoch", "moved")

    def __init__(
        self,
        context: Context,
        make_rule: Callable[[Iterate], StepRule],
        *,
        radius: float,
        tolerance: float,
        terms: int | None,
        average: bool,
    ) -> None:
        self.context, self.tolerance = context, tolerance
        self.iterate = iterate = Iterate(context, radius)
        self.rule, self.answer = make_rule(iterate), AveragedAnswer(iterate, terms, average)
        #: The name of the End it has come to; and whether the answer has been renewed since.
        self.ending, self.ended = "", False
        #: The last iterate at which the simulation worked.
        self.safe = iterate.z.copy()
        #: Where this epoch began; its probes, their failures, and the furthest from there.
        self.anchor, self.epoch = iterate.z.copy(), [0, 0, 0.0]
        #: The furthest that the last whole epoch went.
        self.moved = radius
        self._queue: deque[Request] = deque()
        self._returned: deque[Probe] = deque()
        self._first_probe: Probe | None = None
        self._first_rows: list[int] = []
        self._misses = self._streak = self._probes = self._out = 0
        self._level_known = bool(terms)

    def propose(self, count: int) -> list[Request]:
        requests: list[Request] = []
        self._apply_returned()
        while len(requests) < count and not self.ended:
            if self._ready() and (renewal := self._renewal()):
                self._enqueue(renewal, "replicate", first=True)
            elif not self._queue and not self._extend():
                break
            requests.append(self._queue.popleft())
            self._out += 1
        return requests

    def observe(self, request: Request, row: int) -> None:
        probe, index = request.tag
        probe.rows[index] = row
        self._out -= 1
        if probe.rows.min() >= 0:
            self._returned.append(probe)
            self._apply_returned()

    def _apply_returned(self) -> None:
        while self._returned:
            probe = self._returned.popleft()
            probe.z, probe.f = self.context.points.z[probe.rows], self.iterate.values(probe.rows)
            if probe is self._first_probe:
                self._begin(probe)
            elif probe.steps < 0:
                self.answer.renew(probe)
                self._review()
            else:
                self._probes -= 1
                self._advance(probe)

    def _advance(self, probe: Probe) -> None:
        iterate, worked = self.iterate, np.isfinite(probe.f)
        if self.ending:
            return
        if worked.any():
            iterate.visit(probe.rows[worked][0])
        with np.errstate(over="ignore", invalid="ignore"):
            target = self.rule.step(probe)
        if target is None or not np.isfinite(target).all():
            self._streak += 1
            iterate.z = iterate.project(self._retreat())
        else:
            self._streak = 0
            self.safe, iterate.z = probe.base, iterate.project(target)
            iterate.steps += 1
            self.answer.add()
        self._count_epoch(failed=not worked.all())

    def _retreat(self) -> Array:
        """Halfway back to where the simulation worked, if it keeps failing here. Otherwise just aside."""
        iterate = self.iterate
        if self._streak >= tuned.STREAK and norm(iterate.z - self.safe) > iterate.finest:
            return (iterate.z + self.safe) / 2
        return iterate.z + iterate.finest * iterate.direction()

    def _count_epoch(self, *, failed: bool) -> None:
        iterate = self.iterate
        self.epoch = [self.epoch[0] + 1, self.epoch[1] + failed, max(self.epoch[2], norm(iterate.z - self.anchor))]
        probes, failures, furthest = self.epoch
        if np.abs(iterate.z).max() > tuned.DIVERGED:
            self.ending = End.UNBOUNDED.name
        elif probes >= tuned.EPOCH * (iterate.n + 1):
            self.moved = max(furthest, self.rule.stride)
            if self.moved <= self.tolerance and (iterate.rounding or not failures):
                self.ending = (End.EDGE if failures >= tuned.EDGE * probes else End.CONVERGED).name
            self.anchor, self.epoch = iterate.z, [0, 0, 0.0]

    def _review(self) -> None:
        """After a renewal of the answer: end, if it was the last or shows that more would not help."""
        points, record = self.context.points, self.answer.record
        if not self.ending and self._settled:
            if self.iterate.rounding:
                failing = np.isinf(points.f[-tuned.EPOCH * (self.iterate.n + 1) :]).mean() >= tuned.EDGE / 2
                self.ending = (End.EDGE if failing else End.CONVERGED).name
            elif self.context.max_evals is None and len(points) - record[0][0] >= tuned.ENOUGH * (self.iterate.n + 1):
                self.ending = End.NOISE.name
        self.ended = bool(self.ending) and not self.answer.out

    def _renewal(self) -> Probe | None:
        probe = self.answer.probe(len(self.context.points) + self._out, ending=bool(self.ending))
        self.ended = bool(self.ending) and not self.answer.out
        return probe

    def _extend(self) -> bool:
        """Queue one more probe, if there is one to make."""
        if self.iterate.row < 0:
            if self._first_probe is None:
                self._enqueue(self._make_first_probe(), "start")
            return bool(self._queue)
        if self.ending or not self._ready() or self._probes >= self.rule.width:
            return False
        probe = self.rule.probe()
        if probe is None:
            if not self._probes:  # no move promises anything
                self.ending, self.ended = End.CONVERGED.name, not self.answer.out
            return False
        self._probes += 1
        self._enqueue(probe, "step")
        return True

    def _enqueue(self, probe: Probe, origin: str, *, first: bool = False) -> None:
        probe.base, probe.steps = self.iterate.z, -1 if first else self.iterate.steps
        probe.rows = np.full(len(probe.points), -1)
        # Without noise a seed would only hide from the bank that a point is known. A batch was asked for, though.
        seeded = not self.iterate.rounding or len(set(probe.seeds or ())) > 1
        requests = []
        for index, z in enumerate(probe.points):
            request = self.context.start_request() if z is self.context.start else Request(z, origin)
            request.tag, request.seed = (probe, index), probe.seeds[index] if probe.seeds and seeded else None
            requests.append(request)
        self._queue.extendleft(reversed(requests)) if first else self._queue.extend(requests)

    def _make_first_probe(self) -> Probe:
        iterate, terms = self.iterate, self.answer.terms
        distance = iterate.radius * min(tuned.FIRST_DISTANCE * tuned.FURTHER ** min(self._misses, 9), 10.0)
        points = [iterate.project(iterate.z + distance * iterate.direction()) for _ in range(tuned.FIRST_POINTS)]
        points[0] = points[0] if self._first_rows else self.context.start
        self._first_probe = Probe(points, [self.answer.scenarios.draw(1)[0] for _ in points] if terms else None)
        return self._first_probe

    def _begin(self, probe: Probe) -> None:
        """Start from the first row that is no outlier, once there are enough to tell."""
        iterate, self._first_probe = self.iterate, None
        self._misses += bool(np.isnan(probe.f).all())
        self._first_rows += probe.rows.tolist()
        rows = np.array(self._first_rows)
        sizes = np.abs(self.context.points.f[rows])
        if np.isfinite(sizes).sum() >= (tuned.FIRST_POINTS if len(rows) < tuned.FIRST_POINTS**3 else 1):
            iterate.first = float(min(sizes[np.isfinite(sizes) & (sizes > 0)], default=0.0))
            iterate.visit(rows[sizes.argmin()])
            iterate.visit(rows[np.isfinite(iterate.values(rows))][0])
            iterate.z = self.safe = self.anchor = self.context.points.z[iterate.row].copy()

    def _ready(self) -> bool:
        """Whether steps can begin: there is a row to start from, and the noise there is known."""
        iterate, noise = self.iterate, self.context.noise
        if iterate.row >= 0 and not self._level_known:
            f = float(self.context.points.f[iterate.row])
            self._level_known = bool(noise.measured) or noise.check(iterate.row, f, iterate.radius / 100)
            if noise.measured and not iterate.steps:
                size = max(iterate.recent + [abs(noise.measured[0][0])])
                relative = noise.at(f) / size if size else 0.0
                iterate.rounding = max(relative, EPSILON) if relative <= tuned.ROUNDING else 0.0
        return iterate.row >= 0 and self._level_known

    @property
    def _settled(self) -> bool:
        """Without noise the iterate must have come to rest too: a best row may stand for long while it swings about."""
        return self.answer.settled and (not self.iterate.rounding or self.moved <= math.sqrt(self.tolerance))

    @property
    def finished(self) -> bool:
        return self.ended

    @property
    def succeeded(self) -> bool:
        return End[self.ending].at_minimum if self.ending else self._settled

    @property
    def message(self) -> str:
        return End[self.ending].value if self.ending else super().message

    def best(self) -> Found | None:
        return self.answer.found()

    def minima(self) -> list[Found]:
        best = self.context.points.best
        return [self.best() or Found(best)] if self.ended and self.succeeded and best is not None else []

    def report(self) -> dict[str, Any]:
        level = self.answer.record[-1][-1] if self.answer.record else math.nan
        return {"nit": self.iterate.steps} | ({} if math.isnan(level) else {"noise": level})

    def state(self) -> dict[str, Any]:
        return {"parts": super().state(), "noise": list(self.context.noise.measured)} if self.iterate.row >= 0 else {}

    def resume(self, state: dict[str, Any]) -> None:
        self.restore(state["parts"])
        self.context.noise.measured = [tuple(entry) for entry in state["noise"]]
