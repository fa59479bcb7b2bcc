"""Everything a search may look at."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from popas.points import Points
from popas.problem.arrays import Array
from popas.problem.constraints import excess
from popas.problem.domain import Domain
from popas.problem.form import Form
from popas.problem.problem import Problem
from popas.search.protocol import Found, Request

# A measured level serves until |f| has changed by this factor.
RESCALE = 10.0


@dataclass
class Noise:
    """The standard deviation of f: stated by the user, or measured where runs ask for it."""

    stated: float = 0.0
    auto: bool = False
    #: (f, level of f, levels of the components y and then c) for each measurement.
    measured: list[tuple[float, float, list[float]]] = field(default_factory=list)
    #: (row, radius) for each measurement that is asked for or under way.
    wanted: list[tuple[int, float]] = field(default_factory=list)

    @property
    def declared(self) -> bool:
        return self.auto or self.stated > 0

    def at(self, f: float) -> float:
        """The level where the objective is about f. 0 if there is no noise, or none measured yet."""
        return self._nearest(f)[1] if self.measured else self.stated

    def components(self, f: float) -> Array | None:
        """The measured levels of the components there."""
        return np.array(self._nearest(f)[2]) if self.measured else None

    def check(self, row: int, f: float, radius: float) -> bool:
        """Whether `at(f)` is current. If not, a measurement at `row` is asked for.

        A run calls this when it stalls, since noise matters only then. It need not wait for the answer.
        """
        if not self.auto or (self.measured and _apart(self._nearest(f)[0], f) < math.log(RESCALE)):
            return True
        if self.measured and abs(f - self._nearest(f)[0]) <= RESCALE * self.at(f) / 3 and self.at(f) > abs(f):
            return True  # f is lost in the noise, so its size says nothing
        if not self.wanted:
            self.wanted.append((row, radius))
        return False

    def _nearest(self, f: float) -> tuple[float, float, list[float]]:
        return min(reversed(self.measured), key=lambda measurement: _apart(measurement[0], f))


def _apart(a: float, b: float) -> float:
    return abs(math.log(abs(a) + 1e-300) - math.log(abs(b) + 1e-300))


@dataclass
class Context:
    """A search that wraps another may hand it a different view: its own domain, form or points."""

    domain: Domain
    form: Form
    #: Shared and read-only. It grows by one row before each `observe`, and may grow without one.
    points: Points
    #: The same in every launch on a bank, for streams that a resumed search must continue.
    seed: int
    #: Differs from launch to launch.
    rng: np.random.Generator
    #: A point of the domain: x0, else the middle of the box, moved inside the known constraints.
    start: Array
    has_x0: bool = True
    noise: Noise = field(default_factory=Noise)
    max_evals: int | None = None
    #: For options that hold points or functions in the user's terms. None in a view with other coordinates.
    problem: Problem | None = None
    #: The History, for a method that hands rows on in the user's terms.
    history: Any = None

    def start_request(self, run: int = -1) -> Request:
        """The request for the start: x0 exactly as given, unless it had to be moved inside."""
        problem = self.problem
        x0 = problem.x0 if problem and problem.x0 is not None and problem.allows(problem.x0) else None
        return Request(self.start, "start", run, x=x0)

    def excess(self, found: Found) -> Array:
        """How far each output constraint is from being met there."""
        return excess(self.points.c[found.row] if found.c is None else found.c, self.form.equality)

    def feasible(self, found: Found) -> bool:
        return bool(self.points.violation[found.row] < np.inf and (self.excess(found) <= self.form.tolerance).all())
