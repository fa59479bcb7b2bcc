"""Rules that try a move first, and keep it if f falls."""

import math
from abc import abstractmethod

import numpy as np

from popas.methods.stochastic.approximation import gradient_at
from popas.methods.stochastic.directional import coordinate_moves
from popas.methods.stochastic.parts import Probe, Rule, Walk, norm
from popas.problem.arrays import Array

# After each rejection, the value to beat rises by this many noise levels, so that a lucky draw cannot hold the place.
RELENT = 0.2
# Matyas's steps are kept at the length where this share succeed.
SUCCESS = 0.2
# A change in f within this many noise levels says that the step was too short to tell.
UNCLEAR = 2.0
ACTIVE = 1e-9


class Trials(Rule):
    def __init__(self, walk: Walk) -> None:
        super().__init__(walk)
        #: The iterate's row, and the value that a trial must beat.
        self.row, self.bar = -1, 0.0

    def probe(self) -> Probe | None:
        if self.row < 0:
            self.row, self.bar = self.walk.row, float(self.walk.context.points.f[self.walk.row])
        return self._trial()

    @abstractmethod
    def _trial(self) -> Probe | None: ...

    def _keeps(self, probe: Probe) -> bool:
        if probe.f[0] < self.bar:
            self.row, self.bar = int(probe.rows[0]), float(probe.f[0])
            return True
        self.bar += RELENT * self._noise()
        return False

    def _noise(self) -> float:
        self.walk.row = self.row  # not a rejected trial, which may be far uphill
        return 0.0 if self.walk.rounding else self.walk.noise(fresh=True)


class Matyas(Trials):
    """Gaussian steps, their length set by the one-fifth rule."""

    saved = ("row", "bar", "length")

    def __init__(self, walk: Walk) -> None:
        super().__init__(walk)
        self.length = walk.span

    @property
    def stride(self) -> float:
        return self.length

    def _trial(self) -> Probe:
        walk = self.walk
        step = self.length / math.sqrt(walk.n) * walk.context.rng.standard_normal(walk.n)
        # A step away from an active constraint nearly always fails, which must not be blamed on its length.
        # So variables on a bound leave it about one at a time, and each other constraint halves the rate expected.
        domain = walk.context.domain
        held = (walk.z <= domain.lower) | (walk.z >= domain.upper)
        step[held & (walk.context.rng.random(walk.n) > 1 / (1 + held.sum())) & ~held.all()] = 0.0
        active = int(((domain.known(walk.z) > -ACTIVE) & ~domain.known.equality).sum()) if domain.known else 0
        return Probe([walk.project(walk.z + step)], note=(self.length, self.bar, SUCCESS / 2 ** min(active, 4)))

    def step(self, probe: Probe) -> Array:
        # Judged against the value it set out from: a trial overtaken by another says nothing against its length.
        length, bar, rate = probe.note
        longer = probe.f[0] < bar + UNCLEAR * self._noise() * (self.length < self.walk.widest)
        change = (longer - rate) / (1 - rate) / (2 + self.walk.n / 2)
        self.length = min(max(self.length * math.exp(change), length / 3), 3 * length)
        return probe.z[0] if self._keeps(probe) else self.walk.z


class KnownSlopes(Trials):
    """Coordinate descent on the simulation's gradient: one evaluation a step. Spare workers try other axes."""

    saved = ("row", "bar", "curvature")

    def __init__(self, walk: Walk, greedy: bool) -> None:
        super().__init__(walk)
        self.greedy = greedy
        self.curvature = np.zeros(walk.n)
        self._busy: set[int] = set()
        self._longest = walk.radius

    @property
    def stride(self) -> float:
        return self._longest

    def _trial(self) -> Probe | None:
        walk = self.walk
        gradient = gradient_at(walk, self.row)
        curvature = np.where(self.curvature > 0, self.curvature, np.abs(gradient) / walk.radius)
        moves, gains = coordinate_moves(walk, gradient, curvature)
        self._longest = float(np.abs(moves).max())
        axes = [axis for axis in np.flatnonzero(np.abs(moves) > 1e-6 * self._longest) if axis not in self._busy]
        if not axes:
            return None
        axis = int(max(axes, key=gains.__getitem__) if self.greedy else walk.context.rng.choice(axes))
        self._busy.add(axis)
        return Probe([walk.z + np.eye(1, walk.n, axis)[0] * moves[axis]], note=(axis, gradient[axis], curvature[axis]))

    def step(self, probe: Probe) -> Array:
        axis, slope, used = probe.note
        self._busy.remove(axis)
        move = probe.z[0, axis] - probe.base[axis]
        worked = np.isfinite(probe.f[0]) and norm(probe.z[0] - probe.base) > 0
        secant = (gradient_at(self.walk, probe.rows[0])[axis] - slope) / move if worked else math.inf
        unclear = abs(probe.f[0] - self.bar) < UNCLEAR * self._noise()
        kept = self._keeps(probe)
        if unclear:  # the secant may be mostly noise, which would shrink the steps to nothing
            self.curvature[axis] = min(max(secant, used / 1.5), 1.1 * used)
            return probe.z[0] if kept else self.walk.z
        # A step may grow threefold. One that was refused although it set out from the iterate must shrink.
        least = used / 3 if kept or not np.array_equal(probe.base, self.walk.z) else 1.5 * used
        self.curvature[axis] = max(secant, least) if math.isfinite(secant) else 2 * used
        return probe.z[0] if kept else self.walk.z
