"""The search step: the mesh point that a model likes best, within a reach that follows the model's record."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from popas.methods.direct import constants as tuned
from popas.methods.direct.pattern.fitting import ModelFitter
from popas.methods.direct.pattern.lattice import integers
from popas.methods.direct.pattern.models import LocalModels
from popas.methods.direct.pattern.surrogate import Surrogate
from popas.methods.direct.queries import Queries, Query
from popas.methods.protocol import Context
from popas.problem.arrays import Array


@dataclass
class SearchStep:
    query: Query
    base: int
    predicted: float
    #: In z, as the region measures it.
    length: float


class ModelSearch:
    def __init__(
        self, context: Context, queries: Queries, reach: float, surrogate: Callable[[Any], float] | None
    ) -> None:
        self.context, self.queries, self.reach = context, queries, reach
        self.fitter = ModelFitter(context)
        self.surrogate = None if surrogate is None else Surrogate(context, surrogate)
        #: Whether a step is worth trying now; the step under way; the models behind it.
        self.due = True
        self.step: SearchStep | None = None
        self.models: LocalModels | None = None
        #: The length of the latest step, or inf if there is no model to believe.
        self.length = math.inf
        self._infeasible_base: int | None = None  # the infeasible point that it follows
        self._infeasible_steps = self._polled = 0

    def propose(self, center: int, radius: float) -> None:
        """Ask for a step, if the models promise anything."""
        domain, base = self.context.domain, center if self._infeasible_base is None else self._infeasible_base
        self.due, self._polled, self._infeasible_base, self.length = False, 0, None, math.inf
        self.reach = max(self.reach, tuned.LEAST_REACH * radius)
        spacing = domain.spacing(self.context.points.z[base])
        moving = integers(domain) & (domain.discrete.all() | (self.reach >= np.minimum(spacing / 2, tuned.FINE_REACH)))
        fit = self.surrogate.models if self.surrogate else ModelFitter.models
        self.models = models = fit(self.fitter, base, self.reach, moving)
        if models is None:
            return
        z, infeasible, self.length = models.region.center, self.context.points.violation[base] > 0, 0.0
        # Predictions hold a Composite's cheap variables still, so they understate what a step gains.
        understated = self.context.form.outer is not None and len(self.context.points.w[base]) > 0
        targets = models.best()
        self.fitter.learn(models)
        for target in targets:
            point = self._on_mesh(z, target, radius)
            length = self.reach * float(np.linalg.norm(models.region.offsets(point)))
            (_, here), (h, there) = models.ranks(np.array([z, point]))
            gains = (understated or here - there > 1e-15 * abs(here)) and not (h and moving.any())
            if (infeasible or (gains and length >= tuned.SHORTEST * radius)) and not self.queries.find(point, radius):
                self.length = length
                self.step = SearchStep(self.queries.fetch(point, "step", radius), base, here - there, length)
                return
            self.length = max(self.length, length)

    def _on_mesh(self, z: Array, target: Array, radius: float) -> Array:
        domain = self.context.domain
        mesh = radius * 2.0 ** min(-tuned.MESH_HALVINGS, math.floor(math.log2(radius)))
        exact = domain.discrete | (target == domain.lower) | (target == domain.upper)
        point = domain.project(np.where(exact, target, z + mesh * np.rint((target - z) / mesh)), z)
        assert point is not None
        return point

    def update_reach(self, step: SearchStep, better: bool, admitted: bool, radius: float) -> None:
        """Learn from a step that gave a `better` centre, or a point that the filter `admitted`, or neither."""
        self.step, row, points = None, step.query.row, self.context.points
        self._infeasible_steps = 0 if better else self._infeasible_steps + 1
        if admitted and not better and self._infeasible_steps <= tuned.INFEASIBLE_STEPS:
            self._infeasible_base = row
        if row is None or (not better and self._infeasible_base is None):
            self.reach = float(np.clip(step.length, *np.multiply(tuned.REACH_AFTER_FAILURE, self.reach)))
            self.due = self.reach > 2 * tuned.LEAST_REACH * radius
            return
        ratio = (points.f[step.base] - points.f[row]) / step.predicted if step.predicted > 0 else 1.0
        growth = 2.0 if ratio > tuned.GOOD_RATIO and better else 1.0 if ratio >= tuned.POOR_RATIO else 0.5
        restoring = points.violation[step.base] > 0  # such steps are short whatever the models are worth
        self.reach = max(self.reach * (1.0 if restoring else 0.5), growth * min(step.length, self.reach))
        self.due = True

    def polled(self) -> None:
        """A poll point is in. Every few of them, the models may have learnt enough for another try."""
        self._polled += 1
        self.due |= self._polled >= tuned.RETRY * self.context.domain.n

    def renew(self, radius: float) -> None:
        """The poll has moved the centre or changed its radius, so a step still under way is not awaited."""
        self.due, self.reach, self.step = True, max(self.reach, radius), None
        self._infeasible_base, self._infeasible_steps = None, 0
