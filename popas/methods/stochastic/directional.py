"""Steps along one direction at a time, from a forward difference whose length suits the noise."""

import math
from abc import abstractmethod
from typing import ClassVar

import numpy as np

from popas.methods.noise.steps import SCHEMES
from popas.methods.stochastic.gain import Step, given_move
from popas.methods.stochastic.parts import Probe, Rule, Walk, norm
from popas.problem.arrays import Array

FORWARD = SCHEMES["forward"][0]
# One probe in this many spends a third point on the curvature, after the first few, which all do.
REFRESH = 5
FIRST = 2
# So do those after a curvature this many times less than the mean.
STALE = 2.0
# That point is at least this many difference steps away, so that the noise is a small part of what it shows.
FAR = 10.0
# The weight of a new curvature in the running mean.
RENEWAL = 0.3
# Weighted by the slope, the curvature along a random direction is 1 to 3 times the plain mean.
SAFETY = 2.0
# Progress is judged after this many steps for each variable. While it lasts, damping is eased by RELAX a lap.
LAP = 4
RELAX = 0.7


class Directional(Rule):
    """Keeps a running mean of the curvature along each kind of direction that it uses."""

    saved: ClassVar[tuple[str, ...]] = ("curvature", "visits", "pace")

    def __init__(self, walk: Walk, kinds: int) -> None:
        super().__init__(walk)
        #: 0 until it is known.
        self.curvature = np.zeros(kinds)
        self.visits = np.zeros(kinds, int)
        #: The length of recent steps.
        self.pace = walk.radius

    def _look(self, z: Array, directions: dict[int, Array]) -> Probe:
        """z; then for each kind and its direction, a point μ along it and perhaps one further off."""
        walk, points, places = self.walk, [z], {}
        noise = walk.noise(fresh=True)
        for kind, u in directions.items():
            known = self.curvature[kind]
            best = FORWARD.best_step(noise, known or max(*walk.recent, noise, 1e-300))
            mu = min(max(best, walk.finest), walk.widest) * walk.context.rng.uniform(0.9, 1.0)
            u = u * walk.context.rng.choice([-1, 1])
            ends = walk.project(z + mu * u), walk.project(z - mu * u)
            near = ends[0] if norm(ends[0] - z) >= norm(ends[1] - z) / 2 else ends[1]
            line = [near]
            if self.visits[kind] < FIRST or self.visits[kind] % REFRESH == 0 or not known:
                far = (near - z) * max(2.0, min(max(FAR * mu, self.pace), walk.widest) / mu)
                line.append(z - far if walk.context.domain.contains(z - far) else walk.project(z + far))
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
                seen = max(abs(bend), abs(slope) / (10 * self._longest), 4 * self.walk.noise() / abs(t * (t - mu)))
                self.curvature[kind] = known + RENEWAL * (seen - known) if known else seen
                if seen < known / STALE:
                    self.visits[kind] = 0
            slopes[kind] = slope * chord / mu
        return slopes

    @property
    def _longest(self) -> float:
        """A curvature is trusted for no more than a few times the steps that measured it."""
        return max(self.walk.radius, 3 * self.pace)

    def _limit(self, move: Array) -> Array:
        length, most = norm(move), self._longest
        self.pace += RENEWAL * (min(length, most) - self.pace)
        return move if length <= most else move * (most / length)

    def step(self, probe: Probe) -> Array | None:
        slopes = self._slopes(probe)
        return self._move(probe, slopes) if slopes else None

    @abstractmethod
    def _move(self, probe: Probe, slopes: dict[int, Array]) -> Array: ...


