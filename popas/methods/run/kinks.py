"""Whether a kink is a minimum, by gradient sampling (Burke, Lewis and Overton, 2005).

At a kink f may rise along every axis and still fall along the ridge. The gradients on its sides tell: it is stationary
if 0 lies in their convex hull, and else the hull's nearest point to 0 gives the direction to try. Unlike in the paper,
each gradient is taken where the last such direction led, and not at random.
"""

import numpy as np
from scipy.optimize import nnls

from popas.methods.run import constants as tuned
from popas.problem.arrays import Array

# The difference step, as a share of the distance from the kink.
DIFFERENCE = 1e-4


class GradientSampling:
    def __init__(self, axes: Array, rng: np.random.Generator) -> None:
        """It works in coordinates u, which move z by axes @ u."""
        self.axes = axes
        self._gradients: list[Array] = []
        #: The next direction to try. None once the kink has proved stationary.
        self.direction: Array | None = _unit(rng.standard_normal((axes.shape[1],)))

    @property
    def exhausted(self) -> bool:
        return len(self._gradients) > 3 * self.axes.shape[1] + 3

    def moves(self) -> Array:
        """In z: along the direction, and from there a difference step along each axis."""
        assert self.direction is not None
        n = len(self.direction)
        return (self.direction + DIFFERENCE * np.eye(n + 1, n, -1)) @ self.axes.T

    def learn(self, f: Array) -> None:
        """From the values at those moves."""
        self._gradients.append(np.nan_to_num(f[1:] - f[0], nan=0.0, posinf=0.0, neginf=0.0))
        gradients = np.array(self._gradients) / (np.abs(self._gradients).max() or 1.0)
        shares = nnls(np.vstack([gradients.T, np.ones(len(gradients))]), np.r_[0 * gradients[0], 1.0])[0]
        nearest = shares @ gradients / shares.sum()
        stationary = np.linalg.norm(nearest) <= tuned.STATIONARY * np.linalg.norm(gradients, axis=1).max()
        self.direction = None if stationary else -_unit(nearest)


def _unit(vector: Array) -> Array:
    return vector / np.linalg.norm(vector)
