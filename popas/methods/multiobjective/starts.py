"""Where a run starts, and with what radius."""

import numpy as np

from popas.methods.multiobjective import tuning
from popas.methods.multiobjective.gaps import Aim, Gaps
from popas.methods.protocol import Context


class RayStarts:
    def __init__(self, context: Context, gaps: Gaps, restarted: list[int], radius: float) -> None:
        self._points, self._rng, self._gaps, self._radius = context.points, context.rng, gaps, radius
        self.restarted = restarted
        self._retries: dict[int, float] = {}

    def near(self, aim: Aim) -> tuple[int, float]:
        """The front's best row for the aim, with a radius that reaches its neighbours across the gap.

        Where a run has failed already: the same row with a smaller radius, and after that another row.
        """
        points, rows = self._points, self._gaps.rows
        rows = rows[np.argsort(aim.value(points.y[rows]))]
        start, others = int(rows[0]), rows[1 : len(aim.target) + 1]
        if aim.tried and start in self._retries:
            return start, self._retries.pop(start)
        if not len(others):
            return start, self._radius
        if aim.tried:
            start, others = int(rows[int(len(rows) ** self._rng.random())]), rows[:1]
        distance = float(np.median(np.linalg.norm(points.z[others] - points.z[start], axis=1)))
        # A gap is a share of the front, which may fill much or little of the box.
        span = (
            min(1.0, tuning.SPANS * float(np.ptp(points.z[rows], axis=0).max()))
            if aim.frame is self._gaps.frame
            else 1.0
        )
        return start, min(max(tuning.REACH * distance, tuning.LEAST * aim.gap * span), 2 * self._radius)

    def retry(self, aim: Aim, row: int, radius: float) -> bool:
        """Whether a run that was cut short at `row` deserves another try from there, with that radius."""
        at_front = aim.value(self._points.y[row]) <= 0.51 * aim.gap
        if worth := bool(at_front and radius > tuning.FINEST * aim.gap):
            self._retries[row] = radius
        return worth

    def far(self, aim: Aim | None) -> tuple[int, float] | None:
        """A row away from the front and from earlier restarts: the best for the aim, else the least behind."""
        points, gaps = self._points, self._gaps
        rows = np.flatnonzero((points.run < 0) & (points.violation < np.inf))[-10 * tuning.RESTART_CHOICES :]
        value = aim.value(points.y[rows]) if aim else -gaps.advance(gaps.frame(points.y[rows]), [])
        taken = points.z[np.r_[gaps.rows, self.restarted].astype(int)]
        for row in rows[np.lexsort((value, points.violation[rows]))][: tuning.RESTART_CHOICES].tolist():
            if np.linalg.norm(taken - points.z[row], axis=1).min(initial=np.inf) > self._radius / 2:
                self.restarted.append(row)
                return row, self._radius
        return None
