"""Where ECnoise evaluates: a line inside the domain, and the search for its spacing."""

import math
from dataclasses import dataclass

import numpy as np

from popas.methods.noise.table import TOO_SMALL
from popas.problem.arrays import Array
from popas.problem.domain import Domain

# ECnoise works over many decades of h, so a wrong one is changed by a large factor.
RESPACE = 100.0
# Random directions tried for one that the known constraints leave room for.
DIRECTIONS = 8


def random_chord(domain: Domain, z: Array, length: float, rng: np.random.Generator) -> Array:
    """A random displacement of the continuous variables that ends inside the domain, of about `length` if it can."""
    longest = np.zeros(domain.n)
    for _ in range(DIRECTIONS):
        direction = np.where(domain.discrete, 0.0, rng.standard_normal(domain.n))
        step = length * direction / max(float(np.linalg.norm(direction)), 1e-300)
        blocked = (z + step > domain.upper) | (z + step < domain.lower)
        roomier = np.where(domain.upper - z > z - domain.lower, 1.0, -1.0)
        end = domain.project(z + np.where(blocked, roomier * np.abs(step), step), z)
        assert end is not None
        chord = np.where(domain.discrete, 0.0, end - z)
        if np.linalg.norm(chord) > np.linalg.norm(longest):
            longest = chord
        if np.linalg.norm(longest) >= length / 2:
            break
    return longest


@dataclass
class Spacing:
    """The spacing h, between the largest found too small and the smallest found too large."""

    h: float
    #: The most there is room for.
    limit: float
    small: float = 0.0
    large: float = math.inf

    def __post_init__(self) -> None:
        self.h = min(self.h, self.limit)

    def improve(self, status: str) -> bool:
        """Move h the way that `status` asks. False if there is nowhere left to go."""
        if status == TOO_SMALL:
            self.small, h = self.h, min(self.h * RESPACE, self.limit)
        else:
            self.large, h = self.h, self.h / RESPACE
        if self.small > 0 and self.large < math.inf:
            h = math.sqrt(self.small) * math.sqrt(self.large)
        if not 1.5 * self.small < h < self.large / 1.5:
            return False
        self.h = h
        return True
