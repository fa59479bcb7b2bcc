"""The trust-region loop."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from popas.local.run import End, Run
from popas.local.trust_region import geometry
from popas.local.trust_region.fitting import Fitter
from popas.local.trust_region.merit import Merit, Step
from popas.local.trust_region.nearby import Nearby
from popas.local.trust_region.region import Region, Shape
from popas.models.ball import Walls
from popas.models.model import Model
from popas.problem.arrays import Array
from popas.search import Context, Request

# Actual over predicted decrease: above GOOD the radius may grow, below POOR it shrinks.
GOOD, POOR = 0.7, 0.1
# The next radius over the step's length after a good step; and its least share of the last one.
GROW, KEEP = 2.0, 0.5
# After a poor step on a sound model, the radius shrinks to the step's length, within these shares.
SHRINK_LO, SHRINK_HI = 0.25, 0.6
# After a failed step it shrinks by less, since the next will steer round the failure.
AVOID = 0.7
# A predicted decrease below this share of |f| is rounding error.
ROUNDING = 4e-16
# Beyond this distance or value, in scaled terms, the run has run away.
FAR, LOW = 1e30, -1e150
OVERTAKE = 0.5
SPREAD = 0.3
LENGTHS = (3.0, 1 / 3)
SHORT = 10.0
LAST = 30.0


@dataclass(frozen=True)
class Plan:
    """A model and its step, kept until results call for the next."""

    base: int
    radius: float
    region: Region
    model: Model
    walls: Walls
    step: Step


class TrustRegionRun(Run):
    def __init__(
        self, context: Context, center: int, radius: float, number: int, tolerance: float, fitter: Fitter, merit: Merit
    ) -> None:
        super().__init__(context, center, radius, number)
        self.tolerance, self.fitter, self.merit = tolerance, fitter, merit
        self.shape = Shape(context.domain.n)
        self._out: list[Request] = []
        self._plan: Plan | None = None
        self._lead: Request | None = None  # the step whose result it awaits
        self._doubted = True  # whether the model's geometry must be checked before the next step
        self._shrink = 1.0  # what the radius is multiplied by if that geometry is sound
        self._idle = False  # whether nothing has happened since it last had nothing to ask
        self._spare: list[Any] = []
        self._trusted = False
        self._blocked = 0.0
        self._bought = 0

    def propose(self, count: int) -> list[Request]:
        while count and not (self.end or self._lead or self._idle):
            region, nearby, walls = self._survey()
            if self._doubted:
                requests = self._improve_geometry(region, nearby, walls, count)
                if requests or self._idle:
                    return requests
                self._doubted, shrink, self._shrink = False, self._shrink, 1.0
                if shrink < 1:
                    self._contract(shrink)
                    continue
            plan = self._plan = self._make_plan(region, nearby, walls)
            step = plan.step
            length = math.sqrt(step.s @ step.s)
            negligible = not step.predicted > ROUNDING * abs(step.start) or length * self._extent < self.tolerance
            if self.merit.revise(self.center, length * self.radius, negligible):
                continue
            if negligible:
                self._settle()
                continue
            self.shape.learn(region.inverse.T @ step.hessian @ region.inverse)
            z = region.point(step.s, self.context.domain)
            self._lead = self._issue(z, "step", (plan, step))
            self._spare = [*LENGTHS, *range(2 * len(z))]
            return [self._lead]
        return []

    @property
    def _extent(self) -> float:
        return self.radius * self.shape.longest

    def _survey(self) -> tuple[Region, Nearby, Walls]:
        """The region, its points and its walls, after moving to the best point within it."""
        points = self.context.points
        for again in (True, False):
            region = Region.around(points.z[self.center], self.radius, self.shape)
            nearby = Nearby.gather(points, self.center, region)
            inside = nearby.rows[nearby.distance <= 1.01]
            best = int(inside[np.argmin(self.merit.of(inside))])
            if best == self.center or not again or (self._plan is None and self.context.form.constrained):
                break
            self.center = best
        walls = region.walls(self.context.domain)
        self._fence = geometry.fence(nearby.s, nearby.failed) if len(nearby.failed) else None
        return region, nearby, walls.beside(self._fence) if self._fence else walls

    def _improve_geometry(self, region: Region, nearby: Nearby, walls: Walls, count: int) -> list[Request]:
        """Points for the directions that are missing: all of them at the start, later just one."""
        first = self._plan is None
        if self._bought > 4 * len(region.center) + 4:
            return []
        near = nearby.s[nearby.distance <= (FIRST if first else geometry.REACH)]
        if first:
            near = near / np.maximum(1, nearby.distance[: len(near), None] / geometry.REACH)
        near = np.vstack([near, geometry.given(self.context, region)])
        if not len(geometry.missing(near)):
            return []
        coming = region.offsets(np.array([request.z for request in self._out]).reshape(-1, len(region.center)))
        coming = coming[(coming**2).sum(axis=1) <= (FIRST if first else geometry.REACH) ** 2]
        gaps, tried = geometry.missing(np.vstack([near, coming])), np.vstack([nearby.failed, coming, nearby.s])
        requests = []
        for direction in geometry.along_axes(gaps) if first else gaps:
            if self._plan and (self._plan.region.axes @ self._plan.step.s) @ region.inverse @ direction < 0:
                direction = -direction
            if (z := geometry.reach_out(direction, self.context, region, walls, tried)) is not None:
                requests.append(self._issue(z, "geometry"))
                self._bought += 1
                if len(requests) == count:
                    break
        if requests and not first:
            self._doubted, self._shrink, self._lead = False, 1.0, requests[0]
        self._idle = not requests and len(coming) > 0
        return requests

    def _make_plan(self, region: Region, nearby: Nearby, walls: Walls) -> Plan:
        self._bought = 0
        model = self.fitter.fit(self.context, nearby, region, None)
        step = self.merit.step(self.center, region, model, walls)
        if self._fence:
            self._blocked = 0.8 * self._blocked + 0.2 * (not self._fence.allow(1.001 * step.s))
        else:
            self._blocked *= 0.8
        return Plan(self.center, self.radius, region, model, walls, step)

    def _settle(self) -> None:
        """The model sees no way down. Check that at a smaller scale, until there is none left."""
        last = LAST * self.tolerance / self.shape.longest
        if self.radius > 1.01 * last:
            self.radius = max(last, self.radius * SETTLE)
            self._doubted, self._checked = True, 0
        elif self._checked > CHECKS:
            self._finish()
        else:
            self._doubted, self._checked = True, self._checked + 1

    _checked = 0

    def _contract(self, factor: float) -> None:
        self.radius *= factor
        if self._extent < self.tolerance:
            self._finish()

    def _finish(self) -> None:
        points = self.context.points
        if self.merit.revise(self.center, self.radius, True):
            self.radius = 1e3 * self.tolerance
        elif points.violation[self.center] > 0:
            self.end = End.INFEASIBLE
        else:
            self.end = End.EDGE if self._blocked > 0.3 else End.CONVERGED

    def _issue(self, z: Array, origin: str, tag: Any = None) -> Request:
        self._out.append(Request(z, origin, self.number, tag))
        return self._out[-1]

    def adopt(self, requests: list[Request]) -> bool:
        self._out += requests
        return True

    def speculate(self, count: int) -> list[Request]:
        plan, domain, requests = self._plan, self.context.domain, []
        while plan and self._spare and len(requests) < count and not self.end:
            what, s = self._spare.pop(0), plan.step.s
            length = math.sqrt(s @ s)
            if isinstance(what, float):
                if what > 1 and length < 0.9:
                    continue
                move = what * s
            else:
                if what == 0:
                    self._around = self.context.rng.standard_normal((len(s), len(s)))
                    self._around[:, 0] = s
                    self._around = np.linalg.qr(self._around)[0].T[::-1]
                move = s + SPREAD * length * self._around[what % len(s)] * (1 if what < len(s) else -1)
            z = plan.region.point(move, domain)
            requests.append(self._issue(z, "speculation", (plan, None)))
        return requests

    def observe(self, request: Request, row: int) -> None:
        self._out.remove(request)
        self._idle = False
        if self.end:
            return
        plan, step = request.tag or (None, None)
        value = float(self.merit.of(row))
        if request is self._lead:
            self._lead = None
            if step is not None:
                self._judge(plan, row, value)
        elif self._lead and self._lead.tag:
            plan = self._plan
            if self.merit.of(plan.base) - value > OVERTAKE * plan.step.predicted:
                self._lead = None
                self._judge(plan, row, value)
        if value < self.merit.of(self.center):
            self.center = row
            if value < LOW or np.abs(self.context.points.z[row]).max() > FAR:
                self.end = End.UNBOUNDED

    def _judge(self, plan: Plan, row: int, value: float) -> None:
        """Set the radius by how the model's prediction turned out."""
        s = plan.region.offsets(self.context.points.z[row])
        length = math.sqrt(s @ s)
        ratio = (float(self.merit.of(plan.base)) - value) / plan.step.predicted
        self._trusted = GOOD < ratio < 2 - GOOD and length < 0.9
        if value < math.inf and self.context.form.constrained:
            count = len(self.merit.weights)
            self.merit.learn(plan.model.values(s)[-count:], row, float(np.linalg.norm(plan.region.axes @ s)))
        if ratio > GOOD:
            self.radius *= max(min(KEEP, SHORT * length), GROW * length)
        elif ratio >= POOR:
            self._contract(max(min(KEEP, SHORT * length), length))
        elif value == math.inf:
            self._contract(AVOID * max(length, SHRINK_LO))
        else:
            self._doubted, self._shrink = True, min(max(length, SHRINK_LO), SHRINK_HI)

    def forecast(self) -> tuple[Any, float] | None:
        plan = self._plan
        if plan is None or not self._trusted or plan.step.s @ plan.step.s > 0.81:
            return None
        return plan.region.center + plan.region.axes @ plan.step.s, plan.step.start - plan.step.predicted

    def report(self) -> dict[str, Any]:
        return {}

    def state(self) -> dict[str, Any]:
        return {**super().state(), "merit": self.merit.state()}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self.merit.restore(state["merit"])


FIRST = 3.0
SETTLE = 0.01
CHECKS = 0
