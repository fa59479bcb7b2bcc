"""Fitting the trust region's models when some variables are held and others lie on a lattice."""

import numpy as np
from scipy.linalg import null_space

from popas.methods.direct import constants as tuned
from popas.methods.direct.pattern.models import LocalModels
from popas.methods.points import Points
from popas.methods.protocol import Context
from popas.methods.trust_region.fitting import QuadraticFitter
from popas.methods.trust_region.hidden import separating_plane
from popas.methods.trust_region.interpolation import InterpolationSet
from popas.methods.trust_region.region import Ellipsoid, Region
from popas.problem.arrays import Array


class ModelFitter:
    """Fits models, and carries their curvature from one fit to the next."""

    def __init__(self, context: Context) -> None:
        self.context = context
        self._continuous = ~context.domain.discrete
        self._shape = Ellipsoid(int(self._continuous.sum()))
        self._fitters: dict[bytes, QuadraticFitter] = {}

    def models(self, row: int, reach: float, moving: Array) -> LocalModels | None:
        """Models around `row` in the continuous variables and the integers marked `moving`, given points enough."""
        context, free = self.context, self._continuous | moving
        if not free.any():
            return None
        region = self.region(row, reach, moving)
        if (nearby := self.nearby(row, region, free)) is None:
            return None
        level = context.noise_level(float(context.points.f[row]))
        quadratic = self._fitters.setdefault(free.tobytes(), QuadraticFitter())
        with np.errstate(all="ignore"):
            model = quadratic.fit(context, nearby, region, np.full(len(nearby.rows), level) if level else None)
            if np.abs(model.values(np.ones(model.shape[1]))).max() < 1e100:
                return LocalModels(context, row, region, model, free, separating_plane(nearby))
        self._fitters.clear()
        return None

    def learn(self, models: LocalModels) -> None:
        """Stretch later regions in the continuous variables along the directions in which these models are flat."""
        if models.hessian is not None and (models.free == self._continuous).all():
            inverse = models.region.inverse[:, models.free]
            self._shape.learn(inverse.T @ models.hessian @ inverse)

    def region(self, row: int, reach: float, moving: Array) -> Region:
        z, free = self.context.points.z[row].copy(), self._continuous | moving
        embedding = np.eye(len(z))[:, free]
        if moving.any():
            lengths = np.maximum(reach, tuned.INTEGER_REACH * self.context.domain.spacing(z)[free])
            return Region(z, embedding * lengths, (embedding / lengths).T)
        return Region(z, reach * embedding @ self._shape.axes, self._shape.inverse @ embedding.T / reach)

    def nearby(self, row: int, region: Region, free: Array) -> InterpolationSet | None:
        """The rows to fit, if they are enough for a slope in each free direction."""
        domain, points = self.context.domain, self.context.points
        nearby = InterpolationSet.gather(
            _UsableRows(self.context, region, free) if domain.discrete.any() else points, row, region
        )
        needed = int(free.sum())
        if domain.known is not None and domain.known.equality.any():
            needed = null_space(domain.jacobian(region.center)[domain.known.equality][:, free]).shape[1]
        given = 0 if self.context.form.constrained else len(self.context.form.partials)
        return nearby if len(nearby.rows) + given > needed else None


class _UsableRows(Points):
    """The bank without the rows that differ where nothing moves, and with only the best row of each cell."""

    def __init__(self, context: Context, region: Region, free: Array) -> None:
        vars(self).update(vars(context.points))
        self._step, self._region, self._free = context.domain.spacing(region.center)[free], region, free

    def nearest(self, center: Array, count: int) -> Array:
        rows = super().nearest(center, count + tuned.EXTRA_ROWS)
        rows = rows[(self.z[rows] == center)[:, ~self._free].all(axis=1)]
        if not self._step.any():
            return rows
        rows = rows[np.argsort(self.f[rows])]
        cell = np.where(self._step > 0, self._step * self._region.inverse[:, self._free].diagonal(), tuned.CELL)
        cells = np.rint(self._region.offsets(self.z[rows]) / cell) + 0.0
        kept = np.unique(cells, axis=0, return_index=True)[1]
        return rows[kept[cells[kept].any(axis=1)]]  # the centre stands for its own cell
