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
# An output's size is the median of its first so many values that are not zero; its slope is measured on as many.
SAMPLE = 10
# A tiny value with this few significant bits is what rounding leaves of zero.
RESIDUE, RESIDUE_BITS = 1e-10, 10


class Tolerances:
    """Each component's tolerance, learnt from the successful rows in their order, so that a resume repeats it.

    A huge output's tolerance falls with the least slope seen so far. So a penalty value, or a steep wall near the
    start, does not loosen it for good.
    """

    def __init__(self, limits: Array, stated: Array) -> None:
        self._limits, self._stated = np.abs(limits), stated
        self._first = np.full((SAMPLE, len(limits)), np.nan)
        self._counts = np.where(np.isnan(stated), 0, SAMPLE)
        self._size, self._slope = np.ones(len(limits)), np.full(len(limits), np.inf)
        self._recent: list[tuple[Array, Array]] = []
        #: Changed in place.
        self.values = self._compute()

    @property
    def settled(self) -> bool:
        return bool(self._counts.min(initial=SAMPLE) == SAMPLE and not self._huge.any())

    @property
    def _huge(self) -> Array:
        return np.minimum(self._size, self._slope) >= HUGE

    def observe(self, z: Array, c: Array) -> bool:
        """Take a successful row. Gives whether a tolerance has changed."""
        residue = (np.abs(c) < RESIDUE) & (np.frexp(c)[0] * 2**RESIDUE_BITS % 1 == 0)
        if (telling := np.flatnonzero((self._counts < SAMPLE) & ~residue)).size:
            self._first[self._counts[telling], telling] = np.abs(c[telling])
            self._counts[telling] += 1
            self._size[telling] = np.sort(self._first[:, telling], axis=0)[
                self._counts[telling] // 2, range(len(telling))
            ]
        self._recent.append((z, c))
        if len(self._recent) == SAMPLE:
            (points, values), self._recent = map(np.array, zip(*self._recent, strict=True)), []
            steps = np.linalg.norm(np.diff(points, axis=0), axis=1)
            if steps.any():
                slopes = np.abs(np.diff(values, axis=0))[steps > 0] / steps[steps > 0, None]
                self._slope = np.minimum(self._slope, slopes.max(axis=0))
        values = self._compute()
        changed, self.values[:] = not np.array_equal(values, self.values), values
        return changed

    def _compute(self) -> Array:
        """Sizes count by their power of ten, so that tolerances seldom change."""
        tiny = np.where(self._size < TINY, 10 ** np.ceil(np.log10(self._size)), 1.0)
        default = TOLERANCE * np.where(self._limits == 0, tiny, np.minimum(self._limits, 1.0))
        measured = self._huge & np.isfinite(self._slope)
        huge = 10 ** np.floor(np.log10(np.where(measured, np.minimum(self._size, self._slope), 1.0)))
        default = np.maximum(default, np.maximum(LIMIT_SHARE * self._limits, LEAST_STEP * huge * measured))
        return np.where(np.isnan(self._stated), default, self._stated)
