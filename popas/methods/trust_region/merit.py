"""How a step is found and judged when constraints are simulated: one number to lower."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from popas.methods.protocol import Context
from popas.methods.protocol.yes_no import refused
from popas.methods.trust_region import constants as tuned
from popas.methods.trust_region.region import Region
from popas.methods.trust_region.subproblem import pose
from popas.models.ball import Halfspaces
from popas.models.model import Model
from popas.models.subproblem import Minimizer, Subproblem
from popas.problem.arrays import Array
from popas.problem.constraints import excess


@dataclass(frozen=True)
class ModelStep:
    s: Array
    #: The merit that the model gives at the centre, and the decrease it predicts at s.
    start: float
    predicted: float
    #: The curvature that should shape the region.
    hessian: Array
    #: The objective alone that the model gives at the centre.
    f: float


class Merit:
    """f plus each constraint's excess times a weight above its multiplier: an exact penalty.

    The penalty only ranks points. Steps come from the constrained subproblem.
    """

    def __init__(self, context: Context) -> None:
        self.context = context
        self.weights = np.zeros(len(context.form.equality))
        self._errors = np.zeros(len(self.weights))  # of each constraint's model, at the last step
        self._last_length = 1.0
        self._slack = np.zeros(len(self.weights))

    def of(self, rows: Any) -> Any:
        """The merit of rows; infinite for those that failed or lie outside the domain."""
        points = self.context.points
        value = points.f[rows]
        if len(self.weights):
            value = value + self._penalty(np.nan_to_num(points.c[rows], nan=0.0, posinf=0.0, neginf=0.0))
            value = np.where(refused(points, rows), np.inf, value)
        return np.where((points.violation[rows] < np.inf) & (points.f[rows] < self.context.ceiling), value, np.inf)

    def _excess(self, c: Array) -> Array:
        return excess(c - self._slack, self.context.form.equality)

    def _penalty(self, c: Array) -> Array:
        return self._excess(c) @ self.weights

    def step(self, center: int, region: Region, model: Model, halfspaces: Halfspaces) -> ModelStep:
        problem, halfspaces = pose(self.context, center, region, model, halfspaces)
        count, n = len(self.weights), len(region.center)
        form = self.context.form
        slopes = model.jacobian(np.zeros(n))[-count:] if count else np.empty((0, n))
        if count:
            clearance = tuned.CLEARANCE * np.abs(slopes @ region.inverse) @ np.maximum(np.abs(region.center), 1.0)
            self._slack = (tuned.TOLERANCE_USED * form.tolerance - clearance) * ~form.equality
        solution = problem.solve(halfspaces, _padded(-self._slack, problem))
        origin = np.zeros(len(solution.s))
        if count:
            solution = self._keep_inside(problem, halfspaces, solution, region, slopes)
            spans = np.linalg.norm(slopes, axis=1) + np.abs(model.values(origin[:n])[-count:])
            floor = tuned.PENALTY_FLOOR * np.linalg.norm(problem.expand(origin)[0]) / np.where(spans > 0, spans, np.inf)
            self.weights = np.maximum(self._weights_for(solution), floor)
        start, end = (self._modelled(problem, s, self.weights) for s in (origin, solution.s))
        f = problem.value(origin) if count else start
        return ModelStep(solution.s[:n], start, start - end, _eliminate(solution.hessian, n), f)

    def _weights_for(self, solution: Minimizer) -> Array:
        return np.maximum(
            tuned.PENALTY_FACTOR * solution.multipliers[: len(self.weights)], tuned.PENALTY_DECAY * self.weights
        )

    def _modelled(self, problem: Subproblem, s: Array, weights: Array) -> float:
        penalty = self._excess(problem.constraints(s)[: len(weights)]) @ weights if len(weights) else 0.0
        return problem.value(s) + float(penalty)

    def _keep_inside(
        self, problem: Subproblem, halfspaces: Halfspaces, plain: Minimizer, region: Region, slopes: Array
    ) -> Minimizer:
        length = np.linalg.norm(region.axes @ plain.s[: len(region.center)])
        expected = self._errors * min(1.0, length / self._last_length) ** 2
        margin = np.minimum(
            tuned.MARGIN * expected, tuned.MARGIN_LIMIT * length * np.abs(slopes @ region.inverse).sum(axis=1)
        )
        margin = margin * ~self.context.form.equality
        if not (problem.constraints(plain.s)[: len(margin)] - self._slack + margin > 0)[margin > 0].any():
            return plain
        inside = problem.solve(halfspaces, _padded(margin - self._slack, problem))
        start, bold, safe = (
            self._modelled(problem, s, self._weights_for(inside)) for s in (0 * plain.s, plain.s, inside.s)
        )
        return inside if start - safe > (start - bold) / 2 else plain

    def learn(self, model: Model, region: Region, s: Array, row: int) -> None:
        """Compare the constraints at a step's row with what their models said."""
        if len(self.weights):
            self._errors = np.abs(self.context.points.c[row] - model.values(s)[-len(self.weights) :])
            self._last_length = float(np.linalg.norm(region.axes @ s)) or 1.0

    def revise(self, center: int, radius: float, stalled: bool) -> bool:
        """Whether the merit changed, so that the run should look afresh."""
        return False

    def state(self) -> list[Any]:
        return [self.weights.tolist()]

    def restore(self, state: list[Any]) -> None:
        self.weights = np.array(state[0], float)


