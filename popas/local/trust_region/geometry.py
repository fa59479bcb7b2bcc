"""Points bought for the model's sake: along the directions that the nearby points leave out."""

import numpy as np

from popas.local.trust_region.region import Region
from popas.models.ball import Walls, solve_walled
from popas.problem.arrays import Array
from popas.search import Context

# Points within REACH radii cover a direction if their squared offsets along it add up to COVERED.
REACH = 3.0
COVERED = 1e-3
# A new point keeps this share of its length away from any point tried already.
APART = 0.3


def given(context: Context, region: Region) -> Array:
    """Unit directions, in s, that need no point: closed by a known equality, or with a known derivative."""
    form, domain = context.form, context.domain
    rows = [np.empty((0, domain.n))]
    if len(form.partials) and not form.constrained:
        rows.append(region.inverse[:, form.partials].T)
    if domain.known is not None and domain.known.equality.any():
        rows.append(domain.jacobian(region.center)[domain.known.equality] @ region.axes)
    stacked = np.vstack(rows)
    return np.linalg.qr(stacked.T)[0].T if len(stacked) else stacked


def missing(s: Array) -> Array:
    """Orthonormal rows spanning what the offsets s do not cover, the least covered first."""
    coverage, directions = np.linalg.eigh(s.T @ s)
    return directions.T[coverage < COVERED]


def along_axes(gaps: Array) -> Array:
    """The same span, as near to the coordinate axes as it allows, in their order."""
    projector, rows = gaps.T @ gaps, []
    for _ in gaps:
        axis = int(np.argmax(projector.diagonal() * (1 - 1e-9 * np.arange(len(projector)))))
        rows.append(projector[axis] / np.sqrt(projector[axis, axis]))
        projector = projector - np.outer(rows[-1], rows[-1])
    return np.array(rows)


def reach_out(direction: Array, context: Context, region: Region, walls: Walls, tried: Array) -> Array | None:
    """A point of the domain far along ± direction, the + side if it is nearly as good, away from those `tried`."""
    flat = np.zeros((len(direction), len(direction)))
    ahead = direction if walls.allow(direction) else solve_walled(-direction, flat, walls)
    behind = -direction if walls.allow(-direction) else solve_walled(direction, flat, walls)
    sides = (ahead, behind) if ahead @ direction >= -0.5 * behind @ direction else (behind, ahead)
    for length in (1.0, 0.5, 0.2):
        for side in sides:
            z = region.point(length * side, context.domain)
            s = region.offsets(z)
            if (s @ direction) ** 2 > 2 * COVERED and (((tried - s) ** 2).sum(axis=1) > APART**2 * (s @ s)).all():
                return z
    return None


def fence(good: Array, failed: Array) -> Walls | None:
    """A plane between the points that worked and those that failed, if the failures lie to one side.

    Scattered failures are left alone: they say nothing about where the next one will be.
    """
    from popas.problem.qp import solve_qp

    failed = failed[(failed**2).sum(axis=1) < FENCE_REACH**2]
    if len(failed) < 2:
        return None
    good, n = good[(good**2).sum(axis=1) < FENCE_REACH**2], good.shape[1]
    # The widest margin: least |w| with w·s - b <= -1 at the good points and >= 1 at the failed ones.
    rows = np.block([[good, -np.ones((len(good), 1))], [-failed, np.ones((len(failed), 1))]])
    free = np.full(n + 1, np.inf)
    solution = solve_qp(np.diag(np.r_[np.ones(n), 1e-4]), np.zeros(n + 1), -free, free, rows, -np.ones(len(rows)))
    if solution is None:
        return None
    return Walls.within_reach(solution[0][None, :n], solution[0][n:] + FENCE_SHIFT)


FENCE_REACH = 10.0
FENCE_SHIFT = -0.3
