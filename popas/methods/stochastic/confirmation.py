"""The test of a randomized method's end: a verified local run from its answer.

Random steps also die away in a narrow valley, at a saddle or a kink, and where a scale is wrong. So their stalling
is never taken for convergence.
"""

from dataclasses import replace
from typing import Any

from popas.methods.direct.pattern import PatternSearch
from popas.methods.local import best_local
from popas.methods.protocol import Context, Noise, Request
from popas.methods.stochastic import constants as tuned
from popas.methods.stochastic.parts import Scenarios


class Confirmation:
    def __init__(
        self, context: Context, state: dict[str, Any], radius: float, tolerance: float, terms: Scenarios | None
    ) -> None:
        """`state` has the noise "level", and a "row" to start from or a saved "run". `terms` seeds a finite sum."""
        self.level, self._terms = float(state["level"]), terms
        context = replace(context, noise=Noise(stated=self.level))
        polls = PatternSearch(directions="2n", search=None)
        method = replace(best_local(context) if context.domain.n <= tuned.MOST_MODELLED else polls, tolerance=tolerance)
        if "run" in state:
            self.run = method.resume_verified(context, state["run"], -1)
        else:
            self.run = method.begin_verified(context, state["row"], radius, -1)
            self.run.calibrate([state["row"]])

    def propose(self, count: int) -> list[Request]:
        own = [] if self.run.end else self.run.propose(count)
        own += self.run.speculate(count - len(own)) if len(own) < count and not self.run.end else []
        return [
            replace(each, origin="confirmation", tag=(self, each), seed=self._terms.draw(1)[0] if self._terms else None)
            for each in own
        ]

    def state(self) -> dict[str, Any]:
        return {"level": self.level, "run": self.run.state()}
