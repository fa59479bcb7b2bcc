"""Whether failures follow the point, or a worker, or a stretch of time.

One failure proves nothing, and is recorded. Several in a row, on one worker or in the whole pool, are suspect, and
the dispatcher checks them with a control: a point that has worked before. Each check triples the length of the streak
that the next one needs, so a simulation that often fails pays for a number of checks that grows like log log n.
"""

import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from popas.problem.errors import Failure

# The first check comes after this many failures of one kind in a row; two happen too often by chance.
STREAK = 3
# Or after this many of any kinds, since a message may differ each time.
MIXED_STREAK = 6
# Failures count as in a row also if they are more than this share of the workers' latest results.
BURST_SHARE = 1 / 3
# The streak that the next check needs, over this one's. At 2, a budget of 50 with 80% failures paid a fifth for checks.
GROWTH = 3
ANY_KIND, POOL = "", -1
NOT_FINITE = "the simulation returned NaN, infinity or outputs of the wrong shape"
# Words with a digit or a slash differ between failures of one kind.
PARTICULARS = re.compile(r"\S*[\d/]\S*")


def summary(reason: str) -> str:
    """A failure in one line: a traceback's exception, or else the first line and a program's last words."""
    first, *rest = reason.strip().splitlines() or [""]
    last = rest[-1].strip() if rest else ""
    if "Traceback" in first:
        return last[:300]
    return first[:300] if last in first else f"{first[:300]}: {last[:300]}"


def reason_of(outputs: Any) -> str:
    return summary(outputs.reason) if isinstance(outputs, Failure) else NOT_FINITE


def kind_of(reason: str) -> str:
    return PARTICULARS.sub("#", reason) or "#"


@dataclass(slots=True)
class FailedRow:
    kind: str
    row: int
    withdrawn: bool = False


@dataclass(slots=True)
class Suspicion:
    kind: str
    #: The streaks that led to it. They go on growing until a success ends them.
    streaks: list[list[FailedRow]] = field(default_factory=list)
    #: The first row that may have run at the same time.
    since: int = 0


class Diagnosis:
    def __init__(self, state: dict[str, Any] | None = None) -> None:
        """`state` is what an earlier launch has learnt."""
        #: The streak that is suspect, by scope and kind, where checks have raised it.
        self._limits: dict[str, int] = dict(state["limits"]) if state else {}
        #: Kinds of failure that have proved not to follow the point. Even one of them is suspect.
        self._machine_kinds: set[str] = set(state["machine"]) if state else set()
        #: The recorded failures since the last success of each worker, and of the POOL.
        self._streaks: dict[int, list[FailedRow]] = {}
        self._failures: list[FailedRow] = []

    def state(self) -> dict[str, Any]:
        return {"limits": dict(self._limits), "machine": sorted(self._machine_kinds)}

    def succeeded(self, worker: int) -> None:
        if self._streaks:
            self._streaks.pop(worker, None)
            self._streaks.pop(POOL, None)

    def unblemished(self, worker: int) -> bool:
        return not self._streaks.get(worker)

    def recorded(self, worker: int, kind: str, row: int) -> None:
        self._failures.append(failed := FailedRow(kind, row))
        for scope in (worker, POOL):
            self._streaks.setdefault(scope, []).append(failed)

    def suspect(self, worker: int, kind: str, round_: range) -> Suspicion | None:
        """Whether this new failure calls for a check. `round_` is the latest rows, as many as there are workers."""
        if kind in self._machine_kinds:
            return Suspicion(kind, [self._streaks.get(worker, [])])
        suspicion, raised = Suspicion(kind), {}
        for scope, name in ((worker, "worker"), (POOL, "pool")):
            streak = self._streaks.setdefault(scope, [])
            alike = sum(each.kind == kind for each in streak)
            if scope == POOL:  # among many workers, the successes of slower ones break up a streak
                burst = sum(each.kind == kind and not each.withdrawn for each in self._since(round_.start))
                alike = max(alike, burst) if burst > BURST_SHARE * len(round_) else alike
            reached = False
            for key, length, first in ((kind, alike + 1, STREAK), (ANY_KIND, len(streak) + 1, MIXED_STREAK)):
                limit = self._limits.get(f"{name}:{key}", first)
                raised[f"{name}:{key}"] = max(limit, GROWTH * max(length, STREAK))
                reached |= length >= limit
            suspicion.streaks += [streak] * reached
        if not suspicion.streaks:
            return None
        self._limits |= raised
        return suspicion

    def blame_machine(self, worker: int, kind: str, since: int) -> list[int]:
        """A control has failed so. Gives the rows to withdraw: the worker's streak, and the recent ones of this kind."""
        self._machine_kinds.add(kind)
        for key in (f"{scope}:{each}" for scope in ("worker", "pool") for each in (kind, ANY_KIND)):
            self._limits.pop(key, None)
        own = self._withdraw(self._streaks.get(worker, []))
        return own + self.withdraw_alike(Suspicion(kind, list(self._streaks.values()), since))

    def clear_point(self, suspicion: Suspicion) -> list[int]:
        """The suspect point has worked after all. Gives the rows to withdraw."""
        self._machine_kinds.add(suspicion.kind)
        return self.withdraw_alike(suspicion)

    def withdraw_alike(self, suspicion: Suspicion) -> list[int]:
        """The rows that failed like the suspect point: in the streaks that led to it, or at about the same time."""
        failures = itertools.chain(self._since(suspicion.since), *suspicion.streaks)
        return self._withdraw([each for each in failures if each.kind == suspicion.kind])

    def blame_point(self, suspicion: Suspicion) -> None:
        """The control worked, and the point failed again."""
        self._machine_kinds.discard(suspicion.kind)

    def _since(self, row: int) -> Iterator[FailedRow]:
        return itertools.takewhile(lambda each: each.row >= row, reversed(self._failures))

    def _withdraw(self, failures: list[FailedRow]) -> list[int]:
        rows = sorted({each.row for each in failures if not each.withdrawn})
        for each in failures:
            each.withdrawn = True
        for streak in self._streaks.values():
            streak[:] = [each for each in streak if not each.withdrawn]
        return rows
