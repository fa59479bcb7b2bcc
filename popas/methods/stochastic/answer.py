"""The answer under noise: an averaged iterate, evaluated afresh so that no luck of the search is in its value."""

import math

import numpy as np

from popas.methods.protocol import Found
from popas.methods.stochastic import constants as tuned
from popas.methods.stochastic.parts import Iterate, Probe, Saved, Scenarios, norm, standard_error


class AveragedAnswer(Saved):
    saved = ("sums", "counts", "due", "scenarios", "record", "random", "_first")

    def __init__(self, iterate: Iterate, terms: int | None, average: bool) -> None:
        self.iterate, self.terms, self.average = iterate, terms, average
        self.scenarios = Scenarios(iterate.context.seed, 2, terms)
        #: The iterates since the last renewal but one, and since the last: a third to a half of them all.
        self.sums, self.counts = np.zeros((2, iterate.n)), [0, 0]
        self._first = iterate.context.points.spent
        self.due = self._first + tuned.GAP
        #: For each renewal: the rows there were, then the answer's row, f, its error, and the noise level.
        self.record: list[list[float]] = []
        #: Whether two seeds have given different values at one point.
        self.random = bool(terms)
        self.out: Probe | None = None
        self._last_made = False

    def add(self) -> None:
        self.sums += self.iterate.z
        self.counts = [count + 1 for count in self.counts]

    def restart(self, estimate: list[float]) -> None:
        """Take a better answer from elsewhere, and forget the iterates so far."""
        self.record.append([self.iterate.context.points.spent, *estimate])
        self.sums, self.counts = np.zeros_like(self.sums), [0, 0]

    def probe(self, spent: int, *, ending: bool) -> Probe | None:
        """The evaluations that renew the answer, if it is time. `spent` counts those under way too."""
        iterate, budget = self.iterate, self.iterate.context.max_evals or math.inf
        if not self.counts[0] or self._last_made:
            return None
        candidates = [iterate.project(self.sums[0] / self.counts[0])] * self.average + [iterate.z]
        closing = self._repeats(tuned.LAST_SHARE * min(budget, 1e9))
        left = budget - spent
        last = left <= closing * len(candidates)
        due = ending or (spent >= self.due and left > tuned.GAP + 2 * closing)
        if not (last or (due and self.counts[1] and not self.out)):
            return None
        if last and budget - self._first < 4 * tuned.FEWEST:
            return None  # too few to share
        repeats = max(int(left) // len(candidates), 1) if last else self._repeats(tuned.SHARE * spent)
        apart = max(tuned.APART * norm(candidates[0] - iterate.z), iterate.finest)
        seeds = self.scenarios.draw(repeats)
        offsets = [apart * iterate.direction() * (index > 0 and not self.terms) for index in range(repeats)]
        points = [iterate.project(z + offset) for z in candidates for offset in offsets]
        self.sums, self.counts = np.array([self.sums[1], np.zeros(iterate.n)]), [self.counts[1], 0]
        self.due, self._last_made = (
            max(spent + tuned.GAP, int(self._first + tuned.GROWTH * (spent - self._first))),
            last,
        )
        self.out = Probe(points, seeds * len(candidates), note=repeats)
        if not (self.random or iterate.rounding or last):  # the first point once more, on another seed
            self.out = Probe([*points, points[0]], seeds * len(candidates) + self.scenarios.draw(1), note=repeats)
        return self.out

    def _repeats(self, share: float) -> int:
        return 1 if self.iterate.rounding else int(min(max(share, tuned.FEWEST), tuned.MOST, self.terms or tuned.MOST))

    def renew(self, probe: Probe) -> None:
        self.out = None if self.out is probe else self.out
        points = self.iterate.context.points
        if self.iterate.rounding:
            assert points.best is not None
            self.record.append([points.spent, points.best, float(points.f[points.best]), 0.0, self.iterate.noise()])
            return
        repeats, count = probe.note, len(probe.f) - len(probe.f) % probe.note
        self.random |= bool(count < len(probe.f) and abs(probe.f[0] - probe.f[-1]) > 0)
        estimates = [
            self._estimate(probe.rows[i : i + repeats], probe.f[i : i + repeats]) for i in range(0, count, repeats)
        ]
        chosen = None
        for rival in [each for each in estimates if each] + [entry[1:] for entry in self.record[-1:]]:
            if chosen is None or rival[1] < chosen[1] - tuned.SIGNIFICANCE * math.hypot(rival[2], chosen[2]):
                chosen = rival
        if chosen:
            self.record.append([points.spent, *chosen])

    def _estimate(self, rows: np.ndarray, f: np.ndarray) -> list[float] | None:
        rows, f = rows[np.isfinite(f)], f[np.isfinite(f)]
        if len(f) < min(2, self.terms or 2):
            return None
        if len(f) == 1:
            return [int(rows[0]), float(f[0]), 0.0, 0.0]
        level = standard_error(f, None) * math.sqrt(len(f))
        stated = self.iterate.context.noise.stated
        error = max(standard_error(f, self.terms), stated / math.sqrt(len(f)))
        return [int(rows[0]), float(f.mean()), error, level]

    def found(self) -> Found | None:
        """None without noise, when the best row is the answer. Before the first renewal, the latest row."""
        iterate = self.iterate
        if iterate.rounding or iterate.row < 0:
            return None
        if not self.record:
            return Found(iterate.row, float(iterate.context.points.f[iterate.row]), iterate.noise() or None)
        _, row, f, error, _ = self.record[-1]
        return Found(int(row), f, error)

    @property
    def level(self) -> float:
        """The noise level near the answer."""
        recent = [entry[-1] for entry in self.record if entry[-1]][-3:]
        return max(float(np.median(recent)) if recent else self.iterate.noise(), self.iterate.context.noise.stated)

    @property
    def settled(self) -> bool:
        """Moré and Wild's test, decrease ≤ noise, over a long stretch: single steps here are too erratic for it."""
        if not self.record:
            return False
        spent, _, f, _, level = self.record[-1]
        earlier = [
            entry
            for entry in self.record
            if entry[0] - self.record[0][0] <= (spent - self.record[0][0]) / tuned.PATIENCE
        ]
        return (
            spent - self._first >= tuned.GAP * (self.iterate.n + 1)
            and len(self.record) > 1
            and earlier[-1][2] - f <= level
        )
