"""The loop of the mixed-variable search, as a sequence of stages."""

from itertools import islice
from typing import Any

import numpy as np

from popas.methods.direct import constants as tuned
from popas.methods.direct.directions import conforming, stepped
from popas.methods.direct.estimate import estimate, replicate
from popas.methods.direct.mixed.subsearch import Subsearch
from popas.methods.direct.pattern.filter import filter_rank
from popas.methods.direct.pattern.fitting import ModelFitter
from popas.methods.direct.pattern.lattice import category_moves, integer_moves, integers, levels
from popas.methods.direct.queries import Query
from popas.methods.direct.run import DirectRun
from popas.methods.protocol import Context, Found, Request
from popas.methods.run import End
from popas.problem.arrays import Array

# In order. A better point with other discrete values sends the run back to "descend".
STAGES = ("choose", "descend", "search", "poll", "extend", "scan", "polish", "confirm", "compare")
Key = tuple[int, ...]


class MixedRun(DirectRun):
    def __init__(
        self, context: Context, center: int, radius: float, number: int, tolerance: float, extended: int
    ) -> None:
        super().__init__(context, center, radius, number, tolerance)
        self.extended, self.fitter = extended, ModelFitter(context)
        self.center = self.best_nearby()
        self.stage = "choose"
        self.main = self._subsearch(self.center, radius, whole=True)
        self._owners: dict[Request, Subsearch] = {}
        #: The rows that have come in since the last look, and those of them that the main subsearch asked for.
        self._new_rows: list[int] = []
        self._main_rows: list[int] = []
        #: The best row of each setting of the discrete variables that was tried beside the centre.
        self._neighbours: dict[Key, int] = {}
        self._extensions: dict[Key, Subsearch] = {}
        self._abandoned: set[Key] = set()
        self._moves: list[Array] | None = None
        self._searches: list[Query] = []
        self._misses = 0

    def iterate(self) -> bool:
        if self._take_new_rows():
            return True
        if not getattr(self, f"_{self.stage}")():
            return bool(self._new_rows)
        if not self._take_new_rows() and not self.ending and not self.end:
            self._enter(STAGES[STAGES.index(self.stage) + 1])
        return True

    # Each stage asks for what it needs, and says whether it is over.

    def _choose(self) -> bool:
        """Try every category before spending anything on one."""
        if self._moves is None:
            self._moves = category_moves(self.context.domain, self.z)
        return self._fetch(self._moves)

    def _descend(self) -> bool:
        """Far enough to compare with other settings of the discrete variables."""
        main = self.main
        refined = main.refining and (main.radius <= tuned.COMPARISON_RADIUS or main.noise_limited)
        return (refined and not self.context.points.violation[main.center]) or self._polish()

    def _search(self) -> bool:
        """Try the untried integers that a model of the surroundings likes best, until it has missed too often."""
        whole = integers(self.context.domain)
        for query in [query for query in self._searches if query.settled]:
            self._searches.remove(query)
            self._note(query.row)
            self._misses += 1
        room = min(self.queries.room, tuned.MISSES * whole.sum() - self._misses - len(self._searches))
        if self._new_rows or not self.queries.room:
            return False
        if room > 0 and whole.sum() > 1 and (models := self.fitter.models(self.center, tuned.LATTICE_REACH, whole)):
            near = self.context.points.z[self.context.points.nearest(self.z, 2000)]
            tried = {
                *map(tuple, levels(self.context.domain, near).tolist()),
                *(self._key(each.z) for each in self._searches),
            }
            for z in models.best(lambda z: self._key(z) not in tried, tuned.BEAM)[: int(room)]:
                self._searches.append(query := self.queries.fetch(z, "step", self.radius))
                if query.settled:
                    return self._search()
        return not self._searches

    def _poll(self) -> bool:
        return self._fetch(self._adjacent())

    def _extend(self) -> bool:
        """Descend from the best neighbours, each for as long as it might overtake the centre."""
        rank, over = self._rank(self.center), True
        for key, (row, whole) in self._candidates().items():
            if key in self._abandoned:
                continue
            if key not in self._extensions:
                if not self.queries.room:
                    return False
                self._extensions[key] = self._subsearch(row, tuned.NEARER * self.first_radius, whole=whole)
            extension = self._extensions[key]
            if not extension.cannot_reach(rank):
                self._forward(extension, extension.propose(self.queries.room))
            if extension.cannot_reach(rank):
                self._abandoned.add(key)
                self._note(self._extensions.pop(key).center)
            else:
                over = False
        return over

    def _candidates(self) -> dict[Key, tuple[int, bool]]:
        """Where subsearches start, and whether their integers move too: they do in another category."""
        domain = self.context.domain
        others: dict[Key, tuple[int, bool]] = {}
        same: dict[Key, tuple[int, bool]] = {}
        for key, row in sorted(self._neighbours.items(), key=lambda item: self._rank(item[1])):
            if self._categories(row) != self._categories(self.center):
                others.setdefault(self._categories(row), (row, True))
            elif not domain.discrete.all() and key != self._key(self.z):
                same[key] = row, False
        return dict([*islice(others.items(), self.extended), *islice(same.items(), self.extended)])

    def _categories(self, row: int) -> Key:
        return tuple(self.context.points.z[row, self.context.domain.categorical].astype(int).tolist())

    def _scan(self) -> bool:
        """Look further along each axis. Without x0 there is a multistart method to do that."""
        context, domain = self.context, self.context.domain
        if self._moves is None:
            self._moves = []
            for radius in tuned.LONG_POLLS if context.has_x0 and self.extended and integers(domain).any() else ():
                self._moves += integer_moves(domain, self.z, radius)
                self._moves += stepped(domain, self.z, radius * conforming(domain, self.z, radius, "2n", context.rng))
        return self._fetch(self._moves)

    def _polish(self) -> bool:
        self._forward(self.main, self.main.propose(self.queries.room))
        return self.main.end is not None

    _confirm = _poll

    def _compare(self) -> bool:
        """Under noise, let replicates choose among the neighbours that are too close to call. Then end."""
        level, answer = self.context.noise.at(self.f), self.main.found()
        close = [
            row for row in self._neighbours.values() if self._rank(row) < (0.0, self.f + tuned.FINALIST_LEVELS * level)
        ]
        others = (
            sorted((row for row in close if self._differs(row)), key=self._rank)[: tuned.FINALISTS] if level else []
        )
        finalists = [answer.row if level else self.center, *others]
        replicated = [replicate(self.queries, row) for row in finalists] if others else []
        if not all(replicated):
            return False
        self.center = min(finalists, key=lambda row: estimate(self.context, row).f or 0.0)
        if self.main.refining and self.center not in others:
            self.end = self.main.end
        else:
            self.ending = End.NOISE if level else End.CONVERGED
        return True

    def _enter(self, stage: str) -> None:
        self.stage, self._moves, self._searches, self._misses = stage, None, [], 0

    def _take_new_rows(self) -> bool:
        """Stand on the best row. If the main subsearch is not bound for that, descend from it and say so."""
        main, before, new_rows, self._new_rows = self.main, self.center, self._new_rows, []
        main_rows, self._main_rows = self._main_rows, []
        if self.stage == "compare":
            return False
        self.center, self.radius = min([before, main.center, *new_rows], key=self._rank), main.radius
        if main.end is End.UNBOUNDED:
            self.end = main.end
            return True
        if main.pattern and self.stage == "descend":
            main.pattern.offer([self.center, *new_rows])
            return False
        jumped = self.center not in (before, main.center, *main_rows)
        if not self._differs(main.center) and not jumped:
            return False
        if self.stage not in ("choose", "descend"):
            self._abandoned.add(self._key(self.context.points.z[before]))
            if self.stage != "search" and self._categories(before) != self._categories(self.center):
                self._abandoned.add(self._categories(before))
        self._neighbours, self._extensions = {self._key(self.context.points.z[before]): before}, {}
        radius = self.first_radius * (1.0 if self.stage == "choose" else tuned.NEARER)
        self.main = self._subsearch(
            self.center, radius, whole=self.stage != "search" or bool(self.context.domain.discrete.all())
        )
        self._enter("choose" if self.stage == "choose" else "descend")
        return True

    def _rank(self, row: int) -> tuple[float, float]:
        return filter_rank(self.context, row)

    def _differs(self, row: int) -> bool:
        """Whether a row has other discrete values than the centre."""
        return self._key(self.context.points.z[row]) != self._key(self.z)

    def _subsearch(self, row: int, radius: float, *, whole: bool) -> Subsearch:
        return Subsearch(self.context, row, radius, self.number, self.tolerance, whole)

    def _key(self, z: Array) -> Key:
        return tuple(levels(self.context.domain, z).tolist())

    def _adjacent(self) -> list[Array]:
        if self._moves is None:
            self._moves = integer_moves(self.context.domain, self.z, 0.0) + category_moves(self.context.domain, self.z)
        return self._moves

    def _fetch(self, moves: list[Array]) -> bool:
        """Ask for these neighbours, dropping from the list those that are in. Says whether all are."""
        waiting = []
        for z in moves:
            query = None if self._new_rows else self.queries.fetch(z, "poll", self.radius)
            if query and query.settled:
                self._note(query.row)
            else:
                waiting.append(z)
        moves[:] = waiting
        return not waiting

    def _note(self, row: int | None) -> None:
        points = self.context.points
        if row is not None and points.violation[row] < np.inf:
            key = self._key(points.z[row])
            self._neighbours[key] = min(self._neighbours.get(key, row), row, key=self._rank)
            self._new_rows.append(row)

    def _forward(self, subsearch: Subsearch, requests: list[Request]) -> None:
        """Pass on a subsearch's requests. One within rounding of a known point becomes that point, and is free."""
        for request in requests:
            if not request.replicate and (twin := self.queries.find(request.z, subsearch.radius)):
                request.z = twin.z if twin.row is None else self.context.points.z[twin.row].copy()
            self._owners[request] = subsearch
            self.queries.send(request)

    def observe(self, request: Request, row: int) -> None:
        super().observe(request, row)
        if self._owners.get(request) is self.main:
            self._main_rows.append(row)
        if request in self._owners:
            self._owners.pop(request).observe(request, row)
        if not request.replicate:
            self._new_rows.append(row)

    def speculate(self, count: int) -> list[Request]:
        """The main subsearch's last digits, what the others could use, and then the centre's discrete neighbours."""
        if self.ending or self.stage == "compare":
            return []
        self.queries.open(count)
        if self.stage in ("search", "poll", "extend"):
            self._polish()
        for subsearch in [self.main, *self._extensions.values()]:
            if (
                self.queries.room
                and not subsearch.end
                and (subsearch is not self.main or self.stage in ("descend", "polish"))
            ):
                self._forward(subsearch, subsearch.speculate(self.queries.room))
        if self.queries.room and self.stage != "polish":
            for z in integer_moves(self.context.domain, self.z, 0.0) + category_moves(self.context.domain, self.z):
                self.queries.fetch(z, "poll", self.radius)
        return self.queries.close()

    def found(self) -> Found:
        trusted = self.context.noise.declared and self.main.refining and not self._differs(self.main.center)
        return self.main.found() if trusted else super().found()

    def report(self) -> dict[str, Any]:
        return self.main.report()

    def state(self) -> dict[str, Any]:
        return super().state() | {
            "stage": self.stage,
            "main": self.main.state(),
            "misses": self._misses,
            "neighbours": [int(row) for row in self._neighbours.values()],
            "abandoned": sorted(map(list, self._abandoned)),
        }

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self.center, self.stage, self._misses = state["center"], state["stage"], state["misses"]
        main = state["main"]
        self.main = self._subsearch(main["center"], main["radius"], whole=bool(main["pattern"]))
        self.main.restore(main)
        self._neighbours = {self._key(self.context.points.z[row]): row for row in state["neighbours"]}
        self._abandoned = set(map(tuple, state["abandoned"]))
