"""A local run along one ray, stopped as soon as it has done its part."""

from dataclasses import replace

import numpy as np

from popas.local.run import LocalMethod
from popas.multiobjective.gaps import Aim
from popas.points import Points
from popas.problem.form import Values
from popas.search import Context, Request

P = dict(progress=0.1, filled=0.25, beyond=1.0, patience=1.0, shrunk=0.2, steps=2)
# The run sees at least this many of the bank's rows around its centre, which is more than a model takes.
NEAREST = 200


class Descent:
    """The run has its own small `Points`, in which the objective is the largest of the aim's components."""

    def __init__(self, local: LocalMethod, context: Context, aim: Aim, start: int, radius: float, number: int) -> None:
        self.aim = aim
        #: The best of its rows, in the bank's numbering.
        self.best = start
        self.done = False
        self.restart = False
        self.out: list[Request] = []
        self._bank, self._view = context.points, Points(context.domain.n)
        self._places: dict[int, int] = {}
        self._copy([start])
        self._look_around(0)
        view = replace(context, form=replace(context.form, kind="max"), points=self._view)
        self._run = local.begin(view, 0, radius, number)
        self._patience = P["patience"] * (context.domain.n + 1) + 2
        self._mark, self._marked_radius, self._idle, self._steps = self._view.rank(0), radius, 0, 0
        self._first = self._view.rank(0)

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
        self._copy(sorted(self._bank.nearest(z, max(NEAREST, 8 * len(z))).tolist()))

    def propose(self, count: int) -> list[Request]:
        if self.done or self.out:
            return []
        self._look_around(self._run.center)
        requests = self._run.propose(count)
        if self._run.end or not requests or self._run.radius < P["shrunk"] * self._marked_radius:
            self.done = True
            return []
        self.out += requests
        return requests

    def observe(self, request: Request, row: int) -> None:
        self.out.remove(request)
        self._copy([row])
        view, gap = self._view, self.aim.gap
        self._run.observe(request, self._places[row])
        self.best = min(self.best, row, key=lambda each: view.rank(self._places[each]))
        violation, value = view.rank(self._places[self.best])
        progress = violation < 0.9 * self._mark[0] or (violation == 0 and value < self._mark[1] - P["progress"] * gap)
        self._idle += 1
        self._steps += request.origin == "step"
        if progress:
            self._mark, self._marked_radius, self._idle, self._steps = (violation, value), self._run.radius, 0, 0
        filled = violation == 0 and value < min(self._first[1], gap / 2) - P["filled"] * gap and not self.restart
        breaking_through = value < -P["beyond"] * gap / 2 and self._steps < 1
        more = 2 if self.restart or violation > 0 else 1
        self.done = (
            (filled and not breaking_through) or self._idle >= more * self._patience or self._steps >= more * P["steps"]
        )
