"""Points bought for the model's sake: along the directions that the nearby points leave out."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from popas.methods.protocol import Context
from popas.methods.trust_region.fence import fence
from popas.methods.trust_region.merit import Merit
from popas.methods.trust_region.nearby import Nearby
from popas.methods.trust_region.plan import Plan
from popas.methods.trust_region.region import Region
from popas.models.ball import Walls, solve_walled
from popas.problem.arrays import Array

# Points within REACH radii cover a direction if their squared offsets along it add up to COVERED.
REACH = 3.0
COVERED = 1e-3
# A new point keeps this share of its length away from any point tried already.
APART = 0.3
# A run that ends with a failure within SUSPECT radii tries BEYOND points past it.
SUSPECT, BEYOND = 100.0, 3


@dataclass(frozen=True)
class Survey:
    """The region about a row, with the points in and around it and the walls that cut it."""

    context: Context
    region: Region
    nearby: Nearby
    walls: Walls

    @classmethod
    def of(cls, context: Context, region: Region, nearby: Nearby) -> "Survey":
        walls, hidden = region.walls(context.domain), fence(nearby) if len(nearby.failed) else None
        return cls(context, region, nearby, walls.beside(hidden) if hidden else walls)

    def fill_gaps(self, count: int, coming: list[Array], toward: Array | None) -> list[Array] | None:
        """Up to `count` points that cover what is missing, on the side of `toward`, else along the axes.

        Empty if the geometry is sound, or cannot be bettered. None if the points `coming` will see to it.
        """
        near = np.vstack([self.nearby.s[self.nearby.distance <= REACH], self._given()])
        gaps = _missing(near)
        if not len(gaps):
            return []
        pending = self.region.offsets(np.array(coming).reshape(-1, near.shape[1]))
        pending = pending[(pending**2).sum(axis=1) <= REACH**2]
        left = _missing(np.vstack([near, pending])) if len(pending) else gaps
        tried, points = np.vstack([self.nearby.failed, pending, self.nearby.s]), []
        for direction in _along_axes(left) if toward is None else left:
            backwards = toward is not None and direction @ self.region.inverse @ toward < 0
            if (z := self._reach_out(-direction if backwards else direction, tried)) is not None:
                points.append(z)
                if len(points) == count:
                    break
        return points if points or len(left) == len(gaps) else None

    def probe(self) -> Array | None:
        """Under noise: a point on the region's edge, where it does most to steady the model's slope."""
        inside = self.nearby.s[self.nearby.distance <= REACH / 2]
        near = np.vstack([inside, 1e3 * self._given()])
        direction = np.linalg.eigh(near.T @ near)[1][:, 0]
        direction = direction if inside.sum(axis=0) @ direction < 0 else -direction
        return self._reach_out(direction, self.nearby.failed)

    def _given(self) -> Array:
        """Unit directions that need no point: closed by a known equality, or with a known derivative."""
        form, domain, region = self.context.form, self.context.domain, self.region
        rows = [np.empty((0, domain.n))]
        if len(form.partials) and not form.constrained:
            rows.append(region.inverse[:, form.partials].T)
        if domain.known is not None and domain.known.equality.any():
            rows.append(domain.jacobian(region.center)[domain.known.equality] @ region.axes)
        return np.linalg.qr(np.vstack(rows).T)[0].T if len(rows) > 1 else rows[0]

    def _reach_out(self, direction: Array, tried: Array) -> Array | None:
        """A point of the domain far along ± direction, on the + side if that is nearly as good."""
        walls, flat = self.walls, np.zeros((len(direction), len(direction)))
        ahead, behind = (d if walls.allow(d) else solve_walled(-d, flat, walls) for d in (direction, -direction))
        sides = (ahead, behind) if ahead @ direction >= -0.5 * behind @ direction else (behind, ahead)
        for length in (1.0, 0.5, 0.2):
            for side in sides:
                z = self.region.point(length * side, self.context.domain)
                s = self.region.offsets(z)
                if (s @ direction) ** 2 > 2 * COVERED and (((tried - s) ** 2).sum(axis=1) > APART**2 * (s @ s)).all():
                    return z
        return None


def past_failures(plan: Plan, merit: Merit, survey: Survey, longest: float) -> list[Array]:
    """If evaluations failed nearby: points ever farther along the step that the model would take but for them."""
    context, region, failed = survey.context, plan.region, survey.nearby.failed
    if not len(failed) or failed[0] @ failed[0] > SUSPECT**2:
        return []
    step = copy.copy(merit).step(plan.base, region, plan.model, region.walls(context.domain))
    if step.s @ step.s < 0.25 or not step.predicted > 0:
        return []
    length = np.linalg.norm(region.axes @ step.s)
    stretches = (min(10.0 ** (k + 1), max(longest / length, 3.0) * k / BEYOND) for k in range(1, BEYOND + 1))
    shifted = Region(survey.region.center, region.axes, region.inverse)
    return [shifted.point(stretch * step.s, context.domain) for stretch in stretches]


def _missing(s: Array) -> Array:
    """Orthonormal rows spanning what the offsets s do not cover, the least covered first."""
    coverage, directions = np.linalg.eigh(s.T @ s)
    return directions.T[coverage < COVERED]


def _along_axes(gaps: Array) -> Iterator[Array]:
    """The same span, as near to the coordinate axes as it allows, in their order."""
    projector = gaps.T @ gaps
    for _ in gaps:
        axis = int(np.argmax(projector.diagonal() * (1 - 1e-9 * np.arange(len(projector)))))
        direction = projector[axis] / np.sqrt(projector[axis, axis])
        projector = projector - np.outer(direction, direction)
        yield direction