class GradientFree(Directional):
    """Nesterov's random gradient-free method: a step of about slope / curvature along a random direction."""

    saved: ClassVar[tuple[str, ...]] = (*Directional.saved, "damping", "lap", "last", "falls")

    def __init__(self, walk: Walk, step: Step = None) -> None:
        super().__init__(walk, 1)
        self.given, self.damping = step, 1.0
        #: f at the iterates of this lap; its median on the last; the laps in a row on which that has fallen.
        self.lap: list[float] = []
        self.last: float | None = None
        self.falls = 0

    def probe(self) -> Probe:
        return self._look(self.walk.z, {0: self.walk.direction()})

    def _move(self, probe: Probe, slopes: dict[int, Array]) -> Array:
        walk = self.walk
        if self.given is not None:
            return walk.z + given_move(walk, self.given, walk.n * slopes[0])
        self._judge(float(probe.f[0]))
        # About one in n of the steps made since the slope was taken went the same way.
        crowding = 1 + (walk.steps - probe.steps) / walk.n
        stiffness = SAFETY * self.curvature[0] * self.damping * crowding
        return self._apply(self._limit(-slopes[0] / stiffness)) if stiffness else walk.z

    def _apply(self, move: Array) -> Array:
        return self.walk.z + move

    def _judge(self, f: float) -> None:
        self.lap.append(f)
        if len(self.lap) < LAP * (self.walk.n + 1):
            return
        typical, self.lap = float(np.median(self.lap)), []
        if self.last is not None and typical > self.last:
            self._rose()
            self.falls = 0
        else:
            self.falls += 1
            self.damping = max(1.0, self.damping * (RELAX if self.falls > 2 else 1.0))
        self.last = typical

    def _rose(self) -> None:
        """Noise or a constraint is at work, and steps must shrink like 1 / k (Kesten's rule)."""
        self.damping += 1


class Accelerated(GradientFree):
    """The accelerated form, with τ = 0. The walk's iterate is the point y at which the slope is taken.

    Momentum that makes f rise is dropped, which recovers the linear rate on a strongly convex f without knowing τ.
    """

    saved = (*GradientFree.saved, "v", "alpha")

    def __init__(self, walk: Walk) -> None:
        super().__init__(walk)
        #: Where momentum leads, which counts only once the first step has set it.
        self.v, self.alpha = walk.z.copy(), 0.0

    def _apply(self, move: Array) -> Array:
        walk = self.walk
        if not self.alpha:
            self.v, self.alpha = walk.z, 1 / walk.n
        x, self.v = walk.project(walk.z + move), walk.project(self.v + move / (walk.n * self.alpha))
        self.alpha = (math.sqrt(self.alpha**4 + 4 * self.alpha**2) - self.alpha**2) / 2
        return x + self.alpha * (self.v - x)

    def _rose(self) -> None:
        self.alpha = 0.0
        if self.falls < 2:  # too soon for momentum to be the cause
            super()._rose()


class Coordinates(Directional):
    """Coordinate descent on differences: a random axis, or with `greedy` the most promising of all."""

    def __init__(self, walk: Walk, greedy: bool) -> None:
        super().__init__(walk, walk.n)
        self.greedy, self.width = greedy, 1 if greedy else walk.n
        self._busy: set[int] = set()

    def probe(self) -> Probe:
        n = self.walk.n
        free = [axis for axis in range(n) if axis not in self._busy]
        axes = free if self.greedy else [free[self.walk.context.rng.integers(len(free))]]
        self._busy.update(axes)
        return self._look(self.walk.z, {axis: np.eye(1, n, axis)[0] for axis in axes})

    def step(self, probe: Probe) -> Array | None:
        self._busy.difference_update(probe.note)
        return super().step(probe)

    def _move(self, probe: Probe, slopes: dict[int, Array]) -> Array:
        moves, gains = coordinate_moves(self.walk, np.sum(list(slopes.values()), axis=0), self.curvature)
        axis = int(gains.argmax())
        # Moves made since the slope was taken may have gone the same way, if the variables are coupled.
        crowding = 1 + (self.walk.steps - probe.steps) / 2
        return self.walk.z + self._limit(np.eye(1, self.walk.n, axis)[0] * moves[axis] / crowding)


def coordinate_moves(walk: Walk, gradient: Array, curvature: Array) -> tuple[Array, Array]:
    """Along each axis, the move to the parabola's minimum inside the bounds, and the fall in f that it promises."""
    newton = np.divide(gradient, curvature, out=np.zeros(walk.n), where=curvature > 0)
    moves = walk.context.domain.snap(walk.z - newton) - walk.z
    return moves, -moves * (gradient + curvature * moves / 2)
