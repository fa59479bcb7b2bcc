"""The derivative-free trust-region method of Conn, Scheinberg and Vicente (2009), algorithm 10.1.

It departs from the book in these ways:

- There is no private interpolation set. Each model is fitted to whatever the bank holds near the centre.
- Poisedness is only asked of the linear part, by an eigenvalue test. Curvature is carried from model to model.
- A scalar f is modelled after whichever rising transform brings it nearest to a quadratic.
- The region is an ellipsoid that follows the model's curvature.
- The criticality step is taken when the step or its gain is negligible, not when the model's gradient is small.
- Any decrease is accepted, also that of a point which was evaluated for another purpose.
- Under noise the models regress, and the radius is held where f shows through the noise.
"""

import math
from collections import deque
from enum import Enum, auto
from typing import Any

import numpy as np

from popas.methods.protocol import Context, Found, Request
from popas.methods.protocol.yes_no import refused
from popas.methods.run import End, Run
from popas.methods.trust_region import constants as tuned
from popas.methods.trust_region import radius as radius_factor
from popas.methods.trust_region.fitting import Fitter
from popas.methods.trust_region.geometry import Geometry, points_past_failures
from popas.methods.trust_region.interpolation import InterpolationSet
from popas.methods.trust_region.merit import Merit
from popas.methods.trust_region.noise import NoiseTracker, Suspicion
from popas.methods.trust_region.pending import Pending
from popas.methods.trust_region.region import Ellipsoid, Region
from popas.methods.trust_region.trial import TrialStep
from popas.problem.arrays import Array


class Phase(Enum):
    """What the run does next."""

    INITIAL_SET = auto()  # make the set poised, before the first model
    STEP = auto()  # fit a model and minimise it; the ratio test follows with the result
    GEOMETRY = auto()  # after a poor step: improve the set by a point, or if it is poised shrink the radius
    CRITICALITY = auto()  # make the set poised at the last radius
    LAST_STEP = auto()  # a step on that set: if it is negligible too, the run has converged
    NOISE_TEST = auto()  # before taking poor steps for noise, see whether f is rough along a line
    EDGE_TEST = auto()  # before ending next to failures, look past them


#: In these, points are evaluated one by one, and nothing else moves the run.
TESTS = Phase.NOISE_TEST, Phase.EDGE_TEST


