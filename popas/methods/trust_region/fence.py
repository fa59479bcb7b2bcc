"""Hidden constraints: a plane that keeps steps out of a region where the simulation fails."""

import numpy as np

from popas.methods.trust_region.nearby import Nearby
from popas.models.ball import Walls
from popas.problem.qp import solve_qp

# Only points within this many radii count.
FENCE_REACH = 10.0
# Where the plane stands, from the points that worked (-1) to those that failed (1).
FENCE_PLACE = -0.3


def fence(nearby: Nearby) -> Walls | None:
    """None unless the failures lie to one side: scattered ones say nothing about where the next will be."""
    failed = nearby.failed[(nearby.failed**2).sum(axis=1) < FENCE_REACH**2]
    if len(failed) < 2:
        return None
    good, n = nearby.s[nearby.distance < FENCE_REACH], failed.shape[1]
    # The widest margin: least |w| with w·s - b <= -1 at the good points and >= 1 at the failed ones.
    rows = np.block([[good, -np.ones((len(good), 1))], [-failed, np.ones((len(failed), 1))]])
    free = np.full(n + 1, np.inf)
    solution = solve_qp(np.diag(np.r_[np.ones(n), 1e-4]), np.zeros(n + 1), -free, free, rows, -np.ones(len(rows)))
    return None if solution is None else Walls.within_reach(solution[0][None, :n], solution[0][n:] + FENCE_PLACE)
