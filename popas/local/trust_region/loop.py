"""The trust-region loop."""

import math
from dataclasses import dataclass

import numpy as np

from popas.local.run import End, Run
from popas.local.trust_region.region import Region, Shape
from popas.models.ball import solve_walled
from popas.models.quadratic import fit_quadratic
from popas.models.smooth import First, Squares, descend
from popas.search import Context, Request

P = dict(pts=1.5, good=0.7, bad=0.1, grow=2.0, keep=0.5, reach=3.0, gram=1e-3, lo=0.25, hi=0.6, mem=1.0, wild=1e6)


@dataclass
class Step:
    base: int
    predicted: float
    length: float
    radius: float


class TrustRegionRun(Run):
    def __init__(self, context: Context, center: int, radius: float, number: int, tolerance: float) -> None:
        super().__init__(context, center, radius, number)
        self.tolerance = tolerance
        self.shape = Shape(context.domain.n)
        self.prior = None
        self.out = []
        self.check = True
        self.shrink = None
        self.tries = 0
        self.started = False

    def propose(self, count):
        if self.out or not count:
            return []
        points, domain = self.context.points, self.context.domain
        n = domain.n
        while True:
            if self.radius * self.shape.longest < self.tolerance:
                self.end = End.CONVERGED
                return []
            region = Region.around(points.z[self.center], self.radius, self.shape)
            cap = min(int(P["pts"] * (n + 1) * (n + 2) / 2), max(150, 6 * n))
            rows = points.nearest(region.center, 8 * cap)
            rows = rows[np.isfinite(points.f[rows])]
            s = region.offsets(points.z[rows])
            distance = np.sqrt((s * s).sum(axis=1))
            order = np.argsort(distance)[: cap + 1]
            rows, s, distance = rows[order], s[order], distance[order]
            rise = np.abs(points.f[rows] - points.f[self.center]) / (1 + distance**2)
            keep = rise <= P["wild"] * (np.median(rise) + abs(points.f[self.center]) + 1e-300)
            rows, s, distance = rows[keep], s[keep], distance[keep]
            walls = region.walls(domain)
            if self.check:
                near = s[distance <= (P["reach"] if self.started else 1e9)]
                values, vectors = np.linalg.eigh(near.T @ near)
                if values[0] < P["gram"] and self.tries < 2 * n:
                    direction = vectors[:, 0]
                    if not self.started:
                        missing = vectors[:, values < P["gram"]]
                        axis = np.argmax((missing**2).sum(axis=1) - 1e-6 * np.arange(n))
                        direction = missing @ missing[axis]
                    elif self.gradient @ direction > 0:
                        direction = -direction
                    if self.tries >= n:
                        direction = -direction
                    a, b = (solve_walled(sign * direction, np.zeros((n, n)), walls) for sign in (-1, 1))
                    move = a if a @ direction >= -0.5 * b @ direction else b
                    self.tries += 1
                    self.check = not self.started
                    return self._issue(region.point(move, domain), "geometry", None)
                self.check, self.started, self.tries = False, True, 0
                if self.shrink:
                    self.radius *= self.shrink
                    self.shrink = None
                    continue
            y = points.y[rows] if self.context.form.kind == "squares" else points.f[rows, None]
            prior = None if self.prior is None else P["mem"] * region.axes.T @ self.prior @ region.axes
            model = fit_quadratic(s, y, prior)
            self.prior = region.inverse.T @ model.h @ region.inverse
            squares = self.context.form.kind == "squares"
            function = Squares(model, y.shape[1]) if squares else First(model)
            move = descend(function, walls) if squares else descend(function, walls, 1)
            self.gradient, hessian = function.expand(np.zeros(n))
            predicted = function.value(np.zeros(n)) - function.value(move)
            length = math.sqrt(move @ move)
            self.shape.learn(region.inverse.T @ hessian @ region.inverse)
            if predicted <= 1e-15 * abs(points.f[self.center]) or length * self.radius < 0.1 * self.tolerance:
                self.check, self.shrink = True, 0.1
                continue
            return self._issue(region.point(move, domain), "step", Step(self.center, predicted, length, self.radius))

    def _issue(self, z, origin, tag):
        self.out.append(Request(z, origin, self.number, tag))
        return self.out[-1:]

    def observe(self, request, row):
        self.out.remove(request)
        f, step = self.context.points.f, request.tag
        if step is not None:
            ratio = (f[step.base] - f[row]) / step.predicted
            self.shrink = None
            if ratio > P["good"]:
                self.radius *= max(P["keep"], P["grow"] * step.length)
            elif ratio >= P["bad"]:
                self.radius *= max(P["keep"], step.length)
            elif f[row] == np.inf:
                self.radius *= 0.6 * step.length
            else:
                self.check, self.shrink = True, min(max(step.length, P["lo"]), P["hi"])
        if f[row] < f[self.center]:
            self.center = row
