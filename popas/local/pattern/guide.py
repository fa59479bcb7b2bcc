"""Models of the bank that say where to look. They treat integers as continuous, but point only at the lattice."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from popas.local.pattern.lattice import closest, integers, settled
from popas.local.trust_region.region import Region, Shape
from popas.models.quadratic import Quadratic, fit_quadratic
from popas.models.smooth import First, Squares, descend
from popas.problem.arrays import Array
from popas.problem.constraints import excess
from popas.search import Context

# A fit takes this many times the points that determine a quadratic, but no more than MOST or six a variable.
SURPLUS, MOST = 1.5, 150
# A value this many times further from the centre's than the typical one is no value of the same function.
WILD = 1e6
# Across the lattice, points in one cell of this size count once, so that a converged cluster does not fill the fit.
CELL = 0.1
# The lattice points nearest the relaxed optimum whose continuous part is optimised on the model.
SHORTLIST = 6
T = dict(span=1.5, wide=1.0)


@dataclass
class Outlook:
    """Models of the objective's components, then of the output constraints, over a region."""

    context: Context
    region: Region
    model: Quadratic
    #: The variables that the region's coordinates move.
    free: Array

    def ranks(self, z: Array) -> Array:
        """The predicted (h, f) at each point."""
        values, form = self.model.values(self.region.offsets(z)), self.context.form
        count = values.shape[1] - len(form.equality)
        over = excess(values[:, count:], form.equality)
        h = (np.where(over > form.tolerance, over, 0.0) ** 2).sum(axis=1)
        return np.c_[h, (values[:, :count] ** 2).sum(axis=1) if form.kind == "squares" else values[:, 0]]

    def order(self, points: list[Array]) -> list[Array]:
        """The points, the most promising first."""
        return [points[index] for index in np.lexsort(self.ranks(np.array(points)).T[::-1])] if points else []

    def function(self, model: Quadratic) -> First | Squares:
        count = len(model.c) - len(self.context.form.equality)
        return Squares(model, count) if self.context.form.kind == "squares" else First(model)

    def _solve(self, region: Region, model: Quadratic) -> Array:
        walls = region.walls(self.context.domain)
        return descend(self.function(model), walls, 8 if self.context.form.kind == "squares" else 1)

    def best(self, wanted: Callable[[Array], bool] = lambda z: True, beam: int = SHORTLIST) -> list[Array]:
        """The models' minimiser; with integers, good points of the lattice that are `wanted`, the best first."""
        domain, region = self.context.domain, self.region
        s = self._solve(region, self.model)
        whole = domain.discrete[self.free]
        if not whole.any():
            return [region.point(s, domain)]
        gradient, hessian = self.function(self.model).expand(s)
        curvatures, vectors = np.linalg.eigh(hessian)
        metric = (vectors * np.abs(curvatures)) @ vectors.T + np.diag(np.abs(gradient))
        metric = metric / (np.abs(metric).max() or 1.0) + 1e-9 * np.eye(len(s))
        unit = np.where(whole, domain.step[self.free], 1.0)
        scale = unit / region.axes[self.free].diagonal()
        sides = (np.rint(side[self.free] / unit) for side in (domain.lower, domain.upper))
        target = (region.center + region.axes @ s)[self.free] / unit
        points = []
        for coordinates in closest(target, metric * np.outer(scale, scale), whole, *sides, beam):
            z = region.center.copy()
            z[self.free] = np.where(whole, coordinates * unit, z[self.free])
            if len(points) < SHORTLIST and wanted(z) and (inside := settled(domain, z)) is not None:
                points.append(inside if whole.all() else self._best_at(inside, ~whole))
        return self.order(points)

    def _best_at(self, z: Array, columns: Array) -> Array:
        """The minimiser over some of the region's coordinates, with the others as at z."""
        s, h = self.region.offsets(z), self.model.h
        part = Quadratic(
            self.model.values(s),
            self.model.jacobian(s)[:, columns],
            None if h is None else h[:, columns][:, :, columns],
        )
        region = Region(z, self.region.axes[:, columns], self.region.inverse[columns])
        return region.point(self._solve(region, part), self.context.domain)


