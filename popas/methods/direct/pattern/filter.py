"""The filter of Audet and Dennis: f and the constraint violation h as two objectives, with h first."""

import numpy as np

from popas.methods.direct import constants as tuned
from popas.methods.protocol import Context
from popas.methods.protocol.yes_no import refused
from popas.problem.constraints import excess


def filter_rank(context: Context, row: int) -> tuple[float, float]:
    """(h, f), lower being better. h sums the squared excesses, which unlike the largest excess is smooth."""
    violation, f = context.points.rank(row)
    if violation == np.inf:
        return np.inf, np.inf
    if violation == 0:
        return 0.0, f
    with np.errstate(over="ignore"):
        return float(np.sum(excess(context.points.c[row], context.form.equality) ** 2)), f


class Filter:
    def __init__(self, context: Context) -> None:
        self.context = context
        #: (h, f, row) of the infeasible points that no other dominates.
        self._front: list[tuple[float, float, int]] = []

    def admit(self, row: int, center: int) -> bool:
        """Add an infeasible row, unless it is dominated by the centre or by the filter."""
        h, f = filter_rank(self.context, row)
        if not 0 < h < np.inf or any(
            h > tuned.FILTER_MARGIN * a and f >= b for a, b, *_ in [*self._front, filter_rank(self.context, center)]
        ):
            return False
        front = [(h, f, row), *(entry for entry in self._front if entry[0] < h or entry[1] < f)]
        # The h of a yes/no constraint says nothing of how near the feasible region a point is.
        useless = refused(self.context.points, np.array([entry[2] for entry in front]))
        self._front = [entry for entry, drop in zip(front, useless, strict=True) if not drop]
        return not useless[0]

    def least_infeasible(self, center: int) -> int | None:
        """The least infeasible point that has a lower f than the centre."""
        f = self.context.points.f[center]
        return min((entry for entry in self._front if entry[1] < f), default=(0, 0, None))[2]
