"""Rules that try a move and keep it if f falls: Matyas's random search (1965), and coordinate descent on partials.

Unlike Matyas's, the steps have no learnt bias, and their length follows the one-fifth rule. Under noise the value to
beat drifts upwards. The coordinate steps use secant curvatures where Nesterov (2012) has Lipschitz constants.
"""

import math
from abc import abstractmethod

import numpy as np

from popas.methods.stochastic import constants as tuned
from popas.methods.stochastic.approximation import gradient_at
from popas.methods.stochastic.directional import coordinate_moves
from popas.methods.stochastic.parts import Iterate, Probe, StepRule, norm
from popas.problem.arrays import Array


class Acceptance(StepRule):
    def __init__(self, iterate: Iterate) -> None:
        super().__init__(iterate)
        #: The iterate's row, and the value that a trial must beat.
        self.row, self.threshold = -1, 0.0

    def probe(self) -> Probe | None:
        if self.row < 0:
            self.row, self.threshold = self.iterate.row, float(self.iterate.context.points.f[self.iterate.row])
        return self._trial()

    @abstractmethod
    def _trial(self) -> Probe | None: ...

    def _keeps(self, probe: Probe) -> bool:
        if probe.f[0] < self.threshold:
            self.row, self.threshold = int(probe.rows[0]), float(probe.f[0])
            return True
        self.threshold += tuned.THRESHOLD_DRIFT * self._noise()
        return False

    def _noise(self) -> float:
        self.iterate.row = self.row  # not a rejected trial, which may be far uphill
        return 0.0 if self.iterate.rounding else self.iterate.noise(fresh=True)


class Matyas(Acceptance):
    """Gaussian steps, their length set by the one-fifth rule."""

    saved = ("row", "threshold", "length")

    def __init__(self, iterate: Iterate) -> None:
        super().__init__(iterate)
        self.length = iterate.span

    @property
    def stride(self) -> float:
        return self.length

    def _trial(self) -> Probe:
        iterate = self.iterate
        step = self.length / math.sqrt(iterate.n) * iterate.context.rng.standard_normal(iterate.n)
        # A step away from an active constraint nearly always fails, which must not be blamed on its length.
        # So variables on a bound leave it about one at a time, and each other constraint halves the rate expected.
        domain = iterate.context.domain
        held = (iterate.z <= domain.lower) | (iterate.z >= domain.upper)
        step[held & (iterate.context.rng.random(iterate.n) > 1 / (1 + held.sum())) & ~held.all()] = 0.0
        active = int(((domain.known(iterate.z) > -tuned.ACTIVE) & ~domain.known.equality).sum()) if domain.known else 0
        return Probe(
            [iterate.project(iterate.z + step)], note=(self.length, self.threshold, tuned.SUCCESS / 2 ** min(active, 4))
        )

    def step(self, probe: Probe) -> Array:
        # Judged against the value it set out from: a trial overtaken by another says nothing against its length.
        length, threshold, rate = probe.note
        longer = probe.f[0] < threshold + tuned.UNCLEAR * self._noise() * (self.length < self.iterate.widest)
        change = (longer - rate) / (1 - rate) / (2 + self.iterate.n / 2)
        self.length = min(max(self.length * math.exp(change), length / 3), 3 * length)
        return probe.z[0] if self._keeps(probe) else self.iterate.z


class CoordinatePartials(Acceptance):
    """Coordinate descent on the simulation's gradient: one evaluation a step. Spare workers try other axes."""

    saved = ("row", "threshold", "curvature")

    def __init__(self, iterate: Iterate, greedy: bool) -> None:
        super().__init__(iterate)
        self.greedy = greedy
        self.curvature = np.zeros(iterate.n)
        self._busy: set[int] = set()
        self._longest = iterate.radius

    @property
    def stride(self) -> float:
        return self._longest

    def _trial(self) -> Probe | None:
        iterate = self.iterate
        gradient = gradient_at(iterate, self.row)
        curvature = np.where(self.curvature > 0, self.curvature, np.abs(gradient) / iterate.radius)
        moves, gains = coordinate_moves(iterate, gradient, curvature)
        self._longest = float(np.abs(moves).max())
        axes = [axis for axis in np.flatnonzero(np.abs(moves) > 1e-6 * self._longest) if axis not in self._busy]
        if not axes:
            return None
        axis = int(max(axes, key=gains.__getitem__) if self.greedy else iterate.context.rng.choice(axes))
        self._busy.add(axis)
        return Probe(
            [iterate.z + np.eye(1, iterate.n, axis)[0] * moves[axis]], note=(axis, gradient[axis], curvature[axis])
        )

    def step(self, probe: Probe) -> Array:
        axis, slope, used = probe.note
        self._busy.remove(axis)
        move = probe.z[0, axis] - probe.base[axis]
        worked = np.isfinite(probe.f[0]) and norm(probe.z[0] - probe.base) > 0
        secant = (gradient_at(self.iterate, probe.rows[0])[axis] - slope) / move if worked else math.inf
        unclear = abs(probe.f[0] - self.threshold) < tuned.UNCLEAR * self._noise()
        kept = self._keeps(probe)
        if unclear:  # the secant may be mostly noise, which would shrink the steps to nothing
            self.curvature[axis] = min(max(secant, used / 1.5), 1.1 * used)
            return probe.z[0] if kept else self.iterate.z
        # A step may grow threefold. One that was refused although it set out from the iterate must shrink.
        least = used / 3 if kept or not np.array_equal(probe.base, self.iterate.z) else 1.5 * used
        self.curvature[axis] = max(secant, least) if math.isfinite(secant) else 2 * used
        return probe.z[0] if kept else self.iterate.z
