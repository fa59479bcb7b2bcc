"""One directional derivative of every component: a coarse curvature, then the step that it calls for."""

import math

import numpy as np

from popas.methods.noise.steps import PROBES, SCHEMES, Formula
from popas.noise.calculation import Surroundings
from popas.problem.arrays import Array

# A probe's signal-to-noise ratio is its difference over that difference's noise. Below LEAST_SNR it shows no curvature;
# above MOST_SNR it is so much wider than the step that it may show that of another place.
LEAST_SNR, BEST_SNR, MOST_SNR = 4.0, 100.0, 1e5
PROBE_ROUNDS = 4
# The factor by which the signal of a probe that showed nothing is raised.
AMPLIFY = 1e4
# Components share a step if it is within this factor of their own best, which costs at most 1.5 times the error.
SHARE = 2.0
# No stencil reaches further from x than this, in the variables' scales.
REACH = 0.5
# Stencils tried, each shorter than the last, when evaluations fail.
ATTEMPTS = 5
SHORTEN = 0.8
# A value this many times the size of the output near x is a failure in disguise.
OUTLIER = 1e12


def open_room(near: Surroundings, direction: Array) -> float:
    """How far a stencil may reach along `direction`, within the bounds and the known constraints."""
    unit = near.unit(direction)
    room = min(near.room(direction), REACH * unit)
    while room > 1e-9 * unit and not near.problem.allows(near.along(direction, room)):
        room /= 2
    return room if near.problem.allows(near.along(direction, room)) else 0.0


class DirectionalDerivative:
    def __init__(self, near: Surroundings, direction: Array, scheme: str, noise: Array, size: Array) -> None:
        """`size` is a guess at how much each component changes over one of the variables' scales."""
        self.near, self.direction, self.scheme, self.noise, self.size = near, direction, scheme, noise, size
        self.room = {side: open_room(near, side * direction) for side in (1, -1)}
        # An output that is zero near x gives no measure of its own.
        self.ceiling = np.maximum(size, 1.0)
        moves = direction != 0
        # Below this, a step is lost in the rounding of x.
        self.least = 4 * float((np.spacing(np.abs(near.x[moves])) / np.abs(direction[moves])).min())

    def differentiate(self) -> Array:
        """Rows of value, error and step. NaN where too many evaluations failed."""
        formulas, mu = SCHEMES[self.scheme], self._curvature()
        answer = np.full((3, len(mu)), np.nan)
        known = np.flatnonzero(np.isfinite(mu))
        for members, step in _shared(formulas[0].best_step(self.noise[known], mu[known]), known):
            if found := self._evaluate(formulas, step):
                formula, h, values = found
                answer[0, members] = formula.apply(values[:, members], h)
                answer[1, members] = formula.error(self.noise[members], mu[members], abs(h))
                answer[2, members] = h
        return answer

    def _curvature(self) -> Array:
        """μ, the size of the derivative that the scheme cannot cancel; where it does not show, a bound on it."""
        probes, noise = PROBES[self.scheme], self.noise
        root, unit = 1 / probes[0].order, self.near.unit(self.direction)
        wish = unit * np.minimum((BEST_SNR * probes[0].gain * noise / self.size) ** root, REACH / 4)
        mu, unsure = np.full(len(noise), np.nan), np.ones(len(noise), bool)
        for _ in range(PROBE_ROUNDS):
            for members, step in _shared(wish[unsure], np.flatnonzero(unsure), SHARE**2):
                unsure[members] = False
                if found := self._evaluate(probes, step):
                    probe, h, values = found
                    floor = probe.gain * noise[members] / h**probe.order
                    signal = np.abs(probe.apply(values[:, members], h)) / floor
                    had = np.isfinite(mu[members])
                    mu[members] = floor * np.hypot(signal, 1.0)
                    too_long = (signal > MOST_SNR) & (h > 2 * self.least)
                    too_short = (signal < LEAST_SNR) & (h > step / 2) & ~(had & (signal > LEAST_SNR / 2))
                    change = np.where(
                        too_long, BEST_SNR / np.maximum(signal, MOST_SNR), AMPLIFY / np.maximum(signal, 1.0) ** 2
                    )
                    wish[members], unsure[members] = h * change**root, too_long | too_short
        return mu

    def _evaluate(self, formulas: list[Formula], step: float) -> tuple[Formula, float, Array] | None:
        """The formula that fits, its spacing, and its values. Failures shorten it, then turn it to the other side."""
        near = self.near
        for attempt in range(ATTEMPTS):
            formula, h = self._fit(formulas, max(step, self.least) * SHORTEN**attempt)
            if h < self.least / 4:
                return None
            offsets = np.array(formula.offsets) * h
            points = [near.along(self.direction, t) for t in offsets]
            bad = np.array([not near.problem.allows(point) for point in points])
            if not bad.any():
                values = near.values(points)
                bad |= ~(np.abs(values) / OUTLIER <= self.ceiling).all(axis=1)
                if not bad.any():
                    return formula, h, values
            for t in offsets[bad] if attempt else ():
                side = 1 if t > 0 else -1
                self.room[side] = min(self.room[side], abs(t) / 4**attempt)
        return None

    def _fit(self, formulas: list[Formula], step: float) -> tuple[Formula, float]:
        """The first formula with room for about that step, else the one with most room."""
        options = []
        for formula in (side for each in formulas for side in (each, each.mirrored())):
            reaches = ((1, max(formula.offsets)), (-1, -min(formula.offsets)))
            options.append((formula, min(step, *(self.room[side] / reach for side, reach in reaches if reach))))
        longest = max(h for _, h in options)
        formula, h = next(option for option in options if option[1] >= longest / SHARE)
        moved = np.flatnonzero(self.direction)
        if len(moved) == 1:  # a step that x + h represents exactly, rounded down to stay inside
            x, rate = abs(float(self.near.x[moved[0]])), abs(float(self.direction[moved[0]]))
            grain = math.ulp(x + 4 * h * rate)
            h = h * rate // grain * grain / rate
        return formula, h


def _shared(wishes: Array, members: Array, factor: float = SHARE) -> list[tuple[Array, float]]:
    """The fewest steps that put one within `factor` of every wish, each with the members it serves."""
    order = np.argsort(wishes)
    wishes, members, groups, first = wishes[order], members[order], [], 0
    while first < len(wishes):
        last = int(np.searchsorted(wishes, wishes[first] * factor**2, side="right"))
        groups.append((members[first:last], math.sqrt(wishes[first]) * math.sqrt(wishes[last - 1])))
        first = last
    return groups
