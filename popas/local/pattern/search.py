"""The search step: the mesh point that a model likes best, within a reach that follows the model's record."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from popas.local.direct.errands import Errand, Errands
from popas.local.pattern.guide import Guide, Outlook
from popas.local.pattern.lattice import integers
from popas.local.pattern.surrogate import Surrogate
from popas.problem.arrays import Array
from popas.search import Context

T = dict(floor=0.25, short=0.01, retry=0.3, fine=0.02)
# The mesh is this many halvings finer than the poll, and finer still as the poll shrinks, as in MADS.
MESH_HALVINGS = 14
# Shares of the predicted decrease above which the reach grows, and below which it shrinks.
GOOD, POOR = 0.7, 0.1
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
        self.surrogate = surrogate and Surrogate(context, surrogate)
        #: Whether a step is worth trying now; the step under way; the models behind it.
        self.due = True
        self.step: Step | None = None
        self.outlook: Outlook | None = None
        #: The length of the latest step, or inf if there is no model to believe.
        self.length = math.inf
        self._scout: int | None = None
        self._excursion = self._polled = 0

    def launch(self, center: int, radius: float) -> None:
        """Ask for a step from the centre, if the models promise anything."""
        domain, base = self.context.domain, center if self._scout is None else self._scout
        z = self.context.points.z[base]
        self.due, self._polled, self.length = False, 0, math.inf
        self.reach = max(self.reach, T["floor"] * radius)
        moving = integers(domain) & (self.reach >= np.minimum(domain.step / 2, T["fine"]))
        moving |= domain.discrete.all() & integers(domain)
        fit = self.surrogate.outlook if self.surrogate else Guide.outlook
        self.outlook = outlook = fit(self.guide, base, self.reach, moving)
        if outlook is not None:
            self.length, here = 0.0, tuple(outlook.ranks(z[None])[0])
            for target in outlook.best():
                point = self._on_mesh(z, target, radius)
                length = self.reach * float(np.linalg.norm(outlook.region.offsets(point)))
                there = tuple(outlook.ranks(point[None])[0])
                promising = there[0] < here[0] or here[1] - there[1] > 1e-15 * abs(here[1])
                if (
                    promising
                    and (length >= T["short"] * radius or here[0] > 0)
                    and not self.errands.find(point, radius)
                ):
                    self.length = length
                    self.step = Step(self.errands.fetch(point, "step", radius), base, here[1] - there[1], length)
                    return
                self.length = max(self.length, length)
        self._scout = None

    def _on_mesh(self, z: Array, target: Array, radius: float) -> Array:
        domain = self.context.domain
        mesh = radius * 2.0 ** min(-MESH_HALVINGS, math.floor(math.log2(radius)))
        exact = domain.discrete | (target == domain.lower) | (target == domain.upper)
        point = domain.project(np.where(exact, target, z + mesh * np.rint((target - z) / mesh)), z)
        assert point is not None
        return point

    def judge(self, step: Step, better: bool, admitted: bool, radius: float) -> None:
        """Learn from a step that gave a `better` centre, or a point that the filter `admitted`, or neither."""
        self.step, row, f = None, step.errand.row, self.context.points.f
        self._excursion = 0 if better else self._excursion + 1
        follow = admitted and not better and self._excursion <= EXCURSION
        self._scout = row if follow else None
        if row is not None and (better or follow):
            ratio = (f[step.base] - f[row]) / step.predicted if step.predicted > 0 else 1.0
            length = min(step.length, self.reach)
            restoring = self.context.points.violation[step.base] > 0
            self.reach = max(
                self.reach * (1.0 if restoring else 0.5),
                length * (2 if ratio > GOOD and better else 1 if ratio >= POOR else 0.5),
            )
            self.due = True
        else:
            self.reach = min(max(step.length, 0.25 * self.reach), 0.6 * self.reach)
            self.due = self.reach > T["floor"] * radius * 2

    def polled(self) -> None:
        """A poll point is in. Every few of them, the models may have learnt enough for another try."""
        self._polled += 1
        self.due |= self._polled >= T["retry"] * self.context.domain.n

    def renew(self, radius: float) -> None:
        """The centre or the poll's radius has changed."""
        self.due, self.reach, self._scout, self._excursion = True, max(self.reach, radius), None, 0
