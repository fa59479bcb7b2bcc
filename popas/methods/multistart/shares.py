"""How APOSMM divides the evaluations among its kinds of work."""

from dataclasses import dataclass

from popas.methods.multistart import tuning
from popas.methods.multistart.trend import TREND, TrendSearch
from popas.methods.protocol import Context, Request


@dataclass
class Share:
    """A claim on a steady part of all requests. What is not used soon lapses."""

    rate: float
    owed: float = 0.0

    @property
    def due(self) -> int:
        return int(self.owed)

    def pay(self, served: int) -> None:
        self.owed = max(self.owed - served, 0.0)

    def earn(self, requests: float) -> None:
        self.owed = min(self.owed, 2.0) + self.rate * requests


class Gains:
    """By how much the trend search, and the local runs, have lately lowered the best value."""

    def __init__(self, context: Context) -> None:
        self._points, self._fading = context.points, 1 - 0.5 / (context.domain.n + 1)
        self._best = context.points.best
        self._trend = self._runs = 0.0
        #: The run that last lowered it, and by how much in all.
        self._leader, self._decrease = -1, 0.0

    def observe(self, request: Request, row: int) -> None:
        points, last = self._points, self._best
        self._best = points.best
        if request.origin != TREND and request.run < 0:
            return
        leads = row == points.best and last is not None and points.violation[last] == 0
        gain = min(float(points.f[last]) - float(points.f[row]), 1e300) if leads else 0.0
        if leads and request.run >= 0:
            self._leader, self._decrease = request.run, gain + self._decrease * (request.run == self._leader)
        self._trend = self._fading * self._trend + gain * (request.run < 0)
        self._runs = self._fading * self._runs + gain * (request.run >= 0)

    def trend_share(self, trend: TrendSearch) -> float:
        least, most = tuning.TREND_SHARES
        credit = tuning.TREND_CREDIT * min(trend.spread, tuning.SPREAD_PER_DECREASE * self._decrease)
        own = self._trend + credit / (2 - 2 * self._fading) + 1e-300
        return min(max(own / (own + self._runs), least), most) * trend.worth
