"""Known constraints as people write them, reduced to a set that methods can linearise.

Equalities may repeat, follow from others, or hold everywhere. Inequalities may close in on a surface, and are then
equalities in disguise. By Farkas's lemma those are the active ones whose normals have a vanishing combination with
positive weights. For linear constraints one feasible point settles both questions; curved ones must agree at several.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import nnls

from popas.problem.arrays import Array
from popas.problem.qp import DEPENDENT

# An inequality holds exactly. An equality cannot: it holds within this distance of its surface.
EQUALITY_DISTANCE = 1e-11
# A band is an equality if it is narrower than this share of the terms that make it up.
# The share is not of the scales, which are guesses: 1e-12 < x < 5e-12 is a real range.
THIN = 1e-12
# Normals found by differences are dependent within this, which is the error of a one-sided difference.
NEARLY_DEPENDENT = 1e-5


class Components(Protocol):
    """c(z) <= 0, or == 0 where `equality`; `linear` marks the affine components."""

    equality: Array
    linear: Array

    def __call__(self, z: Array) -> Array: ...

    def jacobian(self, z: Array) -> Array: ...


def equality_tolerance(jacobian: Array, z: Array) -> Array:
    return np.asarray(EQUALITY_DISTANCE * (np.abs(jacobian) @ np.maximum(np.abs(z), 1.0)))


@dataclass(frozen=True, eq=False)
class Reduced:
    """The components `index` of those `stated`, then an equality for each variable that they pin to a bound."""

    stated: Components
    index: Array
    #: Over the stated components: the equalities, and the inequalities that amount to one.
    tight: Array
    pinned: Array
    #: The bounds to which they are pinned.
    pins: Array

    @classmethod
    def whole(cls, stated: Components, tight: Array) -> "Reduced":
        return cls(stated, np.arange(len(tight)), tight, np.empty(0, int), np.empty(0))

    @cached_property
    def equality(self) -> Array:
        return np.r_[self.tight[self.index], np.ones(len(self.pinned), bool)]

    @cached_property
    def linear(self) -> Array:
        return np.r_[self.stated.linear[self.index], np.ones(len(self.pinned), bool)]

    def __call__(self, z: Array) -> Array:
        return np.concatenate([self.stated(z)[self.index], z[self.pinned] - self.pins])


def reduce(stated: Components, lower: Array, upper: Array, points: Iterable[Array], enough: int) -> Reduced:
    """Judged at feasible `points`, of which curved constraints need `enough`. Only as many as needed are drawn."""
    count, n = len(stated.equality), len(lower)
    equality, linear = np.r_[stated.equality, np.zeros(2 * n, bool)], np.r_[stated.linear, np.ones(2 * n, bool)]
    implied, seen = np.ones(len(equality), bool), []
    for z in points:
        c = np.r_[stated(z), lower - z, z - upper]
        normals = np.vstack([stated.jacobian(z), -np.eye(n), np.eye(n)])
        seen.append((z, c, normals))
        implied &= _implied(z, c, normals, equality, linear)
        if linear.all() or (not implied.any() and _independent(normals, equality, linear).sum() == equality.sum()):
            break
    if not seen:
        return Reduced.whole(stated, stated.equality)
    if len(seen) < enough and implied.any():
        z, c, normals = seen[0]
        implied = _implied(z, c, normals * linear[:, None], equality, linear)
    # A pinned variable is simpler than any constraint that it makes redundant, so it comes first.
    kept = implied & (np.arange(len(implied)) >= count)
    for _, _, normals in seen:
        kept = _independent(normals, equality | implied, linear, kept)
    tight, sides = (equality | implied)[:count], np.flatnonzero(kept[count:])
    return Reduced(stated, np.flatnonzero(kept[:count] | ~tight), tight, sides % n, np.r_[lower, upper][sides])


def _balanced(normals: Array, linear: Array) -> tuple[Array, Array]:
    """Unit rows, after a scaling of the columns that keeps bad scales from looking like dependence; and the divisors."""
    largest = np.abs(normals).max(axis=1, keepdims=True, initial=1e-300)
    rows = np.where(linear[:, None] | (np.abs(normals) > DEPENDENT * largest), normals, 0.0) / largest
    several = np.count_nonzero(rows, axis=1) > 1  # a bound says nothing of a variable's scale
    columns = np.abs(rows[several]).max(axis=0, initial=0.0)
    rows = rows / np.where(columns > 0, columns, 1.0)
    lengths = np.maximum(np.linalg.norm(rows, axis=1), 1e-8)
    return rows / lengths[:, None], largest[:, 0] * lengths


def _implied(z: Array, c: Array, normals: Array, equality: Array, linear: Array) -> Array:
    """The inequalities that no move from z can make slack."""
    implied = np.zeros(len(c), bool)
    active = normals.any(axis=1) & (equality | (-c <= equality_tolerance(normals, z)))
    among = np.flatnonzero(active & ~equality)
    if not len(among):
        return implied
    tolerance = DEPENDENT if linear[active].all() else NEARLY_DEPENDENT
    rows, divisors = _balanced(normals[active], linear[active])
    given = equality[active]
    across = rows[~given] @ null_space(rows[given], tolerance) if given.any() else rows
    room = (-c - THIN * (np.abs(normals) @ np.abs(z)))[among] / divisors[~given]
    untried = np.ones(len(among), bool)
    while untried.any():
        weights, residual = nnls(np.vstack([across.T, untried]), np.r_[np.zeros(across.shape[1]), 1.0], maxiter=10**5)
        group = weights > 10 * tolerance * weights.max()
        if residual > tolerance or not untried[group].any():
            break
        implied[among[group]] |= weights @ room <= THIN**2
        untried &= ~group
    return implied


def _independent(normals: Array, among: Array, linear: Array, kept: Array | None = None) -> Array:
    """`kept`, and as many more of `among` as are independent: by Gram-Schmidt with pivoting, the linear ones first."""
    kept = np.zeros(len(among), bool) if kept is None else kept.copy()
    index = np.flatnonzero(among)
    rows, exact = _balanced(normals[index], linear[index])[0], linear[index]
    priority = 4.0 * kept[index] + 2.0 * exact
    while (left := (lengths := np.linalg.norm(rows, axis=1)) > np.where(exact, DEPENDENT, NEARLY_DEPENDENT)).any():
        pivot = int(np.argmax(np.where(left, priority + lengths.round(6), -1.0)))
        kept[index[pivot]] = True
        rows = rows - np.outer(rows @ rows[pivot], rows[pivot]) / lengths[pivot] ** 2
    return kept
