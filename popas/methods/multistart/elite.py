"""The best samples so far, and samples drawn around them."""

import bisect
import math

import numpy as np

from popas.methods.multistart import tuning
from popas.methods.multistart.sampler import Sampler
from popas.methods.protocol import Context
from popas.problem.arrays import Array


class Elite:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._best: list[tuple[float, float, int]] = []  # (violation, f, row), sorted
        self._count = 0
        self._anchors: list[tuple[float, float, int]] = []  # the same for the best of all samples
        self._ends: dict[int, tuple[float, float, int]] = {}  # the same for the centres of the best runs, by number
        self._sampler = Sampler(context.domain, context.start, "uniform", int(context.rng.integers(2**63)))

    @property
    def _size(self) -> int:
        return int(tuning.ELITE + math.sqrt(self._count))

    def load(self, rows: Array) -> None:
        points, self._count = self._context.points, len(rows)
        rows = rows[np.lexsort((points.f[rows], points.violation[rows]))[: 4 * self._size]]
        self._best = [(*points.rank(row), row) for row in rows.tolist() if points.violation[row] < np.inf]
        self._anchors = self._best[: tuning.ANCHORS]

    def add(self, row: int, *, focused: bool) -> None:
        """Focused samples would raise the bar for the elite without end, so they only serve as anchors."""
        self._count += not focused
        if (rank := self._context.points.rank(row))[0] == math.inf:
            return
        bisect.insort(self._anchors, (*rank, row))
        del self._anchors[tuning.ANCHORS :]
        if not focused:
            bisect.insort(self._best, (*rank, row))
            del self._best[4 * self._size :]  # the rest would not make the elite as it grows

    def follow(self, number: int, row: int | None) -> None:
        """Note where a run stands, or with None that it has merged into another."""
        self._ends.pop(number, None)
        if row is not None:
            self._ends[number] = (*self._context.points.rank(row), row)
            if len(self._ends) > 2 * tuning.ANCHORS:
                del self._ends[max(self._ends, key=self._ends.__getitem__)]

    def admits(self, row: int) -> bool:
        """Whether a row is as good as the elite."""
        return len(self._best) < self._size or self._context.points.rank(row) <= self._best[self._size - 1][:2]

    def draw(self) -> tuple[Array, float] | None:
        """A focused sample, and the spacing of samples around it as a share of that elsewhere."""
        if not self._best or (far := self._sampler.draw()) is None:
            return None
        domain, rng = self._context.domain, self._context.rng
        kind, rows = rng.random(), self._context.points.z
        anchors = sorted(self._ends.values()) if self._ends and kind < tuning.RUN_SHARE else self._anchors
        anchor = feasible = rows[anchors[int((min(len(anchors), tuning.ANCHORS) + 1) ** rng.random()) - 1][2]]
        if kind > 1 - tuning.MIDDLE_SHARE:
            middle = rows[[row for *_, row in self._best[: min(self._size, tuning.ANCHORS)]]].mean(axis=0)
            anchor = np.where(domain.categorical, anchor, middle)
        least = min(tuning.SHRINK[0], self._count ** (-1 / domain.n))
        factor = least * (tuning.SHRINK[1] / least) ** rng.random()
        z = anchor + factor * (far - anchor)
        if domain.discrete.any():  # a category cannot be shrunk, so it changes less often
            z = np.where(domain.categorical, np.where(rng.random(domain.n) < factor, far, anchor), z)
        inside = domain.project(z, feasible)
        assert inside is not None
        return inside, min(factor * tuning.SPREAD ** (1 / domain.n), 1.0)
