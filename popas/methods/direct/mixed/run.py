"""Mixed-variable pattern search with an extended poll (Audet and Dennis), guided by models of the bank."""

from itertools import islice
from typing import Any

import numpy as np

from popas.methods.direct.directions import conforming, stepped
from popas.methods.direct.errands import Errand
from popas.methods.direct.estimate import estimate, replicate
from popas.methods.direct.mixed.descent import Descent
from popas.methods.direct.pattern.filter import standing
from popas.methods.direct.pattern.guide import Guide
from popas.methods.direct.pattern.lattice import category_moves, integer_moves, integers, levels
from popas.methods.direct.run import DirectRun
from popas.methods.protocol import Context, Found, Request
from popas.methods.run import End
from popas.problem.arrays import Array

# A setting of the discrete variables is compared with others once its trust region has shrunk to this.
ROUGH = 1e-3
# The model that leaps to other integers has this reach, looks through this many lattice points, and may miss
# this many times for each integer.
WIDE, BEAM, PATIENCE = 0.15, 40, 2
# Descents from neighbours start with this share of the first radius, since they start nearer their goal.
NEARER = 0.5
# A run from x0 also polls every axis this far out, since rounding makes shallow minima where f has none.
AFAR = (0.125, 0.25, 0.5)
# In order. A better point with other discrete values sends the run back to "descend".
STAGES = ("choose", "descend", "leap", "poll", "extend", "scan", "polish", "confirm", "compare")
# Under noise, this many neighbours within this many noise levels of the best are replicated beside it.
RIVALS, RIVAL_LEVELS = 4, 4.0
Key = tuple[int, ...]


