"""One iteration's model and step, and the further points that spare workers can try around it."""

import math
from dataclasses import dataclass, field

import numpy as np

from popas.methods.trust_region.merit import Step
from popas.methods.trust_region.region import Region
from popas.models.model import Model
from popas.problem.arrays import Array

# Spare workers try a longer and a shorter step, then points this share of its length around its end.
LONGER, SHORTER = 2.0, 0.5
SPREAD = 0.3
# A step this long was cut short by the region; a shorter one is the model's own minimiser.
BOUNDARY = 0.9
# Noise limits a step that promises less than this many noise levels.
LIMITED = 2.0


@dataclass(eq=False)
class Plan:
    base: int
    radius: float
    region: Region
    model: Model
    step: Step
    #: The noise level at the base; 0 without noise.
    level: float
    #: Whether the region is too small for f to show through the noise.
    drowned: bool
    _spare: list[Array] | None = field(default=None, repr=False)

    @property
    def length(self) -> float:
        return math.sqrt(self.step.s @ self.step.s)

    @property
    def interior(self) -> bool:
        return self.length < BOUNDARY

    @property
    def noise_limited(self) -> bool:
        return self.drowned or (self.level > 0 and self.step.predicted < LIMITED * self.level)

    def spare_moves(self, count: int, rng: np.random.Generator) -> list[Array]:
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
                    *([] if self.interior else [LONGER * s]),
                    SHORTER * s,
                    *(s + SPREAD * self.length * around),
                ]
        moves, self._spare = self._spare[:count], self._spare[count:]
        return moves
