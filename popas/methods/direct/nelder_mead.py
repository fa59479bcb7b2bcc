"""The simplex method of Nelder and Mead (1965), with the coefficients of Gao and Han (2012).

Unlike theirs, trial points are projected into the bounds and known constraints, and a poll checks every end,
since a simplex can collapse where f still falls (McKinnon, 1998).
"""

from collections import deque
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from popas.methods.direct import constants as tuned
from popas.methods.direct.directions import axis_steps, conforming, stepped
from popas.methods.direct.queries import FAILED, Query
from popas.methods.direct.run import DirectRun
from popas.methods.protocol import Context, Request
from popas.methods.run import End, LocalMethod, Run
from popas.problem.arrays import Array


@dataclass(frozen=True, kw_only=True)
class NelderMead(LocalMethod):
    """The Nelder-Mead simplex method, for an f that may jump or have kinks. It only ever compares values of f.

    It keeps to bounds and known constraints, and refuses output constraints, discrete variables and partials.

    Args:
        radius: The first step, as a share of each variable's scale; 0.2 if left out.
        tolerance: The last step, in the same measure.

    Example:
        >>> import popas
        >>> result = popas.minimize(lambda x: abs(x[0] - 1) + abs(x[1] - 2), [0, 0], method=popas.NelderMead())
        >>> result.x.round(4).tolist()
        [1.0, 2.0]
    """

    name: ClassVar[str] = "nelder-mead"
    supports: ClassVar[frozenset[str]] = frozenset({"known constraints", "noise"})

    def begin(self, context: Context, center: int, radius: float, number: int) -> Run:
        return SimplexRun(context, center, radius, number, self.tolerance)


