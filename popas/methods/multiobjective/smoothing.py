"""Several objectives under noise: the search runs on estimates of their true values, not on the luckiest draws."""

from dataclasses import replace

import numpy as np

from popas.methods.multiobjective import tuning
from popas.methods.multistart.distance import Space
from popas.methods.multistart.trend import without_penalties
from popas.methods.points import Points
from popas.methods.protocol import Context, Noise
from popas.methods.run import START_RADIUS
from popas.models.process import GaussianProcess
from popas.problem.arrays import Array, Column
from popas.problem.form import Values


class Estimates:
    """A copy of the rows, whose objectives are regressions over their neighbours. A new row revises those near it."""

    def __init__(self, context: Context) -> None:
        self._context, self._space = context, Space(context)
        self.points = Points(context.domain.n)
        #: The problem with these rows, and no noise.
        self.view = replace(context, points=self.points, noise=Noise())
        self._models: list[GaussianProcess] = []
        self._errors: Column | None = None
        self._settled = 0  # rows that have had their estimate

    def copy(self) -> None:
        """Take in the new rows as they are."""
        bank, new = self._context.points, slice(len(self.points), None)
        if len(bank) > len(self.points):
            y, c = (None, None) if np.isinf(bank.f[new]).all() else (bank.y[new], bank.c[new])
            self.points.extend(
                bank.z[new], Values(bank.f[new], bank.violation[new], y, c), bank.run[new], bank.visible[new]
            )
        if bank.spent != self.points.spent:
            self.points.hide(np.flatnonzero(~bank.visible))
        if not np.array_equal(bank.violation, self.points.violation):
            self.points.revise(bank.violation)

    def update(self) -> None:
        """Estimate the rows that have had no estimate, and with them their neighbours."""
        self.copy()
        bank, noise = self._context.points, self._context.noise
        if bank.best is None:
            return
        if noise.auto and not noise.measured:
            noise.check(bank.best, float(bank.f[bank.best]), START_RADIUS)
            return
        pending = set((self._settled + np.flatnonzero(bank.f[self._settled :] < np.inf)).tolist())
        self._settled = len(bank)
        while pending:
            row = max(pending)
            pending -= {row, *self._estimate_around(row).tolist()}

    def _levels(self) -> Array:
        """The most noise that each objective may have. The fits find how much of that it has."""
        noise, count = self._context.noise, self._context.points.y.shape[1]
        if noise.auto:
            return tuning.MEASURED_WITHIN * np.array(noise.measured[-1][2][:count])
        return np.full(count, noise.stated)

    def _estimate_around(self, row: int) -> Array:
        bank, levels = self._context.points, self._levels()
        rows = self._space.nearest(row, tuning.SMOOTHED)
        rows = rows[bank.f[rows] < np.inf]
        rows = rows[np.argsort(self._space.distances(row, rows))]
        s = self._space.rows[rows] - self._space.rows[row]
        if len(rows) <= 2 * (s.shape[1] + 1):
            return rows[:1]
        inner = rows[: tuning.SMOOTHED // 2]
        self._models = self._models or [GaussianProcess() for _ in levels]
        errors = self.errors
        for i, (model, level) in enumerate(zip(self._models, levels, strict=True)):
            values = without_penalties(bank.y[rows, i])
            estimate, error = model.smooth(s, values, level)
            regular = (values == bank.y[rows, i])[: len(inner)]
            self.points.y[inner[regular], i] = estimate[: len(inner)][regular]
            errors[inner, i] = error[: len(inner)]
        return inner

    @property
    def errors(self) -> Array:
        """The standard errors of the rows' objectives. NaN where a row has had no estimate."""
        bank = self._context.points
        if self._errors is None:
            self._errors = Column(bank.y.shape[1:])
        self._errors.extend(np.nan, len(bank) - len(self._errors))
        return self._errors.values
