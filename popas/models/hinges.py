"""A convex quadratic plus maxima of affine pieces, minimised over the unit ball by Clarabel."""

import clarabel
import numpy as np
from scipy.sparse import csc_matrix

from popas.models.ball import Halfspaces
from popas.problem.arrays import Array

PRECISION = 1e-10


def solve_hinges(
    g: Array, h: Array, slopes: Array, levels: Array, group: Array, halfspaces: Halfspaces
) -> tuple[Array, Array] | None:
    """Minimise g·s + ½ s·Hs + Σ over groups of max (levels + slopes @ s), for positive semidefinite H.

    `group` numbers each piece's group, in rising order. Gives s and each piece's share of its group's
    subgradient, or None. Pieces that cannot be the largest anywhere in the ball cost nothing.
    """
    n, reach = len(g), np.sqrt((slopes * slopes).sum(axis=1))
    firsts = np.flatnonzero(np.diff(group, prepend=-1))
    alive = levels + reach >= np.maximum.reduceat(levels - reach, firsts)[group]
    count = np.add.reduceat(alive.astype(int), firsts)
    steepest = np.maximum.reduceat(reach * alive, firsts)
    contested = (count > 1) & (steepest > 0)
    shares = alive / count[group]
    kinked = alive & contested[group]
    g = g + shares[~kinked] @ slopes[~kinked]
    size = max(np.abs(g).max(), np.abs(h).max(), steepest[contested].min() if contested.any() else 0.0)
    if not 0 < size < np.inf:
        return np.zeros(n), shares
    # Each contested group gets a variable t >= its pieces, shifted and scaled to be of order 1.
    unit = steepest[group[kinked]]
    top = np.maximum.reduceat(levels, firsts)[group[kinked]]
    dense = np.vstack([slopes[kinked] / unit[:, None], halfspaces.rows, np.zeros(n), -np.eye(n)])
    limits = np.concatenate([(top - levels[kinked]) / unit, halfspaces.limits, [1.0], np.zeros(n)])
    pieces, height, width = len(unit), len(dense), n + int(contested.sum())
    matrix = csc_matrix(
        (
            np.concatenate([dense.T.ravel(), -np.ones(pieces)]),
            np.concatenate([np.tile(np.arange(height), n), np.arange(pieces)]),
            np.concatenate([height * np.arange(n + 1), height * n + np.cumsum(count[contested])]),
        ),
        (height, width),
    )
    columns, rows = np.tril_indices(n)
    starts = np.concatenate([np.cumsum(np.arange(n + 1)), np.full(width - n, len(rows))])
    quadratic = csc_matrix((h[rows, columns] / size, rows, starts), (width, width))
    cones = [clarabel.NonnegativeConeT(height - n - 1), clarabel.SecondOrderConeT(n + 1)]
    costs = np.concatenate([g, steepest[contested]]) / size
    solution = clarabel.DefaultSolver(quadratic, costs, matrix, limits, cones, _settings()).solve()
    s = np.array(solution.x[:n])
    if not s @ s < 1.01:
        return None
    shares[kinked] = np.clip(np.array(solution.z[:pieces]) * size / unit, 0.0, 1.0)
    return s, shares


def _settings() -> "clarabel.DefaultSettings":
    settings = clarabel.DefaultSettings()
    settings.verbose = settings.presolve_enable = settings.equilibrate_enable = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = PRECISION
    settings.max_iter, settings.max_threads, settings.direct_solve_method = 60, 1, "qdldl"
    return settings
