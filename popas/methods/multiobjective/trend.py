"""APOSMM's trend search on the sum of the objectives, which leads past the many local fronts of a rugged problem."""

from dataclasses import replace
from typing import Any

import numpy as np

from popas.methods.multiobjective import tuning
from popas.methods.multistart.trend import TrendSearch
from popas.methods.points import Points
from popas.methods.protocol import Context, Noise, Request
from popas.problem.form import Values


class SummedTrend:
    """It sees its own copy of the rows, in which f is the sum of the objectives, each over its typical variation."""

    def __init__(self, context: Context, state: dict[str, Any] | None) -> None:
        self._bank, self._view = context.points, Points(context.domain.n)
        y = self._bank.y[self._bank.violation < np.inf][: tuning.TREND_AFTER * (context.domain.n + 1)]
        spread = np.median(np.abs(y - np.median(y, axis=0)), axis=0)
        self._weights = 1 / np.where(spread > 0, spread, np.inf)
        #: From 0 to 1: how badly the trend's smooth models have fitted, on average.
        self.ruggedness, self._fits = 1.0, 0
        self._copy()
        domain = context.domain.closed(context.start)
        self._search = TrendSearch(replace(context, domain=domain, points=self._view, noise=Noise()), state)

    def _copy(self) -> None:
        bank, new = self._bank, slice(len(self._view), None)
        if len(bank) > len(self._view):
            with np.errstate(over="ignore", invalid="ignore"):
                f = np.where(bank.f[new] < np.inf, np.clip(bank.y[new] @ self._weights, -1e300, 1e300), np.inf)
            self._view.extend(bank.z[new], Values(f, bank.violation[new]), bank.run[new], bank.visible[new])

    @property
    def share(self) -> float:
        """Of all evaluations: more on a rugged problem, and if its past descents have gained."""
        return max(tuning.TREND_SHARE * self._search.worth * self.ruggedness, tuning.FLOORS["sample"])

    def propose(self) -> list[Request]:
        self._copy()
        return self._search.propose(1)

    def observe(self, row: int) -> None:
        self._copy()
        self._search.observe(row)
        if self._search.roughness < np.inf:
            self._fits += 1
            self.ruggedness += (min(self._search.roughness / tuning.ROUGH, 1.0) ** 2 - self.ruggedness) / self._fits

    def state(self) -> dict[str, Any]:
        return self._search.state()
