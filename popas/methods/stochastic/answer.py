"""The answer under noise: an averaged iterate, evaluated afresh so that no luck of the search is in its value."""

import math

import numpy as np

from popas.methods.protocol import Found
from popas.methods.stochastic.parts import Part, Probe, Scenarios, Walk, norm, standard_error

# The answer is renewed whenever the evaluations have grown by this factor, and by at least GAP.
GROWTH = 1.5
GAP = 40
# Each candidate gets this share of the evaluations so far; more at the end of the budget.
SHARE, LAST_SHARE = 0.01, 0.025
FEWEST, MOST = 3, 200
# The average is the answer unless the last iterate, or the earlier answer, is this many standard errors better.
CLEARLY = 2.5
# Repeats lie this share of the iterate's recent movement apart, so that noise which is fixed by the point varies too.
APART = 1e-4
# The search has settled when this many times the evaluations have not lowered f by a noise level.
PATIENCE = 4.0


class Answer(Part):
    saved = ("sums", "counts", "due", "scenarios", "record")

    def __init__(self, walk: Walk, terms: int | None, average: bool) -> None:
        self.walk, self.terms, self.average = walk, terms, average
        self.scenarios = Scenarios(walk.context.seed, 2, terms)
        #: The iterates since the last renewal but one, and since the last: a third to a half of them all.
        self.sums, self.counts = np.zeros((2, walk.n)), [0, 0]
        self._first = len(walk.context.points)
        self.due = self._first + GAP
        #: For each renewal: the rows there were, then the answer's row, f, its error, and the noise level.
        self.record: list[list[float]] = []
        self.out: Probe | None = None
        self._last_made = False

    def add(self) -> None:
        self.sums += self.walk.z
        self.counts = [count + 1 for count in self.counts]

    def probe(self, spent: int, *, ending: bool = False) -> Probe | None:
        """The evaluations that renew the answer, if it is time. `spent` counts those under way too."""
        walk, budget = self.walk, self.walk.context.max_evals or math.inf
        if not self.counts[1] or self._last_made:
            return None
        candidates = [walk.project(self.sums[0] / self.counts[0])] * self.average + [walk.z]
        closing = self._repeats(LAST_SHARE * min(budget, 1e9))
        left = budget - spent
        last = left <= closing * len(candidates)
        if not (last or ending or (spent >= self.due and left > GAP + 2 * closing)) or (self.out and not last):
            return None
        if last and budget - self._first < 4 * FEWEST:
            return None  # too few to share
        repeats = max(int(left) // len(candidates), 1) if last else self._repeats(SHARE * spent)
        apart = max(APART * norm(candidates[0] - walk.z), walk.finest)
        seeds = self.scenarios.draw(repeats)
        offsets = [apart * walk.direction() * (index > 0 and not self.terms) for index in range(repeats)]
        points = [walk.project(z + offset) for z in candidates for offset in offsets]
        self.sums, self.counts = np.array([self.sums[1], np.zeros(walk.n)]), [self.counts[1], 0]
        self.due, self._last_made = max(spent + GAP, int(self._first + GROWTH * (spent - self._first))), last
        self.out = Probe(points, seeds * len(candidates), note=repeats)
        return self.out

    def _repeats(self, share: float) -> int:
        return 1 if self.walk.rounding else int(min(max(share, FEWEST), MOST, self.terms or MOST))

    def renew(self, probe: Probe) -> None:
        self.out = None if self.out is probe else self.out
        points = self.walk.context.points
        if self.walk.rounding:
            assert points.best is not None
            self.record.append([len(points), points.best, float(points.f[points.best]), 0.0, self.walk.noise()])
            return
        shape = -1, probe.note
        estimates = [
            self._estimate(*each) for each in zip(probe.rows.reshape(shape), probe.f.reshape(shape), strict=True)
        ]
        chosen = None
        for rival in [each for each in estimates if each] + [entry[1:] for entry in self.record[-1:]]:
            if chosen is None or rival[1] < chosen[1] - CLEARLY * math.hypot(rival[2], chosen[2]):
                chosen = rival
        if chosen:
            self.record.append([len(points), *chosen])

    def _estimate(self, rows: np.ndarray, f: np.ndarray) -> list[float] | None:
        rows, f = rows[np.isfinite(f)], f[np.isfinite(f)]
        if len(f) < min(2, self.terms or 2):
            return None
        if len(f) == 1:
            return [int(rows[0]), float(f[0]), 0.0, 0.0]
        level = standard_error(f, None) * math.sqrt(len(f))
        stated = self.walk.context.noise.stated
        error = max(standard_error(f, self.terms), stated / math.sqrt(len(f)))
        return [int(rows[0]), float(f.mean()), error, level]

    def found(self) -> Found | None:
        """None without noise, when the best row is the answer. Before the first renewal, the latest row."""
        walk = self.walk
        if walk.rounding or walk.row < 0:
            return None
        if not self.record:
            return Found(walk.row, float(walk.context.points.f[walk.row]), walk.noise() or None)
        _, row, f, error, _ = self.record[-1]
        return Found(int(row), f, error)

    @property
    def settled(self) -> bool:
        """Moré and Wild's test, decrease ≤ noise, over a long stretch: single steps here are too erratic for it."""
        if not self.record:
            return False
        spent, _, f, _, level = self.record[-1]
        earlier = [
            entry for entry in self.record if entry[0] - self.record[0][0] <= (spent - self.record[0][0]) / PATIENCE
        ]
        return spent - self.record[0][0] >= GAP * (self.walk.n + 1) and earlier[-1][2] - f <= level
