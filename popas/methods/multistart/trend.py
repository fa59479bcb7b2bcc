"""The trend search: it follows the slope beneath an objective's ripples, where a local run stops in the first dip.

It is an evolution strategy that runs on a Gaussian-process model, after Bajer, Pitra, Repický and Holeňa, "Gaussian
process surrogate models for the CMA evolution strategy" (2019), and Hansen, "A global surrogate assisted CMA-ES" (2019).
It departs from them in three ways. There are no generations: the distribution learns from the model alone, a little
for each result, so nothing waits. There is only the rank-μ update, with no evolution paths. And the width must shrink on
a schedule, as in implicit filtering, which fits a descent into the budget.
"""

import math
from collections import deque
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from popas.methods.multistart import tuning
from popas.methods.protocol import Context, Request
from popas.models.process import GaussianProcess
from popas.problem.arrays import Array

TREND = "trend"


@dataclass
class TrendDescent:
    """The way from a wide distribution to a narrow one."""

    #: How many times slower it is than the first, and how many points each fit gives.
    slowness: int = 1
    #: A later descent fits only the samples from this row on, lest earlier minima draw it back.
    first_row: int = 0
    results: int = 0
    #: Results since it last held the best point, those of them in a narrow region, and whether it ever did.
    idle: int = 0
    stale: int = 0
    led: bool = False