def _padded(margin: Array, problem: Subproblem) -> Array:
    """With no margin for the known constraints, which follow the simulated ones."""
    return np.concatenate([margin, np.zeros(len(problem.equality) - len(margin))])


def _eliminate(hessian: Array, n: int) -> Array:
    """The curvature in the first n coordinates when the others follow at their best."""
    if len(hessian) == n:
        return hessian
    return hessian[:n, :n] - hessian[:n, n:] @ np.linalg.pinv(hessian[n:, n:], hermitian=True) @ hessian[n:, :n]


class Lagrangian(Merit):
    """f + λ·c + ½ Σ ρ c², in Rockafellar's form for inequalities. `weights` holds ρ."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.multipliers = np.zeros(len(self.weights))
        self._radius = self._violation = np.inf
        self._increases = 0

    def next_multipliers(self, c: Array) -> Array:
        """The penalty's derivative, which is also the next estimate of the multipliers."""
        next_multipliers = self.multipliers + self.weights * c
        return np.where(self.context.form.equality, next_multipliers, np.maximum(next_multipliers, 0.0))

    def _penalty(self, c: Array) -> Array:
        if not self.weights.all():
            return np.zeros(c.shape[:-1])
        active = np.where(self.context.form.equality, c, np.maximum(c, -self.multipliers / self.weights))
        return active @ self.multipliers + 0.5 * active**2 @ self.weights

    def step(self, center: int, region: Region, model: Model, halfspaces: Halfspaces) -> ModelStep:
        n, count = len(region.center), len(self.weights)
        if not self.weights.all():  # a constraint's change over the region costs as much as f's, ten times over
            origin, problem = np.zeros(n), pose(self.context, center, region, model, halfspaces)[0]
            probes = np.eye(problem.model.shape[1])[:n]
            change = np.ptp([problem.value(s) for s in (*probes, *-probes)]) or 1.0
            spans = np.linalg.norm(model.jacobian(origin)[-count:], axis=1) + np.abs(model.values(origin)[-count:]) / 10
            self.weights = 10 * change / np.where(spans > 0, spans, 1.0) ** 2
            self._radius = float(np.abs(region.axes).max())
        penalty = _AugmentedTerm(self, model)
        problem, halfspaces = pose(self.context, center, region, model, halfspaces, penalty)
        solution = problem.solve(halfspaces)
        start = problem.value(np.zeros(len(solution.s)))
        f = start - penalty.value(np.zeros(n))
        return ModelStep(solution.s[:n], start, start - problem.value(solution.s), _eliminate(solution.hessian, n), f)

    def revise(self, center: int, radius: float, stalled: bool) -> bool:
        if not self.weights.all() or not (stalled or radius < tuned.INNER_ITERATION * self._radius):
            return False
        form, c = self.context.form, self.context.points.c[center]
        next_multipliers = self.next_multipliers(c)
        moves = np.abs(next_multipliers - self.multipliers) / self.weights  # 0 when feasible and complementary
        violation = float(np.sqrt(moves**2 @ self.weights))
        if (moves <= form.tolerance / 10).all() or self._increases > tuned.PENALTY_INCREASES:
            return False
        self.multipliers, self._radius = next_multipliers, radius
        if violation > self._violation / 4:
            self.weights, violation, self._increases = (
                10 * self.weights,
                violation * np.sqrt(10),
                self._increases + 1,
            )
        self._violation = violation
        return True

    def state(self) -> list[Any]:
        return [self.weights.tolist(), self.multipliers.tolist()]

    def restore(self, state: list[Any]) -> None:
        self.weights, self.multipliers = (np.array(values, float) for values in state)


class _AugmentedTerm:
    """The augmented Lagrangian's penalty on the modelled constraints."""

    def __init__(self, merit: Lagrangian, model: Model) -> None:
        self.merit, self.model, self.count = merit, model, len(merit.weights)

    def value(self, s: Array) -> float:
        return float(self.merit._penalty(self.model.values(s[: self.model.shape[1]])[-self.count :]))

    def expand(self, s: Array) -> tuple[Array, Array]:
        merit, model, s = self.merit, self.model, s[: self.model.shape[1]]
        next_multipliers, jacobian = (
            merit.next_multipliers(model.values(s)[-self.count :]),
            model.jacobian(s)[-self.count :],
        )
        stiffness = merit.weights * (merit.context.form.equality | (next_multipliers > 0))
        bend = model.hessian(s, np.r_[np.zeros(model.shape[0] - self.count), next_multipliers])
        return next_multipliers @ jacobian, (jacobian.T * stiffness) @ jacobian + bend
