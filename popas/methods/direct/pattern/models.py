"""What fitted models say of where to look. They treat integers as continuous, but point only at the lattice."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from popas.methods.direct import constants as tuned
from popas.methods.direct.pattern.lattice import closest, restored
from popas.methods.protocol import Context
from popas.methods.trust_region.region import Region
from popas.methods.trust_region.subproblem import pose
from popas.models.ball import Halfspaces
from popas.models.model import Model, Stack
from popas.problem.arrays import Array
from popas.problem.constraints import excess
from popas.problem.objectives import combine


@dataclass
class LocalModels:
    """Models of the objective's components, then of the output constraints, over a region around `row`."""

    context: Context
    row: int
    region: Region
    model: Model
    #: The variables that the region's coordinates move.
    free: Array
    #: The side on which the simulation works, if failures lie to one side.
    hidden: Halfspaces | None

    def __post_init__(self) -> None:
        #: The curvature behind the latest `best`, in the region's coordinates.
        self.hessian: Array | None = None

    def ranks(self, z: Array) -> Array:
        """The predicted (h, f) at each point."""
        values, form = self.model.values(self.region.offsets(z)), self.context.form
        count, h = values.shape[1] - len(form.equality), np.zeros(len(z))
        if form.constrained:
            slopes = np.linalg.norm(self.model.jacobian(np.zeros(self.model.shape[1]))[count:], axis=1)
            h = (
                np.maximum(excess(values[:, count:], form.equality) - form.tolerance - tuned.SLACK * slopes, 0) ** 2
            ).sum(1)
        return np.column_stack([h, self._objective(z, values[:, :count])])

    def _objective(self, z: Array, y: Array) -> Array:
        form = self.context.form
        if form.outer:
            return np.array(
                [form.outer(at, self.context.points.w[self.row], each) for at, each in zip(z, y, strict=True)]
            )
        return y[:, 0] if form.kind == "scalar" else combine(form.kind, y)

    def order(self, points: list[Array]) -> list[Array]:
        """The points, the most promising first."""
        return [points[index] for index in np.lexsort(self.ranks(np.array(points)).T[::-1])] if points else []

    def best(self, wanted: Callable[[Array], bool] = lambda z: True, beam: int = tuned.SHORTLIST) -> list[Array]:
        """The models' minimiser; with integers, those `wanted` of the `beam` lattice points nearest it, the best first."""
        domain, region = self.context.domain, self.region
        s, gradient, self.hessian = self._solve(region, self.model, self.hidden)
        whole = domain.discrete[self.free]
        if not whole.any():
            return [region.point(s, domain)]
        # Leaving the relaxed optimum costs the curvature, and the slope where a constraint has stopped the descent.
        curvatures, vectors = np.linalg.eigh(self.hessian)
        metric = (vectors * np.abs(curvatures)) @ vectors.T + np.diag(np.abs(gradient))
        metric = metric / (np.abs(metric).max() or 1.0) + 1e-9 * np.eye(len(s))
        unit = np.where(whole, domain.spacing(region.center)[self.free], 1.0)
        scale = unit / region.axes[self.free].diagonal()
        low, high = (np.rint((side - region.center)[self.free] / unit) for side in (domain.lower, domain.upper))
        target = (region.axes @ s)[self.free] / unit
        points: list[Array] = []
        for coordinates in closest(target, metric * np.outer(scale, scale), whole, low, high, beam):
            z = region.center.copy()
            z[self.free] += whole * coordinates * unit
            if len(points) < tuned.SHORTLIST and wanted(z) and (inside := restored(domain, z)) is not None:
                points.append(inside if whole.all() else self._best_at(inside, ~whole))
        return self.order(points)

    def _solve(self, region: Region, model: Model, hidden: Halfspaces | None = None) -> tuple[Array, Array, Array]:
        """The subproblem's solution, the gradient there, and the curvature."""
        n = model.shape[1]
        if self.context.form.outer:  # a composite's subproblem wants a coordinate for every variable
            idle = len(region.center) - n
            region = Region(
                region.center, np.pad(region.axes, ((0, 0), (0, idle))), np.pad(region.inverse, ((0, idle), (0, 0)))
            )
            model = Stack([model], n + idle)
        halfspaces = region.halfspaces(self.context.domain)
        if hidden:
            rows = np.pad(hidden.rows, ((0, 0), (0, model.shape[1] - n)))
            halfspaces = halfspaces.joined(Halfspaces(rows, hidden.limits))
        problem, halfspaces = pose(self.context, self.row, region, model, halfspaces)
        solution = problem.solve(halfspaces)
        return solution.s[:n], problem.expand(solution.s)[0][:n], solution.hessian[:n, :n]

    def _best_at(self, z: Array, columns: Array) -> Array:
        """The minimiser over some of the region's coordinates, with the others as at z."""
        region = Region(z, self.region.axes[:, columns], self.region.inverse[columns])
        section = Section(self.model, self.region.offsets(z), columns)
        return region.point(self._solve(region, section)[0], self.context.domain)


@dataclass(frozen=True)
class Section:
    """A model as a function of some of its coordinates, measured from `origin`."""

    model: Model
    origin: Array
    columns: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.model.shape[0], int(self.columns.sum())

    def _whole(self, s: Array) -> Array:
        whole = np.tile(self.origin, (*s.shape[:-1], 1))
        whole[..., self.columns] += s
        return whole

    def values(self, s: Array) -> Array:
        return self.model.values(self._whole(s))

    def jacobian(self, s: Array) -> Array:
        return self.model.jacobian(self._whole(s))[:, self.columns]

    def hessian(self, s: Array, weights: Array) -> Array:
        return self.model.hessian(self._whole(s), weights)[np.ix_(self.columns, self.columns)]

    @property
    def leverage(self) -> float:
        return self.model.leverage
