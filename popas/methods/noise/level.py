"""What is known of the noise in f."""

import math
from dataclasses import dataclass, field

import numpy as np

from popas.problem.arrays import Array

# A measured level serves until |f| has changed by this factor.
RESCALE = 10.0
# A run this many times closer in measures again: a level is good only to a factor of 4, and changes with x.
CLOSER = 1e3


@dataclass
class Noise:
    """The standard deviation of f: stated by the user, or measured where runs ask for it."""

    stated: float = 0.0
    auto: bool = False
    #: (f, level of f, levels of the components y and then c) for each measurement.
    measured: list[tuple[float, float, list[float]]] = field(default_factory=list)
    #: (row, radius) for each measurement that is asked for or under way.
    wanted: list[tuple[int, float]] = field(default_factory=list)
    #: The least radius at which one was asked for.
    finest: float = math.inf

    @property
    def declared(self) -> bool:
        return self.auto or self.stated > 0

    def at(self, f: float) -> float:
        """The level where the objective is about f. 0 if there is no noise, or none measured yet.

        Away from the nearest measurement it is taken to change with |f| as it did from the next nearest.
        With only one it is taken to fall with |f|: too low a level stalls a run, which then measures again,
        whereas too high a level would end it.
        """
        if not self.measured:
            return self.stated
        there, level, _ = self._nearest(f)
        change = _size(f, level * (abs(there) < RESCALE * level)) - _size(there, level)
        others = [each for each in self.measured if abs(_size(*each[:2]) - _size(there, level)) > 1]
        if not others or not level:
            return level * math.exp(min(change, 0.0))
        other = min(others, key=lambda each: abs(_size(*each[:2]) - _size(f, level)))
        power = math.log(other[1] / level + 1e-300) / (_size(*other[:2]) - _size(there, level))
        return level * math.exp(min(round(2 * min(max(power, 0.0), 1.0)) / 2 * change, 300.0))

    def components(self, f: float) -> Array | None:
        """The measured levels of the components there."""
        return np.array(self._nearest(f)[2]) if self.measured and self._nearest(f)[2] else None

    def current(self, f: float) -> bool:
        """Whether `at(f)` rests on a measurement at about this size of f."""
        if not self.measured:
            return not self.auto
        there, level, _ = self._nearest(f)
        return abs(_size(f, level * (abs(there) < RESCALE * level)) - _size(there, level)) < math.log(RESCALE)

    def check(self, row: int, f: float, radius: float) -> bool:
        """Whether `at(f)` is current. If not, a measurement at `row` is asked for.

        A run calls this when it stalls, since noise matters only then. It need not wait for the answer.
        """
        current = not self.auto or self.current(f)
        if self.auto and not self.wanted and (not current or CLOSER * radius < self.finest < math.inf):
            self.wanted.append((row, radius))
            self.finest = min(self.finest, radius)
        return current

    def _nearest(self, f: float) -> tuple[float, float, list[float]]:
        return min(reversed(self.measured), key=lambda each: abs(_size(each[0], each[1]) - _size(f, 0.0)))


def _size(f: float, level: float) -> float:
    """log |f|, except that an f lost in the noise is as large as the noise."""
    return math.log(max(abs(f), level, 1e-300))
