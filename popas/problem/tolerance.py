"""The default tolerance of an output constraint, which must not depend on the output's units."""

import numpy as np

from popas.problem.arrays import Array

# For an output of ordinary size. For a tiny one, or a limit below 1, it is this share of the size.
TOLERANCE = 1e-6
# Sizes between these are ordinary.
TINY, HUGE = 1e-2, 1e7
# No tolerance is below this share of its limit, which would be lost in rounding,
LIMIT_SHARE = 1e-12
# nor, for a huge output, below the change that this step in z makes, which is about what a search resolves.
LEAST_STEP = 1e-10
# A huge output's size is the median of its first so many values, and its slope is measured on as many.
SAMPLE = 10
# A tiny one's is the largest of its first values that are not zero, leaving out penalties above this.
PENALTY = 1e6
# A tiny value with this few significant bits is what rounding leaves of zero.
RESIDUE, RESIDUE_BITS = 1e-10, 10


class Tolerances:
    """Each component's tolerance, learnt from the successful rows in their order, so that a resume repeats it.

    A huge output's tolerance falls with the least slope seen so far. So a penalty value, or a steep wall near the
    start, does not loosen it for good.
    """

    def __init__(self, limits: Array, stated: Array, n: int) -> None:
        self._limits, self._stated = np.abs(limits), stated
        #: How many more values tell the size of each: enough for a search to have moved every variable.
        self._wanted = np.where(np.isnan(stated) & (limits == 0), max(SAMPLE, 2 * n + 2), 0)
        self._largest = np.zeros(len(limits))
        self._typical: Array | None = None
        self._slope = np.full(len(limits), np.inf)
        self._recent: list[tuple[Array, Array]] = []
        #: Changed in place.
        self.values = self._compute()

    @property
    def settled(self) -> bool:
        tiny = (self._wanted > 0) & (self._largest < TINY)
        return self._typical is not None and not tiny.any() and not (self._huge() >= HUGE).any()

    def _huge(self) -> Array:
        return np.zeros(len(self._slope)) if self._typical is None else np.minimum(self._typical, self._slope)

    def observe(self, z: Array, c: Array) -> bool:
        """Take a successful row. Gives whether a tolerance has changed."""
        residue = (np.abs(c) < RESIDUE) & (np.frexp(c)[0] * 2**RESIDUE_BITS % 1 == 0)
        telling = (self._wanted > 0) & ~residue & (np.abs(c) < PENALTY)
        self._wanted -= telling
        self._largest = np.maximum(self._largest, np.abs(c) * telling)
        self._recent.append((z, c))
        if len(self._recent) == SAMPLE:
            (points, values), self._recent = map(np.array, zip(*self._recent, strict=True)), []
            steps = np.linalg.norm(np.diff(points, axis=0), axis=1)
            if steps.any():
                slopes = np.abs(np.diff(values, axis=0))[steps > 0] / steps[steps > 0, None]
                self._slope = np.minimum(self._slope, slopes.max(axis=0))
                if self._typical is None:
                    self._typical = np.median(np.abs(values), axis=0)
        values = self._compute()
        changed, self.values[:] = not np.array_equal(values, self.values), values
        return changed

    def _compute(self) -> Array:
        """Sizes count by their power of ten, so that tolerances seldom change."""
        small = np.where((self._largest > 0) & (self._largest < TINY), self._largest, 1.0)
        default = TOLERANCE * np.where(self._limits == 0, 10 ** np.ceil(np.log10(small)), np.minimum(self._limits, 1.0))
        huge = (size := self._huge()) >= HUGE
        resolved = LEAST_STEP * 10 ** np.floor(np.log10(np.where(huge, size, 1.0))) * huge
        default = np.maximum(default, np.maximum(LIMIT_SHARE * self._limits, resolved))
        return np.where(np.isnan(self._stated), default, self._stated)
