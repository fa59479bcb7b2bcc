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
from popas.methods.stochastic.confirmation import Confirmation
from popas.methods.stochastic.parts import Iterate, Probe, Saved, StepRule, norm
from popas.problem.arrays import Array


class ProjectedDescent(Saved, Search):
    """Any number of probes may be out. Each is applied, when it comes back, to the iterate as it then is.

    When the steps stall or settle a `Confirmation` begins. `declared` says that the user declared noise.
    """

    saved = ("iterate", "rule", "answer", "ending", "ended", "safe", "anchor", "epoch", "moved", "stalled", "confirmed")

    def __init__(
        self,
        context: Context,
        make_rule: Callable[[Iterate], StepRule],
        *,
        radius: float,
        tolerance: float,
        terms: int | None,
        average: bool,
        declared: bool,
    ) -> None:
        self.context, self.tolerance, self._make_rule = context, tolerance, make_rule
        self._declared = declared
        self.iterate = iterate = Iterate(context, radius)
        self.rule, self.answer = make_rule(iterate), AveragedAnswer(iterate, terms, average)
        #: The name of the End it has come to; and whether the answer has been renewed since.
        self.ending, self.ended = "", False
        #: The last iterate at which the simulation worked.
        self.safe = iterate.z.copy()
        #: Where this epoch began; its probes, and the furthest from there.
        self.anchor, self.epoch = iterate.z.copy(), [0, 0.0]
        #: The furthest that the last whole epoch went.
        self.moved = radius
        #: Whether the rule has no more to offer; and the range of f in which the answer is a confirmed minimum.
        self.stalled, self.confirmed = False, [1.0, 0.0]
        self._confirmation: Confirmation | None = None
        self._latest: deque[float] = deque(maxlen=tuned.IDENTICAL * (iterate.n + 1))
        self._queue: deque[Request] = deque()
        self._returned: deque[Probe] = deque()
        self._first_probe: Probe | None = None
        self._first_rows: list[int] = []
        self._misses = self._streak = self._probes = self._out = self._turn = 0
        #: Probes made before this step belong to a rule that has been replaced.
        self._abandoned = 0
        self._level_known = bool(terms)

    def propose(self, count: int) -> list[Request]:
        requests: list[Request] = []
        self._apply_returned()
        while len(requests) < count and not self.ended:
            if self._ready() and (renewal := self._renewal()):
                self._enqueue(renewal, "replicate", first=True)
            elif not (self._queue or self._confirming):
                self._extend()
            if self._queue:
                requests.append(self._queue.popleft())
                self._out, self._turn = self._out + 1, min(self._turn + 1, tuned.GAP)
                continue
            if self._confirmation is None:
                break
            more = self._confirmation.propose(count - len(requests))
            self._out, self._turn = self._out + len(more), self._turn - len(more)
            requests += more
            if not self._confirmation.run.end:
                break
            self._conclude(self._confirmation)
        return requests

    @property
    def _confirming(self) -> bool:
        """Whether it is the confirmation's turn. Under noise it gets every other evaluation, as averaging still pays."""
        return self._confirmation is not None and (self._turn > 0 or not self._confirmation.level)

    def observe(self, request: Request, row: int) -> None:
        self._out -= 1
        if isinstance(request.tag[0], Confirmation):
            request.tag[0].observe(request.tag[1], row)
            return
        probe, index = request.tag
        probe.rows[index] = row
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
        if self.ending or probe.steps < self._abandoned:
            return
        self._latest.extend(probe.f[worked].tolist())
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
        self._count_epoch()

    def _retreat(self) -> Array:
        """Halfway back to where the simulation worked, if it keeps failing here. Otherwise just aside."""
        iterate = self.iterate
        if self._streak >= tuned.STREAK and norm(iterate.z - self.safe) > iterate.finest:
            return (iterate.z + self.safe) / 2
        return iterate.z + iterate.finest * iterate.direction()

    def _count_epoch(self) -> None:
        iterate = self.iterate
        self.epoch = [self.epoch[0] + 1, max(self.epoch[1], norm(iterate.z - self.anchor))]
        if np.abs(iterate.z).max() > tuned.DIVERGED:
            self.ending = End.UNBOUNDED.name
        elif self.epoch[0] >= tuned.EPOCH * (iterate.n + 1):
            self.moved = max(self.epoch[1], self.rule.stride)
            self.anchor, self.epoch = iterate.z, [0, 0.0]
            self.stalled |= self.moved <= self.tolerance
        self.stalled |= self._flat

    @property
    def _flat(self) -> bool:
        return len(self._latest) == self._latest.maxlen and min(self._latest) == max(self._latest)

    def _review(self) -> None:
        """Once the search has stalled or settled: have that confirmed, and then end if more would not help."""
        answer, iterate = self.answer, self.iterate
        enough = self.context.max_evals is None and self.context.points.spent >= tuned.ENOUGH * (iterate.n + 1)
        if not (self.ending or self._confirmation or answer.out) and (self.stalled or self._settled):
            if not self._is_confirmed:
                # What is the same on every seed may be printed digits, or a wrong scale, and is for the run to judge.
                noisy = not iterate.rounding and (answer.random or self._declared)
                level, found = answer.level if noisy else 0.0, answer.found()
                self._confirm({"level": level, "row": found.row if found else self.context.points.best})
            elif self.stalled or enough:
                self.ending = End.NOISE.name
        self.ended = bool(self.ending) and not answer.out

    def _confirm(self, state: dict[str, Any]) -> None:
        terms = self.answer.scenarios if self.answer.terms else None
        self._confirmation = Confirmation(self.context, state, self.iterate.radius, self.tolerance, terms)

    def _conclude(self, confirmation: Confirmation) -> None:
        """Without noise, the confirming run's end is the end. With noise, averaging goes on from the better point."""
        run, iterate, found = confirmation.run, self.iterate, confirmation.run.found()
        assert run.end is not None
        level = confirmation.level
        if not level or not run.end.at_minimum:
            self.ending, self.ended = run.end.name, True
            return
        self._confirmation, ours = None, self.answer.found()
        assert ours is not None and ours.f is not None
        f, error = float(self.context.points.f[found.row]) if found.f is None else found.f, found.error or level
        margin = tuned.SIGNIFICANCE * math.hypot(error, ours.error or 0.0, level)
        if f < ours.f - margin:
            iterate.z = self.safe = self.anchor = self.context.points.z[found.row].copy()
            iterate.visit(found.row)
            self.answer.restart([found.row, f, error, level])
            self.rule, self.stalled = self._make_rule(iterate), False
            self._abandoned = iterate.steps = iterate.steps + 1
        self.confirmed = [min(f, ours.f if self.stalled else f) - 2 * margin, f + 2 * margin]
        self._review()

    @property
    def _is_confirmed(self) -> bool:
        found = self.answer.found()
        return found is not None and found.f is not None and self.confirmed[0] <= found.f <= self.confirmed[1]

    def _renewal(self) -> Probe | None:
        if self._confirmation and not self._confirmation.level:
            return None
        probe = self.answer.probe(self.context.points.spent + self._out, ending=bool(self.ending) or self.stalled)
        self.ended = bool(self.ending) and not self.answer.out
        return probe

    def _extend(self) -> None:
        """Queue one more probe, if there is one to make."""
        if self.iterate.row < 0:
            if self._first_probe is None:
                self._enqueue(self._make_first_probe(), "start")
        elif not self.ending and self._ready() and self._probes < self.rule.width:
            if probe := None if self.stalled else self.rule.probe():
                self._probes += 1
                self._enqueue(probe, "step")
            elif self.stalled or not self._probes:  # no move promises anything
                self.stalled = True
                self._review()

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
        return End[self.ending].at_minimum if self.ending else self._is_confirmed

    @property
    def message(self) -> str:
        return End[self.ending].value if self.ending else super().message

    def best(self) -> Found | None:
        ours = self.answer.found()
        if self._confirmation is None:
            return ours
        found = self._confirmation.run.found()
        if ours is None or ours.f is None:
            return found if self.succeeded else None
        f = self.context.points.f[found.row] if found.f is None else found.f
        return found if self.ended or f < ours.f - 2 * tuned.SIGNIFICANCE * self.answer.level else ours

    def minima(self) -> list[Found]:
        best = self.context.points.best
        return [self.best() or Found(best)] if self.ended and self.succeeded and best is not None else []

    def report(self) -> dict[str, Any]:
        level = self.answer.record[-1][-1] if self.answer.record else math.nan
        model = self._confirmation.run.report() if self._confirmation and self.ended else {}
        return model | {"nit": self.iterate.steps} | ({} if math.isnan(level) else {"noise": level})

    def state(self) -> dict[str, Any]:
        if self.iterate.row < 0:
            return {}
        confirmation = self._confirmation and self._confirmation.state()
        return {"parts": super().state(), "noise": list(self.context.noise.measured), "confirmation": confirmation}

    def resume(self, state: dict[str, Any]) -> None:
        self.restore(state["parts"])
        self.context.noise.measured = [tuple(entry) for entry in state["noise"]]
        if state["confirmation"]:
            self._confirm(state["confirmation"])
