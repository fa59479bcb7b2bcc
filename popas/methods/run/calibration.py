"""Revising the scales from a run's first steps along the axes.

The scales begin as guesses from x0 and the bounds. A variable whose first step changes nothing, or changes everything,
gets a search for a length that changes about as much as the others' steps do. Variables that prove to share a unit get
one scale, since one of them may have started near 0 by chance. Sound scales cost no evaluation.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import norm

from popas.methods.protocol import Context
from popas.methods.run import constants as tuned
from popas.methods.run.view import user_unit
from popas.problem.arrays import Array

ROUNDING = 1e-14


@dataclass(eq=False)
class LengthSearch:
    """For one variable, from the row `base`. Responses are multiples of the usual one; infinite for a failure."""

    axis: int
    base: int
    sign: float
    #: (length, response), the solver's own step first.
    tried: list[tuple[float, float]]
    #: No step goes beyond the bounds; and none beyond `plausible` while nothing responds at all.
    longest: float
    plausible: float
    #: Whether the solver has tried this axis twice.
    confirmed: bool
    waiting: bool = field(default=False, init=False)

    @property
    def revised(self) -> float:
        """The length to use. It is the first unless another has proved better."""
        first, usual = self.tried[0]
        if self._offset:  # where would the response level off?
            if len(self.tried) < 3 or not _scales(self.tried[-2], self.tried[-1], 100):
                return first
            length, response = self.tried[-2]
            return min(first, length * min(0.3 * usual / response, 1e3)) if response else first
        best = self._best
        fair = tuned.NEGLIGIBLE <= best[1] <= tuned.GROSS
        return best[0] if fair and (best[0] > first or self._above_noise(best)) else first

    @property
    def _offset(self) -> bool:
        """Whether the first response looked sound, and is doubted only because it may have levelled off."""
        return tuned.NEGLIGIBLE <= self.tried[0][1] <= tuned.GROSS

    @property
    def _best(self) -> tuple[float, float]:
        return min(self.tried, key=lambda each: abs(math.log(each[1] or math.inf)))

    def _above_noise(self, probe: tuple[float, float]) -> bool:
        return any(_scales(probe, other, 20) for other in self.tried)

    def next_length(self) -> float | None:
        (first, usual), (length, response), best = self.tried[0], self.tried[-1], self._best
        low, high = tuned.ACCEPTED
        if len(self.tried) > tuned.TRIES:
            return None
        if self._offset:
            return (
                None
                if length < 1e-12 or (length < first and _scales(self.tried[-2], self.tried[-1], 100))
                else length / 1e3
            )
        if usual > high and not self.confirmed:  # it may have been a glitch
            if len(self.tried) == 1:
                return length / 2
            if self.tried[1][1] <= tuned.GROSS:
                return None
        if low <= best[1] <= high:
            checked = best[0] > first or any(each[0] < best[0] / 50 for each in self.tried)
            return None if checked else best[0] / 100
        short = max((each for each in self.tried if each[1] < low), default=None)
        long = min((each for each in self.tried if each[1] > high), default=None)
        if short and long:
            return _between(short, long) if short[1] and long[1] < math.inf else math.sqrt(short[0] * long[0])
        if long:
            return length / min(math.sqrt(response), tuned.LEAP if response < math.inf else 1e3)
        if length > first and 0 < response < 10 * self.tried[-2][1]:
            return None  # it has levelled off: the variable matters little here, whatever its scale
        longer = length * min(0.1 / response, tuned.LEAP**2) if response else self.plausible
        return min(longer, self.longest) if min(longer, self.longest) > 10 * length else None


def _scales(long: tuple[float, float], short: tuple[float, float], factor: float) -> bool:
    """Whether a shorter step has a response that is smaller by this factor."""
    return short[0] < long[0] and short[1] * factor <= long[1]


def _between(short: tuple[float, float], long: tuple[float, float]) -> float:
    """Where a power law through both gives the usual response, but well inside the bracket."""
    share = -math.log(short[1]) / (math.log(long[1]) - math.log(short[1]))
    return float(short[0] * (long[0] / short[0]) ** min(max(share, 0.2), 0.8))


class Calibration:
    def __init__(self, context: Context) -> None:
        self.context, problem = context, context.problem
        #: The variables whose scales are guesses.
        self._open = ~context.domain.discrete
        if problem is not None:
            self._open &= [getattr(problem.variables.kinds[i], "scale", None) is None for i in problem.scaling.free]
        self._rows: list[int] = []
        #: For each axis: (base, row) of the steps along it.
        self._steps: dict[int, list[tuple[int, int]]] = {}
        self._usual, self._common = np.empty(0), np.ones(len(self._open))
        #: None until the solver has tried every axis.
        self.searches: list[LengthSearch] | None = None

    def watch(self, row: int) -> None:
        """Take note of one of the solver's results."""
        points = self.context.points
        good = np.array([each for each in self._rows if points.f[each] < np.inf], int)
        moved = points.z[good] != points.z[row]
        for index in np.flatnonzero(moved.sum(axis=1) == 1)[:1]:
            self._steps.setdefault(int(moved[index].argmax()), []).append((int(good[index]), row))
        self._rows.append(row)
        answered = [axis for axis, steps in self._steps.items() if len(steps) > 1 or points.f[steps[0][1]] < np.inf]
        if self._open[answered].sum() == self._open.sum() or len(self._rows) > 3 * len(self._open) + 3:
            self.searches = self._suspects(answered) if answered else []

    def _changes(self, base: int, row: int) -> Array:
        """Of the objective's components together, then of each output constraint."""
        points = self.context.points
        if points.f[row] == np.inf:
            return np.full(1 + points.c.shape[1], np.inf)
        with np.errstate(over="ignore"):
            changes = np.r_[np.linalg.norm(points.y[row] - points.y[base]), np.abs(points.c[row] - points.c[base])]
        if self.context.form.outer:  # a composite objective may read x itself
            changes[0] = abs(points.f[row] - points.f[base])
        return np.where(changes > ROUNDING * self._sizes(base), changes, 0.0)

    def _sizes(self, row: int) -> Array:
        points = self.context.points
        size = abs(points.f[row]) if self.context.form.outer else norm(points.y[row], check_finite=False)
        return np.r_[size, np.abs(points.c[row])]

    def _response(self, base: int, row: int) -> float:
        return float((self._changes(base, row) / self._usual).max())

    def _usual_changes(self, steps: dict[int, tuple[int, int]], unit: Array) -> Array:
        """The median of the changes, with a tenth of the value among them. Steps of ordinary size are believed first."""
        points = self.context.points
        sizes = self._sizes(min(self._rows, key=lambda row: points.f[row])) / 10
        changes = np.array([self._changes(*step) for step in steps.values()]).reshape(-1, len(sizes))
        lengths = np.array([np.abs(points.z[row] - points.z[base])[i] / unit[i] for i, (base, row) in steps.items()])
        ordinary, usual = (lengths > 1 / tuned.OFFSET) & (lengths < tuned.OFFSET), np.ones(len(sizes))
        for index, (size, column) in enumerate(zip(sizes, changes.T, strict=True)):
            known = (column > 0) & (column < np.inf)
            believed = known & (ordinary if (known & ordinary).any() else (column < tuned.GROSS * size) | (size == 0))
            values = np.r_[column[believed], [size] * bool(size)]
            usual[index] = np.exp(np.median(np.log(values))) if len(values) else 1.0
        return usual

    def _suspects(self, axes: list[int]) -> list[LengthSearch]:
        context, z = self.context, self.context.points.z
        steps = {axis: min(self._steps[axis], key=lambda step: self._changes(*step)[0]) for axis in axes}
        f, unit = context.points.f, user_unit(context)
        steps = {
            axis: step for axis, step in steps.items() if not f[step[0]] - f[step[1]] > tuned.LEAP * abs(f[step[1]])
        }
        self._usual = self._usual_changes(steps, unit)
        searches, sound = [], {}
        for axis, (base, row) in steps.items():
            step, response = float(z[row, axis] - z[base, axis]), self._response(base, row)
            room = context.domain.upper[axis] - z[base, axis], z[base, axis] - context.domain.lower[axis]
            sign = math.copysign(1.0, step) if response >= tuned.NEGLIGIBLE else 1.0 if room[0] >= room[1] else -1.0
            offset = tuned.OFFSET * unit[axis] < abs(step) < abs(z[base, axis]) * 3 and not context.noise.declared
            if self._open[axis] and (offset or not tuned.NEGLIGIBLE <= response <= tuned.GROSS):
                plausible = 0.2 * (max(room) if max(room) < np.inf else unit[axis])
                tried, twice = [(abs(step), response)], len(self._steps[axis]) > 1
                searches.append(LengthSearch(axis, base, sign, tried, 0.2 * max(room), plausible, twice))
            elif self._open[axis]:
                sound[axis] = response / abs(step)
        self._common = self._common_scale(list(sound), np.array(list(sound.values())))
        return searches

    def _common_scale(self, axes: list[int], slopes: Array) -> Array:
        """Factors that give these variables one share of their bounds, or one length in the user's units, as their scale.

        They are 1 unless f's slopes are more alike that way, by a likelihood ratio for log-normal slopes.
        """
        factor, domain, least = np.ones(len(self._open)), self.context.domain, tuned.COMMON_EVIDENCE
        for unit in np.log((domain.upper - domain.lower)[axes]), np.log(user_unit(self.context)[axes]):
            if len(axes) > 1 and np.isfinite(unit).all():
                before, after = np.var(np.log(slopes)), np.var(np.log(slopes) + unit)
                if (evidence := len(axes) * (before - after) / (2 * max(after, tuned.SLOPE_VARIANCE))) > least:
                    factor[axes], least = np.exp(unit - np.quantile(unit, tuned.COMMON_QUANTILE)), evidence
        return factor

    @property
    def done(self) -> bool:
        return self.searches is not None and not any(each.waiting or each.next_length() for each in self.searches)

    def propose(self, count: int) -> list[tuple[Array, tuple[LengthSearch, float]]]:
        probes: list[tuple[Array, tuple[LengthSearch, float]]] = []
        for search in self.searches or ():
            if len(probes) < count and not search.waiting and (length := search.next_length()):
                base = self.context.points.z[search.base]
                z = self.context.domain.project(
                    base + search.sign * length * np.eye(1, len(base), search.axis)[0], base
                )
                assert z is not None
                search.waiting = True
                probes.append((z, (search, length)))
        return probes

    def observe(self, tag: tuple[LengthSearch, float], row: int) -> None:
        search, length = tag
        search.waiting = False
        search.tried.append((length, self._response(search.base, row)))
        self._rows.append(row)

    def outcome(self) -> tuple[Array, int]:
        """What to multiply each scale by, and the best row so far."""
        factor = self._common.copy()
        for search in self.searches or ():
            factor[search.axis] = search.revised / search.tried[0][0]
        return factor, min(self._rows, key=self.context.points.rank)
