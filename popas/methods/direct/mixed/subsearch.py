"""A search with the categories held: pattern search while integers move, then the trust region on the rest."""

import dataclasses
from typing import Any

import numpy as np

from popas.methods.direct import constants as tuned
from popas.methods.direct.mixed.slice import Slice
from popas.methods.direct.pattern.filter import filter_rank
from popas.methods.direct.pattern.lattice import integers
from popas.methods.direct.pattern.run import PatternOptions, PatternRun
from popas.methods.protocol import Context, Found, Request
from popas.methods.run import End, Run
from popas.methods.trust_region import TrustRegion


class Subsearch(Run):
    """The integers move only if it is `whole`."""

    def __init__(
        self, context: Context, center: int, radius: float, number: int, tolerance: float, whole: bool
    ) -> None:
        super().__init__(context, center, radius, number)
        self._method = TrustRegion(tolerance=tolerance)
        self.pattern: PatternRun | None = None
        self._trust: tuple[Slice, Run] | None = None
        self._inner: dict[Request, Request] = {}
        #: The best rank after each of its results.
        self._progress = [filter_rank(context, center)]
        domain = context.domain
        self._window = int((~(domain.categorical if whole else domain.discrete)).sum()) + 2
        if whole and integers(domain).any():
            self.pattern = PatternRun(context, center, radius, number, np.inf, PatternOptions(part=True))

    @property
    def refining(self) -> bool:
        """Whether the trust region has taken over."""
        return self._trust is not None

    @property
    def noise_limited(self) -> bool:
        """Whether its last few rounds of results have gained less than the noise level."""
        if len(self._progress) <= 3 * self._window:
            return False
        earlier, now = self._progress[-1 - 3 * self._window][1], self._progress[-1][1]
        return 0 <= earlier - now < self.context.noise.at(now)

    def propose(self, count: int) -> list[Request]:
        if self.pattern:
            requests = self.pattern.propose(count)
            self.center, self.radius = self.pattern.center, self.pattern.radius
            if not self.pattern.end:
                return requests
            self.pattern = None
            return requests + self.propose(count - len(requests))
        if not count:
            return []
        if self._trust is None and not self._start_trust_region():
            self.end = End.CONVERGED
        if self._trust is None or self.end:
            return []
        self._trust[0].catch_up()
        return self._outer(self._trust[1].propose(count))

    def _start_trust_region(self, state: dict[str, Any] | None = None) -> bool:
        """Start the trust region, if the continuous variables have any freedom."""
        if self.context.domain.discrete.all():
            return False
        part = Slice(self.context, self.center)
        view, row = part.view, part.inner(self.center)
        assert row is not None
        if view.domain.tangent(view.start).shape[1]:
            run = (
                self._method.resume(view, state, self.number)
                if state
                else self._method.begin(view, row, self.radius, self.number)
            )
            self._trust = part, run
        return self._trust is not None

    def speculate(self, count: int) -> list[Request]:
        if self.pattern:
            return self.pattern.speculate(count)
        return self._outer(self._trust[1].speculate(count)) if self._trust and not self.end else []

    def _outer(self, requests: list[Request]) -> list[Request]:
        """The trust region's requests as points of the whole problem."""
        assert self._trust is not None
        part, run = self._trust
        outer = [dataclasses.replace(request, z=part.whole(request.z), tag=None) for request in requests]
        self._inner.update(zip(outer, requests, strict=True))
        self.center, self.radius, self.end = part.rows[run.center], run.radius, run.end
        return outer

    def observe(self, request: Request, row: int) -> None:
        self._progress.append(min(self._progress[-1], filter_rank(self.context, row)))
        if self._trust and request in self._inner:
            part, run = self._trust
            inner = part.inner(row)
            if inner is None:  # the known constraints moved it off the slice
                self.end = End.CONVERGED
            else:
                run.observe(self._inner.pop(request), inner)
                self._outer([])
        elif self.pattern:
            self.pattern.observe(request, row)

    def cannot_reach(self, rank: tuple[float, float]) -> bool:
        """Whether it has ended, or is slowing down at a pace that will not bring it to `rank`."""
        if self.end or len(self._progress) <= 2 * self._window:
            return self.end is not None
        ranks = np.array([self._progress[-1 - k * self._window] for k in range(3)])
        column = 0 if ranks[0, 0] > 0 else 1
        h, f = filter_rank(self.context, self.center)
        if column and (ranks[1, 0] > 0 or (h > 0 and f < rank[1])):
            return False  # only just feasible, or working its way back from a promising point outside
        now, before, earlier = ranks[:, column]
        return bool(
            tuned.EXTRAPOLATION * (before - now) <= now - rank[column] and before - now <= abs(earlier - before)
        )

    def found(self) -> Found:
        if self._trust is None:
            return Found(self.center)
        part, run = self._trust
        found = run.found()
        return dataclasses.replace(found, row=part.rows[found.row])

    def report(self) -> dict[str, Any]:
        """The trust region's. A Jacobian lacks the discrete variables, so it is left out."""
        return (
            {key: value for key, value in self._trust[1].report().items() if key != "jacobian"} if self._trust else {}
        )

    def state(self) -> dict[str, Any]:
        return super().state() | {
            "pattern": self.pattern and self.pattern.state(),
            "trust": self._trust and self._trust[1].state(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        if self.pattern and state["pattern"]:
            self.pattern.restore(state["pattern"])
        elif state["trust"]:
            self._start_trust_region(state["trust"])
