"""What the loop and its rules share: the iterate, the probes, and the way they are saved."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from popas.methods.noise.table import EPSILON
from popas.methods.protocol import Context
from popas.methods.stochastic import constants as tuned
from popas.problem.arrays import Array


class Saved:
    """State that is saved by naming its attributes: numbers, lists, arrays and other parts."""

    saved: ClassVar[tuple[str, ...]] = ()

    def state(self) -> dict[str, Any]:
        return {name: _plain(getattr(self, name)) for name in self.saved}

    def restore(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            present = getattr(self, name)
            if isinstance(present, Saved):
                present.restore(value)
            else:
                setattr(
                    self, name, np.array(value, present.dtype) if isinstance(present, np.ndarray) else _plain(value)
                )


def _plain(value: Any) -> Any:
    if isinstance(value, Saved):
        return value.state()
    if isinstance(value, list):
        return [_plain(each) for each in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


@dataclass(eq=False)
class Probe:
    """Evaluations that are used together, once all are in."""

    points: list[Array]
    #: One for each point; left out, each draws its own.
    seeds: list[int] | None = None
    #: The rule's note to itself.
    note: Any = None
    #: The iterate, and the number of steps taken, when it was made.
    base: Array = field(init=False)
    steps: int = field(init=False)
    #: For each point: its row, or -1 while it is out. Then its z, and its f, NaN if it failed.
    rows: Array = field(init=False)
    z: Array = field(init=False)
    f: Array = field(init=False)


class Iterate(Saved):
    """Where the search stands, and what it knows of f there."""

    saved = ("z", "steps", "row", "recent", "first", "rounding")

    def __init__(self, context: Context, radius: float) -> None:
        self.context, self.radius = context, radius
        self.n = context.domain.n
        self.z = context.start.copy()
        self.steps = 0
        #: The latest row near the iterate that did not fail; -1 before the first.
        self.row = -1
        #: |f| at the last few such rows, and at the first.
        self.recent: list[float] = []
        self.first = 0.0
        #: If f has no noise but rounding: that noise, relative to f. Otherwise 0.
        self.rounding = 0.0

    def project(self, z: Array) -> Array:
        inside = self.context.domain.project(z, self.z)
        assert inside is not None
        return inside

    def direction(self) -> Array:
        """A random unit vector."""
        u = self.context.rng.standard_normal(self.n)
        return u / norm(u)

    @property
    def widest(self) -> float:
        """The longest distance over which to take a difference."""
        return tuned.WIDEST * self.radius

    @property
    def span(self) -> float:
        """The length of a first step that moves every variable at once."""
        return min(math.sqrt(self.n) * self.radius, self.widest)

    @property
    def finest(self) -> float:
        """The shortest distance over which a difference still has some digits."""
        return 1e-10 * max(1.0, float(np.abs(self.z).max()))

    def values(self, rows: Array) -> Array:
        """f at these rows, NaN where it failed or is an outlier."""
        f = self.context.points.f[rows]
        size = max(self.first, sorted(self.recent)[len(self.recent) // 2]) if self.recent else 0.0
        return np.where(np.abs(f) / tuned.OUTLIER < (max(size, EPSILON) if size else math.inf), f, np.nan)

    def visit(self, row: int) -> None:
        self.row = int(row)
        self.recent = [*self.recent[1 - tuned.RECENT :], abs(float(self.context.points.f[row]))]

    def noise(self, *, fresh: bool = False) -> float:
        """The noise level here. With `fresh`, it is measured again, meanwhile, if f has changed scale."""
        noise, f = self.context.noise, float(self.context.points.f[self.row])
        if self.rounding:
            return self.rounding * abs(f)
        if fresh and self.context.points.spent < tuned.LAST_MEASUREMENT * (self.context.max_evals or math.inf):
            noise.check(self.row, f, self.radius / 100)
        return noise.at(f)


class StepRule(Saved, ABC):
    """How a method looks around the iterate, and where it goes as a result."""

    #: The most probes that are of use at once.
    width: float = math.inf

    def __init__(self, iterate: Iterate) -> None:
        self.iterate = iterate

    @abstractmethod
    def probe(self) -> Probe | None:
        """The evaluations for one more step; None if it must first hear of those that are out."""

    @abstractmethod
    def step(self, probe: Probe) -> Array | None:
        """The next iterate, before projection. None if the probe's failures leave nothing to go by."""

    @property
    def stride(self) -> float:
        """The length of the moves it is trying, if the iterate's own moves do not show that."""
        return 0.0


class Scenarios(Saved):
    """The seeds to simulate: random ones, or a finite sum's terms in a new order on each pass."""

    saved = ("position",)
    # What a Fortran or C int holds.
    SEEDS = 2**31

    def __init__(self, seed: int, stream: int, terms: int | None) -> None:
        self.terms, self.position = terms, 0
        self._key = [seed, stream]
        self._size = terms or 4096
        self._block, self._order = -1, np.empty(0, int)

    def draw(self, count: int) -> list[int]:
        """`count` seeds, all different: a pass whose remainder is too short for them ends early."""
        if self.terms and self.position % self.terms + count > self.terms:
            self.position += -self.position % self.terms
        return [self._next() for _ in range(count)]

    def _next(self) -> int:
        block, place = divmod(self.position, self._size)
        if block != self._block:
            rng = np.random.default_rng([*self._key, block])
            self._block, self._order = block, rng.choice(self.terms or self.SEEDS, self._size, replace=False)
        self.position += 1
        return int(self._order[place])


def standard_error(values: Array, terms: int | None) -> float:
    """Of the mean of two or more values, which for a finite sum are of different terms."""
    unseen = 1 - len(values) / terms if terms else 1.0
    return norm(values - values.mean()) * math.sqrt(unseen / (len(values) * (len(values) - 1)))


def norm(vector: Array) -> float:
    """The length, free of overflow and underflow."""
    return math.hypot(*vector.tolist())
