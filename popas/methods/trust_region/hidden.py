"""Hidden constraints: a plane that keeps steps out of a region where the simulation fails."""

import numpy as np

from popas.methods.trust_region import constants as tuned
from popas.methods.trust_region.interpolation import InterpolationSet
from popas.models.ball import Halfspaces
from popas.problem.qp import solve_qp


def separating_plane(sample: InterpolationSet) -> Halfspaces | None:
    """None unless the failures lie to one side: scattered ones say nothing about where the next will be."""
    failed = sample.failed[(sample.failed**2).sum(axis=1) < tuned.PLANE_REACH**2]
    if len(failed) < 2:
        return None
    good, n = sample.s[sample.distance < tuned.PLANE_REACH], failed.shape[1]
    # The widest margin: least |w| with w·s - b <= -1 at the good points and >= 1 at the failed ones.
    rows = np.block([[good, -np.ones((len(good), 1))], [-failed, np.ones((len(failed), 1))]])
    free = np.full(n + 1, np.inf)
    solution = solve_qp(np.diag(np.r_[np.ones(n), 1e-4]), np.zeros(n + 1), -free, free, rows, -np.ones(len(rows)))
    return (
        None
        if solution is None
        else Halfspaces.within_reach(solution[0][None, :n], solution[0][n:] + tuned.PLANE_POSITION)
    )
