"""The trust-region loop."""

import math
from collections import deque
from typing import Any

import numpy as np

from popas.methods.protocol import Context, Found, Request
from popas.methods.run import End, Run
from popas.methods.trust_region import radius as rules
from popas.methods.trust_region.fitting import Fitter, jacobian
from popas.methods.trust_region.geometry import Survey, past_failures
from popas.methods.trust_region.merit import Merit
from popas.methods.trust_region.nearby import WILD, Nearby
from popas.methods.trust_region.noise import NoiseWatch
from popas.methods.trust_region.plan import Plan
from popas.methods.trust_region.region import Region, Shape
from popas.problem.arrays import Array

# A predicted decrease below this share of |f| is rounding error.
ROUNDING = 4e-16
# So is one that a move of this share of the tolerance would undo. Without that, flat valleys are walked for ever.
FLAT = 1e-5
# A model that sees no way down is checked at SETTLE times the radius, and last at LAST tolerances.
SETTLE, LAST = 0.01, 30.0
# A spare point that gains this share of what the step promised makes the step needless to wait for.
OVERTAKE = 0.25
# So do this many results a variable, whatever they are.
STRAGGLER = 2
# Under noise a point must lead by this many levels to be believed; a step the model chose may trail by TRAIL.
LUCK, TRAIL = 3.0, 2.0
# Between steps that noise limits, this many points a variable go to steadying the model.
PROBES = 0.3
# Where this share of the radius holds all the points of a fit, a run has been before, and the radius drops to it.
CROWDED = 0.1
# Beyond this value, or this distance from its start, the run has run away.
LOW, FAR = -1e150, 1e13


