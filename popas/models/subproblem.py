"""The known function of the models, minimised over the region subject to the modelled constraints."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import qr

from popas.models.ball import Halfspaces
from popas.models.hinges import solve_hinges
from popas.models.model import Model
from popas.models.quadratic import Quadratic
from popas.models.smooth import ENOUGH, First, Smooth, Squares, Sum, descend
from popas.problem.arrays import Array
from popas.problem.constraints import excess
from popas.problem.objectives import combine

SQP_STEPS = 6
# A constraint that cannot be met in the region outweighs the objective by this, each over its own variation.
ELASTIC = 1e3
# An equality is redundant if its unit normal is within this of the span of the others'.
DEPENDENT = 1e-5


@dataclass(frozen=True)
class Minimizer:
    s: Array
    #: Of the Lagrangian at s = 0.
    hessian: Array
    #: The size of each constraint's multiplier.
    multipliers: Array


class Subproblem:
    """The model's first `count` components make the objective; one more for each of `equality` is a constraint.

    `kind` is a Form's. `extra` is added to the objective, and is all of it if `kind` is "composite".
    """

    def __init__(self, kind: str, model: Model, count: int, equality: Array, extra: Smooth | None = None) -> None:
        self.kind, self.model, self.count, self.equality = kind, model, count, equality
        self.kinked = kind in ("abs", "max")
        own: dict[str, list[Smooth]] = {"scalar": [First(model)], "squares": [Squares(model, count)]}
        terms = [*own.get(kind, []), *([extra] if extra else [])]
        self.smooth = terms[0] if len(terms) == 1 else Sum(terms, model.shape[1])
        self._constraints = slice(model.shape[0] - len(equality), None)
        self._exact = kind == "scalar" and extra is None and isinstance(model, Quadratic)

    def value(self, s: Array) -> float:
        """The objective."""
        kinks = float(combine(self.kind, self.model.values(s)[: self.count])) if self.kinked else 0.0
        return kinks + self.smooth.value(s)

    def expand(self, s: Array) -> tuple[Array, Array]:
        """The gradient and Hessian of the objective's smooth terms."""
        return self.smooth.expand(s)

    def constraints(self, s: Array) -> Array:
        return self.model.values(s)[self._constraints]

    def solve(self, halfspaces: Halfspaces, margin: Array | float = 0.0) -> Minimizer:
        """`margin` is how far inside the inequalities to stay."""
        origin = np.zeros(self.model.shape[1])
        gradient, hessian = self.expand(origin)
        margin = np.where(self.equality, 0.0, margin)
        if not self.kinked:
            s = descend(self, halfspaces, 1) if self._exact else descend(self, halfspaces)
            if not len(self.equality) or not excess(self.constraints(s) + margin, self.equality).any():
                return Minimizer(s, hessian, np.zeros(len(self.equality)))
        return _SequentialConvex(self, halfspaces, margin, gradient, hessian).solve()


def _redundant(slopes: Array, equality: Array) -> Array:
    """The equalities that follow from the others. Their models' errors would close the directions that are free."""
    norms = np.linalg.norm(slopes, axis=1)
    listed = np.flatnonzero(equality & (norms > 0))
    if len(listed) < 2:
        return listed[:0]
    triangle, order = qr((slopes[listed] / norms[listed, None]).T, mode="r", pivoting=True, check_finite=False)
    return np.asarray(listed[order[(np.abs(triangle.diagonal()) > DEPENDENT).sum() :]])


