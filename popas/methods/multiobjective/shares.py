"""How evaluations are shared among the sources of new points."""

from popas.methods.multiobjective import tuning


class SourceShares:
    def __init__(self) -> None:
        self._owed = dict.fromkeys(tuning.FLOORS, 0.0)
        #: From 0 to 1: how little the sources have lately gained, beside what exploring may hope for.
        self.slack = 0.0
        self._gains = dict.fromkeys(("gap", "edge", "scout", "leap", "mutation"), tuning.MAX_ADVANCE**2)

    def due(self, *, lone_points: bool) -> str:
        """The source furthest behind its share. Without `lone_points`, runs past edges take the variations' shares."""
        if not lone_points:
            for source in ("scout", "leap", "mutation"):
                self._owed["edge"] += self._owed[source]
                self._owed[source] = 0.0
        return max(self._owed, key=self._owed.__getitem__)

    def spend(self, source: str, count: int, rows: int, ruggedness: float) -> None:
        hope = (tuning.HOPE / max(rows, tuning.EARLY)) ** 2
        gains = self._gains | {"restart": tuning.RESTART_WORTH * hope}
        gains["leap"] += hope
        self.slack = (hope / (hope + sum(self._gains.values()))) ** 0.5  # gains are squares of advances
        gains["mutation"] += tuning.MUTATION_WORTH * ruggedness * hope
        free = (1 - sum(tuning.FLOORS.values())) / sum(gains.values())
        for each, floor in tuning.FLOORS.items():
            self._owed[each] += count * (floor + free * gains.get(each, 0.0))
        self._owed[source] -= count

    def credit(self, source: str, advance: float) -> None:
        """Take a result's distance ahead of the front. Its square stands for the hypervolume gained."""
        if source in self._gains:
            gain = min(max(advance, 0.0), tuning.MAX_ADVANCE) ** 2
            self._gains[source] = tuning.MEMORY * self._gains[source] + (1 - tuning.MEMORY) * gain