class TrustRegionRun(Run):
    models_kinks = True

    def __init__(
        self, context: Context, center: int, radius: float, number: int, tolerance: float, fitter: Fitter, merit: Merit
    ) -> None:
        super().__init__(context, center, radius, number)
        n = context.domain.n
        self.tolerance, self.fitter, self.merit = tolerance, fitter, merit
        self.shape, self.noise, self.pending = Ellipsoid(n), NoiseTracker(context), Pending(n)
        self.phase = Phase.INITIAL_SET
        self.trial: TrialStep | None = None
        self._first_radius, self._first_center = radius, center
        #: What the geometry step multiplies the radius by if the set is poised.
        self._shrink = 1.0
        #: The latest geometry points, and how many there were since the last model.
        self._geometry_rows: deque[int] = deque(maxlen=n)
        self._geometry_count = 0
        #: Whether the last step went to the model's own minimiser, and gained about what it predicted.
        self._model_agrees = False
        #: For a test: how the run is about to end, or what noise it suspects; and the points left to try.
        self._ending = End.CONVERGED
        self._suspicion: Suspicion | None = None
        self._test_points: list[Array] = []

    # One iteration: `propose` gives its points, and `observe` takes their results.

    def propose(self, count: int) -> list[Request]:
        requests: list[Request] = []
        geometry, seen = None, None
        while count and not (requests or self.end or self.pending.blocking or self.noise.awaiting_measurement):
            if self.phase in TESTS:
                return [self.pending.insist_on(Request(self._test_points.pop(0), "geometry", self.number))]
            if geometry is None or seen != (self.center, self.radius, self.shape):
                geometry = self._gather()
                seen = self.center, self.radius, self.shape
            if self.phase in (Phase.STEP, Phase.LAST_STEP):
                requests = self._step(geometry)
            else:
                requests = self._geometry_step(geometry, count)
        return requests

    def observe(self, request: Request, row: int) -> None:
        awaited, value = self.pending.awaited, float(self.merit.of(row))
        trial = request.tag if request.origin == "step" else None
        self.pending.remove(request)
        if request.origin == "geometry":
            self._geometry_rows.append(row)
        self.noise.observed(row, request.tag.base if request.replicate else None)
        if self.end:
            return
        if self.phase in TESTS:
            if request is awaited:
                (self._edge_test if self.phase is Phase.EDGE_TEST else self._noise_test)(row)
            return
        if awaited and request is not awaited and self._replaces(awaited, value):
            trial = self.trial
            self.pending.stop_waiting()
        if trial and (trial is self.trial or (trial.base, trial.radius) == (self.center, self.radius)):
            self._ratio_test(trial, row, value)
        self._accept(trial, row, value)

    # The phases

    def _step(self, geometry: Geometry) -> list[Request]:
        """Minimise a new model over the region."""
        if self.noise.wants_regression_point() and (z := geometry.regression_point()) is not None:
            return [self._request(z, "geometry", awaited=True)]
        trial = self._fit(geometry)
        region, negligible = trial.region, self._negligible(trial)
        if self.merit.revise(self.center, trial.length * self.radius, negligible or trial.noise_limited):
            return []
        if geometry.hidden and not trial.level and self.radius * self.shape.longest < tuned.EDGE_RADIUS:
            self._terminate(End.CONVERGED)
            return []
        if self.noise.digits_used_up and self.noise.best_feasible is not None:
            self.center, self.noise.estimate, self.end = self.noise.best_feasible, None, End.NOISE
            return []
        if trial.noise_limited:
            if self.noise.exhausted(trial):
                self._terminate(End.NOISE)
                return []
            widest = max(self.radius, 5 * self._first_radius)
            self.radius = min(self.radius * radius_factor.under_noise(trial), widest)
            self.noise.schedule_regression_points()
            if negligible or self.noise.worth_replicating(trial):
                request = self._request(region.center, "replicate", trial, awaited=True)
                request.replicate = self.noise.random
                return [request]
        elif negligible:
            self._criticality_step()
            return []
        self.phase = Phase.STEP
        self.shape.learn(region.inverse.T @ trial.step.hessian @ region.inverse)
        return [self._request(region.point(trial.step.s, self.context.domain), "step", trial, awaited=True)]

    def _ratio_test(self, trial: TrialStep, row: int, value: float) -> None:
        """Update the radius by the ratio of the actual decrease to the predicted one."""
        s = trial.region.offsets(self.context.points.z[row])
        length, error = math.sqrt(s @ s), trial.step.predicted - self._decrease(trial, value)
        ratio = 1 - error / trial.step.predicted
        self._model_agrees = abs(ratio - 1) < 1 - tuned.ETA_GOOD and trial.interior
        if value == math.inf or (trial.noise_limited and error > tuned.OUTLIER * trial.level):
            self._resize(tuned.SHRINK_AFTER_FAILURE if trial.noise_limited else radius_factor.after_failure(length))
            return
        self.merit.learn(trial.model, trial.region, s, row)
        within_noise = error < (tuned.NOISE_ERROR_LIMIT if trial.below_noise else tuned.NOISE_ERROR) * trial.level
        if ratio >= tuned.ETA_POOR or within_noise:
            if not (within_noise and trial.noise_limited):
                least = 1.01 * self._resolution / (self.radius * self.shape.longest) if self._model_agrees else 0.0
                self._resize(max(radius_factor.after_success(ratio, length), least))
        else:
            self.phase = Phase.GEOMETRY
            self._shrink = radius_factor.after_poor_step(length, error, trial.level)
            self.noise.note_poor_step(
                self.center, self.radius, length * trial.radius, error - trial.step.predicted, error
            )

    def _accept(self, trial: TrialStep | None, row: int, value: float) -> None:
        """Move the centre to a better point. Under noise, a step is compared with the model's value at the centre."""
        if trial and trial.level and trial.base == self.center:
            accepted = value < trial.step.start + tuned.STEP_ALLOWANCE * trial.level * trial.noise_limited
        else:
            accepted = self._improves(row)
        if accepted:
            self.center, z = row, self.context.points.z
            if value < tuned.LOWEST or np.abs(z[row] - z[self._first_center]).max() > tuned.FARTHEST:
                self.end = End.UNBOUNDED

    def _geometry_step(self, geometry: Geometry, count: int) -> list[Request]:
        """Add points along the directions that the set leaves out. If there are none, the radius was at fault."""
        trial, measured = self.trial, self.noise.take_measurement()
        shrink = self._shrink if self.phase is Phase.GEOMETRY else 1.0
        if shrink < 1 and (suspicion := self.noise.suspect(geometry.sample, self.radius)):
            self.phase, self._suspicion, self._test_points = Phase.NOISE_TEST, suspicion, list(suspicion.points)
            if not self._test_points:
                self._judge_noise(suspicion)
            return []
        points: list[Array] | None = []
        if self._geometry_count <= tuned.GEOMETRY_LIMIT * (self.context.domain.n + 1):
            toward = None if trial is None else trial.region.axes @ trial.step.s
            points = geometry.improve(count, [request.z for request in self.pending.requests], toward)
        if points is None:
            self.pending.awaiting_any = True
            return []
        requests = [self._request(z, "geometry") for z in points]
        self._geometry_count += len(requests)
        if not requests:
            self.phase = Phase.LAST_STEP if self.phase is Phase.CRITICALITY else Phase.STEP
            if not (measured and trial and trial.step.predicted < self.noise.level(self.center)):
                self._resize(shrink)
        elif self.phase is Phase.GEOMETRY:  # one point, then another try
            self.phase = Phase.STEP
            self.pending.wait_for(requests[0])
        return requests

    def _criticality_step(self) -> None:
        """The model sees no way down. Check that at a smaller radius, until there is none left."""
        last = tuned.LAST_RADIUS * self._resolution / self.shape.longest
        if self.phase is Phase.LAST_STEP and self.radius <= 1.01 * last:
            self._terminate(End.CONVERGED)
            return
        self.radius, self._shrink = min(self.radius, max(last, tuned.CRITICALITY_SHRINK * self.radius)), 1.0
        self.phase = Phase.CRITICALITY if self.radius <= 1.01 * last else Phase.GEOMETRY

    def _terminate(self, end: End) -> None:
        trial = self.trial
        if self.merit.revise(self.center, self.radius, True):
            self.radius = max(self.radius, tuned.LAST_RADIUS**2 * self._resolution)
        elif self.context.points.violation[self.center] > 0 and end is End.CONVERGED:
            self.end = End.INFEASIBLE
        elif trial and (beyond := points_past_failures(trial, self.merit, self._gather(), self._first_radius)):
            self.phase, self._ending, self._test_points = Phase.EDGE_TEST, end, beyond
            self.pending.stop_waiting()
        else:
            self.end = end

    def _noise_test(self, row: int) -> None:
        assert self._suspicion is not None
        self._suspicion.rows.append(row)
        if not self._test_points:
            self._judge_noise(self._suspicion)

    def _judge_noise(self, suspicion: Suspicion) -> None:
        self.phase = Phase.STEP
        if self.noise.confirm(suspicion):
            self._restart_under_noise()

    def _edge_test(self, row: int) -> None:
        """At an edge every point beyond fails. One that works either leads on, or shows a true minimum."""
        points = self.context.points
        if self._improves(row):
            self.radius = float(np.linalg.norm(points.z[row] - points.z[self.center]))
            self.center, self.phase = row, Phase.STEP
        elif self.merit.of(row) < np.inf:
            self.end = self._ending
        elif not self._test_points:
            self.end = End.EDGE

    # Their parts

    def _gather(self) -> Geometry:
        """The interpolation set, after moving to the best point within the region."""
        points = self.context.points
        if points.best is not None and refused(points, self.center):
            self.center = points.best
        for _ in range(3):
            region, level = Region.around(points.z[self.center], self.radius, self.shape), self.noise.level(self.center)
            sample = InterpolationSet.gather(
                points, self.center, region, noisy=level > 0, own=self._geometry_rows, ceiling=self.context.ceiling
            )
            radius, inside = self.radius, sample.rows[sample.distance <= 1.01]
            best = int(inside[np.argmin(self.merit.of(inside))])
            if self._improves(best):
                self.center = best
            elif not (level or len(sample.failed)) and sample.filled < tuned.CROWDED and radius > self._resolution:
                self.radius = max(radius * sample.filled, self._resolution)
            else:
                break
        else:
            self.center, self.radius = int(sample.rows[0]), radius
        return Geometry.of(self.context, region, sample)

    def _fit(self, geometry: Geometry) -> TrialStep:
        sample, region = geometry.sample, geometry.region
        self.noise.look_for_digits(sample.rows, self._first_center)
        noise = self.noise.levels(sample.rows)
        with np.errstate(all="ignore"):
            model = self.fitter.fit(self.context, sample, region, noise)
            step = self.merit.step(self.center, region, model, geometry.halfspaces)
        level = 0.0 if noise is None else float(noise[0])
        self.trial = TrialStep(self.center, self.radius, region, model, step, level, self.noise.hides_f(sample, noise))
        self.noise.fitted(self.trial, sample.rows)
        self._geometry_count = 0
        return self.trial

    @property
    def _resolution(self) -> float:
        return max(self.tolerance, 1e-15 * np.abs(self.context.points.z[self.center]).max())

    def _negligible(self, trial: TrialStep) -> bool:
        """Whether the step is shorter than the tolerance, or its gain is lost in the rounding of f or of x."""
        step, extent = trial.step, self.radius * self.shape.longest
        lost = tuned.ROUNDING * abs(step.start)
        lost += np.abs(step.hessian).max() * (tuned.FLAT * self._resolution / extent) ** 2
        feasible = self.context.points.violation[self.center] == 0  # if not, even a tiny step may be worth taking
        decisive = self._model_agrees and step.predicted > abs(step.start) / 2  # as in the last steps of an exact fit
        return (feasible and not decisive and trial.length * extent < self._resolution) or not step.predicted > lost

    def _improves(self, row: int) -> bool:
        points = self.context.points
        if self.trial is None and points.violation[row] > points.violation[self.center]:
            return False  # no step has yet put a price on violation
        margin = tuned.SIGNIFICANCE * self.noise.level(self.center)
        return row != self.center and bool(self.merit.of(row) < self.merit.of(self.center) - margin)

    def _decrease(self, trial: TrialStep, value: float) -> float:
        return (trial.step.start if trial.level else float(self.merit.of(trial.base))) - value

    def _resize(self, factor: float) -> None:
        self.radius *= factor
        if self.radius * self.shape.longest < self._resolution:
            self._terminate(End.CONVERGED)

    def _restart_under_noise(self) -> None:
        """Noise has come to light. If it matters, go on at a radius where it can be averaged."""
        if not self.noise.patience(self.center):
            self._terminate(End.NOISE)
            return
        self.radius, self.phase, self.shape = self._first_radius / 2, Phase.STEP, Ellipsoid(self.context.domain.n)
        self.fitter.forget()

    def _request(self, z: Array, origin: str, trial: TrialStep | None = None, *, awaited: bool = False) -> Request:
        return self.pending.add(Request(z, origin, self.number, trial), awaited=awaited)

    # Spare workers

    def adopt(self, requests: list[Request]) -> bool:
        self.pending.requests += requests
        return True

    def speculate(self, count: int) -> list[Request]:
        if self.end or self.phase in TESTS:
            return []
        trial, domain, center = self.trial, self.context.domain, self.context.points.z[self.center]
        points = (
            [trial.region.point(s, domain) for s in trial.speculative_moves(count, self.context.rng)] if trial else []
        )
        mirrored = (domain.project(z, center) for z in self.pending.mirror_images(center, count - len(points)))
        return [self._request(z, "speculation") for z in (*points, *mirrored) if z is not None]

    def _replaces(self, awaited: Request, value: float) -> bool:
        """Whether a speculative point has done so well that it stands in for the awaited step."""
        trial = self.trial
        if trial is None or awaited.tag is not trial or trial.noise_limited:
            return False
        return self._decrease(trial, value) > tuned.OVERTAKE * trial.step.predicted

    # What others ask of a run

    def forecast(self) -> tuple[Any, float] | None:
        trial = self.trial
        if trial is None or not (self._model_agrees and trial.interior):
            return None
        return trial.region.center + trial.region.axes @ trial.step.s, trial.step.start - trial.step.predicted

    def found(self) -> Found:
        estimate = self.noise.estimate
        return Found(estimate.row, estimate.f, estimate.error) if estimate else Found(self.center)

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
            self.center = best if self._improves(best) else self.center
