"""Probes along one line through a point, until f is seen to rise on each side, or to fall."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from popas.methods.run import constants as tuned
from popas.problem.arrays import Array


class LineProbe(NamedTuple):
    #: The signed distance, in lengths of the line's direction.
    t: float
    #: The change in f: infinite where a constraint is violated, NaN where the simulation failed.
    change: float
    row: int


@dataclass(frozen=True)
class Thresholds:
    #: Changes up to this do not count.
    floor: float
    #: A rise up to this shows that the probe was near enough.
    small: float
    #: Changes up to this may be rounding error alone.
    rounding: float
    noisy: bool


class Line:
    def __init__(self, direction: Array, first: float, least: float, limits: Thresholds, *, smooth: bool) -> None:
        """Falls nearer than `least` are not looked for. Only a `smooth` line is examined once both sides have risen."""
        self.direction, self.first, self.least, self.limits, self._smooth = direction, first, least, limits, smooth
        #: Where a flat line is given up.
        self.far = tuned.FAR
        self.probes: list[LineProbe] = []
        self.asked: set[float] = set()
        self.waiting = 0

    @property
    def smooth(self) -> bool:
        """Under noise, only a rise that dwarfs the noise is examined."""
        limits = self.limits
        return self._smooth and (not limits.noisy or any(each.change > 100 * limits.small for each in self.rises))

    def wanted(self) -> list[float]:
        """The next distances. Each is asked for once: a bound may put the probe elsewhere, or nowhere."""
        if self.waiting:
            return []
        if fall := self.fall:
            outermost = fall is self.side(fall.t)[-1] and len(self.side(fall.t)) < tuned.EXPANSIONS
            return self._new(tuned.EXPAND * fall.t if outermost else None)
        wanted = self._new(self._toward_rise(1.0), self._toward_rise(-1.0))
        if wanted or not self.smooth:
            return wanted
        wanted = self._new(self._nearer()) or self._new(self._vertex(self._first_rises))
        return wanted or self._new(*self._close_to_kink()) or self._new(self._vertex(self._steep_rises))

    def _new(self, *distances: float | None) -> list[float]:
        return [t for t in distances if t and t not in self.asked]

    def side(self, sign: float) -> list[LineProbe]:
        return sorted((each for each in self.probes if each.t * sign > 0), key=lambda each: abs(each.t))

    def _flat(self, probe: LineProbe) -> bool:
        return abs(probe.change) <= self.limits.floor

    def _toward_rise(self, sign: float) -> float | None:
        probes = self.side(sign)
        if not probes:
            return self.first * (
                1.0 if sign > 0 else -tuned.OTHER_SIDE if self._smooth and not self.limits.noisy else -1.0
            )
        last = probes[-1]
        if self._flat(last):
            length, changing = abs(last.t), abs(last.change) > self.limits.rounding and not self.limits.noisy
            if length < tuned.NEAR:
                return sign * min(tuned.GROW_QUICKLY * length, 2.5 * tuned.NEAR)
            if length < tuned.FAR:
                return tuned.GROW_SLOWLY * last.t
            return 1e3 * last.t if length < self.far or (changing and length < 1e3 * self.far) else None
        if math.isnan(last.change) and not self._edge(sign):  # a failure may be bad luck
            return 1.5 * last.t if sum(math.isnan(each.change) for each in probes[-3:]) < 3 else None
        if edge := self._edge(sign):  # then half-way there, for a lower tread between two of the same height
            extra = len(probes) - self._bisected(sign)
            return (edge[0].t + edge[1].t) / 2 if extra < 0 else edge[0].t / 2 if extra == 0 else None
        return None

    def _bisected(self, sign: float) -> int:
        """How many probes a side has once its edge is bisected enough."""
        order = [each for each in self.probes if each.t * sign > 0]
        return tuned.BISECTIONS + 1 + next(i for i, each in enumerate(order) if not self._flat(each))

    def _edge(self, sign: float) -> tuple[LineProbe, LineProbe] | None:
        """The two probes between which a flat stretch ends abruptly."""
        probes, limits = self.side(sign), self.limits
        for inner, outer in zip(probes, probes[1:], strict=False):
            if self._flat(inner) and math.isnan(outer.change) and abs(inner.t) >= tuned.NEAR:
                return inner, outer
            if self._flat(inner) and limits.floor < outer.change < math.inf:
                tread = inner.change == 0 and outer.change * (inner.t / outer.t) ** 4 > limits.rounding
                return (inner, outer) if outer.change > limits.small or (tread and not limits.noisy) else None
        return None

    @property
    def rises(self) -> list[LineProbe]:
        """The nearest first."""
        return sorted((p for p in self.probes if self.limits.floor < p.change < math.inf), key=lambda p: abs(p.t))

    @property
    def _resolved(self) -> bool:
        """Whether the probes are near enough to see the minimum's own shape, and not a far slope or a plateau."""
        rises = self.rises
        if not rises or any(each.change <= self.limits.small for each in self.probes):
            return True
        return any(_shrinks(near, far) for i, near in enumerate(rises) for far in rises[i + 1 :])

    def _nearer(self) -> float | None:
        if self._resolved:  # at a bound, a second probe gives the curvature
            return 0.4 * self.probes[0].t if len(self.probes) == 1 and self.rises else None
        t = next(each.t for each in self.side(min(self.rises, key=lambda each: each.change).t)) / 30
        return t if abs(t) > tuned.LEAST_LENGTH else None

    @property
    def _first_rises(self) -> list[LineProbe]:
        """The first on each side, or at a bound the first two. None if the line began flat."""
        rises = [each for each in self.probes if each in self.rises]
        return [] if any(map(self._flat, self.probes[:2])) else _one_a_side(rises) or rises[:2]

    @property
    def _steep_rises(self) -> list[LineProbe]:
        """The nearest on each side, if no probe has come near enough to tell that the minimum is not between them."""
        return _one_a_side(self.rises) if all(each.change > self.limits.small for each in self.probes) else []

    def _vertex(self, pair: list[LineProbe]) -> float | None:
        """That of the parabola through the point and these two, if it promises a fall that counts."""
        if len(pair) < 2:
            return None
        one, other = pair
        curvature = (one.change / one.t - other.change / other.t) / (one.t - other.t)
        if not 0 < curvature < math.inf:
            return None
        vertex = (one.t - one.change / one.t / curvature) / 2
        return vertex if curvature * vertex**2 > self.limits.floor and abs(vertex) > self.least else None

    @property
    def kinked(self) -> bool:
        """Whether f is no parabola, and on some side rises about in proportion to the distance. A quartic does not."""
        sides = ([each for each in self.rises if each.t * sign > 0] for sign in (1, -1))
        pairs = [(side[0], side[-1]) for side in sides if len(side) > 1]
        return self._lopsided and any(
            near.change > far.change * (near.t / far.t) ** tuned.KINK_POWER for near, far in pairs
        )

    @property
    def _lopsided(self) -> bool:
        """Whether f rises where a parabola would have its minimum well to one side."""
        vertex = self._vertex(pair := self._first_rises)
        if not (vertex and self.smooth and vertex in self.asked):
            return False
        ahead, behind = pair
        return ahead.t * behind.t < 0 and not 0.3 * behind.t <= vertex <= 0.05 * ahead.t

    def _close_to_kink(self) -> list[float]:
        return [each.t / 50 for each in self._first_rises] if self._lopsided else []

    # What the probes have shown

    @property
    def fall(self) -> LineProbe | None:
        return min((p for p in self.probes if p.change < -self.limits.floor), key=lambda p: p.change, default=None)

    @property
    def jump(self) -> float:
        """The size of a rise that does not shrink with the distance, or ends a short or exactly flat stretch; else 0."""
        sizes = [0.0]
        for sign in (1.0, -1.0) if self.smooth else ():
            rises, edge = [each for each in self.rises if each.t * sign > 0], self._edge(sign)
            sudden = edge and (edge[0].change == 0 or abs(edge[1].t) < self.first)
            if edge and sudden and edge[1].change > 0 and not self.limits.noisy:
                sizes.append(edge[1].change)
            elif rises:
                near, next_near = rises[0], next((p for p in rises if p.t / rises[0].t > 10), None)
                flat_within = any(self._flat(p) for p in self.side(sign))
                sizes.append(near.change * bool(next_near and near.change > next_near.change / 4 and not flat_within))
        return max(sizes)

    def level_to(self, sign: float) -> float:
        """How far this side is flat, whatever comes after."""
        return max((abs(each.t) for each in self.side(sign) if self._flat(each)), default=0.0)

    def flat_to(self, sign: float) -> float:
        """How far this side is flat, if it was never seen to rise."""
        probes = [each for each in self.side(sign) if math.isfinite(each.change)]
        return abs(probes[-1].t) if probes and self._flat(probes[-1]) else 0.0

    @property
    def length(self) -> float:
        """The distance at which f begins to show a change."""
        if self.smooth and self._resolved and (rises := self.rises):
            level = [each for each in rises if each.change <= self.limits.small]
            resolved = [far for i, far in enumerate(rises) if any(_shrinks(near, far) for near in rises[:i])]
            nearest = abs((level or resolved or rises)[0].t)
            return max(nearest, min(self.first, nearest / tuned.OTHER_SIDE))
        flat = max(self.flat_to(1), self.flat_to(-1))
        return abs(self.rises[0].t) if self.rises else max(self.first, min(flat, tuned.NEAR))

    @property
    def reach(self) -> float:
        """The distance, up to the first probe's, within which f keeps the shape that it has at the point."""
        rises, small = self.rises, self.limits.small
        kept = [far for far in rises if far.change <= small or any(_shrinks(near, far) for near in rises)]
        return max([self.length, *(abs(each.t) for each in kept if abs(each.t) <= self.first)])


def _shrinks(near: LineProbe, far: LineProbe) -> bool:
    return abs(far.t) > 3 * abs(near.t) and near.change <= far.change * abs(near.t / far.t) ** tuned.LEAST_POWER


def _one_a_side(probes: list[LineProbe]) -> list[LineProbe]:
    ahead, behind = ([each for each in probes if each.t * sign > 0] for sign in (1, -1))
    return [ahead[0], behind[0]] if ahead and behind else []
