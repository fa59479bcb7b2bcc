"""A problem in revised scales, for a solver that knows nothing of them."""

from dataclasses import replace
from typing import Any

import numpy as np

from popas.methods.points import Points
from popas.methods.protocol import Context
from popas.problem.arrays import Array
from popas.problem.form import Values


class ScaledView:
    """Its `context` has the same rows, at z / factor. Factors are powers of two, so that no point is moved by rounding."""

    def __init__(self, context: Context, factor: Array) -> None:
        self.factor, self.context, self._source = factor, context, context.points
        if (factor != 1).any():
            form = context.form
            outer: Any = form.outer and _ScaledOuter(form.outer, factor)
            self.context = replace(
                context,
                domain=context.domain.rescaled(factor),
                form=replace(form, outer=outer) if outer else form,
                points=Points(len(factor)),
                start=context.start / factor,
                problem=None,
            )
            self.catch_up()

    def catch_up(self) -> None:
        """Copy the rows that have come in since the last call."""
        source, points, form = self._source, self.context.points, self.context.form
        if len(points) < len(source):
            new = slice(len(points), None)
            values = Values(source.f[new], source.violation[new], source.y[new], source.c[new])
            values.dy = source.dy[new] * self.factor[form.partials] if len(form.partials) else None
            values.w = source.w[new] if form.outer else None
            points.extend(source.z[new] / self.factor, values, source.run[new], source.visible[new], source.seed[new])


def user_unit(context: Context) -> Array:
    """The length in z of one of the user's units."""
    return np.ones(context.domain.n) if context.problem is None else 1 / context.problem.scaling.scale


def power_of_two(factor: Array) -> Array:
    return np.exp2(np.rint(np.log2(factor)))


class _ScaledOuter:
    def __init__(self, outer: Any, factor: Array) -> None:
        self._outer, self._factor, self.cheap = outer, factor, outer.cheap

    def __call__(self, z: Array, w: Array, y: Array) -> float:
        return float(self._outer(z * self._factor, w, y))
