"""The one loop of the randomized methods: probe, step, project."""

import math
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

from popas.methods.noise.table import EPSILON
from popas.methods.protocol import Context, Found, Request, Search
from popas.methods.run import End
from popas.methods.stochastic.answer import Answer
from popas.methods.stochastic.parts import Part, Probe, Rule, Walk, norm
from popas.problem.arrays import Array

# Noise below this share of |f| is rounding, and the best row is then the answer.
ROUNDING = 1e-13
# The first points: the start, and two close by in case it fails or is wild. Each failure sends them this much further.
OPENING, CLOSE, FURTHER = 3, 1e-2, 4.0
# Convergence is judged over this many steps for each variable, and as many again.
LAP = 8
# This many failed probes in a row are no accident.
STREAK = 3
# A lap in which this share of the probes fail is at the edge of a failing region.
EDGE = 0.3
# A scaled coordinate beyond this is on its way to infinity.
FAR = 1e15
# With no budget to spend, a search that has settled in the noise ends after this many evaluations a variable.
ENOUGH = 1000


class Descent(Part, Search):
    """Any number of probes may be out. Each is applied, when it comes back, to the iterate as it then is."""

    saved = ("walk", "rule", "answer", "ending", "ended", "safe", "anchor", "lap", "moved")

    def __init__(
        self,
        context: Context,
        make_rule: Callable[[Walk], Rule],
        *,
        radius: float,
        tolerance: float,
        terms: int | None,
        average: bool,
    ) -> None:
        self.context, self.tolerance = context, tolerance
        self.walk = walk = Walk(context, radius)
        self.rule, self.answer = make_rule(walk), Answer(walk, terms, average)
        #: The name of the End it has come to; and whether the answer has been renewed since.
        self.ending, self.ended = "", False
        #: The last iterate at which the simulation worked.
        self.safe = walk.z.copy()
        #: Where this lap began; its probes, their failures, and the furthest from there.
        self.anchor, self.lap = walk.z.copy(), [0, 0, 0.0]
        #: The furthest that the last whole lap went.
        self.moved = radius
        self._queue: deque[Request] = deque()
        self._back: deque[Probe] = deque()
        self._opening: Probe | None = None
        self._opened: list[int] = []
        self._misses = self._streak = self._probes = self._out = 0
        self._level_known = bool(terms)

    def propose(self, count: int) -> list[Request]:
        requests: list[Request] = []
        self._digest()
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
            self._back.append(probe)
            self._digest()

    def _digest(self) -> None:
        while self._back:
            probe = self._back.popleft()
            probe.z, probe.f = self.context.points.z[probe.rows], self.walk.values(probe.rows)
            if probe is self._opening:
                self._open(probe)
            elif probe.steps < 0:
                self.answer.renew(probe)
                self._review()
            else:
                self._probes -= 1
                self._advance(probe)

    def _advance(self, probe: Probe) -> None:
        walk, worked = self.walk, np.isfinite(probe.f)
        if self.ending:
            return
        if worked.any():
            walk.visit(probe.rows[worked][0])
        with np.errstate(over="ignore", invalid="ignore"):
            target = self.rule.step(probe)
        if target is None or not np.isfinite(target).all():
            self._streak += 1
            walk.z = walk.project(self._retreat())
        else:
            self._streak = 0
            self.safe, walk.z = probe.base, walk.project(target)
            walk.steps += 1
            self.answer.add()
        self._count_lap(failed=not worked.all())

    def _retreat(self) -> Array:
        """Halfway back to where the simulation worked, if it keeps failing here. Otherwise just aside."""
        walk = self.walk
        if self._streak >= STREAK and norm(walk.z - self.safe) > walk.finest:
            return (walk.z + self.safe) / 2
        return walk.z + walk.finest * walk.direction()

    def _count_lap(self, *, failed: bool) -> None:
        walk = self.walk
        self.lap = [self.lap[0] + 1, self.lap[1] + failed, max(self.lap[2], norm(walk.z - self.anchor))]
        probes, failures, furthest = self.lap
        if np.abs(walk.z).max() > FAR:
            self.ending = End.UNBOUNDED.name
        elif probes >= LAP * (walk.n + 1):
            self.moved = max(furthest, self.rule.stride)
            if self.moved <= self.tolerance and (walk.rounding or not failures):
                self.ending = (End.EDGE if failures >= EDGE * probes else End.CONVERGED).name
            self.anchor, self.lap = walk.z, [0, 0, 0.0]

    def _review(self) -> None:
        """After a renewal of the answer: end, if it was the last or shows that more would not help."""
        points, record = self.context.points, self.answer.record
        if not self.ending and self._settled:
            if self.walk.rounding:
                failing = np.isinf(points.f[-LAP * (self.walk.n + 1) :]).mean() >= EDGE / 2
                self.ending = (End.EDGE if failing else End.CONVERGED).name
            elif self.context.max_evals is None and len(points) - record[0][0] >= ENOUGH * (self.walk.n + 1):
                self.ending = End.NOISE.name
        self.ended = bool(self.ending) and not self.answer.out

    def _renewal(self) -> Probe | None:
        probe = self.answer.probe(len(self.context.points) + self._out, ending=bool(self.ending))
        self.ended = bool(self.ending) and not self.answer.out
        return probe

    def _extend(self) -> bool:
        """Queue one more probe, if there is one to make."""
        if self.walk.row < 0:
            if self._opening is None:
                self._enqueue(self._opening_probe(), "start")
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
        probe.base, probe.steps = self.walk.z, -1 if first else self.walk.steps
        probe.rows = np.full(len(probe.points), -1)
        # Without noise a seed would only hide from the bank that a point is known. A batch was asked for, though.
        seeded = not self.walk.rounding or len(set(probe.seeds or ())) > 1
        requests = []
        for index, z in enumerate(probe.points):
            request = self.context.start_request() if z is self.context.start else Request(z, origin)
            request.tag, request.seed = (probe, index), probe.seeds[index] if probe.seeds and seeded else None
            requests.append(request)
        self._queue.extendleft(reversed(requests)) if first else self._queue.extend(requests)

    def _opening_probe(self) -> Probe:
        walk, terms = self.walk, self.answer.terms
        distance = walk.radius * min(CLOSE * FURTHER ** min(self._misses, 9), 10.0)
        points = [walk.project(walk.z + distance * walk.direction()) for _ in range(OPENING)]
        points[0] = points[0] if self._opened else self.context.start
        self._opening = Probe(points, [self.answer.scenarios.draw(1)[0] for _ in points] if terms else None)
        return self._opening

    def _open(self, probe: Probe) -> None:
        """Start from the first row that is not wild, once there are enough to tell."""
        walk, self._opening = self.walk, None
        self._misses += bool(np.isnan(probe.f).all())
        self._opened += probe.rows.tolist()
        rows = np.array(self._opened)
        sizes = np.abs(self.context.points.f[rows])
        if np.isfinite(sizes).sum() >= (OPENING if len(rows) < OPENING**3 else 1):
            walk.first = float(min(sizes[np.isfinite(sizes) & (sizes > 0)], default=0.0))
            walk.visit(rows[sizes.argmin()])
            walk.visit(rows[np.isfinite(walk.values(rows))][0])
            walk.z = self.safe = self.anchor = self.context.points.z[walk.row].copy()

    def _ready(self) -> bool:
        """Whether steps can begin: there is a row to start from, and the noise there is known."""
        walk, noise = self.walk, self.context.noise
        if walk.row >= 0 and not self._level_known:
            f = float(self.context.points.f[walk.row])
            self._level_known = bool(noise.measured) or noise.check(walk.row, f, walk.radius / 100)
            if noise.measured and not walk.steps:
                size = max(walk.recent + [abs(noise.measured[0][0])])
                relative = noise.at(f) / size if size else 0.0
                walk.rounding = max(relative, EPSILON) if relative <= ROUNDING else 0.0
        return walk.row >= 0 and self._level_known

    @property
    def _settled(self) -> bool:
        """Without noise the iterate must have come to rest too: a best row may stand for long while it swings about."""
        return self.answer.settled and (not self.walk.rounding or self.moved <= math.sqrt(self.tolerance))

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
        return {"nit": self.walk.steps} | ({} if math.isnan(level) else {"noise": level})

    def state(self) -> dict[str, Any]:
        return {"parts": super().state(), "noise": list(self.context.noise.measured)} if self.walk.row >= 0 else {}

    def resume(self, state: dict[str, Any]) -> None:
        self.restore(state["parts"])
        self.context.noise.measured = [tuple(entry) for entry in state["noise"]]
