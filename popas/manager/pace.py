"""What the manager knows of how long things take."""

import time
from collections import deque
from collections.abc import Iterable

# The durations of this many evaluations predict the next.
WINDOW = 100
# An evaluation starts only if this share of those would have ended in time.
LIKELY = 0.9
# Workers do not wait for a method that needs more than this many seconds, and this share of a simulation.
SLOW_ASK, SLOW_SHARE = 0.001, 0.01
# Unless simulations are quicker than this, and would only burn the budget on samples.
QUICK = 0.002
# The weight of the latest value in a running mean.
RECENT = 0.1


class Pace:
    def __init__(self, deadline: float, earlier: Iterable[float] = ()) -> None:
        """`deadline` is on the monotonic clock; `earlier` are durations from the bank."""
        self._deadline = deadline
        self._durations = deque(earlier, WINDOW)
        self._longest = max(self._durations, default=0.0)
        self._ask = self._long_ask = self._simulation = 0.0
        self._seen = False

    def evaluated(self, seconds: float) -> None:
        self._durations.append(seconds)
        self._longest = max(self._longest, seconds)
        self._simulation += (RECENT if self._seen else 1.0) * (seconds - self._simulation)
        self._seen = True

    def asked(self, seconds: float) -> None:
        self._ask += RECENT * (seconds - self._ask)
        self._long_ask = max(seconds, (1 - RECENT) * self._long_ask)

    @property
    def asking_is_slow(self) -> bool:
        return self._simulation > QUICK and self._ask > max(SLOW_ASK, SLOW_SHARE * self._simulation)

    @property
    def evaluations_per_ask(self) -> float:
        """How many one worker makes while the method computes once, if it takes long."""
        return self._long_ask / max(self._simulation, QUICK)

    @property
    def out_of_time(self) -> bool:
        """Whether an evaluation begun now is unlikely to end in time. A launch always tries its first ones."""
        left = self._deadline - time.monotonic()
        if left > self._longest:
            return False
        return left <= 0 or (self._seen and left <= sorted(self._durations)[int(LIKELY * len(self._durations))])
