"""The subproblem of a fitted model: with the known constraints, and a composite objective's own function."""

import numpy as np

from popas.methods.protocol import Context
from popas.methods.trust_region import constants as tuned
from popas.methods.trust_region.region import Region
from popas.models import taylor
from popas.models.ball import Halfspaces
from popas.models.model import Model, Stack
from popas.models.smooth import Smooth, Sum
from popas.models.subproblem import Subproblem
from popas.problem.arrays import Array


def pose(
    context: Context, center: int, region: Region, model: Model, halfspaces: Halfspaces, extra: Smooth | None = None
) -> tuple[Subproblem, Halfspaces]:
    """For a model of y and then c about the row `center`. With `extra`, that term stands in for the constraints c.

    A composite objective's cheap variables follow the region's own coordinates in the subproblem's s.
    """
    form, known = context.form, context.domain.known
    count = model.shape[0] - len(form.equality)
    equality = form.equality if extra is None else np.empty(0, bool)
    parts, n = [model], model.shape[1]
    if form.kind == "composite":
        composed = Composed(context, center, region, model, count)
        n, halfspaces = len(composed.origin), composed.widen(halfspaces)
        extra = composed if extra is None else Sum([composed, extra], n)
    if known is not None and not known.linear.all():
        curved = taylor.expand(
            lambda z: known(z)[~known.linear], region.center, context.domain.lower, context.domain.upper
        )
        parts.append(curved.along(region.axes))
        equality = np.r_[equality, known.equality[~known.linear]]
    whole = model if len(parts) == 1 and n == model.shape[1] else Stack(parts, n)
    return Subproblem(form.kind, whole, count, equality, extra), halfspaces


class Composed:
    """h of the modelled outputs. It is differenced along the variables' own axes, so as to stay within bounds."""

    def __init__(self, context: Context, center: int, region: Region, model: Model, count: int) -> None:
        assert context.form.outer is not None
        self.outer, self.region, self.model, self.count = context.form.outer, region, model, count
        self.n = n = len(region.center)
        self.origin = np.r_[region.center, context.points.w[center]]
        self.lower = np.r_[context.domain.lower, self.outer.cheap.lower]
        self.upper = np.r_[context.domain.upper, self.outer.cheap.upper]
        self.axes = np.eye(len(self.origin)) * max(1.0, tuned.CHEAP_REACH * np.abs(region.axes).max())
        self.axes[:n, :n] = region.axes

    def _at(self, u: Array) -> Array:
        z, w = u[: self.n], u[self.n :]
        return np.array([self.outer(z, w, self.model.values(self.region.offsets(z))[: self.count])])

    def value(self, s: Array) -> float:
        return float(self._at(self.origin + self.axes @ s)[0])

    def expand(self, s: Array) -> tuple[Array, Array]:
        u = np.clip(self.origin + self.axes @ s, self.lower, self.upper)
        expansion = taylor.expand(self._at, u, self.lower, self.upper).along(self.axes)
        return expansion.g[0], expansion.hessian(s, np.ones(1))

    def widen(self, halfspaces: Halfspaces) -> Halfspaces:
        n, cheap = self.n, self.axes[self.n :]
        limits = np.r_[(self.upper - self.origin)[n:], (self.origin - self.lower)[n:]]
        padded = Halfspaces(np.pad(halfspaces.rows, ((0, 0), (0, len(cheap)))), halfspaces.limits)
        return padded.joined(Halfspaces.within_reach(np.vstack([cheap, -cheap]), limits))
