"""A local run along one ray, stopped as soon as it has done its part."""

from dataclasses import replace

import numpy as np

from popas.methods.multiobjective import tuning
from popas.methods.multiobjective.gaps import Aim
from popas.methods.points import Points
from popas.methods.protocol import Context, Request
from popas.methods.run import LocalMethod
from popas.problem.form import Values


def scalarised(context: Context) -> Context:
    """The problem as a run sees it."""
    return replace(context, form=replace(context.form, kind="max"))


class RayRun:
    """The run has its own small `Points`, in which the objective is the largest of the aim's components."""

    def __init__(
        self, local: LocalMethod, context: Context, source: str, aim: Aim, start: int, radius: float, number: int
    ) -> None:
        self.source, self.aim = source, aim
        #: The best of its rows, in the bank's numbering.
        self.best = start
        #: If it ended without filling its gap, and a smaller radius might: that radius.
        self.retry_radius = 0.0
        self._stopped = False
        self._out = self._poor_steps = self._poor_rows = 0
        self._bank, self._view = context.points, Points(context.domain.n)
        self._places: dict[int, int] = {}
        self._copy([start])
        self._look_around(0)
        self.run = local.begin(replace(scalarised(context), points=self._view), 0, radius, number)
        self._mark, self._marked_radius = self._view.rank(0), radius

    @property
    def done(self) -> bool:
        return self._stopped and not self._out

    def _copy(self, rows: list[int]) -> None:
        bank, rows = self._bank, [row for row in rows if row not in self._places]
        if rows:
            self._places.update((row, len(self._view) + i) for i, row in enumerate(rows))
            y = self.aim.components(bank.y[rows])
            f = np.where(bank.f[rows] < np.inf, y.max(axis=1), np.inf)
            values = Values(f, bank.violation[rows], y, bank.c[rows])
            self._view.extend(bank.z[rows], values, bank.run[rows], bank.visible[rows])

    def _look_around(self, center: int) -> None:
        z = self._view.z[center]
        self._copy(sorted(self._bank.nearest(z, max(tuning.NEAREST, 8 * len(z))).tolist()))

    def propose(self, count: int) -> list[Request]:
        if self._stopped or self._out:
            return []
        run, view = self.run, self._view
        self._look_around(run.center)
        requests = [] if run.end else run.propose(count)
        if requests and view.violation[run.center] == 0:
            step = np.abs(requests[0].z - view.z[run.center]).max()
            if step < tuning.TINY * min(run.radius, self.aim.gap) or run.radius < tuning.SHRUNK * self._marked_radius:
                requests = []
        self._out, self._stopped = len(requests), not requests
        if not requests and run.context.form.constrained:  # a long step along a curved constraint may seem impossible
            self.retry_radius = self._marked_radius / 4
        return requests

    def observe(self, request: Request, row: int) -> None:
        self._out -= 1
        self._copy([row])
        run, view, gap, place = self.run, self._view, self.aim.gap, self._places[row]
        run.observe(request, place)
        self.best = min(self.best, row, key=lambda each: view.rank(self._places[each]))
        violation, value = view.rank(self._places[self.best])
        # A step onto a curved constraint lands just outside, and the next ones bring it back.
        returning = run.center == place and view.violation[place] > 0
        if violation < (1 - tuning.PROGRESS) * self._mark[0] or (
            violation == 0 and value < self._mark[1] - tuning.PROGRESS * gap
        ):
            self._mark, self._marked_radius = (violation, value), run.radius
            self._poor_steps = self._poor_rows = 0
        else:
            self._poor_rows += 1
            self._poor_steps += request.origin == "step" and not returning
        restart = self.source == "restart"
        filled = not restart and violation == 0 and value < (0.5 - tuning.FILLED) * gap
        breaking_through = value < -gap / 2 and not self._poor_steps
        patience = 2 if restart or returning else 1
        poor = self._poor_steps >= patience * tuning.POOR_STEPS or self._poor_rows >= patience * (len(request.z) + 3)
        self._stopped = poor or (filled and not breaking_through)
        self.retry_radius = run.radius / 2 if poor and not filled else 0.0
