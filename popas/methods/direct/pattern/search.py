"""The search step: the mesh point that a model likes best, within a reach that follows the model's record."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from popas.methods.direct.errands import Errand, Errands
from popas.methods.direct.pattern.guide import Guide
from popas.methods.direct.pattern.lattice import integers
from popas.methods.direct.pattern.outlook import Outlook
from popas.methods.direct.pattern.surrogate import Surrogate
from popas.methods.protocol import Context
from popas.problem.arrays import Array

# The mesh is this many halvings finer than the poll, and finer still as the poll shrinks, as in MADS.
MESH_HALVINGS = 14
# In radii: the least reach, at twice which a failed search gives way to the poll; and the shortest step worth a try.
LEAST_REACH, SHORTEST = 0.25, 0.01
# Shares of the predicted decrease above which the reach grows, and below which it shrinks.
GOOD, POOR = 0.7, 0.1
# The search tries again once the poll has brought this many points a variable.
RETRY = 0.3
# Below this reach, integers whose steps are far longer are left to the poll, since they would blur the model.
FINE = 0.02
# The search may follow this many infeasible points in a row, while the filter admits them.
EXCURSION = 20


@dataclass
class Step:
    errand: Errand
    base: int
    predicted: float
    #: In z, as the region measures it.
    length: float


class ModelSearch:
    def __init__(
        self, context: Context, errands: Errands, reach: float, surrogate: Callable[[Any], float] | None
    ) -> None:
        self.context, self.errands, self.reach = context, errands, reach
        self.guide = Guide(context)
        self.surrogate = None if surrogate is None else Surrogate(context, surrogate)
        #: Whether a step is worth trying now; the step under way; the models behind it.
        self.due = True
        self.step: Step | None = None
        self.outlook: Outlook | None = None
        #: The length of the latest step, or inf if there is no model to believe.
        self.length = math.inf
        self._scout: int | None = None  # the infeasible point that it follows
        self._excursion = self._polled = 0

    def launch(self, center: int, radius: float) -> None:
        """Ask for a step, if the models promise anything."""
        domain, base = self.context.domain, center if self._scout is None else self._scout
        self.due, self._polled, self._scout, self.length = False, 0, None, math.inf
        self.reach = max(self.reach, LEAST_REACH * radius)
        spacing = domain.spacing(self.context.points.z[base])
        moving = integers(domain) & (domain.discrete.all() | (self.reach >= np.minimum(spacing / 2, FINE)))
        fit = self.surrogate.outlook if self.surrogate else Guide.outlook
        self.outlook = outlook = fit(self.guide, base, self.reach, moving)
        if outlook is None:
            return
        z, infeasible, self.length = outlook.region.center, self.context.points.violation[base] > 0, 0.0
        # Predictions hold a Composite's cheap variables still, so they understate what a step gains.
        understated = self.context.form.outer is not None and len(self.context.points.w[base]) > 0
        targets = outlook.best()
        self.guide.learn(outlook)
        for target in targets:
            point = self._on_mesh(z, target, radius)
            length = self.reach * float(np.linalg.norm(outlook.region.offsets(point)))
            (_, here), (h, there) = outlook.ranks(np.array([z, point]))
            gains = (understated or here - there > 1e-15 * abs(here)) and not (h and moving.any())
            if (infeasible or (gains and length >= SHORTEST * radius)) and not self.errands.find(point, radius):
                self.length = length
                self.step = Step(self.errands.fetch(point, "step", radius), base, here - there, length)
                return
            self.length = max(self.length, length)

    def _on_mesh(self, z: Array, target: Array, radius: float) -> Array:
        domain = self.context.domain
        mesh = radius * 2.0 ** min(-MESH_HALVINGS, math.floor(math.log2(radius)))
        exact = domain.discrete | (target == domain.lower) | (target == domain.upper)
        point = domain.project(np.where(exact, target, z + mesh * np.rint((target - z) / mesh)), z)
        assert point is not None
        return point

    def judge(self, step: Step, better: bool, admitted: bool, radius: float) -> None:
        """Learn from a step that gave a `better` centre, or a point that the filter `admitted`, or neither."""
        self.step, row, points = None, step.errand.row, self.context.points
        self._excursion = 0 if better else self._excursion + 1
        if admitted and not better and self._excursion <= EXCURSION:
            self._scout = row
        if row is None or (not better and self._scout is None):
            self.reach = min(max(step.length, 0.25 * self.reach), 0.6 * self.reach)
            self.due = self.reach > 2 * LEAST_REACH * radius
            return
        ratio = (points.f[step.base] - points.f[row]) / step.predicted if step.predicted > 0 else 1.0
        growth = 2.0 if ratio > GOOD and better else 1.0 if ratio >= POOR else 0.5
        restoring = points.violation[step.base] > 0  # such steps are short whatever the models are worth
        self.reach = max(self.reach * (1.0 if restoring else 0.5), growth * min(step.length, self.reach))
        self.due = True

    def polled(self) -> None:
        """A poll point is in. Every few of them, the models may have learnt enough for another try."""
        self._polled += 1
        self.due |= self._polled >= RETRY * self.context.domain.n

    def renew(self, radius: float) -> None:
        """The poll has moved the centre or changed its radius, so a step still under way is not awaited."""
        self.due, self.reach, self.step = True, max(self.reach, radius), None
        self._scout, self._excursion = None, 0
