"""The test of a randomized method's end: a verified local run from its answer.

Random steps also die away in a narrow valley, at a saddle or a kink, and where a scale is wrong. So their stalling
is never taken for convergence.
"""

from dataclasses import replace
from typing import Any

from popas.methods.direct.directions import axis_steps
from popas.methods.direct.pattern import PatternSearch
from popas.methods.local import best_local
from popas.methods.protocol import Context, Noise, Request
from popas.methods.stochastic import constants as tuned
from popas.methods.stochastic.parts import Scenarios
from popas.problem.arrays import Array


class Confirmation:
    def __init__(
        self, context: Context, state: dict[str, Any], radius: float, tolerance: float, terms: Scenarios | None
    ) -> None:
        """`state` has the noise "level", and a "row" to start from or a saved "run". `terms` seeds a finite sum."""
        self.level, self._terms = float(state["level"]), terms
        context = replace(context, noise=Noise(stated=self.level))
        polls = PatternSearch(directions="2n", search=None)
        method = replace(best_local(context) if context.domain.n <= tuned.MOST_MODELLED else polls, tolerance=tolerance)
        #: The centre and the steps along the axes, from which the run judges the scales; and the steps not yet asked for.
        self._rows: list[int] = []
        self._steps: list[Array] = []
        if state.get("run"):
            self.run = method.resume_verified(context, state["run"], -1)
        else:
            self.run = method.begin_verified(context, state["row"], radius, -1)
            self._rows, self._steps = [state["row"]], axis_steps(context.domain, context.points.z[state["row"]], radius)
        self._awaited = len(self._steps)

    def propose(self, count: int) -> list[Request]:
        if self._awaited:
            own, self._steps = [Request(z, "") for z in self._steps[:count]], self._steps[count:]
        else:
            own = [] if self.run.end else self.run.propose(count)
            own += self.run.speculate(count - len(own)) if len(own) < count and not self.run.end else []
        return [
            replace(each, origin="confirmation", tag=(self, each), seed=self._terms.draw(1)[0] if self._terms else None)
            for each in own
        ]

    def observe(self, own: Request, row: int) -> None:
        if not self._awaited:
            self.run.observe(own, row)
            return
        self._rows.append(row)
        self._awaited -= 1
        if not self._awaited:
            self.run.calibrate(self._rows)

    def state(self) -> dict[str, Any]:
        return {"level": self.level} | ({"row": int(self._rows[0])} if self._awaited else {"run": self.run.state()})