class Guide:
    """Fits outlooks, and carries their curvature from one to the next."""

    def __init__(self, context: Context) -> None:
        self.context = context
        self._continuous = ~context.domain.discrete
        self._shape = Shape(int(self._continuous.sum()))
        self._priors: dict[bytes, Array] = {}

    def learn_from(self, other: "Guide") -> None:
        self._priors = dict(other._priors)

    def outlook(
        self, row: int, reach: float, moving: Array, offsets: Callable[[Array], Array] | None = None
    ) -> Outlook | None:
        """Models around `row` in the continuous variables and the integers marked `moving`, if there are points enough.

        `offsets` gives, for rows, a part of f that the models should leave out.
        """
        context, free = self.context, self._continuous | moving
        if not free.any():
            return None
        region = self._region(context.points.z[row], reach, free)
        rows = self._rows(row, region, free)
        if len(rows) <= context.domain.tangent(region.center)[free].shape[1] - (~free).sum():
            return None
        s, f = region.offsets(context.points.z[rows]), context.points.f[rows]
        if offsets is not None:
            y = (f - offsets(rows))[:, None]
        else:
            y = context.points.y[rows] if context.form.kind == "squares" else f[:, None]
        y = np.hstack([y, context.points.c[rows]])
        prior = self._priors.get(free.tobytes())
        axes, inverse = region.axes[free], region.inverse[:, free]
        rise = np.median(np.abs(f - f[0]) / (1 + (s * s).sum(axis=1)))
        level = context.noise.at(float(f[0]))
        doubt = (level / max(rise, level)) ** 2 if level else 0.0
        with np.errstate(all="ignore"):
            model = fit_quadratic(s, y, None if prior is None else axes.T @ prior @ axes, doubt=doubt)
        if not all(np.abs(part).max() < 1e100 for part in (model.c, model.g, model.h) if part is not None):
            self._priors.clear()
            return None
        if model.h is not None:
            self._priors[free.tobytes()] = inverse.T @ model.h @ inverse
        outlook = Outlook(context, region, model, free)
        if not moving.any() and offsets is None:
            self._shape.learn(inverse.T @ outlook.function(model).expand(np.zeros(len(axes)))[1] @ inverse)
        return outlook

    def _region(self, z: Array, reach: float, free: Array) -> Region:
        embedding, domain = np.eye(len(z))[:, free], self.context.domain
        if (free & integers(domain)).any():
            lengths = np.maximum(reach, T["span"] * domain.step[free])
            return Region(z, embedding * lengths, (embedding / lengths).T)
        return Region(z, reach * embedding @ self._shape.axes, self._shape.inverse @ embedding.T / reach)

    def _rows(self, row: int, region: Region, free: Array) -> Array:
        """The rows to fit, the nearest first: those that work, and agree with `row` where nothing moves."""
        points, n = self.context.points, int(free.sum())
        most = min(int(SURPLUS * (n + 1) * (n + 2) / 2), max(MOST, 6 * n))
        rows = points.nearest(region.center, 8 * most + 500 * self.context.domain.discrete.any())
        rows = rows[np.isfinite(points.f[rows]) & (points.z[rows] == region.center)[:, ~free].all(axis=1)]
        s = region.offsets(points.z[rows])
        if (free & ~self._continuous).any():
            cell = np.where(
                self._continuous[free], CELL, region.inverse[:, free].diagonal() * self.context.domain.step[free]
            )
            order = np.argsort(np.where(rows == row, -np.inf, points.f[rows]))
            kept = order[np.unique(np.rint(s / cell)[order] + 0.0, axis=0, return_index=True)[1]]
            rows, s = rows[kept], s[kept]
        squares = (s * s).sum(axis=1)
        order = np.argsort(squares)[: most + 1]
        rows, squares = rows[order], squares[order]
        rise = np.abs(points.f[rows] - points.f[row]) / (1 + squares)
        return rows[rise / WILD <= np.quantile(rise, 0.5, method="higher") + abs(points.f[row])]
