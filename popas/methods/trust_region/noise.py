"""What a run makes of noise: its level, the best estimate of f, and whether progress can still be told from it."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from popas.methods.protocol import Context, Found, Noise
from popas.methods.run import NOISE_MULTIPLE
from popas.methods.trust_region import constants as tuned
from popas.methods.trust_region.interpolation import InterpolationSet
from popas.methods.trust_region.trial import TrialStep
from popas.problem.arrays import Array


@dataclass
class Suspicion:
    """A noise level that awaits the values at some `points` of a line. The first of its `rows` is one end."""

    f: float
    level: float
    points: list[Array]
    rows: list[int]


class NoiseTracker:
    def __init__(self, context: Context) -> None:
        self.context = context
        #: What this run has found out for itself, where the user declared no noise or too little.
        self._own = context.undeclared or Noise()
        self._printed = 0.0
        #: The latest fit's view of its centre.
        self.estimate: Found | None = None
        #: Whether evaluating a point again gives another value.
        self.random = context.noise.declared
        self._first: float | None = None  # f at the first fit: the start itself may have been an outlier
        self._poor: list[tuple[float, float]] = []  # (length, change in f) of the poor steps
        self._mark = math.inf  # the estimate when it last fell by more than the noise
        self._since = 0  # evaluations
        #: The run's best feasible row, and the evaluations since that gained more than rounding could.
        self.best_feasible: int | None = None
        self._since_feasible = 0
        self._regression_points, self._measuring = 0, False

    def f(self, row: int) -> float:
        estimate = self.estimate
        return estimate.f if estimate and estimate.row == row and estimate.f else float(self.context.points.f[row])

    def level(self, row: int) -> float:
        f = self.f(row)
        level = max(self.context.noise.at(f), self._own.at(f), self._printed)
        return level if level > tuned.NOISE_ROUNDING * abs(f) else 0.0

    def look_for_digits(self, rows: Array, first: int) -> None:
        """See whether the values at these rows, the centre first, were rounded. Equal values leave that as it was."""
        points, level = self.context.points, self.context.rounding_level(rows, first)
        if level or not self._printed or len(np.unique(points.f[rows])) == len(rows):
            self._printed = level

    def levels(self, rows: Array) -> Array | None:
        """At each row, the centre first. Those where |f| is larger count as noisier, which is the safe side."""
        level = self.level(rows[0])
        if not level:
            return None
        return level * np.maximum(
            1.0, np.abs(self.context.points.f[rows]) / max(abs(self.f(rows[0])), tuned.NEAR_ZERO * level)
        )

    def hides_f(self, sample: InterpolationSet, noise: Array | None) -> bool:
        """Whether f varies too little over the region to show through the noise, whatever a model makes of it."""
        f = self.context.points.f[sample.rows[sample.distance <= tuned.CLOSE]]
        return (
            noise is not None
            and len(f) > self.context.domain.n + 1
            and bool(f.std() < tuned.SIGNAL_TO_NOISE * noise[0])
        )

    def fitted(self, trial: TrialStep, rows: Array) -> None:
        if self._first is None:
            self._first = float(self.context.points.f[trial.base])
        # A measured level rests on a few values, and can be several times too low. The replicates correct it.
        level = max(trial.level, self._pure_error(rows)) if trial.level and self.context.noise.auto else trial.level
        error = level * math.sqrt(min(abs(trial.model.leverage), 1.0))
        self.estimate = Found(trial.base, trial.step.f, error) if trial.level else None

    def _pure_error(self, rows: Array) -> float:
        """The pooled standard deviation of f among those rows that share a point. 0 if none do."""
        points = self.context.points
        point = np.unique(points.z[rows], axis=0, return_inverse=True)[1].ravel()
        order = np.lexsort((rows, point))
        changes = np.abs(np.diff(points.f[rows[order]]))[np.diff(point[order]) == 0]
        return math.hypot(*changes) / math.sqrt(2 * len(changes) or 1)

    def observed(self, row: int, repeats: int | None) -> None:
        """Count an evaluation, which `repeats` that row if it is a replicate."""
        self._since += 1
        points, best = self.context.points, self.best_feasible
        self._since_feasible += 1
        if not points.violation[row] and (best is None or points.f[row] < points.f[best]):
            self._since_feasible *= best is not None and bool(points.f[best] - points.f[row] <= 2 * self._printed)
            self.best_feasible = row
        if repeats is not None and self.context.points.f[row] == self.context.points.f[repeats]:
            self.random = False

    def worth_replicating(self, trial: TrialStep) -> bool:
        return self.random and trial.step.predicted < tuned.REPLICATE * trial.level

    def schedule_regression_points(self) -> None:
        self._regression_points = math.ceil(tuned.REGRESSION_POINTS * self.context.domain.n)

    def wants_regression_point(self) -> bool:
        """Whether one of the scheduled points is due, which it then counts as given."""
        due, self._regression_points = self._regression_points > 0, max(self._regression_points - 1, 0)
        return due

    @property
    def awaiting_measurement(self) -> bool:
        return self._measuring and bool(self.context.noise.wanted)

    def take_measurement(self) -> bool:
        """Whether the noise was measured since the last poor step."""
        measured, self._measuring = self._measuring, False
        return measured

    def note_poor_step(self, row: int, radius: float, length: float, rise: float, error: float) -> None:
        """With noise="auto", ask for a measurement if noise may be the cause."""
        noise, f, error = self.context.noise, self.f(row), abs(error)
        self._poor.append((length, abs(rise)))
        plausible = (
            tuned.MODEL_ERROR_LEVELS * max(noise.at(f), noise.measured[-1][1])
            if noise.measured
            else tuned.MODEL_ERROR_SHARE * abs(f)
        )
        suspected = noise.auto and (error <= plausible or len(self._poor) % 8 == 0)
        self._measuring = suspected and not noise.check(row, f, radius)

    def suspect(self, sample: InterpolationSet, radius: float) -> Suspicion | None:
        """If the poor steps point to more noise than it knew of."""
        if len(self._poor) < 4 or len(sample.rows) < 2:
            return None
        length, rise = max(each[0] for each in self._poor[-2:]), np.mean([each[1] for each in self._poor[-2:]])
        longer = [each[1] for each in self._poor if each[0] > tuned.ROUGH_SPAN * length]
        microscopic = max(length, radius / 2) <= tuned.ROUGH_LENGTH * (
            tuned.ROUGH_SPAN if self.context.noise.declared else 1
        )
        if not (microscopic and longer and rise > tuned.ROUGH_SHARE * np.median(longer[-3:])):
            return None
        z = np.abs(self.context.points.z[sample.rows[0]])
        if ((z > 0) & (z < tuned.ROUGH_LENGTH)).any():  # even such short steps are long for this variable
            return None
        f = np.sort(self.context.points.f[sample.rows[: max(6, (sample.distance < tuned.ROUGH_SPAN).sum())]])
        level = min(float(f.std(ddof=1)), 3 * float(rise))
        jump = np.median(np.diff(f)) * len(f) <= 0.05 * np.ptp(f)  # with smooth sides
        if jump or level < 2 * self.level(sample.rows[0]):
            return None
        ends = sample.rows[[0, 1 + np.abs(sample.distance[1:] - 1).argmin()]]
        center, other = self.context.points.z[ends]
        shares = () if self.context.noise.declared else np.linspace(0, 1, tuned.ROUGH_POINTS + 2)[1:-1]
        line = (self.context.domain.project(center + share * (other - center), center) for share in shares)
        return Suspicion(float(np.median(f)), level, [z for z in line if z is not None], ends.tolist())

    def confirm(self, suspicion: Suspicion) -> bool:
        """Whether the line was rough all along. A kink makes poor steps too, but f is straight on either side of it."""
        points, rows = self.context.points, np.array(suspicion.rows)
        rows = rows[np.isfinite(points.f[rows])]
        distance, order = np.unique(np.linalg.norm(points.z[rows] - points.z[rows[0]], axis=1), return_index=True)
        slopes = np.diff(points.f[rows[order]]) / np.diff(distance)
        bends = np.abs(np.diff(slopes))
        straight = (bends < tuned.STRAIGHT * np.abs(slopes[1:])).any()
        rough = self.context.noise.declared or (len(rows) >= tuned.ROUGH_POINTS and not straight)
        if rough or straight:  # else too many failed, and the next poor step tries again
            self._poor.clear()
        if rough:
            self._own.measured.append((suspicion.f, suspicion.level, []))
        return bool(rough)

    def patience(self, row: int) -> int:
        """How many evaluations without progress it takes to stop."""
        share = self.level(row) / max((self._first or 0.0) - self.f(row), 1e-300)
        weight = math.log(max(share, tuned.NOISE_SMALL) / tuned.NOISE_SMALL) / math.log(
            tuned.NOISE_LARGE / tuned.NOISE_SMALL
        )
        longest = tuned.AVERAGING_ROUNDED if self._printed >= self.level(row) else tuned.AVERAGING
        return round(longest * (self.context.domain.n + 1) * min(weight, 1.0) ** 3)

    @property
    def digits_used_up(self) -> bool:
        """Whether rounded constraints have long kept it from a better feasible point. Their models never settle."""
        waited = self._since_feasible > tuned.AVERAGING_ROUNDED * (self.context.domain.n + 1)
        return waited and bool(self._printed) and self.context.form.constrained and self.best_feasible is not None

    def exhausted(self, trial: TrialStep) -> bool:
        """Moré and Wild's test, decrease <= μ ε, on the model's next step and on the estimate of late."""
        threshold, f = NOISE_MULTIPLE * trial.level, trial.step.start
        if not -10 * threshold < self._mark - f <= threshold:
            self._mark, self._since = f, 0
        return trial.step.predicted <= threshold and self._since >= self.patience(trial.base)

    def state(self) -> list[Any]:
        estimate = self.estimate and [int(self.estimate.row), self.estimate.f, self.estimate.error]
        return [self._first, self._since, estimate, self._own.measured]

    def restore(self, state: list[Any]) -> None:
        self._first, self._since, estimate, measured = state
        self.estimate = estimate and Found(*estimate)
        self._mark = estimate[1] if estimate else math.inf
        self._own.measured = [tuple(entry) for entry in measured]
