"""The continuous problem that is left when the discrete variables are held."""

import dataclasses

import numpy as np

from popas.methods.points import Points
from popas.methods.protocol import Context, Noise
from popas.problem.arrays import Array
from popas.problem.composite import Outer
from popas.problem.domain import Domain
from popas.problem.form import Values


class Slice:
    """`view` is a Context for the rows whose discrete variables are those of one row."""

    def __init__(self, context: Context, row: int) -> None:
        domain, form = context.domain, context.form
        self.context, self.free = context, ~domain.discrete
        self._anchor = context.points.z[row].copy()
        #: For each row of the view, that of the whole problem.
        self.rows: list[int] = []
        self._seen = 0
        known = _HeldConstraints(self) if domain.stated is not None else None
        inner = dataclasses.replace(
            Domain.box(domain.lower[self.free], domain.upper[self.free], known if known and known.kept.any() else None),
            scale=np.broadcast_to(domain.scale, domain.n)[self.free],
            has_scale=np.broadcast_to(domain.has_scale, domain.n)[self.free],
            near=self._anchor[self.free],
        )
        partials = (np.cumsum(self.free) - 1)[form.partials]
        self.view = dataclasses.replace(
            context,
            domain=inner,
            form=dataclasses.replace(form, partials=partials, outer=form.outer and _HeldOuter(form.outer, self)),
            points=Points(inner.n),
            start=self._anchor[self.free],
            noise=_SharedNoise(self),
            problem=None,
        )
        self.catch_up()

    def whole(self, z: Array) -> Array:
        """A point of the view as one of the whole problem."""
        point = self._anchor.copy()
        point[self.free] = z
        return point

    def inner(self, row: int) -> int | None:
        """The view's number for a row, if that lies in the slice."""
        self.catch_up()
        index = int(np.searchsorted(self.rows, row))
        return index if self.rows[index : index + 1] == [row] else None

    def catch_up(self) -> None:
        points, domain, form = self.context.points, self.context.domain, self.context.form
        # Not by the nearest level: a bank may hold rows between the values of today's grid.
        offsets = np.abs(points.z[self._seen :] - self._anchor)
        inside = (offsets <= 1e-6 * domain.spacing(self._anchor))[:, domain.discrete].all(axis=1)
        rows = self._seen + np.flatnonzero(inside)
        self._seen = len(points)
        if len(rows):
            values = Values(points.f[rows], points.violation[rows], points.y[rows])
            values.c = points.c[rows] if form.constrained else None
            values.dy = points.dy[rows] if len(form.partials) else None
            values.w = points.w[rows] if form.outer else None
            self.view.points.extend(points.z[rows][:, self.free], values, points.run[rows], points.visible[rows])
            self.rows += rows.tolist()


class _HeldConstraints:
    """The known constraints, less the linear ones that no continuous variable enters."""

    def __init__(self, part: Slice) -> None:
        known = part.context.domain.stated
        assert known is not None
        self._known, self._part = known, part
        self.kept = ~known.linear | known.jacobian(part._anchor)[:, part.free].any(axis=1)
        self.equality, self.linear = known.equality[self.kept], known.linear[self.kept]

    def __call__(self, z: Array) -> Array:
        return self._known(self._part.whole(z))[self.kept]

    def jacobian(self, z: Array) -> Array:
        return self._known.jacobian(self._part.whole(z))[np.ix_(self.kept, self._part.free)]


class _HeldOuter(Outer):
    def __init__(self, outer: Outer, part: Slice) -> None:
        vars(self).update(vars(outer))
        self._part = part

    def __call__(self, z: Array, w: Array, y: Array) -> float:
        return super().__call__(self._part.whole(z), w, y)


class _SharedNoise(Noise):
    """Shares the whole problem's measurements, and asks for new ones by its rows."""

    def __init__(self, part: Slice) -> None:
        vars(self).update(vars(part.context.noise))
        self._part = part

    def check(self, row: int, f: float, radius: float) -> bool:
        return self._part.context.noise.check(self._part.rows[row], f, radius)
