"""The loop of pattern search."""

import math
from collections import deque
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from popas.methods.direct import constants as tuned
from popas.methods.direct.directions import axis_steps, conforming, stepped
from popas.methods.direct.pattern.filter import Filter, filter_rank
from popas.methods.direct.pattern.lattice import category_moves, coarse, integer_moves
from popas.methods.direct.pattern.search import ModelSearch
from popas.methods.direct.queries import Query
from popas.methods.direct.run import DirectRun
from popas.methods.protocol import Context, Request
from popas.methods.run import End
from popas.problem.arrays import Array


@dataclass(frozen=True)
class PatternOptions:
    """PatternSearch's options, with directions in z. `part` of a larger run leaves it the categories and the last checks."""

    poll: str = "dynamic"
    directions: str | Array = "dense"
    search: Any = "model"
    part: bool = False


@dataclass
class Poll:
    todo: deque[Array]
    waiting: list[Query] = field(default_factory=list)
    rows: list[int] = field(default_factory=list)


class PatternRun(DirectRun):
    def __init__(
        self, context: Context, center: int, radius: float, number: int, tolerance: float, options: PatternOptions
    ) -> None:
        super().__init__(context, center, radius, number, tolerance)
        self.options, self.filter = options, Filter(context)
        surrogate = options.search if callable(options.search) else None
        self.search = None if options.search is None else ModelSearch(context, self.queries, radius, surrogate)
        self._poll: Poll | None = None
        self._spare: dict[float, deque[Array]] = {}
        #: Rows that have come in, or been found in the bank, since the last look.
        self._new_rows = [] if options.part else [self.best_nearby()]
        self._last_move = np.zeros(context.domain.n)
        self._first_row = len(context.points)
        # A first step along each axis, which the models need anyway, and which shows whether the scales are sound.
        plain = not (options.part or len(context.form.partials) or context.domain.discrete.any())
        cold = (
            plain and options.search == "model" and len(context.points.within(self.z, 2 * radius)) <= context.domain.n
        )
        self._first_steps = axis_steps(context.domain, self.z, radius) if cold else []

    def observe(self, request: Request, row: int) -> None:
        super().observe(request, row)
        self._new_rows.append(row)

    def offer(self, rows: list[int]) -> None:
        """Consider rows that others asked for."""
        self._new_rows += rows

    def iterate(self) -> bool:
        """Search while that pays; then poll; and contract only when the whole poll has failed."""
        if self._first_steps:
            queries = [self.queries.fetch(z, "poll", self.radius) for z in self._first_steps]
            if not all(query.settled for query in queries):
                return False
            self._first_steps = []
        search, undisturbed = self.search, self.options.poll == "complete" and self._poll is not None
        if not undisturbed:
            self._take_new_rows()
            if search and search.due and not search.step:
                if not self.queries.room:
                    return False
                search.propose(self.center, self.radius)
                return True
        if search and search.step and self._poll is None:
            return False
        poll = self._poll = self._poll or self._new_poll()
        if self._collect(poll):
            return True
        if poll.todo and self.queries.room and not (search and search.step):
            poll.waiting.append(self.queries.fetch(poll.todo.popleft(), "poll", self.radius))
            return True
        if poll.todo or poll.waiting or (search and search.step and not search.step.query.settled):
            return False
        self._take_new_rows()
        if self._poll is poll:
            self._contract(poll)
        return True

    def _new_poll(self) -> Poll:
        points = self._pattern(self.center, self.radius)
        models = self.search and self.search.models
        if self.options.poll == "dynamic" and models:
            points = models.order(points)
        elif self.options.poll == "dynamic":
            points.sort(key=lambda z: -(z - self.z) @ self._last_move / np.linalg.norm(z - self.z))
        if not self.options.part:
            points += category_moves(self.context.domain, self.z)
        second = self.filter.least_infeasible(self.center)
        if second is not None and np.abs(self.context.points.z[second] - self.z).max() > self.radius / 2:
            points += self._pattern(second, self.radius)
        return Poll(deque(points))

    def _pattern(self, row: int, radius: float) -> list[Array]:
        """The poll around a row. It depends on nothing else, so a resumed run finds its points in the bank."""
        domain, z = self.context.domain, self.context.points.z[row]
        rng = np.random.default_rng([self.context.seed, row, abs(hash(radius))])
        steps = radius * conforming(domain, z, radius, self.options.directions, rng)
        dense = isinstance(self.options.directions, str) and self.options.directions == "dense"
        points = stepped(domain, z, steps) + integer_moves(domain, z, radius, rng if dense else None)
        return [point for point in points if (point != z).any()]

    def _collect(self, poll: Poll) -> bool:
        """Move the poll's settled points to its rows. Says whether there were any."""
        settled = [query for query in poll.waiting if query.settled]
        for query in settled:
            poll.waiting.remove(query)
            if query.row is not None:
                poll.rows.append(query.row)
                self._new_rows.append(query.row)
                if self.search and query.row >= self._first_row:
                    self.search.polled()
        return bool(settled)

    def _take_new_rows(self) -> None:
        """Offer the new rows to the filter, and move to the best if it beats the centre."""
        search, before, new_rows, self._new_rows = self.search, self.center, self._new_rows, []
        second = self.filter.least_infeasible(before)
        admitted = [row for row in new_rows if self.context.form.constrained and self.filter.admit(row, before)]
        self.center = min([before, *new_rows], key=lambda row: filter_rank(self.context, row))
        step = search and search.step
        if search and step and step.query.settled:
            row = step.query.row
            better = row is not None and filter_rank(self.context, row) < filter_rank(self.context, before)
            search.update_reach(step, better, row in admitted, self.radius)
        if self.center != before:
            self._moved(before, by_search=bool(step and step.query.row == self.center))
        elif self._poll and second != self.filter.least_infeasible(before) and not search:
            self._poll = None  # the filter's success: poll again, around its new point too

    def _moved(self, before: int, *, by_search: bool) -> None:
        """A poll that succeeds twice the same way doubles its radius."""
        move = self.z - self.context.points.z[before]
        length = float(np.linalg.norm(move))
        if not by_search and length and length >= self.radius / 2:
            if move @ self._last_move > tuned.SAME_DIRECTION * length and (
                not self.context.domain.bounded or self.radius < 0.5
            ):
                self.radius *= 2
            self._last_move = move / length
        self._poll, self._spare = None, {}
        if self.search and not by_search:
            self.search.renew(self.radius)

    def _contract(self, poll: Poll) -> None:
        """A whole poll has failed. While an integer's stride can shrink, only noise ends the run."""
        domain, z = self.context.domain, self.context.points.z[poll.rows]
        long = coarse(domain, self.z, self.radius)
        shrinking = (z == self.z)[:, domain.discrete & ~long].all(axis=1)
        end = self.contracted(np.array(poll.rows, int)[shrinking].tolist())
        if domain.discrete.all() and not long.any():
            end = End.CONVERGED
        self._poll, self._spare = None, {}
        if not self.options.part and (longer := self.restart_radius()):
            self.radius = longer
        elif end is End.NOISE or (end and not long.any()):
            self.end, self.ending = (end, None) if self.options.part else (None, end)
        elif self.search and not self.context.noise.declared and not long.any():
            nearer = self.radius / max(self.search.length, self.radius / 2**tuned.MOST_HALVINGS)
            self.radius /= 2 ** int(math.log2(max(nearer, 2.0)))
        else:
            self.radius /= 2
        if self.search:
            self.search.renew(self.radius)

    def speculate(self, count: int) -> list[Request]:
        """The poll, while a search step is out; longer and shorter steps; then finer and coarser polls."""
        if self.ending:
            return []
        queries, step = self.queries, self.search and self.search.step
        queries.open(count)
        base = self.context.points.z[step.base] if step else self.z
        for z in (
            stepped(self.context.domain, base, np.outer(tuned.STEP_MULTIPLES, step.query.z - base)) if step else ()
        ):
            queries.fetch(z, "step", self.radius)
        poll = self._poll = self._poll or self._new_poll()
        while poll.todo and queries.room:
            poll.waiting.append(queries.fetch(poll.todo.popleft(), "poll", self.radius))
        for multiple in tuned.POLL_MULTIPLES:
            if queries.room and multiple not in self._spare and multiple * self.radius >= self.resolution / 2:
                self._spare[multiple] = deque(self._pattern(self.center, multiple * self.radius))
            while queries.room and self._spare.get(multiple):
                queries.fetch(self._spare[multiple].popleft(), "poll", self.radius)
        return queries.close()

    def state(self) -> dict[str, Any]:
        return super().state() | {"reach": self.search and float(self.search.reach)}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        if self.search:
            self.search.reach = state["reach"]
