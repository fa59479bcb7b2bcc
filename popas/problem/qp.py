"""Convex quadratic programs, solved by DAQP."""

import daqp
import numpy as np

from popas.problem.arrays import Array

INFINITE = 1e30
EQUALITY = 5  # DAQP's flag for a constraint that is active and stays so
# Equalities of unit length that leave a singular value below this are dependent.
DEPENDENT = 1e-9


def solve_qp(
    hessian: Array,
    gradient: Array,
    low: Array,
    high: Array,
    rows: Array | None = None,
    limits: Array | None = None,
    equality: Array | None = None,
) -> tuple[Array, Array] | None:
    """Minimise ½ s·Hs + g·s with low <= s <= high and rows @ s <= limits (== where `equality`).

    H must be positive definite, and the data of order 1. Equalities may be dependent, and are then met in the
    sense of least squares. Gives s and the rows' multipliers, or None.
    """
    n = len(gradient)
    if rows is None or limits is None:
        rows, limits = np.empty((0, n)), np.empty(0)
    mixing = None
    if equality is None or not equality.any():
        equality = np.zeros(len(limits), bool)
    else:  # DAQP gives up on equalities that are even nearly dependent, so it gets an orthonormal basis of them
        left, singular, _ = np.linalg.svd(rows[equality], full_matrices=False)
        rank, identity = int((singular > DEPENDENT * singular[0]).sum()), np.eye(len(limits))
        mixing = np.vstack([(left[:, :rank] / singular[:rank]).T @ identity[equality], identity[~equality]])
        rows, limits, equality = mixing @ rows, mixing @ limits, np.arange(len(mixing)) < rank
    upper = np.clip(np.concatenate([high, limits]), -INFINITE, INFINITE)
    lower = np.clip(np.concatenate([low, np.where(equality, limits, -INFINITE)]), -INFINITE, INFINITE)
    sense = np.zeros(len(upper), np.intc)
    sense[n:][equality] = EQUALITY
    arrays = (np.array(a, float, order="C") for a in (hessian, gradient, rows))
    s, _, flag, info = daqp.solve(*arrays, upper, lower, sense, primal_tol=1e-11, iter_limit=200 + 20 * len(upper))
    if flag < 1 or not np.isfinite(s).all():
        return None
    return np.minimum(np.maximum(s, low), high), info["lam"][n:] if mixing is None else info["lam"][n:] @ mixing