class TrustRegionRun(Run):
    def __init__(
        self, context: Context, center: int, radius: float, number: int, tolerance: float, fitter: Fitter, merit: Merit
    ) -> None:
        super().__init__(context, center, radius, number)
        self.tolerance, self.fitter, self.merit = tolerance, fitter, merit
        self.shape, self.noise = Shape(context.domain.n), NoiseWatch(context)
        self._first_radius, self._first_center = radius, center
        self._plan: Plan | None = None
        self._out: list[Request] = []
        self._mirrored: set[Request] = set()
        #: The one result that it awaits, and how many others have come in since it went out.
        self._lead: Request | None = None
        self._overtaken = 0
        #: Points under way that it awaits instead, to complete the geometry.
        self._gaps: list[Request] = []
        self._geometry: deque[int] = deque(maxlen=context.domain.n)  # the latest rows bought for the model's sake
        self._measuring = False
        #: Set when the geometry must be checked: what the radius is multiplied by if it proves sound.
        self._doubt: float | None = 1.0
        self._bought = self._probes = self._streak = 0
        self._checked = self._trusted = False
        #: How it is about to end, and the points that must first show that it is not merely held up by failures.
        self._ending: tuple[End, list[Array]] | None = None

    def propose(self, count: int) -> list[Request]:
        survey, seen = None, None
        while count and not (self.end or self._waiting):
            if self._ending:
                return [self._await(self._issue(self._ending[1].pop(0), "geometry"))]
            if survey is None or seen != (self.center, self.radius, self.shape):
                survey = self._survey()
                seen = self.center, self.radius, self.shape
            requests = self._step(survey) if self._doubt is None else self._check(survey, count, self._doubt)
            if requests:
                return requests
        return []

    @property
    def _waiting(self) -> bool:
        return bool(self._lead or self._gaps or (self._measuring and self.context.noise.wanted))

    def _survey(self) -> Survey:
        """Look around, after moving to the best point within the region."""
        points = self.context.points
        for _ in range(3):
            region, level = Region.around(points.z[self.center], self.radius, self.shape), self.noise.level(self.center)
            nearby = Nearby.gather(points, self.center, region, noisy=level > 0, own=self._geometry)
            radius, inside = self.radius, nearby.rows[nearby.distance <= 1.01]
            best = int(inside[np.argmin(self.merit.of(inside))])
            if self._better(best, LUCK * level):
                self.center = best
            elif not level and nearby.filled < CROWDED and radius > self._resolution:
                self.radius = max(radius * nearby.filled, self._resolution)
            else:
                break
        else:
            self.center, self.radius = int(nearby.rows[0]), radius
        return Survey.of(self.context, region, nearby)

    def _better(self, row: int, lead: float) -> bool:
        points = self.context.points
        if self._plan is None and points.violation[row] > points.violation[self.center]:
            return False  # no step has yet put a price on violation
        return row != self.center and bool(self.merit.of(row) < self.merit.of(self.center) - lead)

    def _check(self, survey: Survey, count: int, shrink: float) -> list[Request]:
        """Before the first step, or after a poor one: is the model at fault, the noise, or the radius?"""
        plan, measured, self._measuring = self._plan, self._measuring, False
        if shrink < 1 and self.noise.discover(survey.nearby, self.radius):
            self._start_over()
            return []
        toward = None if plan is None else plan.region.axes @ plan.step.s
        affordable = self._bought <= 4 * (self.context.domain.n + 1)
        points = survey.fill_gaps(count, [request.z for request in self._out], toward) if affordable else []
        if points is None:
            self._gaps = list(self._out)
            return []
        requests = [self._issue(z, "geometry") for z in points]
        self._bought += len(requests)
        if not requests:
            self._doubt = None
            if not (measured and plan and plan.step.predicted < self.noise.level(self.center)):
                self._streak += shrink < 1
                self._resize(shrink)
        elif plan and not self._checked:  # one point, then another try
            self._doubt = None
            self._await(requests[0])
        return requests

    def _step(self, survey: Survey) -> list[Request]:
        if self._probes:
            self._probes -= 1
            if (z := survey.probe()) is not None:
                return [self._await(self._issue(z, "geometry"))]
        plan = self._fit(survey)
        step, region = plan.step, plan.region
        negligible = self._negligible(plan)
        if self.merit.revise(self.center, plan.length * self.radius, negligible or plan.noise_limited):
            return []
        if plan.noise_limited:
            if self.noise.exhausted(plan):
                self._finish(End.NOISE)
                return []
            self.radius = min(self.radius * rules.under_noise(plan), max(self.radius, 5 * self._first_radius))
            self._probes = math.ceil(PROBES * len(step.s))
            if negligible or self.noise.worth_replicating(plan):
                request = self._issue(region.center, "replicate", plan)
                request.replicate = self.noise.random
                return [self._await(request)]
        elif negligible:
            self._settle()
            return []
        self._checked = False
        self.shape.learn(region.inverse.T @ step.hessian @ region.inverse)
        return [self._await(self._issue(region.point(step.s, self.context.domain), "step", plan))]

    def _fit(self, survey: Survey) -> Plan:
        noise = self.noise.levels(survey.nearby.rows)
        with np.errstate(all="ignore"):
            model = self.fitter.fit(self.context, survey.nearby, survey.region, noise)
            step = self.merit.step(self.center, survey.region, model, survey.walls)
        level, drowned = 0.0 if noise is None else float(noise[0]), self.noise.drowned(survey.nearby, noise)
        self._plan = Plan(self.center, self.radius, survey.region, model, step, level, drowned)
        self.noise.fitted(self._plan)
        self._bought = 0
        return self._plan

    @property
    def _resolution(self) -> float:
        return max(self.tolerance, 1e-15 * np.abs(self.context.points.z[self.center]).max())

    def _negligible(self, plan: Plan) -> bool:
        """Whether the step is shorter than the tolerance, or its gain is lost in the rounding of f or of x."""
        step, extent = plan.step, self.radius * self.shape.longest
        lost = ROUNDING * abs(step.start) + np.abs(step.hessian).max() * (FLAT * self._resolution / extent) ** 2
        feasible = self.context.points.violation[self.center] == 0  # if not, even a tiny step may be worth taking
        return (feasible and plan.length * extent < self._resolution) or not step.predicted > lost

    def _settle(self) -> None:
        """The model sees no way down. Check that at a smaller scale, until there is none left."""
        last = LAST * self._resolution / self.shape.longest
        if self._checked and self.radius <= 1.01 * last:
            self._finish(End.CONVERGED)
            return
        self.radius = min(self.radius, max(last, SETTLE * self.radius))
        self._doubt, self._checked = 1.0, self.radius <= 1.01 * last

    def _resize(self, factor: float) -> None:
        self.radius *= factor
        if self.radius * self.shape.longest < self._resolution:
            self._finish(End.CONVERGED)

    def _start_over(self) -> None:
        """Noise has come to light. If it matters, go on at a scale where it can be averaged."""
        if not self.noise.patience(self.center):
            self._finish(End.NOISE)
            return
        self.radius, self._doubt, self.shape = self._first_radius / 2, None, Shape(self.context.domain.n)
        self.fitter.forget()

    def _finish(self, end: End) -> None:
        if self.merit.revise(self.center, self.radius, True):
            self.radius = max(self.radius, LAST**2 * self._resolution)
        elif self.context.points.violation[self.center] > 0 and end is End.CONVERGED:
            self.end = End.INFEASIBLE
        elif self._plan and (beyond := past_failures(self._plan, self.merit, self._survey(), self._first_radius)):
            self._ending, self._lead, self._gaps = (end, beyond), None, []
        else:
            self.end = end

    def _test_edge(self, end: End, more: bool, row: int) -> None:
        """At an edge every point beyond fails. One that works either leads on, or shows a true minimum."""
        points = self.context.points
        if self._better(row, LUCK * self.noise.level(self.center)):
            self.radius = float(np.linalg.norm(points.z[row] - points.z[self.center]))
            self.center, self._ending = row, None
        elif points.f[row] < np.inf:
            self.end = end
        elif not more:
            self.end = End.EDGE

    def _issue(self, z: Array, origin: str, plan: Plan | None = None) -> Request:
        self._out.append(Request(z, origin, self.number, plan))
        return self._out[-1]

    def _await(self, request: Request) -> Request:
        self._lead, self._overtaken = request, 0
        return request

    def adopt(self, requests: list[Request]) -> bool:
        self._out += requests
        return True

    def speculate(self, count: int) -> list[Request]:
        plan, domain = self._plan, self.context.domain
        if self.end or self._ending:
            return []
        moves = plan.spare_moves(count, self.context.rng) if plan else []
        requests = [self._issue(plan.region.point(s, domain), "speculation") for s in moves if plan]
        center = self.context.points.z[self.center]
        lone = [each for each in self._out if each.origin == "geometry" and each not in self._mirrored]
        for request in lone[: count - len(requests)]:  # its mirror image would serve too, and may come sooner
            self._mirrored.add(request)
            z = domain.project(2 * center - request.z, center)
            assert z is not None
            requests.append(self._issue(z, "speculation"))
        return requests

    def observe(self, request: Request, row: int) -> None:
        self._out.remove(request)
        self._mirrored.discard(request)
        self._gaps = []
        if request.origin == "geometry":
            self._geometry.append(row)
        self.noise.observed(row, request.tag.base if request.replicate else None)
        if self.end:
            return
        if not self._ending:
            self._advance(request, row)
        elif request is self._lead:
            self._lead = None
            self._test_edge(self._ending[0], bool(self._ending[1]), row)

    def _advance(self, request: Request, row: int) -> None:
        value = float(self.merit.of(row))
        overtakes = self._overtakes(request, value)
        self._overtaken += 1
        if request is self._lead or overtakes or self._overtaken > STRAGGLER * self.context.domain.n:
            self._lead = None
        plan = self._plan if overtakes else request.tag if request.origin == "step" else None
        if plan and (plan is self._plan or (plan.base, plan.radius) == (self.center, self.radius)):
            self._judge(plan, row, value)
        if plan and plan.level and plan.base == self.center:
            accepted = value < plan.step.start + TRAIL * plan.level * plan.noise_limited
        else:
            accepted = self._better(row, LUCK * self.noise.level(self.center))
        if accepted:
            self.center, z = row, self.context.points.z
            if value < LOW or np.abs(z[row] - z[self._first_center]).max() > FAR:
                self.end = End.UNBOUNDED

    def _overtakes(self, request: Request, value: float) -> bool:
        """Whether a spare point has done so well that the awaited step is no longer needed."""
        plan, lead = self._plan, self._lead
        if plan is None or lead is None or lead.tag is not plan or lead is request or plan.noise_limited:
            return False
        return self._start_of(plan) - value > OVERTAKE * plan.step.predicted

    def _start_of(self, plan: Plan) -> float:
        return plan.step.start if plan.level else float(self.merit.of(plan.base))

    def _judge(self, plan: Plan, row: int, value: float) -> None:
        """Set the radius by how the model's prediction turned out."""
        s = plan.region.offsets(self.context.points.z[row])
        length, error = math.sqrt(s @ s), plan.step.predicted - (self._start_of(plan) - value)
        ratio = 1 - error / plan.step.predicted
        self._trusted = abs(ratio - 1) < 1 - rules.GOOD and plan.interior
        if value == math.inf or (plan.noise_limited and error > WILD * plan.level):
            self._resize(rules.AVOID if plan.noise_limited else rules.after_failure(length))
            return
        self.merit.learn(plan.model, plan.region, s, row)
        excused = error < (rules.DOUBTFUL if plan.drowned else rules.EXCUSED) * plan.level
        if excused and plan.noise_limited:
            self._streak = 0
            return
        if ratio >= rules.POOR or excused:
            self._streak = 0
            self._resize(rules.after_success(ratio, length))
        else:
            self._doubt = rules.after_poor_step(length, error, plan.level, self._streak)
            rise = error - plan.step.predicted
            self._measuring = self.noise.stalled(self.center, self.radius, length * plan.radius, rise, error)

    def forecast(self) -> tuple[Any, float] | None:
        plan = self._plan
        if plan is None or not (self._trusted and plan.interior):
            return None
        return plan.region.center + plan.region.axes @ plan.step.s, plan.step.start - plan.step.predicted

    def found(self) -> Found:
        estimate = self.noise.estimate
        return Found(estimate.row, estimate.f, estimate.error) if estimate else Found(self.center)

    def report(self) -> dict[str, Any]:
        if self.context.form.kind != "squares":
            return {}
        return {"jacobian": jacobian(self.context, self.center, self.radius, self.shape, self.noise.level(self.center))}

    def state(self) -> dict[str, Any]:
        own = {"shape": self.shape.state(), "merit": self.merit.state(), "noise": self.noise.state()}
        return {**super().state(), **own, "first": [self._first_radius, int(self._first_center)]}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._first_radius, self._first_center = state["first"]
        self.shape.restore(state["shape"])
        self.merit.restore(state["merit"])
        self.noise.restore(state["noise"])
        later = np.flatnonzero(self.context.points.run == self.number)  # the state may lag behind the rows
        if len(later) and not self.end and not self.noise.estimate:
            best = int(later[np.argmin(self.merit.of(later))])
            self.center = best if self._better(best, 0.0) else self.center