class _SequentialConvex:
    """Sequential convex programming. Kinks and constraints are linearised, and their curvature goes into H."""

    def __init__(
        self, problem: Subproblem, halfspaces: Halfspaces, margin: Array, gradient: Array, hessian: Array
    ) -> None:
        self.problem, self.halfspaces, self.hessian = problem, halfspaces, hessian
        model, count, first = problem.model, problem.count, problem._constraints.start
        self.s = np.zeros(model.shape[1])
        self.shift = np.r_[np.zeros(first), margin]
        values = model.values(self.s)
        probes = np.abs(model.values(np.eye(len(self.s))) - values).max(axis=0)
        variation = np.maximum(np.linalg.norm(model.jacobian(self.s), axis=1), probes)
        size = np.linalg.norm(gradient) + np.abs(hessian).max() + problem.kinked * variation[:count].max()
        self.weight = ELASTIC * (size or 1.0) / np.where(variation[first:] > 0, variation[first:], np.inf)
        self.weight[_redundant(model.jacobian(self.s)[first:], problem.equality)] = 0.0
        # Each piece is sign × a component: (r, -r) for |r|, (c, 0) for an inequality, all of them for a maximum.
        own = {"abs": np.repeat(np.arange(count), 2), "max": np.arange(count)}.get(problem.kind, np.empty(0, int))
        groups = own if problem.kind == "abs" else np.zeros(len(own), int)
        limits = np.repeat(np.arange(len(margin)), 2)
        self.component = np.r_[own, first + limits]
        self.group = np.r_[groups, groups.max(initial=-1) + 1 + limits]
        signs = np.tile([1.0, -1.0], count) if problem.kind == "abs" else np.ones(len(own))
        self.sign = np.r_[signs, np.column_stack([self.weight, -self.weight * problem.equality]).ravel()]
        self.duals: Array = np.zeros(len(values))
        self.penalty = 1e-6 * self.weight

    def _merit(self, s: Array) -> float:
        c = self.problem.constraints(s) + self.shift[self.problem._constraints]
        return self.problem.value(s) + float(self.penalty @ excess(c, self.problem.equality))

    def _convex_step(self, g: Array, h: Array, jacobian: Array, at: Array) -> tuple[Array, Array] | None:
        """With the components linear, of the given slope, and exact `at` a point."""
        levels = self.problem.model.values(at) + self.shift - jacobian @ at
        slopes = self.sign[:, None] * jacobian[self.component]
        return solve_hinges(g - h @ self.s, h, slopes, self.sign * levels[self.component], self.group, self.halfspaces)

    def _advance(self) -> float:
        """One step, and what it gained."""
        problem, s = self.problem, self.s
        gradient, hessian = problem.expand(s)
        spectrum, vectors = np.linalg.eigh(hessian + problem.model.hessian(s, self.duals))
        convex, jacobian = (vectors * np.maximum(spectrum, 0.0)) @ vectors.T, problem.model.jacobian(s)
        found = self._convex_step(gradient, convex, jacobian, s)
        if found is None:
            return 0.0
        target, shares = found
        self.duals = np.bincount(self.component, self.sign * shares, len(self.duals))
        wanted = np.minimum(2 * np.abs(self.duals[problem._constraints]), self.weight)
        self.penalty = np.maximum(wanted, (self.penalty + wanted) / 2)
        before, move, bend = self._merit(s), target - s, np.zeros(len(s))
        if not (after := self._merit(target)) < before:  # correct for the curvature of the kinks, then back off
            corrected = self._convex_step(gradient, convex, jacobian, target)
            bend = bend if corrected is None else corrected[0] - target
            for share in 0.5 ** np.arange(10):
                target = s + share * move + share**2 * bend
                if (after := self._merit(target)) < before:
                    break
            else:
                return 0.0
        self.s = target
        return before - after

    def solve(self) -> Minimizer:
        problem, origin = self.problem, np.zeros(len(self.s))
        for step in range(SQP_STEPS):
            gain = self._advance()
            value = self._merit(self.s)
            if step and gain <= ENOUGH * min(abs(self._merit(origin) - value), abs(value)):
                break
        if problem.kinked:  # the kinks confine the step, much as the squares of the components would
            jacobian = problem.model.jacobian(origin)[: problem.count]
            hessian = jacobian.T @ (jacobian / (np.abs(jacobian).max() or 1.0))
        else:
            hessian = self.hessian + problem.model.hessian(origin, self.duals)
        return Minimizer(self.s, hessian, np.abs(self.duals[problem._constraints]))
