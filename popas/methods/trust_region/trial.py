"""One iteration's model and step, and the further points that spare workers can try around it."""

import math
from dataclasses import dataclass, field

import numpy as np

from popas.methods.trust_region import constants as tuned
from popas.methods.trust_region.merit import ModelStep
from popas.methods.trust_region.region import Region
from popas.models.model import Model
from popas.problem.arrays import Array


@dataclass(eq=False)
class TrialStep:
    base: int
    radius: float
    region: Region
    model: Model
    step: ModelStep
    #: The noise level at the base; 0 without noise.
    level: float
    #: Whether the region is too small for f to show through the noise.
    below_noise: bool
    _spare: list[Array] | None = field(default=None, repr=False)

    @property
    def length(self) -> float:
        return math.sqrt(self.step.s @ self.step.s)

    @property
    def interior(self) -> bool:
        return self.length < tuned.BOUNDARY

    @property
    def noise_limited(self) -> bool:
        return self.below_noise or (self.level > 0 and self.step.predicted < tuned.NOISE_LIMITED * self.level)

    def speculative_moves(self, count: int, rng: np.random.Generator) -> list[Array]:
        """The next moves to speculate on. Should the step succeed, they are the next model's points."""
        if self._spare is None:
            s, n = self.step.s, len(self.step.s)
            frame = np.linalg.qr(np.column_stack([s, rng.standard_normal((n, n - 1))]))[0].T[::-1]
            mixed = rng.standard_normal((min(n * (n - 1) // 2, 3 * n), n)) / math.sqrt(n)
            around = np.vstack([frame, -frame, mixed])
            if self.noise_limited:  # only long offsets rise above the noise
                self._spare = list(s + around)
            else:
                self._spare = [
                    *([] if self.interior else [tuned.LONGER * s]),
                    tuned.SHORTER * s,
                    *(s + tuned.SPREAD * self.length * around),
                ]
        moves, self._spare = self._spare[:count], self._spare[count:]
        return moves
