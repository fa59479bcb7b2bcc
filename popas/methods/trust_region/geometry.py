"""The poisedness of the interpolation set, and the points that improve it."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from popas.methods.protocol import Context
from popas.methods.trust_region import constants as tuned
from popas.methods.trust_region.hidden import separating_plane
from popas.methods.trust_region.interpolation import InterpolationSet
from popas.methods.trust_region.merit import Merit
from popas.methods.trust_region.region import Region
from popas.methods.trust_region.trial import TrialStep
from popas.models.ball import Halfspaces, solve_constrained
from popas.problem.arrays import Array


@dataclass(frozen=True)
class Geometry:
    """The region about a row, with the points in and around it and the linear constraints that cut it."""

    context: Context
    region: Region
    sample: InterpolationSet
    halfspaces: Halfspaces
    #: Whether one of those is the plane that keeps steps from failures.
    hidden: bool

    @classmethod
    def of(cls, context: Context, region: Region, sample: InterpolationSet) -> "Geometry":
        halfspaces, hidden = region.halfspaces(context.domain), separating_plane(sample) if len(sample.failed) else None
        return cls(
            context,
            region,
            sample,
            halfspaces.joined(hidden) if hidden else halfspaces,
            bool(hidden and len(hidden.rows)),
        )

    def improve(self, count: int, coming: list[Array], toward: Array | None) -> list[Array] | None:
        """Up to `count` points that cover what is missing, on the side of `toward`, else along the axes.

        Empty if the set is poised, or cannot be bettered. None if the points `coming` will see to it.
        """
        reach = max(tuned.POISED_REACH, tuned.POISED_REACH_ROOT * np.sqrt(self.sample.s.shape[1]))
        near = np.vstack([self.sample.s[self.sample.distance <= reach], self._given()])
        missing = _missing(near)
        if not len(missing):
            return []
        pending = self.region.offsets(np.array(coming).reshape(-1, near.shape[1]))
        pending = pending[(pending**2).sum(axis=1) <= reach**2]
        left = _missing(np.vstack([near, pending])) if len(pending) else missing
        tried, points = np.vstack([self.sample.failed, pending, self.sample.s]), []
        for direction in _along_axes(left) if toward is None else left:
            backwards = toward is not None and direction @ self.region.inverse @ toward < 0
            if (z := self._point_along(-direction if backwards else direction, tried)) is not None:
                points.append(z)
                if len(points) == count:
                    break
        return points if points or len(left) == len(missing) else None

    def regression_point(self) -> Array | None:
        """Under noise: a point on the region's edge, where it does most to steady the model's slope."""
        inside = self.sample.s[self.sample.distance <= tuned.POISED_REACH / 2]
        near = np.vstack([inside, 1e3 * self._given()])
        direction = np.linalg.eigh(near.T @ near)[1][:, 0]
        direction = direction if inside.sum(axis=0) @ direction < 0 else -direction
        return self._point_along(direction, self.sample.failed)

    def _given(self) -> Array:
        """Unit directions that need no point: closed by a known equality, or with a known derivative."""
        form, domain, region = self.context.form, self.context.domain, self.region
        rows = [np.empty((0, domain.n))]
        if len(form.partials) and not form.constrained:
            rows.append(region.inverse[:, form.partials].T)
        if domain.known is not None and domain.known.equality.any():
            rows.append(domain.jacobian(region.center)[domain.known.equality] @ region.axes)
        return np.linalg.qr(np.vstack(rows).T)[0].T if len(rows) > 1 else rows[0]

    def _point_along(self, direction: Array, tried: Array) -> Array | None:
        """A point of the domain far along ± direction, on the + side if that is nearly as good."""
        halfspaces, flat = self.halfspaces, np.zeros((len(direction), len(direction)))
        ahead, behind = (
            d if halfspaces.allow(d) else solve_constrained(-d, flat, halfspaces) for d in (direction, -direction)
        )
        sides = (ahead, behind) if ahead @ direction >= -0.5 * behind @ direction else (behind, ahead)
        for length in (1.0, 0.5, 0.2):
            for side in sides:
                z = self.region.point(length * side, self.context.domain)
                s = self.region.offsets(z)
                if (s @ direction) ** 2 > 2 * tuned.POISED and (
                    ((tried - s) ** 2).sum(axis=1) > tuned.APART**2 * (s @ s)
                ).all():
                    return z
        return None


def points_past_failures(trial: TrialStep, merit: Merit, geometry: Geometry, longest: float) -> list[Array]:
    """If evaluations failed nearby: points ever farther along the step that the model would take but for them."""
    context, region, failed = geometry.context, trial.region, geometry.sample.failed
    if not len(failed) or failed[0] @ failed[0] > tuned.EDGE_REACH**2:
        return []
    step = copy.copy(merit).step(trial.base, region, trial.model, region.halfspaces(context.domain))
    if step.s @ step.s < 0.25 or not step.predicted > 0:
        return []
    length = np.linalg.norm(region.axes @ step.s)
    stretches = (
        min(10.0 ** (k + 1), max(longest / length, 3.0) * k / tuned.EDGE_POINTS)
        for k in range(1, tuned.EDGE_POINTS + 1)
    )
    shifted = Region(geometry.region.center, region.axes, region.inverse)
    return [shifted.point(stretch * step.s, context.domain) for stretch in stretches]


def _missing(s: Array) -> Array:
    """Orthonormal rows spanning what the offsets s do not cover, the least covered first."""
    coverage, directions = np.linalg.eigh(s.T @ s)
    return directions.T[coverage < tuned.POISED]


def _along_axes(missing: Array) -> Iterator[Array]:
    """The same span, as near to the coordinate axes as it allows, in their order."""
    projector = missing.T @ missing
    for _ in missing:
        axis = int(np.argmax(projector.diagonal() * (1 - 1e-9 * np.arange(len(projector)))))
        direction = projector[axis] / np.sqrt(projector[axis, axis])
        projector = projector - np.outer(direction, direction)
        yield direction
