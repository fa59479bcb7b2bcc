"""noise="auto": measure the noise wherever a search asks, beside its own evaluations."""

from typing import Any

import numpy as np

from popas.methods.noise.stencil import Spacing, random_chord
from popas.methods.noise.table import EPSILON, FEWEST, OK, TOO_LARGE, Table, tabulate, wild
from popas.methods.protocol import Context, Found, Request, Search
from popas.problem.arrays import Array

# New points on a line. With six, under 1% of estimates are out by a factor of 4.
POINTS = 6
# These suffice when they confirm the last level, absolute or relative to f, within CONFIRMS.
QUICK_POINTS = 4
CONFIRMS = 2.0
# Failures and outliers are replaced by at most this many further along the line.
SPARE_POINTS = 4
LINES = 3
# The first spacing as a share of the run's radius: f must change little, since its noise may grow with it.
SHARE = 0.02
# The longest line, in z.
LONGEST = 0.5
# A value this many typical deviations out is a glitch. Taken for noise, it would end the run that asked.
OUTLIER = 50.0
# A line on which |f| is this many times that at its start has measured the noise of another place.
ELSEWHERE = 3.0


class Wrapper(Search):
    """A search that ends when, and as, the one inside it does."""

    inner: Search

    @property
    def finished(self) -> bool:
        return self.inner.finished

    @property
    def succeeded(self) -> bool:
        return self.inner.succeeded

    @property
    def message(self) -> str:
        return self.inner.message

    def close(self) -> None:
        self.inner.close()


class Measuring(Wrapper):
    """Wraps a search, and serves the measurements in `context.noise.wanted` ahead of its requests."""

    def __init__(self, inner: Search, context: Context) -> None:
        self.inner, self.context = inner, context
        self._measurement: Measurement | None = None

    def propose(self, count: int) -> list[Request]:
        requests, noise = self._stencil(count), self.context.noise
        for _ in range(2):  # again if a measurement needed no evaluation, for the run that waits on it
            known = len(noise.measured)
            inner = self.inner.propose(count - len(requests)) if len(requests) < count else []
            requests += self._stencil(count - len(requests) - len(inner)) + inner
            if len(noise.measured) == known or self.inner.finished:
                break
        return requests

    def filler(self, count: int) -> list[Request]:
        requests = self._stencil(count)
        return requests + (self.inner.filler(count - len(requests)) if len(requests) < count else [])

    def _stencil(self, count: int) -> list[Request]:
        while self._measurement is None and self.context.noise.wanted:
            self._measurement = Measurement(self.context, *self.context.noise.wanted[0])
            self._collect()
        return self._measurement.propose(count) if self._measurement else []

    def observe(self, request: Request, row: int) -> None:
        if self._measurement and request in self._measurement.out:
            self._measurement.observe(request, row)
            self._collect()
        else:
            self.inner.observe(request, row)

    def _collect(self) -> None:
        if self._measurement and self._measurement.result:
            self.context.noise.measured.append(self._measurement.result)
            del self.context.noise.wanted[:1]
            self._measurement = None

    def minima(self) -> list[Found]:
        return self.inner.minima()

    def front(self) -> tuple[Array, Array, Array] | None:
        return self.inner.front()

    def best(self) -> Found | None:
        return self.inner.best()

    def report(self) -> dict[str, Any]:
        points, noise, found = self.context.points, self.context.noise, self.inner.best()
        row = found.row if found else points.best
        level = noise.at(float(points.f[row])) if noise.measured and row is not None else None
        return {"noise": level, **self.inner.report()}

    def state(self) -> dict[str, Any]:
        return self.inner.state()


