"""The default tolerance of an output constraint, which must not depend on the output's units."""

from collections import deque

import numpy as np

from popas.problem.arrays import Array

# For an output of ordinary size. For a tiny one, or a limit below 1, it is this share of the size.
TOLERANCE = 1e-6
# An output is ordinary if its size is above the first of these, and its slope in z below the second.
TINY, HUGE = 1e-2, 1e7
# No tolerance is below this share of its limit, which would be lost in rounding,
LIMIT_SHARE = 1e-12
# nor, for an equality on a huge output, below the change that this step in z makes, which is about what a search resolves.
LEAST_STEP = 1e-10
# Sizes and slopes are judged on this many rows, or on enough for a search to have moved every variable.
SAMPLE = 10
# A tiny output's size is the largest of its first values that are not zero, leaving out penalties above this.
PENALTY = 1e6
# A tiny value with this few significant bits is what rounding leaves of zero.
RESIDUE, RESIDUE_BITS = 1e-10, 10


class Tolerances:
    """Each component's tolerance, learnt from the successful rows in their order, so that a resume repeats it.

    A huge output's tolerance falls with the least slope seen so far, so a steep wall near the start does not loosen it
    for good.
    """

    def __init__(self, limits: Array, equality: Array, stated: Array, n: int) -> None:
        # A search can keep inside an inequality, so that needs no more room however large it is.
        self._may_widen = equality & np.isnan(stated)
        self._limits, self._stated = np.abs(limits), stated
        self._window = max(SAMPLE, 2 * n + 2)
        #: How many more values tell the size of each.
        self._wanted = np.where(np.isnan(stated) & (limits == 0), self._window, 0)
        self._largest, self._slope = np.zeros(len(limits)), np.zeros(len(limits))
        self._recent: deque[tuple[Array, Array]] = deque(maxlen=self._window)
        #: Changed in place.
        self.values = self._compute()

    @property
    def settled(self) -> bool:
        tiny = (self._wanted > 0) & (self._largest < TINY)
        return len(self._recent) == self._window and not tiny.any() and not self._huge.any()

    @property
    def _huge(self) -> Array:
        return self._may_widen & (self._slope >= HUGE)

    def observe(self, z: Array, c: Array) -> bool:
        """Take a successful row. Gives whether a tolerance has changed."""
        residue = (np.abs(c) < RESIDUE) & (np.frexp(c)[0] * 2**RESIDUE_BITS % 1 == 0)
        telling = (self._wanted > 0) & ~residue & (np.abs(c) < PENALTY)
        self._wanted -= telling
        self._largest = np.maximum(self._largest, np.abs(c) * telling)
        full = len(self._recent) == self._window
        self._recent.append((z, c))
        if not full:
            if len(self._recent) <= SAMPLE or len(self._recent) == self._window:
                self._slope = self._steepest()
        elif self._huge.any():
            self._slope = np.minimum(self._slope, self._steepest())
        values = self._compute()
        changed, self.values[:] = not np.array_equal(values, self.values), values
        return changed

    def _steepest(self) -> Array:
        """The largest slope between successive recent rows. A repeated value or a power of ten may be a penalty."""
        z, c = map(np.array, zip(*self._recent, strict=True))
        order = np.argsort(c, axis=0)
        equal = np.diff(np.take_along_axis(c, order, axis=0), axis=0, prepend=np.nan, append=np.nan) == 0
        penalty = np.empty(c.shape, bool)
        np.put_along_axis(penalty, order, equal[1:] | equal[:-1], axis=0)
        digits = np.log10(np.maximum(np.abs(c), 2.0))
        penalty |= np.abs(digits - np.rint(digits)) < 1e-6
        steps = np.linalg.norm(np.diff(z, axis=0), axis=1)[:, None]
        usable = (steps > 0) & ~penalty[1:] & ~penalty[:-1]
        return (np.abs(np.diff(c, axis=0)) * usable / np.where(steps > 0, steps, 1.0)).max(axis=0, initial=0.0)

    def _compute(self) -> Array:
        """Sizes count by their power of ten, so that tolerances seldom change."""
        small = np.where((self._largest > 0) & (self._largest < TINY), self._largest, 1.0)
        default = TOLERANCE * np.where(self._limits == 0, 10 ** np.ceil(np.log10(small)), np.minimum(self._limits, 1.0))
        resolved = LEAST_STEP * 10 ** np.floor(np.log10(np.where(self._huge, self._slope, 1.0))) * self._huge
        default = np.maximum(default, np.maximum(LIMIT_SHARE * self._limits, resolved))
        return np.where(np.isnan(self._stated), default, self._stated)
