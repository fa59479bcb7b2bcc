"""How a step is found and judged when constraints are simulated: one number to lower."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from popas.local.trust_region.region import Region
from popas.local.trust_region.step import pose
from popas.models.ball import Walls
from popas.models.model import Model
from popas.models.subproblem import Subproblem
from popas.problem.arrays import Array
from popas.problem.constraints import excess
from popas.search import Context

# A violation is charged this many times its multiplier; a higher charge fades by FADING at each step.
SAFETY = 1.5
FADING = 0.5
# Steps aim inside each inequality by this share of the error expected of its model.
MARGIN = 1.0
# The augmented Lagrangian's multipliers move when a step is this short of the radius at their last move.
INNER = 0.1


@dataclass(frozen=True)
class Step:
    s: Array
    #: The merit that the model gives at the centre, and the decrease it predicts at s.
    start: float
    predicted: float
    #: The curvature that should shape the region.
    hessian: Array


class Merit:
    """f plus each constraint's excess times a weight above its multiplier: an exact penalty.

    The penalty only ranks points. Steps come from the constrained subproblem.
    """

    def __init__(self, context: Context) -> None:
        self.context = context
        self.weights = np.zeros(len(context.form.equality))
        self._errors = np.zeros(len(self.weights))  # of each constraint's model, per cubed length of step
        self._last_length = 0.0

    def of(self, rows: Any) -> Any:
        """The merit of rows; infinite for those that failed or lie outside the domain."""
        points = self.context.points
        value = points.f[rows]
        if len(self.weights):
            value = value + self._charge(np.nan_to_num(points.c[rows], nan=0.0, posinf=0.0, neginf=0.0))
        return np.where(points.violation[rows] < np.inf, value, np.inf)

    def _charge(self, c: Array) -> Array:
        return excess(c, self.context.form.equality) @ self.weights

    def step(self, center: int, region: Region, model: Model, walls: Walls) -> Step:
        problem, walls = pose(self.context, center, region, model, walls)
        count = len(self.weights)
        margin = np.zeros(len(problem.equality))
        solution = problem.solve(walls)
        if count and MARGIN:
            length = np.linalg.norm(region.axes @ solution.s[: len(region.center)])
            margin[:count] = MARGIN * self._errors * min(1.0, length / (self._last_length or 1.0)) ** MPOW
            margin[:count] = np.minimum(margin[:count], MCAP * np.abs(model.jacobian(0*region.center)[-count:] @ region.inverse).sum(axis=1) * length)
            if (problem.constraints(solution.s) + margin > 0).any():
                other = problem.solve(walls, margin)
                w = np.maximum(SAFETY * other.multipliers[:count], FADING * self.weights)
                o = 0 * other.s
                def m(s): return problem.value(s) + w @ excess(problem.constraints(s)[:count], self.context.form.equality)
                if m(o) - m(other.s) > MKEEP * (m(o) - m(solution.s)):
                    solution = other
        if count:
            self.weights = np.maximum(SAFETY * solution.multipliers[:count], FADING * self.weights)
        start, end = (self._modelled(problem, s) for s in (np.zeros(len(solution.s)), solution.s))
        n = len(region.center)
        return Step(solution.s[:n], start, start - end, _eliminate(solution.hessian, n))

    def _modelled(self, problem: Subproblem, s: Array) -> float:
        count = len(self.weights)
        return problem.value(s) + (float(self._charge(problem.constraints(s)[:count])) if count else 0.0)

    def learn(self, predicted: Array, row: int, length: float) -> None:
        """Compare the constraints at a step's row with what their models said."""
        self._errors, self._last_length = np.abs(self.context.points.c[row] - predicted), length

    def revise(self, center: int, radius: float, stalled: bool) -> bool:
        """Whether the merit changed, so that the run should look afresh."""
        return False

    def state(self) -> list[Any]:
        return [self.weights.tolist()]

    def restore(self, state: list[Any]) -> None:
        self.weights = np.array(state[0], float)


MPOW = 2
MCAP = 0.1
MKEEP = 0.5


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

    def pull(self, c: Array) -> Array:
        """The charge's derivative, which is also the next estimate of the multipliers."""
        pull = self.multipliers + self.weights * c
        return np.where(self.context.form.equality, pull, np.maximum(pull, 0.0))

    def _charge(self, c: Array) -> Array:
        if not self.weights.all():
            return np.zeros(c.shape[:-1])
        active = np.where(self.context.form.equality, c, np.maximum(c, -self.multipliers / self.weights))
        return active @ self.multipliers + 0.5 * active**2 @ self.weights

    def step(self, center: int, region: Region, model: Model, walls: Walls) -> Step:
        n, count = len(region.center), len(self.weights)
        if not self.weights.all():  # a constraint's change over the region costs as much as f's, ten times over
            origin, problem = np.zeros(n), pose(self.context, center, region, model, walls)[0]
            probes = np.eye(problem.model.shape[1])[:n]
            change = np.ptp([problem.value(s) for s in (*probes, *-probes)]) or 1.0
            spans = np.linalg.norm(model.jacobian(origin)[-count:], axis=1) + np.abs(model.values(origin)[-count:]) / 10
            self.weights = 10 * change / np.where(spans > 0, spans, 1.0) ** 2
            self._radius = float(np.abs(region.axes).max())
        problem, walls = pose(self.context, center, region, model, walls, _Charge(self, model))
        solution = problem.solve(walls)
        start = problem.value(np.zeros(len(solution.s)))
        return Step(solution.s[:n], start, start - problem.value(solution.s), _eliminate(solution.hessian, n))

    def revise(self, center: int, radius: float, stalled: bool) -> bool:
        if not self.weights.all() or not (stalled or radius < INNER * self._radius):
            return False
        form, c = self.context.form, self.context.points.c[center]
        pull = self.pull(c)
        moves = np.abs(pull - self.multipliers) / self.weights  # 0 when feasible and complementary
        violation = float(np.sqrt(moves**2 @ self.weights))
        if (moves <= form.tolerance / 10).all() or self._stiffenings > 8:
            return False
        self.multipliers, self._radius = pull, radius
        if violation > self._violation / 4:
            self.weights, violation, self._stiffenings = 10 * self.weights, violation * np.sqrt(10), self._stiffenings + 1
        self._violation = violation
        return True

    _stiffenings = 0

    def state(self) -> list[Any]:
        return [self.weights.tolist(), self.multipliers.tolist()]

    def restore(self, state: list[Any]) -> None:
        self.weights, self.multipliers = (np.array(values, float) for values in state)


class _Charge:
    """The augmented Lagrangian's charge on the modelled constraints."""

    def __init__(self, merit: Lagrangian, model: Model) -> None:
        self.merit, self.model, self.count = merit, model, len(merit.weights)

    def value(self, s: Array) -> float:
        return float(self.merit._charge(self.model.values(s[: self.model.shape[1]])[-self.count :]))

    def expand(self, s: Array) -> tuple[Array, Array]:
        merit, model, s = self.merit, self.model, s[: self.model.shape[1]]
        pull, jacobian = merit.pull(model.values(s)[-self.count :]), model.jacobian(s)[-self.count :]
        stiffness = merit.weights * (merit.context.form.equality | (pull > 0))
        bend = model.hessian(s, np.r_[np.zeros(model.shape[0] - self.count), pull])
        return pull @ jacobian, (jacobian.T * stiffness) @ jacobian + bend
