"""Random gradient-free steps (Nesterov and Spokoiny, 2017) and coordinate descent (Nesterov, 2012), on differences.

The papers take a Lipschitz constant as known. Here the curvature is measured along the way, the difference's length
suits the noise (Moré and Wild, 2012), steps are damped when f rises, and momentum is restarted.
"""

import math
from abc import abstractmethod
from typing import ClassVar

import numpy as np

from popas.methods.noise.steps import SCHEMES
from popas.methods.stochastic import constants as tuned
from popas.methods.stochastic.gain import StepSize, given_move
from popas.methods.stochastic.parts import Iterate, Probe, StepRule, norm
from popas.problem.arrays import Array

FORWARD = SCHEMES["forward"][0]


class Directional(StepRule):
    """Keeps a running mean of the curvature along each kind of direction that it uses."""

    saved: ClassVar[tuple[str, ...]] = ("curvature", "visits", "length")

    def __init__(self, iterate: Iterate, kinds: int) -> None:
        super().__init__(iterate)
        #: 0 until it is known.
        self.curvature = np.zeros(kinds)
        self.visits = np.zeros(kinds, int)
        #: The length of recent steps.
        self.length = iterate.radius

    def _probe_along(self, z: Array, directions: dict[int, Array]) -> Probe:
        """z; then for each kind and its direction, a point μ along it and perhaps one further off."""
        iterate, points, places = self.iterate, [z], {}
        noise = iterate.noise(fresh=True)
        for kind, u in directions.items():
            known = self.curvature[kind]
            best = FORWARD.best_step(noise, known or max(*iterate.recent, noise, 1e-300))
            mu = min(max(best, iterate.finest), iterate.widest) * iterate.context.rng.uniform(0.9, 1.0)
            u = u * iterate.context.rng.choice([-1, 1])
            ends = iterate.project(z + mu * u), iterate.project(z - mu * u)
            near = ends[0] if norm(ends[0] - z) >= norm(ends[1] - z) / 2 else ends[1]
            line = [near]
            if (
                self.visits[kind] < tuned.FIRST_CURVATURES
                or self.visits[kind] % tuned.CURVATURE_EVERY == 0
                or not known
            ):
                far = (near - z) * max(2.0, min(max(tuned.THIRD_POINT * mu, self.length), iterate.widest) / mu)
                line.append(z - far if iterate.context.domain.contains(z - far) else iterate.project(z + far))
            self.visits[kind] += 1
            places[kind] = list(range(len(points), len(points) + len(line)))
            points += line
        return Probe(points, note=places)

    def _slopes(self, probe: Probe) -> dict[int, Array]:
        """For each kind whose points worked: the gradient's component along its direction, as a vector."""
        slopes = {}
        for kind, (near, *far) in probe.note.items():
            chord = probe.z[near] - probe.z[0]
            mu = norm(chord)
            if not mu or np.isnan(probe.f[[0, near]]).any():
                continue
            slope, known = (probe.f[near] - probe.f[0]) / mu, self.curvature[kind]
            t = float((probe.z[far[0]] - probe.z[0]) @ chord) / mu if far else 0.0
            if abs(t) > 1.5 * mu and np.isfinite(probe.f[far[0]]):
                bend = 2 * ((probe.f[far[0]] - probe.f[0]) / t - slope) / (t - mu)
                # It counts as no less than the noise could hide, nor than gives a step well beyond the longest.
                seen = max(abs(bend), abs(slope) / (10 * self._longest), 4 * self.iterate.noise() / abs(t * (t - mu)))
                self.curvature[kind] = known + tuned.SMOOTHING * (seen - known) if known else seen
                if seen < known / tuned.STALE:
                    self.visits[kind] = 0
            slopes[kind] = slope * chord / mu
        return slopes

    @property
    def _longest(self) -> float:
        """A curvature is trusted for no more than a few times the steps that measured it."""
        return max(self.iterate.radius, 3 * self.length)

    def _limit(self, move: Array) -> Array:
        length, most = norm(move), self._longest
        self.length += tuned.SMOOTHING * (min(length, most) - self.length)
        return move if length <= most else move * (most / length)

    def step(self, probe: Probe) -> Array | None:
        slopes = self._slopes(probe)
        return self._move(probe, slopes) if slopes else None

    @abstractmethod
    def _move(self, probe: Probe, slopes: dict[int, Array]) -> Array: ...


