"""A smooth function of the models, minimised over the unit ball."""

from typing import Protocol

import numpy as np

from popas.models.ball import Halfspaces, solve_constrained
from popas.models.model import Model
from popas.problem.arrays import Array

NEWTON_STEPS = 8
# Stop when a step adds less than this share to the decrease found so far.
ENOUGH = 1e-3


class Smooth(Protocol):
    def value(self, s: Array) -> float: ...

    def expand(self, s: Array) -> tuple[Array, Array]:
        """The gradient and the Hessian, or a convex stand-in for it."""


class First:
    """The first component of a model."""

    def __init__(self, model: Model) -> None:
        self.model = model

    def value(self, s: Array) -> float:
        return float(self.model.values(s)[0])

    def expand(self, s: Array) -> tuple[Array, Array]:
        jacobian = self.model.jacobian(s)
        return jacobian[0], self.model.hessian(s, np.arange(len(jacobian)) == 0)


class Squares:
    """The sum of squares of a model's first `count` components."""

    def __init__(self, model: Model, count: int) -> None:
        self.model, self.count = model, count

    def value(self, s: Array) -> float:
        r = self.model.values(s)[: self.count]
        return float(r @ r)

    def expand(self, s: Array) -> tuple[Array, Array]:
        r, jacobian = self.model.values(s), self.model.jacobian(s)[: self.count]
        r[self.count :] = 0.0
        return 2 * r[: self.count] @ jacobian, 2 * (jacobian.T @ jacobian + self.model.hessian(s, r))


def descend(function: Smooth, halfspaces: Halfspaces, steps: int = NEWTON_STEPS) -> Array:
    """Newton's method from 0: minimise each expansion over the whole region, and back off until f falls."""
    s = np.zeros(halfspaces.rows.shape[1])
    first = value = function.value(s)
    for _ in range(steps):
        gradient, hessian = function.expand(s)
        move = solve_constrained(gradient - hessian @ s, hessian, halfspaces) - s
        if steps == 1:
            return move
        lower = function.value(s + move)
        if not lower < value:
            spectrum, vectors = np.linalg.eigh(hessian)
            if spectrum[0] < 0:  # it leapt along negative curvature, and need not even point downhill
                hessian = (vectors * np.abs(spectrum)) @ vectors.T
                move = solve_constrained(gradient - hessian @ s, hessian, halfspaces) - s
            for _ in range(12):
                if (lower := function.value(s + move)) < value:
                    break
                move *= 0.4
            else:
                break
        s, gain, value = s + move, value - lower, lower
        if gain < ENOUGH * min(first - value, abs(value)):
            break
    return s


class Sum:
    """Smooth terms added up. A term may read only the first of the n coordinates."""

    def __init__(self, terms: list[Smooth], n: int) -> None:
        self.terms, self.n = terms, n

    def value(self, s: Array) -> float:
        return sum(term.value(s) for term in self.terms)

    def expand(self, s: Array) -> tuple[Array, Array]:
        gradient, hessian = np.zeros(self.n), np.zeros((self.n, self.n))
        for g, h in (term.expand(s) for term in self.terms):
            gradient[: len(g)] += g
            hessian[: len(g), : len(g)] += h
        return gradient, hessian
