"""Stochastic approximation: steps against a noisy gradient, simulated or from central differences."""

import numpy as np

from popas.methods.stochastic.gain import Gain, Step
from popas.methods.stochastic.parts import Probe, Rule, Scenarios, Walk, norm
from popas.problem.arrays import Array

# The half-width of a difference is this share of the distance lately moved, times k^(1/6). Noise that makes the
# iterate wander so widens the differences, and they shrink like k^(-1/6), which is best for a smooth f.
WIDTH = 0.7
# Without noise, only rounding stands against a narrow difference.
QUIET_WIDTH = 1e-3
# A point asked for twice is moved by this share of that distance, so that it tells something new.
NUDGE = 1e-3


class Approximation(Rule):
    saved = ("gain", "scenarios")

    def __init__(self, walk: Walk, step: Step, terms: int | None, batch: int) -> None:
        super().__init__(walk)
        self.gain, self.batch = Gain(walk, step), batch
        self.scenarios = Scenarios(walk.context.seed, 1, terms)


class SimulatedGradient(Approximation):
    """Robbins and Monro's method, on the gradients of `batch` scenarios."""

    _last: Array | None = None

    def probe(self) -> Probe:
        walk = self.walk
        z, again = walk.z, self._last is not None and np.array_equal(self._last, walk.z)
        self._last = z
        if again:
            z = walk.project(z + NUDGE * self.gain.reach * walk.direction())
        return Probe([z] * self.batch, self.scenarios.draw(self.batch), self.gain.mark())

    def step(self, probe: Probe) -> Array | None:
        rows = probe.rows[np.isfinite(probe.f)]
        if not len(rows):
            return None
        return self.gain.step(np.mean([gradient_at(self.walk, row) for row in rows], axis=0), probe.note)


class Differences(Approximation):
    """Central differences, both ends on one scenario: along every axis, or along one vector of random signs."""

    def __init__(self, walk: Walk, step: Step, terms: int | None, batch: int, *, simultaneous: bool) -> None:
        super().__init__(walk, step, terms, batch)
        self.simultaneous = simultaneous

    def probe(self) -> Probe:
        walk, rng, points, seeds = self.walk, self.walk.context.rng, [], []
        # The random factor keeps a point that fails from being asked for again.
        share = QUIET_WIDTH if walk.rounding else WIDTH * (1 + walk.steps) ** (1 / 6)
        width = min(walk.widest, max(share * self.gain.reach, walk.finest)) * rng.uniform(0.9, 1.0)
        for seed in self.scenarios.draw(self.batch):
            signs = rng.integers(2, size=(1, walk.n)) * 2 - 1
            for offset in width * (signs / np.sqrt(walk.n) if self.simultaneous else np.eye(walk.n)):
                points += [walk.project(walk.z + offset), walk.project(walk.z - offset)]
                seeds += [seed, seed]
        return Probe(points, seeds, self.gain.mark())

    def step(self, probe: Probe) -> Array | None:
        chords, rises = probe.z[::2] - probe.z[1::2], probe.f[::2] - probe.f[1::2]
        squares = (chords**2).sum(axis=1)
        usable = np.isfinite(rises) & (squares > 0)
        if np.isnan(rises).all():
            return None
        # Each chord gives the gradient's component along it, which on average is 1/n of the whole.
        gradient = (rises[usable] / squares[usable]) @ chords[usable] * self.walk.n / max(usable.sum(), 1)
        return self.gain.step(gradient, probe.note) if np.isfinite(norm(gradient)) else None


def gradient_at(walk: Walk, row: int) -> Array:
    """The gradient of f in z, or a subgradient, from the simulation's derivatives of its components."""
    points, form = walk.context.points, walk.context.form
    y = points.y[row]
    if form.kind == "max":
        weights = np.arange(len(y)) == y.argmax()
    else:
        weights = {"scalar": np.ones(1), "squares": 2 * y, "abs": np.sign(y)}[form.kind]
    gradient = np.zeros(walk.n)
    gradient[form.partials] = weights @ points.dy[row]
    return gradient