class TrendSearch:
    def __init__(self, context: Context, state: dict[str, Any] | None) -> None:
        self._context = context
        points, n = context.points, context.domain.n
        #: The share of its usual evaluations that its past descents have earned it.
        self.worth = 1.0
        #: How far the median of the fitted values lies above the least.
        self.spread = 0.0
        self._rows = np.lexsort((points.f, points.violation))[: tuning.MOST_FITTED]
        self._directions = list(np.linalg.qr(context.rng.standard_normal((n, n)))[0])
        self._stock = deque([] if context.has_x0 or points.spent else [context.start])
        self._out = self._fits = 0
        self._begin(context.start, TrendDescent())
        if state:
            self._begin(np.array(state["mean"]), TrendDescent(**state["descent"]))
            self._covariance, self.worth = np.array(state["covariance"]), state["worth"]

    def _begin(self, mean: Array, descent: TrendDescent) -> None:
        self._mean, self._covariance = mean, tuning.WIDTH**2 * np.eye(len(mean))
        self._descent, self._learnt = descent, descent.results
        self._model, self._smooth = GaussianProcess(), False

    @property
    def width(self) -> float:
        return math.sqrt(self._covariance.trace() / len(self._mean))

    @property
    def roughness(self) -> float:
        """The error of the latest model, as a share of the variation in its values."""
        return self._model.error

    def propose(self, count: int) -> list[Request]:
        """Each request's tag is the width at which it was drawn."""
        requests: list[Request] = []
        while len(requests) < count:
            if not self._stock:
                self._stock += self._choose(count - len(requests))
            if not self._stock:
                break
            requests.append(Request(self._inside(self._stock.popleft()), TREND, tag=self.width))
            self._out += 1
        return requests

    def observe(self, row: int) -> None:
        descent, leads = self._descent, bool(row == self._context.points.best)
        self._out -= 1
        descent.results += 1
        descent.led |= leads
        descent.idle = 0 if leads else descent.idle + 1
        descent.stale = 0 if leads or self.width > tuning.NARROW else descent.stale + 1

    def _inside(self, z: Array) -> Array:
        inside = self._context.domain.project(z, self._context.start)
        assert inside is not None
        return inside

    def _choose(self, count: int) -> list[Array]:
        context = self._context
        points, n = context.points, context.domain.n
        if self._directions and points.spent <= n:  # orthogonal steps, each from the best point so far, show the slope
            base = context.start if points.best is None else points.z[points.best]
            return [base + tuning.WIDTH * self._directions.pop()]
        if points.best is None or self._out > 2 * self._descent.slowness * (n + 1):
            return []
        stale = self._descent.stale > tuning.STALE * (n + 1) * self._descent.slowness
        if self._smooth or stale or self.width < tuning.LEAST_WIDTH:
            self._restart(points.z[points.best])
        return self._iterate(max(count, self._descent.slowness))

    def _restart(self, best: Array) -> None:
        context, last = self._context, self._descent
        if self._smooth and self.width > tuning.NARROW:
            self.worth *= tuning.SMOOTH_CUT
        else:
            self.worth = 1.0 if last.led else tuning.FRUITLESS_CUT * self.worth
        left = (context.max_evals or math.inf) - context.points.spent
        affordable = left / (tuning.PLANNED_FOLDINGS * tuning.FOLDING * (context.domain.n + 1))
        slowness = max(round(min(tuning.SLOWING * last.slowness, tuning.SLOWEST, affordable)), 1)
        self._begin((best + context.start) / 2, TrendDescent(slowness, len(context.points)))

    def _iterate(self, count: int) -> list[Array]:
        """Fit the model, rank candidates by it, move the distribution towards the best, and give some of those."""
        context, mean, model = self._context, self._mean, self._model
        n, rng = context.domain.n, context.rng
        variances, axes = np.linalg.eigh(self._covariance)
        lengths = np.sqrt(np.maximum(variances, 1e-12 * variances[-1]))
        root, whiten = (axes * lengths).T, axes / lengths
        s, values = self._data(whiten)
        if len(s) <= n:
            return [mean + rng.standard_normal(n) @ root]
        model.fit(s, values, whiten, np.sqrt(self._covariance.diagonal()))
        self.spread = float(np.median(values) - values.min())
        noise = context.noise.at(float(values.min()))
        settled = len(s) > 4 * (n + 1) and self._descent.idle > n
        self._smooth = settled and (model.error - tuning.SMOOTH) * self.spread <= noise
        half = rng.standard_normal((tuning.CANDIDATES // 2, n)) @ root
        candidates = context.domain.snap(mean + np.vstack([half, -half])) - mean
        predicted, deviation = model.predict(candidates)
        ranked = candidates[np.argsort(predicted + tuning.RANK_NOISE * deviation * rng.standard_normal(len(deviation)))]
        chosen = list(ranked[: min(count, tuning.SELECTED)])
        if count == 1:  # the lowest confidence bound, here or close around the best point
            close = s[np.argmin(values)] + half * tuning.CLOSE ** rng.random((len(half), 1))
            close = context.domain.snap(mean + close) - mean
            bounds = np.r_[predicted - deviation, np.subtract(*model.predict(close))]
            chosen = [np.vstack([candidates, close])[np.argmin(bounds)]]
        self._fits += 1
        if self._fits % tuning.GREEDY == 0:
            least = self._minimise(np.vstack([ranked[: tuning.SELECTED], s[np.argmin(values)]]), root, whiten)
            if np.linalg.norm((s - least) @ whiten, axis=1).min() > tuning.CELL / 3:
                chosen[0] = least
        self._learn(ranked[: tuning.SELECTED])
        return [mean + each for each in chosen]

    def _learn(self, selected: Array) -> None:
        descent, domain = self._descent, self._context.domain
        period = (domain.n + 1) * descent.slowness
        rate = min(tuning.RATE * (descent.results - self._learnt) / period, 1 / tuning.MEAN_RATE)
        self._learnt = descent.results
        self._mean = self._mean + tuning.MEAN_RATE * rate * selected.mean(axis=0)
        folding = tuning.FOLDING if descent.first_row else tuning.FIRST_FOLDING
        if not descent.first_row:  # the first descent must pay at once, so it also closes in on the best point
            points = self._context.points
            self._mean += tuning.MEAN_RATE * rate * (points.z[points.best] - self._mean)
        if domain.known is not None:
            self._mean = self._inside(self._mean)
        self._covariance = (1 - rate) * self._covariance + rate * selected.T @ selected / len(selected)
        widest = 1.2 * tuning.WIDTH * math.exp(-descent.results / (folding * period))
        self._covariance *= min(1.0, widest / self.width) ** 2

    def _minimise(self, s: Array, root: Array, whiten: Array) -> Array:
        """The model's minimum near the distribution, by random steps from the best of the offsets s."""
        domain, rng, mean = self._context.domain, self._context.rng, self._mean
        n, half = domain.n, tuning.TRIES // 2
        values = self._model.mean(s)
        for turn in range(1, tuning.ROUNDS + 1):
            best = np.argsort(values)[: half // 2]
            s, values = s[best], values[best]
            along = rng.standard_normal((half, len(s))) @ (s - s.mean(axis=0)) / math.sqrt(len(s))
            steps = np.vstack([along, rng.standard_normal((half, n)) @ root / 2**turn]) * rng.random((2 * half, 1))
            tried = domain.snap(mean + s[0] + steps) - mean
            tried = tried[np.linalg.norm(tried @ whiten, axis=1) < tuning.REACH * math.sqrt(n)]
            s, values = np.vstack([s, tried]), np.r_[values, self._model.mean(tried)]
        return s[np.argmin(values)]

    def _data(self, whiten: Array) -> tuple[Array, Array]:
        """The offsets from the mean of the points to fit, and their values."""
        points, descent, n = self._context.points, self._descent, self._context.domain.n
        rows = np.union1d(self._rows, np.arange(max(len(points) - tuning.RECENT, 0), len(points)))
        rows = rows[points.visible[rows] & ((points.violation[rows] < np.inf) | (points.f[rows] == np.inf))]
        if descent.first_row:
            rows = rows[(rows >= descent.first_row) & (points.run[rows] < 0)]
        if not (points.violation[rows] < np.inf).any():
            return np.empty((0, n)), np.empty(0)
        rows = rows[np.lexsort((points.f[rows], points.violation[rows]))]
        u = (points.z[rows] - self._mean) @ whiten
        cells = np.rint((u - u[0]) / tuning.CELL) @ np.cos(np.arange(n))  # a number for each cell
        best_in_cell = np.unique(cells, return_index=True)[1]
        most = min(int(tuning.FITTED * (n + 1) * descent.slowness**0.3), max(tuning.MOST_FITTED, 2 * n))
        kept = np.sort(best_in_cell[np.argsort((u[best_in_cell] ** 2).sum(axis=1))[:most]])
        self._rows = rows = rows[kept]
        values = without_penalties(_merit(points.f[rows], points.violation[rows]))
        # Failures that lie together mark a region to avoid. A lone one may be bad luck, and is left out.
        if (failed := values == np.inf).any():
            nearest = np.argsort(cdist(u[kept[failed]], u[kept]), axis=1)[:, :2][:, -1]
            values[failed] = np.where(failed[nearest], values[~failed].max(initial=-np.inf), np.inf)
        return points.z[rows[np.isfinite(values)]] - self._mean, values[np.isfinite(values)]

    def state(self) -> dict[str, Any]:
        arrays = {"mean": self._mean.tolist(), "covariance": self._covariance.tolist()}
        return {**arrays, "descent": asdict(self._descent), "worth": self.worth}


def _merit(f: Array, violation: Array) -> Array:
    """One value for rows that come best first. An infeasible row is no better than the first, plus its violation."""
    outside = (violation > 0) & (violation < np.inf)
    if violation[0] > 0:
        return violation.copy()
    if not outside.any():
        return f
    price = np.median(np.abs(f[violation < np.inf] - f[0])) / np.median(violation[outside])
    return np.maximum(f, f[0]) + price * np.where(outside, violation, 0.0)


def without_penalties(values: Array) -> Array:
    """The values, with those that lie above a huge jump, such as 1e30 for "no good", brought down near the others."""
    ordered = np.sort(values[values < np.inf]) / 2  # halved, so that no difference overflows
    rise = ordered - ordered[:1]
    below = np.flatnonzero(rise[1:] / tuning.PENALTY_JUMP > rise[:-1])
    # Equal minima also lie below a jump. But they are few, and the values above them vary.
    jumps = [i for i in below if i >= len(rise) // 2 or rise[i + 1] >= rise[-1] / 2]
    if not jumps or not rise[jumps[0]]:
        return values
    return np.where(values < np.inf, np.minimum(values, 2 * ordered[0] + 3 * rise[jumps[0]]), values)
