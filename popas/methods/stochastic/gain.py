"""The step size of the gradient methods."""

import math
from collections.abc import Callable

import numpy as np

from popas.methods.stochastic import constants as tuned
from popas.methods.stochastic.parts import Iterate, Saved, norm
from popas.problem.arrays import Array

StepSize = float | Callable[[int], float] | None
Mark = tuple[float, Array]


class Gain(Saved):
    """Distance over gradients (Ivgi, Hinder and Carmon, 2023), on a window that forgets the distant past.

    The step is -g · r / sqrt(Σ|g|²), where r is the furthest the iterate has been from where the window began.
    It needs no constant of f. While the iterate drifts it grows; near a smooth minimum without noise it settles
    at about 1 / curvature; and once noise dominates it falls like 1 / k, as Robbins and Monro require.
    A window opens whenever k doubles, and the older of the two that are open is the one in use.
    """

    saved = ("anchors", "reaches", "sizes", "counts", "due")

    def __init__(self, iterate: Iterate, given: StepSize) -> None:
        self.iterate, self.given = iterate, given
        self.anchors = np.array([iterate.z, iterate.z])
        self.reaches = [iterate.span, 0.0]
        #: sqrt(Σ|g|²), and the number of its terms.
        self.sizes, self.counts = [0.0, 0.0], [0, 0]
        self.due = tuned.FIRST_WINDOW
        self._total = np.zeros(iterate.n)

    @property
    def reach(self) -> float:
        """How far the iterate has moved of late."""
        return max(self.reaches[0], self.iterate.finest)

    def mark(self) -> Mark:
        """To be kept from when a gradient is asked for until it is used."""
        return self.reach, self._total

    def step(self, gradient: Array, mark: Mark) -> Array:
        """The next iterate.

        A stale gradient may repeat those used since its mark. Their product then counts into Σ too, and the
        reach is that of the mark, or else the steps of many workers would compound into an oscillation.
        """
        iterate, size = self.iterate, norm(gradient)
        kept = min(size, tuned.CLIP * self.sizes[0] / math.sqrt(self.counts[0]) if self.sizes[0] else math.inf)
        unit = gradient / (size or 1.0)
        weight = math.sqrt(kept) * math.sqrt(kept + 2 * max(float(unit @ (self._total - mark[1])), 0.0))
        self._total = self._total + kept * unit
        self.sizes = [math.hypot(total, weight) for total in self.sizes]
        self.counts = [count + 1 for count in self.counts]
        if self.given is not None:
            return self._record(iterate.z + given_move(iterate, self.given, gradient))
        return self._record(iterate.z - unit * (kept / (self.sizes[0] or 1.0)) * min(mark[0], self.reach))

    def _record(self, z: Array) -> Array:
        z = self.iterate.project(z)
        self.reaches = [max(reach, norm(z - anchor)) for reach, anchor in zip(self.reaches, self.anchors, strict=True)]
        if self.iterate.steps >= self.due:
            self.due *= 2
            self.anchors, self.reaches = np.array([self.anchors[1], z]), [self.reaches[1], 0.0]
            self.sizes, self.counts = [self.sizes[1], 0.0], [self.counts[1], 0]
        return z


def given_move(iterate: Iterate, step: float | Callable[[int], float], gradient: Array) -> Array:
    """The move in z that the user's step, which is for the user's units, makes against a gradient in z."""
    problem = iterate.context.problem
    assert problem is not None
    squares = problem.scaling.slope(problem.scaling.decode(iterate.z)) ** 2
    # The projection onto a constraint is made in z, and a step that is skewed there would stop short.
    squares = squares if problem.known is None else squares.max()
    return -(step(iterate.steps + 1) if callable(step) else step) * gradient / squares