class GradientFree(Directional):
    """Nesterov's random gradient-free method: a step of about slope / curvature along a random direction."""

    saved: ClassVar[tuple[str, ...]] = (*Directional.saved, "damping", "epoch", "last", "falls")

    def __init__(self, iterate: Iterate, step: StepSize = None) -> None:
        super().__init__(iterate, 1)
        self.given, self.damping = step, 1.0
        #: f at the iterates of this epoch; its median on the last; the epochs in a row on which that has fallen.
        self.epoch: list[float] = []
        self.last: float | None = None
        self.falls = 0

    def probe(self) -> Probe:
        return self._probe_along(self.iterate.z, {0: self.iterate.direction()})

    def _move(self, probe: Probe, slopes: dict[int, Array]) -> Array:
        iterate = self.iterate
        if self.given is not None:
            return iterate.z + given_move(iterate, self.given, iterate.n * slopes[0])
        self._update_damping(float(probe.f[0]))
        # About one in n of the steps made since the slope was taken went the same way.
        staleness = 1 + (iterate.steps - probe.steps) / iterate.n
        stiffness = tuned.SAFETY * self.curvature[0] * self.damping * staleness
        return self._apply(self._limit(-slopes[0] / stiffness)) if stiffness else iterate.z

    def _apply(self, move: Array) -> Array:
        return self.iterate.z + move

    def _update_damping(self, f: float) -> None:
        self.epoch.append(f)
        if len(self.epoch) < tuned.DAMPING_EPOCH * (self.iterate.n + 1):
            return
        typical, self.epoch = float(np.median(self.epoch)), []
        if self.last is not None and typical > self.last:
            self._rose()
            self.falls = 0
        else:
            self.falls += 1
            self.damping = max(1.0, self.damping * (tuned.RELAX if self.falls > 2 else 1.0))
        self.last = typical

    def _rose(self) -> None:
        """Noise or a constraint is at work, and steps must shrink like 1 / k (Kesten's rule)."""
        self.damping += 1


class Accelerated(GradientFree):
    """The accelerated form, with τ = 0. The iterate is the point y at which the slope is taken.

    Momentum that makes f rise is dropped, which recovers the linear rate on a strongly convex f without knowing τ.
    """

    saved = (*GradientFree.saved, "v", "alpha")

    def __init__(self, iterate: Iterate) -> None:
        super().__init__(iterate)
        #: Where momentum leads, which counts only once the first step has set it.
        self.v, self.alpha = iterate.z.copy(), 0.0

    def _apply(self, move: Array) -> Array:
        iterate = self.iterate
        if not self.alpha:
            self.v, self.alpha = iterate.z, 1 / iterate.n
        x, self.v = iterate.project(iterate.z + move), iterate.project(self.v + move / (iterate.n * self.alpha))
        self.alpha = (math.sqrt(self.alpha**4 + 4 * self.alpha**2) - self.alpha**2) / 2
        return x + self.alpha * (self.v - x)

    def _rose(self) -> None:
        self.alpha = 0.0
        if self.falls < 2:  # too soon for momentum to be the cause
            super()._rose()


class CoordinateDifferences(Directional):
    """Coordinate descent on differences: a random axis, or with `greedy` the most promising of all."""

    def __init__(self, iterate: Iterate, greedy: bool) -> None:
        super().__init__(iterate, iterate.n)
        self.greedy, self.width = greedy, 1 if greedy else iterate.n
        self._busy: set[int] = set()

    def probe(self) -> Probe:
        n = self.iterate.n
        free = [axis for axis in range(n) if axis not in self._busy]
        axes = free if self.greedy else [free[self.iterate.context.rng.integers(len(free))]]
        self._busy.update(axes)
        return self._probe_along(self.iterate.z, {axis: np.eye(1, n, axis)[0] for axis in axes})

    def step(self, probe: Probe) -> Array | None:
        self._busy.difference_update(probe.note)
        return super().step(probe)

    def _move(self, probe: Probe, slopes: dict[int, Array]) -> Array:
        moves, gains = coordinate_moves(self.iterate, np.sum(list(slopes.values()), axis=0), self.curvature)
        axis = int(gains.argmax())
        # Moves made since the slope was taken may have gone the same way, if the variables are coupled.
        staleness = 1 + (self.iterate.steps - probe.steps) / 2
        return self.iterate.z + self._limit(np.eye(1, self.iterate.n, axis)[0] * moves[axis] / staleness)


def coordinate_moves(iterate: Iterate, gradient: Array, curvature: Array) -> tuple[Array, Array]:
    """Along each axis, the move to the parabola's minimum inside the bounds, and the fall in f that it promises."""
    newton = np.divide(gradient, curvature, out=np.zeros(iterate.n), where=curvature > 0)
    moves = iterate.context.domain.snap(iterate.z - newton) - iterate.z
    return moves, -moves * (gradient + curvature * moves / 2)