class SimplexRun(DirectRun):
    """Each call of `iterate` works out the present iteration afresh, as far as the known points reach."""

    def __init__(self, context: Context, center: int, radius: float, number: int, tolerance: float) -> None:
        super().__init__(context, center, radius, number, tolerance)
        #: The vertices' rows, best first. Empty while a new simplex is built around the centre.
        self.simplex: list[int] = []
        self.center = self.best_nearby()
        # Gao and Han's coefficients, which keep the simplex from flattening in many dimensions.
        n = max(context.domain.tangent(self.z).shape[1], 2)
        self._multiples = np.array([1.0, 1 + 2 / n, 0.75 - 0.5 / n, -(0.75 - 0.5 / n)])
        self._shrink = 1 - 1 / n
        self._tried: deque[int] = deque(maxlen=n + 4)
        self._checking: tuple[End | None, list[Array]] | None = None
        self._bent_at: float | None = None

    def iterate(self) -> bool:
        if self._checking:
            return self._check(*self._checking)
        if not self.simplex:
            vertices = axis_steps(self.context.domain, self.z, self.radius)
            return self._accept([self.center], [self.queries.fetch(z, "geometry", self.radius) for z in vertices])
        ranks = [self._rank(row) for row in self.simplex]
        reflected, expanded, outside, inside = self._trials(self.context.points.z[self.simplex])
        if not (chosen := self._try(reflected)).settled:
            return False
        rank = self.queries.rank(chosen)
        if ranks[0] <= rank < ranks[-2]:
            return self._accept(self.simplex[:-1], [chosen])
        if not (other := self._try(expanded if rank < ranks[0] else outside if rank < ranks[-1] else inside)).settled:
            return False
        if rank < ranks[0]:
            return self._accept(self.simplex[:-1], [min(chosen, other, key=self.queries.rank)])
        if self.queries.rank(other) <= rank and self.queries.rank(other) < ranks[-1]:
            return self._accept(self.simplex[:-1], [other])
        return self._accept(self.simplex[:1], self._shrunk())

    def _rank(self, row: int) -> tuple[float, float]:
        return self.queries.rank(Query(self.z, row))

    def _trials(self, vertices: Array) -> Array:
        """Reflection, expansion, and outer and inner contraction of the last vertex."""
        centroid = vertices[:-1].mean(axis=0)
        return centroid + self._multiples[:, None] * (centroid - vertices[-1])

    def _inside(self, z: Array) -> Array:
        inside = self.context.domain.project(z, self.z)
        assert inside is not None
        return inside

    def _try(self, z: Array) -> Query:
        inside = self._inside(z)
        if self._bent_at is None and (inside != z).any():
            self._bent_at = self.radius
        query = self.queries.fetch(inside, "step", self.radius)
        if query.row in self.simplex:  # pushed back onto a vertex, which would lose a dimension
            return Query(inside, late=True)
        if query.row is not None and query.row not in self._tried:
            self._tried.append(query.row)
        return query

    def _shrunk(self) -> list[Query]:
        """Every vertex nearer the best. A failed one goes to the other side, since it may lie in a failing region."""
        z = self.context.points.z
        shares = [-0.5 if self._rank(row) == FAILED else self._shrink for row in self.simplex[1:]]
        ends = [self.z + share * (z[row] - self.z) for share, row in zip(shares, self.simplex[1:], strict=True)]
        return [self.queries.fetch(self._inside(end), "step", self.radius) for end in ends]

    def _accept(self, kept: list[int], new: list[Query]) -> bool:
        """Make these the simplex, once they are all known."""
        rows = [query.row for query in new if query.row is not None]
        if len(rows) < len(new):
            return False
        simplex = sorted(kept + rows, key=self._rank)
        flat = bool(self.simplex) and self._rank(simplex[0]) == self._rank(simplex[-1])
        stuck = flat or simplex == self.simplex or len(simplex) == 1
        self.simplex, self.center = simplex, simplex[0]
        size = float(np.abs(self.context.points.z[simplex] - self.z).max())
        if stuck or size == 0:
            self._begin_check(End.CONVERGED)
        elif size > self.radius:
            self.radius = size
        elif size <= self.radius / 2:
            self.radius = size
            end = self.contracted(list({*simplex[1:], *self._tried} - {self.center}))
            if longer := self.restart_radius():
                self._restart(self.center, longer)
            elif end or (self._bent_at and size * tuned.RECHECK < self._bent_at):
                self._begin_check(end)
        return True

    def _begin_check(self, end: End | None) -> None:
        """A simplex can collapse where f still falls, so a poll has the last word."""
        domain = self.context.domain
        length = max(self.radius, tuned.LAST_POLL * self.resolution if end is End.CONVERGED else 0.0)
        steps = length * conforming(domain, self.z, length, "2n", self.context.rng)
        self._checking, self._bent_at = (end, stepped(domain, self.z, steps)), None

    def _check(self, end: End | None, poll: list[Array]) -> bool:
        queries = [self.queries.fetch(z, "poll", self.radius) for z in poll]
        margin = tuned.SIGNIFICANCE * self.context.noise_level(self.f) + 1e-13 * abs(self.f)
        for query in queries:
            if query.row is not None and self.queries.rank(query) < (0.0, self.f - margin):
                length = float(np.abs(query.z - self.z).max())
                self._restart(query.row, max(length, min(tuned.LAST_POLL * length, self.first_radius)))
                return True
        if not all(query.settled for query in queries):
            return False
        self._checking, self.ending = None, end
        return True

    def _restart(self, center: int, radius: float) -> None:
        self.center, self.radius = center, radius
        self.simplex, self._checking, self._bent_at = [], None, None
        self._tried.clear()

    def speculate(self, count: int) -> list[Request]:
        """The trials of this iteration; then those of the next, for each vertex that this one may take in."""
        if self.ending or self._checking or len(self.simplex) < 2:
            return []
        self.queries.open(count)
        futures = [self.context.points.z[self.simplex]]
        for _ in range(tuned.SPECULATION_DEPTH):
            level = [(vertices, self._trials(vertices)) for vertices in futures]
            futures = []
            for which in (0, 3, 2, 1):  # in order of how often each is needed
                for vertices, trials in level if self.queries.room else ():
                    z = self._inside(trials[which])
                    self.queries.fetch(z, "step", self.radius)
                    futures.append(np.vstack([z, vertices[:-1]]))
        return self.queries.close()

    def state(self) -> dict[str, Any]:
        checking = self._checking and [self._checking[0] and self._checking[0].name]
        return super().state() | {"simplex": [int(row) for row in self.simplex], "checking": checking}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self.center, self.simplex = state["center"], list(state["simplex"])
        for name in state["checking"] or ():
            self._begin_check(name and End[name])
