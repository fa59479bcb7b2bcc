"""How evaluations are shared among the ways of finding points."""

# The share that each way always gets. The rest follows their recent gains.
FLOORS = {"gap": 0.1, "edge": 0.05, "scout": 0.1, "leap": 0.1, "restart": 0.04, "sample": 0.02}
# Each result keeps this much of its way's record.
MEMORY = 0.9
# An advance counts up to this share of the front's extent, so that one lucky point does not rule for long.
MAX_ADVANCE = 0.1
# Exploring pays seldom, but much. After N evaluations a leap is credited with an advance of HOPE / N, so it takes
# over once the known front is finely covered. A restart is credited with RESTART_WORTH of a leap's gain.
HOPE = 3.0
RESTART_WORTH = 0.2
# In the first evaluations the front is too coarse for that, and N counts as this many.
EARLY = 200


class Shares:
    def __init__(self) -> None:
        self._owed = dict.fromkeys(FLOORS, 0.0)
        self._gains = dict.fromkeys(("gap", "edge", "scout", "leap"), MAX_ADVANCE**2)

    def due(self, *, scouting: bool) -> str:
        """The way that is furthest behind its share. Without `scouting`, runs into gaps take over the scout's."""
        if not scouting:
            self._owed.update(gap=self._owed["gap"] + self._owed["scout"] + self._owed["leap"], scout=0.0, leap=0.0)
        return max(self._owed, key=self._owed.__getitem__)

    def spend(self, way: str, count: int, rows: int) -> None:
        hope = (HOPE / max(rows, EARLY)) ** 2
        gains = self._gains | {"leap": self._gains["leap"] + hope, "restart": RESTART_WORTH * hope}
        free = (1 - sum(FLOORS.values())) / sum(gains.values())
        for each, floor in FLOORS.items():
            self._owed[each] += count * (floor + free * gains.get(each, 0.0))
        self._owed[way] -= count

    def credit(self, way: str, advance: float) -> None:
        """Take a result's distance ahead of the front. Its square stands for the hypervolume gained."""
        if way in self._gains:
            gain = min(max(advance, 0.0), MAX_ADVANCE) ** 2
            self._gains[way] = MEMORY * self._gains[way] + (1 - MEMORY) * gain
