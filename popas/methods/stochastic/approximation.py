"""Stochastic approximation: Robbins and Monro (1951), Kiefer and Wolfowitz (1952), and Spall's SPSA (1992).

The papers leave the sequences of steps and difference widths to the user. Here both follow the distance lately moved
(see `Gain`), the two ends of a difference share a seed, and gradients are clipped.
"""

import numpy as np

from popas.methods.stochastic import constants as tuned
from popas.methods.stochastic.gain import Gain, StepSize
from popas.methods.stochastic.parts import Iterate, Probe, Scenarios, StepRule, norm
from popas.problem.arrays import Array


class Approximation(StepRule):
    saved = ("gain", "scenarios")

    def __init__(self, iterate: Iterate, step: StepSize, terms: int | None, batch: int) -> None:
        super().__init__(iterate)
        self.gain, self.batch = Gain(iterate, step), batch
        self.scenarios = Scenarios(iterate.context.seed, 1, terms)


class SimulatedGradient(Approximation):
    """Robbins and Monro's method, on the gradients of `batch` scenarios."""

    _last: Array | None = None

    def probe(self) -> Probe:
        iterate = self.iterate
        z, again = iterate.z, self._last is not None and np.array_equal(self._last, iterate.z)
        self._last = z
        if again:
            z = iterate.project(z + tuned.NUDGE * self.gain.reach * iterate.direction())
        return Probe([z] * self.batch, self.scenarios.draw(self.batch), self.gain.mark())

    def step(self, probe: Probe) -> Array | None:
        rows = probe.rows[np.isfinite(probe.f)]
        if not len(rows):
            return None
        return self.gain.step(np.mean([gradient_at(self.iterate, row) for row in rows], axis=0), probe.note)


class Differences(Approximation):
    """Central differences, both ends on one scenario: along every axis, or along one vector of random signs."""

    def __init__(self, iterate: Iterate, step: StepSize, terms: int | None, batch: int, *, simultaneous: bool) -> None:
        super().__init__(iterate, step, terms, batch)
        self.simultaneous = simultaneous

    def probe(self) -> Probe:
        iterate, rng, points, seeds = self.iterate, self.iterate.context.rng, [], []
        # The random factor keeps a point that fails from being asked for again.
        share = tuned.QUIET_WIDTH if iterate.rounding else tuned.WIDTH * (1 + iterate.steps) ** (1 / 6)
        width = min(iterate.widest, max(share * self.gain.reach, iterate.finest)) * rng.uniform(0.9, 1.0)
        for seed in self.scenarios.draw(self.batch):
            signs = rng.integers(2, size=(1, iterate.n)) * 2 - 1
            for offset in width * (signs / np.sqrt(iterate.n) if self.simultaneous else np.eye(iterate.n)):
                points += [iterate.project(iterate.z + offset), iterate.project(iterate.z - offset)]
                seeds += [seed, seed]
        return Probe(points, seeds, self.gain.mark())

    def step(self, probe: Probe) -> Array | None:
        chords, rises = probe.z[::2] - probe.z[1::2], probe.f[::2] - probe.f[1::2]
        squares = (chords**2).sum(axis=1)
        usable = np.isfinite(rises) & (squares > 0)
        if np.isnan(rises).all():
            return None
        # Each chord gives the gradient's component along it, which on average is 1/n of the whole.
        gradient = (rises[usable] / squares[usable]) @ chords[usable] * self.iterate.n / max(usable.sum(), 1)
        return self.gain.step(gradient, probe.note) if np.isfinite(norm(gradient)) else None


def gradient_at(iterate: Iterate, row: int) -> Array:
    """The gradient of f in z, or a subgradient, from the simulation's derivatives of its components."""
    points, form = iterate.context.points, iterate.context.form
    y = points.y[row]
    if form.kind == "max":
        weights = np.arange(len(y)) == y.argmax()
    else:
        weights = {"scalar": np.ones(1), "squares": 2 * y, "abs": np.sign(y)}[form.kind]
    gradient = np.zeros(iterate.n)
    gradient[form.partials] = weights @ points.dy[row]
    return gradient
