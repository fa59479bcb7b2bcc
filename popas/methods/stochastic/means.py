"""The points of a sample-average problem: one row for each point whose scenarios are all in."""

import math
from dataclasses import replace

import numpy as np

from popas.methods.noise.table import wild
from popas.methods.protocol import Context, Found
from popas.methods.stochastic import constants as tuned
from popas.methods.stochastic.parts import standard_error
from popas.problem.arrays import Array
from popas.problem.constraints import excess
from popas.problem.form import Form, Values
from popas.problem.objectives import combine

# The mean of such sums is a sum of the same kind, over the residuals of every scenario.
STACKED = ("squares", "abs")


def mean_form(form: Form) -> Form:
    return replace(form, kind=form.kind if form.kind in STACKED else "scalar", outer=None)


class SampleMeans:
    """Fills `view.points` from `context.points`. The rows depend on the bank alone, so a resume finds them again."""

    def __init__(self, context: Context, view: Context, seeds: list[int], terms: int | None) -> None:
        self.context, self.view, self.seeds, self.terms = context, view, seeds, terms
        self._places = {seed: place for place, seed in enumerate(seeds)}
        self._read = 0
        #: By point: its unfinished sets of rows; its latest mean; the means that no request has claimed.
        self._open: dict[bytes, list[dict[int, int]]] = {}
        self._latest: dict[bytes, int] = {}
        self._unclaimed: dict[bytes, list[int]] = {}
        #: For each mean: the row that stands for it, and its standard error.
        self._representatives: list[tuple[int, float | None]] = []
        #: For each mean: its scenarios' rows, -1 where one failed.
        self._members: list[Array] = []
        self.absorb()
        self._unclaimed.clear()

    def absorb(self) -> None:
        points = self.context.points
        for row in range(self._read, len(points)):
            place = self._places.get(int(points.seed[row]))
            if place is None or not points.visible[row]:
                continue
            key = points.z[row].tobytes()
            sets = self._open.setdefault(key, [])
            members = next((each for each in sets if place not in each), None)
            if members is None:
                sets.append(members := {})
            members[place] = row
            if len(members) == len(self.seeds):
                sets.remove(members)
                self._latest[key] = len(self.view.points)
                self._unclaimed.setdefault(key, []).append(len(self.view.points))
                self._add(np.array([members[place] for place in range(len(members))]))
        self._read = len(points)

    def claim(self, row: int) -> int:
        """The mean that answers a request, given one of its scenarios' rows."""
        key = self.context.points.z[row].tobytes()
        return self._unclaimed[key].pop(0) if self._unclaimed.get(key) else self._latest[key]

    def found(self, inner: Found) -> Found:
        points, (row, error) = self.view.points, self._representatives[inner.row]
        if inner.error is not None:
            error = max(error or 0.0, inner.error)
        f = float(points.f[inner.row]) if inner.f is None else inner.f
        return replace(inner, row=row, f=f, error=error, c=points.c[inner.row].copy() if inner.c is None else inner.c)

    def failing(self, mean: int) -> list[int]:
        """The seeds that failed at this mean and at all those around it, so that their values there are guesses."""
        members = [each for each in self._neighbours(self.view.points.z[mean]) if each.max() >= 0]
        return [self.seeds[place] for place in np.flatnonzero(np.max([self._members[mean], *members], axis=0) < 0)]

    def _add(self, rows: Array) -> None:
        points, form = self.context.points, self.context.form
        z, good = points.z[rows[0]], np.isfinite(points.f[rows])
        if good.any():
            good[good] = ~wild(points.f[rows[good], None], tuned.OUTLIER, floor=1.0)
        members = np.where(good, rows, -1)
        representative: tuple[int, float | None]
        if 2 * good.sum() <= len(rows):
            values, representative = Values(np.full(1, np.inf), np.full(1, np.inf)), (int(rows[0]), None)
            members[:] = -1
        else:
            self.view.form.equality, self.view.form.tolerance = form.equality, form.tolerance
            values, f = self._mean(members, z), points.f[rows[good]]
            typical = rows[good][np.abs(f - values.f[0]).argmin()]
            values.violation[:] = np.inf if points.violation[typical] == np.inf else values.violation
            representative = int(typical), standard_error(f, self.terms) if len(f) > 1 else None
        self._representatives.append(representative)
        self._members.append(members)
        self.view.points.extend(z[None], values, points.run[rows[0]])

    def _mean(self, members: Array, z: Array) -> Values:
        points, form, count = self.context.points, self.context.form, len(members)
        neighbours = [] if members.min() >= 0 else self._neighbours(z)
        values = Values(np.zeros(1), np.zeros(1))
        if form.kind in STACKED:
            share = 1 / (math.sqrt(count) if form.kind == "squares" else count)
            values.y = share * _filled(points.y, members, neighbours).reshape(1, -1)
            values.f = combine(form.kind, values.y)
        else:
            values.f = _filled(points.f, members, neighbours).mean(keepdims=True)
            values.y = values.f[:, None]
        if len(form.partials):
            dy = _filled(points.dy, members, neighbours)
            if form.kind == "max":
                dy = dy[np.arange(count), _filled(points.y, members, neighbours).argmax(axis=1)][:, None]
            values.dy = share * dy.reshape(1, -1, dy.shape[-1]) if form.kind in STACKED else dy.mean(axis=0)[None]
        if form.constrained:
            values.c = _filled(points.c, members, neighbours).mean(axis=0)[None]
            over = excess(values.c, form.equality)
            values.violation = np.where(over > form.tolerance, over, 0.0).max(axis=1)
        return values

    def _neighbours(self, z: Array) -> list[Array]:
        """The members of nearby means, nearest first."""
        means = self.view.points
        near = means.nearest(z, tuned.NEARBY) if len(means) else np.empty(0, int)
        return [self._members[row] for row in near[np.argsort(np.linalg.norm(means.z[near] - z, axis=1))]]


def _filled(column: Array, members: Array, neighbours: list[Array]) -> Array:
    """The scenarios' values. One that failed is put as far from the others as it was at a point nearby.

    Merely leaving it out would move the mean by far more than a step does, which is what common seeds are to prevent.
    """
    values, good = column[members], members >= 0
    for place in np.flatnonzero(~good):
        neighbour = next((each for each in neighbours if each[place] >= 0), None)
        if neighbour is None:
            values[place] = values[good].mean(axis=0)
        else:
            both = good & (neighbour >= 0)  # never empty: over half of each worked
            values[place] = column[neighbour[place]] + (values[both] - column[neighbour[both]]).mean(axis=0)
    return values