class Measurement:
    """ECnoise on lines that start at a row, until one has the right spacing.

    The row is usually the luckiest of many draws. At the end of the line it enters one difference of each
    order, and raises the estimate by about a tenth; in the middle it would be twice that.
    """

    def __init__(self, context: Context, row: int, radius: float) -> None:
        self.context, self.row = context, row
        self.f = float(context.points.f[row])
        #: The position on the line of each request under way.
        self.out: dict[Request, int] = {}
        self.result: tuple[float, float, list[float]] | None = None
        # Not the launch's generator: a measurement cut short finds its points in the bank.
        self._rng = np.random.default_rng([context.seed, row, len(context.noise.measured)])
        least = 100 * EPSILON * max(1.0, float(np.abs(context.points.z[row]).max()))
        self._spacing = Spacing(max(SHARE * radius, least), LONGEST / (POINTS + SPARE_POINTS))
        self._lines = 0
        self._fallback: tuple[float, Table] | None = None
        self._begin_line(QUICK_POINTS if context.noise.measured else POINTS)

    def _begin_line(self, needed: int) -> None:
        context, most = self.context, POINTS + SPARE_POINTS
        self._step = random_chord(context.domain, context.points.z[self.row], most * self._spacing.h, self._rng) / most
        self._lines += 1
        self._rows = {0: self.row}
        self._needed = self._length = needed
        self._issued = 0
        if not self._step.any() or not np.isfinite(self.f):
            self._finish()

    def propose(self, count: int) -> list[Request]:
        start, requests = self.context.points.z[self.row], []
        for position in range(self._issued + 1, min(self._length, self._issued + count) + 1):
            z = self.context.domain.project(start + position * self._step, start)
            assert z is not None
            requests.append(Request(z, "noise"))
            self.out[requests[-1]] = self._issued = position
        return requests

    def observe(self, request: Request, row: int) -> None:
        self._rows[self.out.pop(request)] = row
        if len(self._rows) > self._length:
            self._judge()

    def _judge(self) -> None:
        positions, values = self._usable()
        missing = self._needed + 1 - len(positions)
        if missing > 0 and len(positions) > 1 and self._length < POINTS + SPARE_POINTS:
            self._length = min(self._length + missing, POINTS + SPARE_POINTS)
            return
        status = TOO_LARGE  # if most points fail, stay closer to the one that works
        if len(positions) >= FEWEST:
            typical, table = float(np.median(values[:, 0])), tabulate(values, positions)
            if self._needed < POINTS and self._length < POINTS and not self._confirms(table):
                self._length += POINTS - self._needed
                self._needed = POINTS
                return
            status = table.status[0]
            if status == OK or self._fallback is None or self._fallback[1].status[0] != OK:
                self._fallback = typical, table
            if status == OK and self._lines == 1 and abs(typical) > ELSEWHERE * abs(self.f):
                status = OK if table.level[0] < 100 * table.rounding[0] else TOO_LARGE
        if status != OK and self._lines < LINES and self._spacing.improve(status):
            self._begin_line(POINTS)
        else:
            self._finish()

    def _usable(self) -> tuple[Array, Array]:
        """The positions whose evaluations worked and are no outliers, with f, y and c at each."""
        points = self.context.points
        positions, rows = np.array(sorted(self._rows.items())).T
        keep = np.isfinite(points.f[rows])
        keep[keep] = ~wild(points.f[rows[keep], None], OUTLIER)
        rows = rows[keep]
        return positions[keep], np.column_stack([points.f[rows], points.y[rows], points.c[rows]])

    def _confirms(self, table: Table) -> bool:
        f, level, _ = self.context.noise.measured[-1]
        expected = level, level * abs(self.f / f) if f else level
        return table.order[0] == 1 and any(each / CONFIRMS < table.level[0] < each * CONFIRMS for each in expected)

    def _finish(self) -> None:
        points, kind = self.context.points, self.context.form.kind
        if self._fallback is None:
            f, levels = self.f, EPSILON * np.abs(np.r_[self.f, points.y[self.row], points.c[self.row]])
            levels = np.where(np.isfinite(levels), levels, 0.0)
        else:
            f, levels = self._fallback[0], self._fallback[1].bound
        if kind in ("abs", "max"):  # a kink looks like noise in f, but not in its smooth components
            parts = levels[1 : 1 + points.y.shape[1]]
            levels[0] = min(levels[0], max(parts.sum() if kind == "abs" else parts.max(), EPSILON * abs(f) / 4))
        # The level is filed under the typical f, unless the run that asked would not recognise it as its own.
        near = abs(f) / ELSEWHERE <= abs(self.f) <= abs(f) * ELSEWHERE
        self.result = f if near else self.f, float(levels[0]), levels[1:].tolist()
