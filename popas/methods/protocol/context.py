"""Everything a search may look at."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from popas.methods.noise.level import Noise
from popas.methods.noise.resolution import resolution_level
from popas.methods.points import Points
from popas.methods.protocol.search import Found, Request
from popas.problem.arrays import Array
from popas.problem.constraints import excess
from popas.problem.domain import Domain
from popas.problem.form import Form
from popas.problem.problem import Problem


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
    #: The noise that one run has discovered, where the user declared none or too little.
    undeclared: Noise | None = None
    #: Where that run has found a cliff: values of f above this are a penalty, and count as failures.
    ceiling: float = math.inf

    def noise_level(self, f: float) -> float:
        """The standard deviation of the objective where it is about f."""
        return max(self.noise.at(f), self.undeclared.at(f) if self.undeclared else 0.0)

    def rounding_level(self, rows: Array, usual: int) -> float:
        """The noise level that printed digits give f at the first of these rows. The row `usual` shows the outputs' size."""
        points = self.points
        return resolution_level(
            self.form.kind, points.z[rows], points.f[rows], points.y[rows], points.c[rows], points.y[usual]
        )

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
