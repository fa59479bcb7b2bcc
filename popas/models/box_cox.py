"""Rising transforms of f, under which it may be nearer to a quadratic. They move no minimum.

The family and its choice by likelihood are those of Box and Cox, "An analysis of transformations" (1964). A square
turns a cone into a bowl, a root does so for a quartic, and a logarithm tames an exponential wall.
"""

import numpy as np

from popas.models.kernel import KernelSystem
from popas.problem.arrays import Array

# Each is (f - least + shift)^power, with the shift in units of (median - least). The least power stands for the logarithm.
POWERS = np.repeat([1e-9, 0.5, 2.0], 4)
SHIFTS = np.array([0.03, 0.3, 3, 30, 0.003, 0.03, 0.3, 3, 0.03, 0.3, 3, 30])
# A transform must beat f itself by this much log-likelihood, and this much more for each point beyond those that a plane
# takes, of which there must be this many. A slight gain is not worth it: each change spoils the Hessian that is carried on.
EVIDENCE, EVIDENCE_EACH, LEAST_SPARE = 2.0, 0.5, 3


def likeliest_change(f: Array, system: KernelSystem, spare: int) -> Array:
    """The change from f[0], after the transform that the system explains best. Its slope at f[0] is 1."""
    change, unit = f - f[0], np.sort(f)[len(f) // 2] - f.min()
    if spare < LEAST_SPARE or not unit > 0:
        return change
    base = (f[0] - f.min()) / unit + SHIFTS
    with np.errstate(all="ignore"):
        logarithm = np.log1p(change[:, None] / unit / base)
        changes = np.column_stack([change / unit, np.expm1(POWERS * logarithm) * base / POWERS])
        misfit = np.abs((system.solve(changes)[0] * changes).sum(axis=0))
        cost = spare * (
            np.log(misfit) / 2 - np.r_[EVIDENCE / spare + EVIDENCE_EACH, (POWERS - 1) * logarithm.mean(axis=0)]
        )
    best = np.argmin(np.where(np.isfinite(cost), cost, np.inf))
    return unit * changes[:, best] if best else change
