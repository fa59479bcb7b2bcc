"""What methods know of the objective and the output constraints, and of each evaluation."""

from dataclasses import dataclass, field

import numpy as np

from popas.problem.arrays import Array
from popas.problem.composite import Outer


@dataclass
class Form:
    """How an evaluation's components y give f, which is always minimised.

    kind: "scalar" (y = [f]); "squares", "abs" or "max" (of the residuals y); "composite" (`outer` of
    all outputs y); "several" (y holds the objectives, and f is the first).
    """

    kind: str = "scalar"
    constrained: bool = False
    #: For each constraint component c: whether it must be == 0 rather than <= 0, and how closely.
    #: Known once an evaluation has succeeded.
    equality: Array = field(default_factory=lambda: np.empty(0, bool))
    tolerance: Array = field(default_factory=lambda: np.empty(0))
    #: The coordinates of z along which the simulation gives the derivatives of y.
    partials: Array = field(default_factory=lambda: np.empty(0, int))
    outer: Outer | None = None


@dataclass(slots=True)
class Values:
    """Evaluations as methods see them, one to a row. A failed one has infinite f and violation."""

    f: Array
    #: 0 if feasible within the tolerances, else the largest excess. Infinite outside the domain.
    violation: Array
    y: Array | None = None
    c: Array | None = None
    #: rows × components × partials
    dy: Array | None = None
    #: A composite objective's cheap variables.
    w: Array | None = None