class MixedRun(DirectRun):
    def __init__(
        self, context: Context, center: int, radius: float, number: int, tolerance: float, extended: int
    ) -> None:
        super().__init__(context, center, radius, number, tolerance)
        self.extended, self.guide = extended, Guide(context)
        self.center = self.best_nearby()
        self.stage = "choose"
        self.leader = self._descent(self.center, radius, whole=True)
        self._owners: dict[Request, Descent] = {}
        #: The rows that have come in since the last look, and those of them that the leader asked for.
        self._news: list[int] = []
        self._led: list[int] = []
        #: The best row of each setting of the discrete variables that was tried beside the centre.
        self._neighbours: dict[Key, int] = {}
        self._contenders: dict[Key, Descent] = {}
        self._dismissed: set[Key] = set()
        self._moves: list[Array] | None = None
        self._leaps: list[Errand] = []
        self._misses = 0

    def iterate(self) -> bool:
        if self._take_news():
            return True
        if not getattr(self, f"_{self.stage}")():
            return bool(self._news)
        if not self._take_news() and not self.ending and not self.end:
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
        leader = self.leader
        refined = leader.trusting and (leader.radius <= ROUGH or leader.lost_in_noise)
        return (refined and not self.context.points.violation[leader.center]) or self._polish()

    def _leap(self) -> bool:
        """Try the untried integers that a model of the surroundings likes best, until it has missed too often."""
        whole = integers(self.context.domain)
        for errand in [errand for errand in self._leaps if errand.settled]:
            self._leaps.remove(errand)
            self._note(errand.row)
            self._misses += 1
        room = min(self.errands.room, PATIENCE * whole.sum() - self._misses - len(self._leaps))
        if self._news or not self.errands.room:
            return False
        if room > 0 and whole.sum() > 1 and (outlook := self.guide.outlook(self.center, WIDE, whole)):
            near = self.context.points.z[self.context.points.nearest(self.z, 2000)]
            tried = {
                *map(tuple, levels(self.context.domain, near).tolist()),
                *(self._key(each.z) for each in self._leaps),
            }
            for z in outlook.best(lambda z: self._key(z) not in tried, BEAM)[: int(room)]:
                self._leaps.append(errand := self.errands.fetch(z, "step", self.radius))
                if errand.settled:
                    return self._leap()
        return not self._leaps

    def _poll(self) -> bool:
        return self._fetch(self._adjacent())

    def _extend(self) -> bool:
        """Descend from the best neighbours, each for as long as it might overtake the centre."""
        rank, over = self._rank(self.center), True
        for key, (row, whole) in self._candidates().items():
            if key in self._dismissed:
                continue
            if key not in self._contenders:
                if not self.errands.room:
                    return False
                self._contenders[key] = self._descent(row, NEARER * self.first_radius, whole=whole)
            contender = self._contenders[key]
            if not contender.hopeless(rank):
                self._serve(contender, contender.propose(self.errands.room))
            if contender.hopeless(rank):
                self._dismissed.add(key)
                self._note(self._contenders.pop(key).center)
            else:
                over = False
        return over

    def _candidates(self) -> dict[Key, tuple[int, bool]]:
        """Where descents start, and whether their integers move too: they do in another category."""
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
            for radius in AFAR if context.has_x0 and self.extended and integers(domain).any() else ():
                self._moves += integer_moves(domain, self.z, radius)
                self._moves += stepped(domain, self.z, radius * conforming(domain, self.z, radius, "2n", context.rng))
        return self._fetch(self._moves)

    def _polish(self) -> bool:
        self._serve(self.leader, self.leader.propose(self.errands.room))
        return self.leader.end is not None

    _confirm = _poll

    def _compare(self) -> bool:
        """Under noise, let replicates choose among the neighbours that are too close to call. Then end."""
        level, answer = self.context.noise.at(self.f), self.leader.found()
        close = [row for row in self._neighbours.values() if self._rank(row) < (0.0, self.f + RIVAL_LEVELS * level)]
        rivals = sorted((row for row in close if self._differs(row)), key=self._rank)[:RIVALS] if level else []
        finalists = [answer.row if level else self.center, *rivals]
        replicated = [replicate(self.errands, row) for row in finalists] if rivals else []
        if not all(replicated):
            return False
        self.center = min(finalists, key=lambda row: estimate(self.context, row).f or 0.0)
        if self.leader.trusting and self.center not in rivals:
            self.end = self.leader.end
        else:
            self.ending = End.NOISE if level else End.CONVERGED
        return True

    def _enter(self, stage: str) -> None:
        self.stage, self._moves, self._leaps, self._misses = stage, None, [], 0

    def _take_news(self) -> bool:
        """Stand on the best row. If the leader is not bound for that, descend from it and say so."""
        leader, before, news, self._news = self.leader, self.center, self._news, []
        led, self._led = self._led, []
        if self.stage == "compare":
            return False
        self.center, self.radius = min([before, leader.center, *news], key=self._rank), leader.radius
        if leader.end is End.UNBOUNDED:
            self.end = leader.end
            return True
        if leader.pattern and self.stage == "descend":
            leader.pattern.offer([self.center, *news])
            return False
        jumped = self.center not in (before, leader.center, *led)
        if not self._differs(leader.center) and not jumped:
            return False
        if self.stage not in ("choose", "descend"):
            self._dismissed.add(self._key(self.context.points.z[before]))
            if self.stage != "leap" and self._categories(before) != self._categories(self.center):
                self._dismissed.add(self._categories(before))
        self._neighbours, self._contenders = {self._key(self.context.points.z[before]): before}, {}
        radius = self.first_radius * (1.0 if self.stage == "choose" else NEARER)
        self.leader = self._descent(
            self.center, radius, whole=self.stage != "leap" or bool(self.context.domain.discrete.all())
        )
        self._enter("choose" if self.stage == "choose" else "descend")
        return True

    def _rank(self, row: int) -> tuple[float, float]:
        return standing(self.context, row)

    def _differs(self, row: int) -> bool:
        """Whether a row has other discrete values than the centre."""
        return self._key(self.context.points.z[row]) != self._key(self.z)

    def _descent(self, row: int, radius: float, *, whole: bool) -> Descent:
        return Descent(self.context, row, radius, self.number, self.tolerance, whole)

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
            errand = None if self._news else self.errands.fetch(z, "poll", self.radius)
            if errand and errand.settled:
                self._note(errand.row)
            else:
                waiting.append(z)
        moves[:] = waiting
        return not waiting

    def _note(self, row: int | None) -> None:
        points = self.context.points
        if row is not None and points.violation[row] < np.inf:
            key = self._key(points.z[row])
            self._neighbours[key] = min(self._neighbours.get(key, row), row, key=self._rank)
            self._news.append(row)

    def _serve(self, descent: Descent, requests: list[Request]) -> None:
        """Pass on a descent's requests. One within rounding of a known point becomes that point, and is free."""
        for request in requests:
            if not request.replicate and (twin := self.errands.find(request.z, descent.radius)):
                request.z = twin.z if twin.row is None else self.context.points.z[twin.row].copy()
            self._owners[request] = descent
            self.errands.send(request)

    def observe(self, request: Request, row: int) -> None:
        super().observe(request, row)
        if self._owners.get(request) is self.leader:
            self._led.append(row)
        if request in self._owners:
            self._owners.pop(request).observe(request, row)
        if not request.replicate:
            self._news.append(row)

    def speculate(self, count: int) -> list[Request]:
        """The leader's last digits, what the descents could use, and then the centre's discrete neighbours."""
        if self.ending or self.stage == "compare":
            return []
        self.errands.open(count)
        if self.stage in ("leap", "poll", "extend"):
            self._polish()
        for descent in [self.leader, *self._contenders.values()]:
            if (
                self.errands.room
                and not descent.end
                and (descent is not self.leader or self.stage in ("descend", "polish"))
            ):
                self._serve(descent, descent.speculate(self.errands.room))
        if self.errands.room and self.stage != "polish":
            for z in integer_moves(self.context.domain, self.z, 0.0) + category_moves(self.context.domain, self.z):
                self.errands.fetch(z, "poll", self.radius)
        return self.errands.close()

    def found(self) -> Found:
        trusted = self.context.noise.declared and self.leader.trusting and not self._differs(self.leader.center)
        return self.leader.found() if trusted else super().found()

    def report(self) -> dict[str, Any]:
        return self.leader.report()

    def state(self) -> dict[str, Any]:
        return super().state() | {
            "stage": self.stage,
            "leader": self.leader.state(),
            "misses": self._misses,
            "neighbours": [int(row) for row in self._neighbours.values()],
            "dismissed": sorted(map(list, self._dismissed)),
        }

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self.center, self.stage, self._misses = state["center"], state["stage"], state["misses"]
        leader = state["leader"]
        self.leader = self._descent(leader["center"], leader["radius"], whole=bool(leader["pattern"]))
        self.leader.restore(leader)
        self._neighbours = {self._key(self.context.points.z[row]): row for row in state["neighbours"]}
        self._dismissed = set(map(tuple, state["dismissed"]))
