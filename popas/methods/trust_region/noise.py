"""What a run makes of noise: its level, the best estimate of f, and whether progress can still be told from it."""

import math
from typing import Any

import numpy as np

from popas.methods.protocol import Context, Found, Noise
from popas.methods.run import NOISE_MULTIPLE
from popas.methods.trust_region.nearby import CLOSE, Nearby
from popas.methods.trust_region.plan import Plan
from popas.problem.arrays import Array

# Noise under this share of |f| is rounding, which the fit bears as it is.
ROUNDING = 1e-14
# An |f| under this many levels says nothing of how noise grows with f.
LOST = 10.0
# An error this many times the last level, or this share of |f|, is the model's own, and no reason to measure.
LOUDER, GROSS = 30.0, 0.3
# Undeclared noise shows as changes in f that stay above PERSISTS of their size over steps SHORTER times shorter.
# The steps must be under MICROSCOPIC, or ripples that are part of f would pass for noise.
PERSISTS, SHORTER, MICROSCOPIC = 0.2, 50.0, 2e-5
# Averaging goes on for this many evaluations a variable when the noise is LOUD beside the run's whole
# decrease; for none when it is FAINT, since then every digit that matters is already right.
PATIENCE, LOUD, FAINT = 20.0, 1e-3, 1e-7
# f shows through the noise where it varies by this many levels.
AUDIBLE = 2.5
# A step that promises under this share of the level is spent better on the centre again.
REPLICATE = 0.01


class NoiseWatch:
    def __init__(self, context: Context) -> None:
        self.context = context
        #: What this run has found out for itself, where the user declared no noise or too little.
        self._own = Noise()
        #: The latest fit's view of its centre.
        self.estimate: Found | None = None
        #: Whether evaluating a point again gives another value.
        self.random = context.noise.declared
        self._first: float | None = None  # f at the first fit: the start itself may have been a glitch
        self._poor: list[tuple[float, float]] = []  # (length, change in f) of the poor steps
        self._mark = math.inf  # the estimate when it last fell by more than the noise
        self._since = 0  # evaluations

    def f(self, row: int) -> float:
        estimate = self.estimate
        return estimate.f if estimate and estimate.row == row and estimate.f else float(self.context.points.f[row])

    def level(self, row: int) -> float:
        f = self.f(row)
        level = max(self.context.noise.at(f), self._own.at(f))
        return level if level > ROUNDING * abs(f) else 0.0

    def levels(self, rows: Array) -> Array | None:
        """At each row, the centre first. Those where |f| is larger count as noisier, which is the safe side."""
        level = self.level(rows[0])
        if not level:
            return None
        return level * np.maximum(1.0, np.abs(self.context.points.f[rows]) / max(abs(self.f(rows[0])), LOST * level))

    def drowned(self, nearby: Nearby, noise: Array | None) -> bool:
        """Whether f varies too little over the region to show through the noise, whatever a model makes of it."""
        f = self.context.points.f[nearby.rows[nearby.distance <= CLOSE]]
        return noise is not None and len(f) > self.context.domain.n + 1 and bool(f.std() < AUDIBLE * noise[0])

    def fitted(self, plan: Plan) -> None:
        if self._first is None:
            self._first = float(self.context.points.f[plan.base])
        error = plan.level * math.sqrt(min(abs(plan.model.leverage), 1.0))
        self.estimate = Found(plan.base, plan.step.f, error) if plan.level else None

    def observed(self, row: int, repeats: int | None) -> None:
        """Count an evaluation, which `repeats` that row if it is a replicate."""
        self._since += 1
        if repeats is not None and self.context.points.f[row] == self.context.points.f[repeats]:
            self.random = False

    def worth_replicating(self, plan: Plan) -> bool:
        return self.random and plan.step.predicted < REPLICATE * plan.level

    def stalled(self, row: int, radius: float, length: float, rise: float, error: float) -> bool:
        """Note a poor step. Gives whether to wait for a measurement of the noise."""
        noise, f, error = self.context.noise, self.f(row), abs(error)
        self._poor.append((length, abs(rise)))
        plausible = LOUDER * max(noise.at(f), noise.measured[-1][1]) if noise.measured else GROSS * abs(f)
        return noise.auto and (error <= plausible or len(self._poor) % 8 == 0) and not noise.check(row, f, radius)

    def discover(self, nearby: Nearby, radius: float) -> bool:
        """Whether the poor steps have just revealed more noise than it knew of. The level is then known."""
        if len(self._poor) < 4:
            return False
        length, rise = max(each[0] for each in self._poor[-2:]), np.mean([each[1] for each in self._poor[-2:]])
        longer = [each[1] for each in self._poor if each[0] > SHORTER * length]
        microscopic = max(length, radius / 2) <= MICROSCOPIC * (SHORTER if self.context.noise.declared else 1)
        if not (microscopic and longer and rise > PERSISTS * np.median(longer[-3:])):
            return False
        f = np.sort(self.context.points.f[nearby.rows[: max(6, (nearby.distance < SHORTER).sum())]])
        level = min(float(f.std(ddof=1)), 3 * float(rise))
        jump = np.median(np.diff(f)) * len(f) <= 0.05 * np.ptp(f)  # with smooth sides
        if jump or level < 2 * self.level(nearby.rows[0]):
            return False
        self._own.measured.append((float(np.median(f)), level, []))
        self._poor.clear()
        return True

    def patience(self, row: int) -> int:
        """How many evaluations without progress it takes to stop."""
        share = self.level(row) / max((self._first or 0.0) - self.f(row), 1e-300)
        loudness = math.log(max(share, FAINT) / FAINT) / math.log(LOUD / FAINT)
        return round(PATIENCE * (self.context.domain.n + 1) * min(loudness, 1.0) ** 3)

    def exhausted(self, plan: Plan) -> bool:
        """Moré and Wild's test, decrease <= μ ε, on the model's next step and on the estimate of late."""
        threshold, f = NOISE_MULTIPLE * plan.level, plan.step.start
        if not -10 * threshold < self._mark - f <= threshold:
            self._mark, self._since = f, 0
        return plan.step.predicted <= threshold and self._since >= self.patience(plan.base)

    def state(self) -> list[Any]:
        estimate = self.estimate and [int(self.estimate.row), self.estimate.f, self.estimate.error]
        return [self._first, self._since, estimate, self._own.measured]

    def restore(self, state: list[Any]) -> None:
        self._first, self._since, estimate, measured = state
        self.estimate = estimate and Found(*estimate)
        self._mark = estimate[1] if estimate else math.inf
        self._own.measured = [tuple(entry) for entry in measured]
