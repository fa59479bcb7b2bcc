"""What the bank says about a machine that works: points to check a worker with, and how long to wait for one."""

import time

import numpy as np

from popas.manager.diagnosis import kind_of, summary
from popas.manager.engine import Engine
from popas.workers.base import Task

# Controls are taken from this many of the latest successes.
CANDIDATES = 100
# When nothing works, popas waits for as long as this many evaluations take, or as long as the launch had worked and
# half a minute more. That is at least SHORTEST and at most LONGEST seconds.
EVALUATIONS, EXTRA, SHORTEST, LONGEST = 120, 30.0, 2.0, 3600.0
# A launch in which nothing has ever worked more likely has a mistake in it than an outage.
LONGEST_AT_START = 600.0


class Controls:
    def __init__(self, engine: Engine) -> None:
        self._engine, self._began = engine, time.time()
        #: Seconds that an evaluation takes, as of the latest control.
        self.typical = 0.0
        self._searched: set[str] = set()

    def choose(self, task: Task, attempt: int) -> Task | None:
        """`task` at a point that has worked, if there is one. Each attempt gets another, in case one no longer does.

        The first is one of typical duration: the quickest may have returned without calling the solver.
        """
        engine, history = self._engine, self._engine.history
        good = (history.status == "ok") & engine.recorder.points.visible & (history.origin != "imported")
        rows = np.flatnonzero(good)[-CANDIDATES:]
        rows = rows[engine.problem.locate(history.x[rows])[2]] if len(rows) else rows
        if not len(rows):
            return None
        durations = history.end[rows] - history.start[rows]
        self.typical = float(np.median(durations))
        row = int(rows[np.argsort(abs(durations - self.typical))[attempt % len(rows)]])
        return task._replace(x=history.point(row), seed=int(history.seed[row]), avoid=())

    def patience(self, since: float) -> float:
        """Seconds to wait for an outage that began at this time."""
        if self._engine.recorder.successes:
            return min(max(EVALUATIONS * self.typical, since - self._began + EXTRA), LONGEST)
        return min(max(EVALUATIONS * self.typical, SHORTEST), LONGEST_AT_START)

    def left_by_last_launch(self, kind: str) -> list[int]:
        """Rows that failed so at the end of the last launch, too late to be checked. Each kind's are given once."""
        history, launch = self._engine.history, self._engine.recorder.launch
        earlier = history.launch[history.launch < launch]
        if kind in self._searched or not len(earlier):
            return []
        self._searched.add(kind)
        rows = np.flatnonzero((history.launch == earlier[-1]) & self._engine.recorder.points.visible)
        ok, workers, reasons = history.status[rows] == "ok", history.worker, history.reason
        last_success = dict(zip(workers[rows[ok]], rows[ok], strict=True))
        late = [int(row) for row in rows[~ok] if row > last_success.get(workers[row], -1)]
        return [row for row in late if kind_of(summary(reasons[row])) == kind]
