"""A quadratic model at a run's answer, with its active constraints: for verification, and for the result."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import null_space, orth
from scipy.optimize import nnls

from popas.methods.protocol import Context
from popas.models import taylor
from popas.models.quadratic import Quadratic, fit_quadratic
from popas.problem.arrays import Array

# Probes within this many lengths make the model. Other rows join if those are too few, but none nearer than NEAREST.
REACH, NEAREST = 30.0, 0.03
MOST_ROWS = 600
# Beyond this many numbers in the residuals' Hessians, or in their values at all rows, the model is not fitted.
MOST_NUMBERS = 5 * 10**7


@dataclass(frozen=True)
class AnswerModel:
    """Of the objective's `count` components and then the output constraints, at z = points.z[row] + axes @ u.

    The coordinates u span what the known equalities leave free of the continuous variables.
    """

    row: int
    axes: Array
    inverse: Array
    quadratic: Quadratic
    count: int
    squares: bool
    #: The u of the rows that it was fitted to, and the noise level of f.
    offsets: Array
    level: float
    #: Whether those rows were chosen to show where f changes, so that no change means something.
    probed: bool

    @classmethod
    def fit(
        cls, context: Context, row: int, lengths: Array, probes: list[int], level: float, *, enough: bool
    ) -> "AnswerModel | None":
        """From the `probes`, which lie about `lengths` away along each axis; and from other rows unless they are `enough`."""
        points, domain, kind = context.points, context.domain, context.form.kind
        center, free = points.z[row], ~domain.discrete
        if kind in ("abs", "max") or not free.any():
            return None
        tangent = domain.tangent(center, float(lengths.min())) if free.all() else _continuous_tangent(context, center)
        basis = orth(tangent / lengths[:, None], 1e-14) if tangent.shape[1] < free.sum() else np.eye(domain.n)[:, free]
        k = basis.shape[1]
        rows = np.array(probes, int)
        if level or not enough:
            most = int(min(0.75 * (k + 1) * (k + 2) + 40 * bool(level) * k, max(MOST_ROWS, 2 * k)))
            others = points.nearest(center, 4 * most)
            distance = np.linalg.norm((points.z[others] - center) / lengths, axis=1)
            order = np.argsort(np.where(distance < NEAREST * (not level), 1e3 / (distance + 1e-300), distance))
            rows = np.r_[rows, others[order[:most]]]
        rows = np.r_[row, np.setdiff1d(rows, [row])]
        rows = rows[np.isfinite(points.f[rows]) & (points.z[rows] == center)[:, ~free].all(axis=1)]
        change = np.abs(points.f[rows] - points.f[row])
        rows = rows[~(change > 1e6 * (np.median(change) + abs(points.f[row]))) | (not level)]
        u = (points.z[rows] - center) / lengths @ basis
        if enough:
            near = np.linalg.norm(u, axis=1) <= (REACH if level else 3.0) * np.sqrt(2)
            rows, u = rows[near], u[near]
        own = points.y[rows] if kind == "squares" else points.f[rows, None]
        y = np.hstack([own, points.c[rows]])
        if not k or len(rows) <= k or y.size > MOST_NUMBERS or np.linalg.matrix_rank(u) < k:
            return None
        noise = np.full(len(rows), component_level(level, points.f[row], own.shape[1]) if kind == "squares" else level)
        with np.errstate(all="ignore"):
            exact = enough and not level
            quadratic = fit_quadratic(u, y, noise=noise if level else None, cubic=1e-9 if exact else None)
        if not np.isfinite(quadratic.g).all():
            return None
        return cls(
            row,
            lengths[:, None] * basis,
            basis.T / lengths,
            quadratic,
            own.shape[1],
            kind == "squares",
            u,
            level,
            len(probes) > k,
        )

    def rescaled(self, factor: Array) -> "AnswerModel":
        return replace(self, axes=factor[:, None] * self.axes, inverse=self.inverse / factor)

    @property
    def jacobian(self) -> Array:
        return self.quadratic.g[: self.count]

    @property
    def _weights(self) -> Array:
        """The derivative of f by each of its components."""
        return 2 * self.quadratic.c[: self.count] if self.squares else np.ones(1)

    @property
    def gradient(self) -> Array:
        return self._weights @ self.jacobian

    def hessian(self, multipliers: Array | None = None) -> Array:
        """Of f, plus the output constraints times these multipliers."""
        extra = np.zeros(len(self.quadratic.c) - self.count) if multipliers is None else multipliers
        hessian = self.quadratic.hessian(self.gradient, np.r_[self._weights, extra])
        return hessian + 2 * self.jacobian.T @ self.jacobian if self.squares else hessian


def component_level(level: float, f: float, count: int) -> float:
    """The noise σ of each of `count` residuals that gives f this level: var f = 4 f σ² + 2 count σ⁴."""
    return float(level / np.sqrt(2 * f + np.hypot(2 * f, np.sqrt(2 * count) * level))) if level else 0.0


def _continuous_tangent(context: Context, z: Array) -> Array:
    domain, free = context.domain, ~context.domain.discrete
    if domain.known is None or not domain.known.equality.any():
        return np.eye(domain.n)[:, free]
    return np.eye(domain.n)[:, free] @ null_space(domain.jacobian(z)[domain.known.equality][:, free])


@dataclass(frozen=True)
class ActiveSet:
    """The Lagrange multipliers that best balance the model's gradient. Each is 0 where its constraint is not active."""

    #: Of each variable's upper bound, or minus that of its lower one.
    bounds: Array
    known: Array
    outputs: Array
    #: Orthonormal columns in u: the directions that keep the binding constraints as they are.
    tangent: Array
    #: The Lagrangian's, in u.
    hessian: Array

    @classmethod
    def of(cls, context: Context, model: AnswerModel, known: Any = None, slopes: Array | None = None) -> "ActiveSet":
        """`known` and its `slopes` in z stand in for the domain's known constraints."""
        domain, form, z, n = context.domain, context.form, context.points.z[model.row], context.domain.n
        if known is None and domain.known is not None:
            known, slopes = domain.known, domain.jacobian(z)
        held, slopes = (np.empty(0, bool), np.empty((0, n))) if slopes is None else (known.equality, slopes)
        normals = np.vstack([model.axes, -model.axes, slopes @ model.axes, model.quadratic.g[model.count :]])
        c = context.points.c[model.row] + form.tolerance
        room = np.r_[domain.upper - z, z - domain.lower, -known(z) if len(held) else [], -c]
        equality = np.r_[np.zeros(2 * n + len(held), bool), form.equality]
        norms = np.linalg.norm(normals, axis=1)
        norms[2 * n : 2 * n + len(held)] *= ~held & (
            norms[2 * n :][: len(held)] > 1e-6 * np.abs(slopes) @ np.abs(model.axes).max(axis=1)
        )
        near = np.flatnonzero(((room <= norms) | equality) & (norms > 0))
        both = np.r_[near, near[equality[near]]]
        signs = np.where(np.arange(len(both)) < len(near), 1.0, -1.0)
        pulls, size = np.zeros(len(norms)), np.linalg.norm(model.gradient)
        if len(both) and size:
            columns = (signs[:, None] * normals[both] / norms[both, None]).T
            np.add.at(pulls, both, size * signs * nnls(columns, -model.gradient / size, maxiter=50 * len(both))[0])
        units = normals / np.where(norms > 0, norms, 1.0)[:, None]
        bend = np.abs(((units @ model.hessian()) * units).sum(axis=1))
        binding = (norms > 0) & (equality | (pulls > np.maximum(0.1 * bend, 1e-7 * size)))
        values = np.where(binding, pulls / np.where(norms > 0, norms, 1.0), 0.0)
        upper, lower, own, outputs = np.split(values, np.cumsum([n, n, len(held)]))
        hessian = model.hessian(outputs)
        if own.any() and not known.linear[own != 0].all():
            hessian = hessian + taylor.expand(known, z, domain.lower, domain.upper).along(model.axes).hessian(z, own)
        tangent = null_space(units[binding], 1e-6) if binding.any() else np.eye(len(hessian))
        return cls(upper - lower, own, outputs, tangent, hessian)

    def curvatures(self, floor: float) -> tuple[Array, Array]:
        """The eigenvalues of the reduced Hessian with its diagonal scaled to 1, and their directions as rows in u."""
        reduced = self.tangent.T @ self.hessian @ self.tangent
        diagonal = np.abs(reduced.diagonal())
        largest = diagonal.max(initial=0.0) or 1.0
        size = np.sqrt(np.where(diagonal > max(floor, 1e-8 * largest), diagonal, largest))  # a flat axis stays flat
        values, vectors = np.linalg.eigh(reduced / np.outer(size, size))
        directions = (vectors / size[:, None] * size.min(initial=np.inf)).T @ self.tangent.T
        return values, directions / np.linalg.norm(directions, axis=1)[:, None]
