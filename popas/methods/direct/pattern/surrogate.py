"""The user's cheap stand-in for the objective, corrected by a model of its error at the bank's rows."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import minimize

from popas.methods.direct import constants as tuned
from popas.methods.direct.pattern.fitting import ModelFitter
from popas.methods.direct.pattern.lattice import integer_moves
from popas.methods.direct.pattern.models import LocalModels
from popas.methods.protocol import Context
from popas.models.quadratic import Quadratic, fit_quadratic
from popas.problem.arrays import Array


class Surrogate:
    def __init__(self, context: Context, function: Callable[[Any], float]) -> None:
        self.context, self.function = context, function
        self._at_rows: dict[int, float] = {}

    def __call__(self, z: Array) -> float:
        """In the minimised sign. Infinite where the function raises an error or has no finite value."""
        problem = self.context.problem
        assert problem is not None
        try:
            with np.errstate(all="ignore"):
                value = problem.signs[0] * float(self.function(problem.variables.present(problem.scaling.decode(z))))
        except Exception:
            return math.inf
        return value if math.isfinite(value) else math.inf

    def _errors(self, rows: Array) -> Array:
        """f less the surrogate, and the output constraints, at rows of the bank."""
        points = self.context.points
        for row in set(rows.tolist()) - set(self._at_rows):
            self._at_rows[row] = self(points.z[row])
        return np.column_stack([points.f[rows] - [self._at_rows[row] for row in rows.tolist()], points.c[rows]])

    def models(self, fitter: ModelFitter, row: int, reach: float, moving: Array) -> LocalModels | None:
        """Until the bank has points enough for a model, the surrogate is only shifted to agree at `row`."""
        free, here = moving | ~self.context.domain.discrete, self._errors(np.array([row]))[0]
        if not free.any() or not math.isfinite(here[0]):
            return None
        region, model = fitter.region(row, reach, moving), Quadratic(here, np.zeros((len(here), free.sum())), None)
        if nearby := fitter.nearby(row, region, free):
            errors = self._errors(nearby.rows)
            finite = np.isfinite(errors[:, 0])
            model = fit_quadratic(nearby.s[finite], errors[finite])
        return CorrectedSurrogate(self.context, row, region, model, free, None, self)


@dataclass
class CorrectedSurrogate(LocalModels):
    """The first of the models is that of f less the surrogate."""

    surrogate: Surrogate

    def _objective(self, z: Array, y: Array) -> Array:
        return y[:, 0] + [self.surrogate(point) for point in z]

    def best(self, wanted: Callable[[Array], bool] = lambda z: True, beam: int = 0) -> list[Array]:
        domain, z = self.context.domain, self.region.center
        for _ in range(tuned.SURROGATE_ITERATIONS):
            moves = [move for move in integer_moves(domain, z, 0.0) if (move == z)[~self.free].all()]
            near = [move for move in moves if np.abs(self.region.offsets(move)).max() <= 1]
            if (top := self.order([z, *near])[0]) is z:
                break
            z = top
        return [z] if domain.discrete.all() else self.order([self._refined(z), z])

    def _refined(self, z: Array) -> Array:
        domain, equality = self.context.domain, self.context.form.equality
        axes = self.region.axes[:, ~domain.discrete[self.free]]

        def f(s: Array) -> float:
            return float(self.ranks(domain.snap(z + axes @ s)[None])[0, 1])

        def components(s: Array) -> Array:
            point = z + axes @ s
            known = np.empty(0) if domain.known is None else domain.known(point)
            return -np.r_[self.model.values(self.region.offsets(point))[1:], known]

        moves = np.vstack([np.eye(axes.shape[1]), -np.eye(axes.shape[1])])
        first = f(0 * moves[0])
        size = max((abs(value - first) for value in map(f, moves) if value < math.inf), default=0.0) or 1.0
        exact = np.r_[equality, [] if domain.known is None else domain.known.equality].astype(bool)
        constraints = [
            {"type": kind, "fun": lambda s, mask=mask: components(s)[mask]}
            for kind, mask in (("eq", exact), ("ineq", ~exact))
            if mask.any()
        ]
        lengths = axes.sum(axis=1)[~domain.discrete]
        low, high = (np.clip((side - z)[~domain.discrete] / lengths, -1, 1) for side in (domain.lower, domain.upper))
        found = minimize(
            lambda s: min((f(s) - first) / size, 1e3),
            0 * moves[0],
            method="SLSQP",
            bounds=list(zip(low, high, strict=True)),
            constraints=constraints,
            options={"maxiter": tuned.SURROGATE_ITERATIONS, "ftol": 1e-12, "eps": 1e-6},
        )
        point = domain.project(z + axes @ np.nan_to_num(found.x), z)
        assert point is not None
        return point
