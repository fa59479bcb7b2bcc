"""The evidence that a solver's last point is a minimum, whatever the solver.

1. Along each axis, f is seen to rise on both sides, or a constraint is in the way.
2. Pairs of variables are moved together, which gives a quadratic model and its multipliers.
3. Along the model's flattest directions within the binding constraints, the Lagrangian is seen to rise too.

At a kink, gradient sampling takes the place of 2 and 3. The first fall ends it: the solver is to go on from there.
"""

import itertools
import math
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from popas.methods.protocol import Context, Found
from popas.methods.protocol.yes_no import refused
from popas.methods.run import constants as tuned
from popas.methods.run.base import End
from popas.methods.run.kinks import GradientSampling
from popas.methods.run.line import Line, LineProbe, Thresholds
from popas.methods.run.model import ActiveSet, AnswerModel
from popas.problem.arrays import Array

EPSILON = float(np.finfo(float).eps)
#: Which line a probe is on, and where; or its place among the points of a stencil.
Tag = tuple[Line | None, float]


class Stage(Enum):
    AXES = auto()
    PAIRS = auto()
    DIRECTIONS = auto()
    KINK = auto()
    DONE = auto()


@dataclass(frozen=True)
class Claim:
    """What a solver has arrived at, and how strictly to look at it."""

    found: Found
    radius: float
    tolerance: float
    #: The noise level of f there.
    level: float
    #: How often it has ended before. Each time, a change must be larger to count.
    restarts: int
    #: Whether the solver ever left its start.
    moved: bool
    #: Whether it is the only run, so that any lower point is welcome. One of many must stay in its basin.
    alone: bool
    #: Whether it has shown for itself that a declared kink is stationary.
    models_kinks: bool
    #: The length in z below which no variable is resolved, and that of one of the user's units.
    least: Array
    unit: Array


class Verification:
    def __init__(self, context: Context, claim: Claim) -> None:
        self.context, self.claim, self.row = context, claim, claim.found.row
        points, domain = context.points, context.domain
        self.z, self.infeasible = points.z[self.row].copy(), points.violation[self.row] > 0
        f = points.f[self.row] if claim.found.f is None else claim.found.f
        self.value = float(points.violation[self.row] if self.infeasible else f)
        level, size = 0.0 if self.infeasible else claim.level, abs(self.value)
        floor = max(
            min(tuned.FLOOR[0] * 10**claim.restarts, tuned.FLOOR[1]) * size,
            tuned.NOISE_LEVELS * level * (1 + claim.restarts / 2),
        )
        self.limits = Thresholds(floor, max(tuned.SMALL_RISE * size, 10 * floor), 8 * EPSILON * size, level > 0)
        self._spacing = domain.spacing(self.z)
        self.axes = {axis: self._axis(axis) for axis in np.flatnonzero(~domain.categorical).tolist()}
        self.lines, self.stage = list(self.axes.values()), Stage.AXES
        #: Every row that answered a probe.
        self.rows: list[int] = []
        #: Set if the point is no minimum, and nowhere better was found.
        self.end: End | None = None
        #: Whether f is far flatter along some direction than along others.
        self.in_valley = False
        self.complete = False  # whether the probes alone determine a model
        self._stencil: list[Array] = []
        self._answers: dict[float, int] = {}
        self._sent, self._paired = 0, False
        self._active: ActiveSet | None = None
        self._sampling: GradientSampling | None = None
        # Not the launch's generator: a verification that was cut short finds its points in the bank.
        self._rng = np.random.default_rng([context.seed, self.row])

    def _axis(self, axis: int) -> Line:
        claim, step, z = self.claim, self._spacing[axis], abs(self.z[axis])
        least = tuned.TOLERANCES * claim.tolerance
        first = step or max(
            tuned.FIRST_LENGTH, tuned.LAST_BITS * EPSILON * z, 3 * least, claim.radius * self.limits.noisy
        )
        least = max(1e-3 * z, claim.least[axis]) if z < tuned.NEAR_ZERO else max(least, 8 * EPSILON * z)
        smooth = not (step or self._kinks_settled)
        line = Line(np.eye(1, len(self.z), axis)[0], first, least, self.limits, smooth=smooth)
        line.far = max(tuned.FAR, claim.unit[axis])
        return line

    @property
    def _kinks_settled(self) -> bool:
        return self.claim.models_kinks and self.context.form.kind in ("abs", "max")

    def _line(self, move: Array, *, smooth: bool) -> Line:
        length = float(np.abs(move).max())
        least = tuned.TOLERANCES * self.claim.tolerance
        return Line(move / length, length, least, self.limits, smooth=smooth)

    # Asking and hearing

    def propose(self, count: int) -> list[tuple[Array, Tag]]:
        probes: list[tuple[Array, Tag]] = []
        while self.stage is not Stage.DONE and len(probes) < count:
            if not self._next_probes(probes, count):
                if len(self._answers) < self._sent or any(line.waiting for line in self.lines):
                    break
                self._next_stage()
        return probes

    def _next_probes(self, probes: list[tuple[Array, Tag]], count: int) -> bool:
        """Add what can be asked for now. Gives whether there was anything."""
        if self._sent < len(self._stencil):
            probes.append((self._point(self._stencil[self._sent]), (None, self._sent)))
            self._sent += 1
            return True
        falling = [line for line in self.lines if line.fall] if self.stage is not Stage.AXES else []
        for line in falling or self.lines:
            for t in (wanted := line.wanted())[: count - len(probes)]:
                line.asked.add(t)
                z = self._point(t * line.direction)
                share = np.abs(z - self.z).max() / abs(t)  # a bound or a known constraint may have cut it short
                actual = t if abs(share - 1) < 1e-6 else t * share
                seen = any(abs(each.t / actual - 1) < 1e-3 for each in line.probes) if actual else True
                if not seen and (self.context.domain.known is None or share > 1e-3):
                    line.waiting += 1
                    probes.append((z, (line, actual)))
            if wanted:
                return True
        return False

    def _point(self, move: Array) -> Array:
        z = self.context.domain.project(self.z + move, self.z)
        assert z is not None
        return z

    def observe(self, tag: Tag, row: int) -> None:
        line, t = tag
        self.rows.append(row)
        if line is None:
            self._answers[t] = row
        else:
            line.waiting -= 1
            line.probes.append(LineProbe(t, self._change(row), row))

    def _change(self, row: int) -> float:
        points, active, known = self.context.points, self._active, self.context.domain.known
        if points.violation[row] == np.inf:
            return math.nan
        if self.infeasible:
            return float(points.violation[row]) - self.value
        change = float(points.f[row]) - self.value
        if self.limits.noisy and change > tuned.GLITCH * (abs(self.value) + self.limits.floor):
            return math.nan
        if active is None:
            return math.inf if points.violation[row] else change
        if known is not None and active.known.any():
            change += float(active.known @ np.nan_to_num(known(points.z[row]) - known(self.z)))
        moved, binding = points.c[row] - points.c[self.row], active.outputs != 0
        other = (points.c[row] > self.context.form.tolerance) & ~binding & ~self.context.form.equality
        return math.inf if other.any() else change + float(active.outputs @ moved)

    # The stages

    def _next_stage(self) -> None:
        rows, stage = [self._answers[index] for index in range(self._sent)], self.stage
        self._stencil, self._answers, self._sent, self.stage = [], {}, 0, Stage.DONE
        if self.fall or (stage is not Stage.AXES and self._follow_stencil(rows)):
            return
        if stage is Stage.AXES and not (self.infeasible or self.jumps > 1 or self.at_edge):
            self._after_axes()
        elif stage is Stage.PAIRS:
            self._probe_weak_directions()
        elif stage is Stage.KINK and self._sampling:
            self._sampling.learn(rows)
            self._sample_gradient()
        elif stage is Stage.DIRECTIONS and self._hidden_kink():
            self._begin_sampling()
        if self.stage is Stage.DONE and self.end is None and self._on_plateau():
            self.end = End.PLATEAU
        elif self.stage is Stage.DONE and self.end is None and self._too_coarse():
            self.end = End.STALLED

    def _follow_stencil(self, rows: list[int]) -> bool:
        """If one of these is lower, follow its line."""
        falls = [(change, row) for row in rows if (change := self._change(row)) < -self.limits.floor]
        if falls:
            change, row = min(falls)
            self.lines.append(line := self._line(self.context.points.z[row] - self.z, smooth=False))
            line.probes.append(LineProbe(line.first, change, row))
            self.stage = Stage.DIRECTIONS
        return bool(falls)

    def _after_axes(self) -> None:
        context, kind = self.context, self.context.form.kind
        softest = min((line.rises[0].change / line.rises[0].t ** 2 for line in self.lines if line.rises), default=0.0)
        self.limits = replace(self.limits, floor=max(self.limits.floor, softest * (self.claim.tolerance / 10) ** 2))
        free = {axis: line for axis, line in self.axes.items() if not context.domain.discrete[axis]}
        flat = [axis for axis, line in free.items() if max(line.level_to(1), line.level_to(-1)) >= tuned.NEAR]
        if any(line.kinked for line in free.values()) and not self.limits.noisy or kind in ("abs", "max"):
            self._begin_sampling()
            if not flat:
                return
        self._probe_flat_directions(flat)
        if self.stage is Stage.KINK:
            return
        most = tuned.PAIRS_SQUARES if kind == "squares" and not flat else tuned.PAIRS
        paired = self._paired = len(free) <= (most if self.claim.moved else tuned.PAIRS_UNMOVED)
        moves = [
            line.direction * length * self._open_side(line)
            for line, length in zip(free.values(), self.lengths[list(free)], strict=True)
        ]
        self._stencil = [one + other for one, other in itertools.combinations(moves, 2)] if paired else []
        self._stencil += self._opposite_bounds(list(free)) if self.claim.alone else []
        self.complete, self.stage = paired or kind == "squares", Stage.PAIRS

    def _opposite_bounds(self, axes: list[int]) -> list[Array]:
        """Where f is concave in a variable, each end of its range is a minimum, and the start decided which was reached."""
        lower, upper = self.context.domain.lower, self.context.domain.upper
        moves = np.where(self.z == lower, upper - lower, np.where(self.z == upper, lower - upper, 0.0))
        return [moves[axis] * self.axes[axis].direction for axis in axes if 0 < abs(moves[axis]) <= tuned.NARROW_RANGE]

    def _probe_flat_directions(self, flat: list[int]) -> None:
        """Move the flat variables together: to their flat sides, with one reversed, and at random."""
        sides = np.array(
            [1.0 if self.axes[axis].level_to(1) >= self.axes[axis].level_to(-1) / 2 else -1.0 for axis in flat]
        )
        patterns = [
            sides,
            sides * np.r_[-1, np.ones(max(len(flat) - 1, 0))],
            *self._rng.choice([-1, 1], (2, len(flat))),
        ]
        for signs in patterns[: len(flat)] if len(flat) > 1 else ():
            move = np.zeros(len(self.z))
            move[flat] = 2.5 * tuned.NEAR * signs * self._rng.uniform(0.5, 1.0, len(flat))
            self.lines.append(self._line(move, smooth=False))

    def _open_side(self, line: Line) -> float:
        ahead, behind = (
            max((abs(p.t) for p in line.side(s) if not math.isnan(p.change)), default=0.0) for s in (1, -1)
        )
        return 1.0 if ahead >= min(behind, line.first) else -1.0

    def _hidden_kink(self) -> bool:
        """Whether another direction has shown a kink, or none could where output constraints closed the axes."""
        others = self.lines[len(self.axes) :]
        blocked = any(each.change == math.inf for line in self.axes.values() for each in line.probes)
        return any(line.kinked for line in others) or (blocked and not others)

    def _begin_sampling(self) -> None:
        discrete = self.context.domain.discrete
        free = [axis for axis, line in self.axes.items() if not (discrete[axis] or line.jump or self._closed(line))]
        if len(free) > 1 and not (self.limits.noisy or self._kinks_settled):
            axes = np.column_stack([self.axes[axis].direction * self.axes[axis].reach for axis in free])
            self._sampling = GradientSampling(self.context, self.row, axes, self.limits.floor, self._rng)
            self._active = None
            self._sample_gradient()

    def _sample_gradient(self) -> None:
        assert self._sampling is not None
        if self._sampling.direction is not None and self._sampling.exhausted:
            self.end = End.STALLED
        elif self._sampling.direction is not None:
            self._stencil, self.stage = list(self._sampling.moves()), Stage.KINK

    def _probe_weak_directions(self) -> None:
        model = self.model()
        if model is None:
            return
        active = ActiveSet.of(self.context, model)
        if model.squares and not self._paired:  # the residuals' own curvature is known along the axes only
            active = replace(active, hessian=2 * model.jacobian.T @ model.jacobian)
        values, directions = active.curvatures(self.limits.floor)
        bends = np.abs(active.hessian.diagonal()) / (model.axes**2).sum(axis=0)
        self.in_valley = bool((values < 10 * tuned.WEAK).any() or bends.min() < tuned.WEAK * bends.max())
        constrained = active.outputs.any() or active.known.any() or self.context.form.equality.any()
        self._active = active if constrained else None
        weak = (
            directions
            if constrained
            else directions[values < tuned.WEAK * (10 if self.limits.noisy else 1)][: tuned.WEAK_DIRECTIONS]
        )
        for move in weak @ model.axes.T:
            if constrained or np.count_nonzero(np.abs(move / self.lengths) > 1e-3) > 1:  # else an axis, which is done
                self.lines.append(self._line(move, smooth=True))
        self.stage = Stage.DIRECTIONS

    def _too_coarse(self) -> bool:
        """Whether a variable's last bit changes f so much that no valley in it can be followed, and f is not near 0."""
        nearest = {
            axis: line.rises[0] for axis, line in self.axes.items() if line.rises and line.smooth and not line.jump
        }
        last_bits = [each.change * (np.spacing(self.z[axis]) / each.t) ** 2 for axis, each in nearest.items()]
        size = abs(self.value)
        return any(each.change < size for each in nearest.values()) and max(last_bits) > tuned.SAME_VALUE * size

    def _on_plateau(self) -> bool:
        """Whether f is flat all round, or has levelled off to one side, as when a term of a fit has died away."""
        form, lines = self.context.form, self.lines
        fit = form.kind in ("squares", "abs") and not self.infeasible
        reaches = [(line.flat_to(1), line.flat_to(-1)) for line in lines]
        rises = [each.change for line in lines for each in line.rises]
        if fit and self.value <= 1e-6 * min(rises, default=0.0):
            return False  # nothing can be lower than 0
        if not rises:
            return any(max(reach) >= tuned.NEAR for reach in reaches)
        endless = tuned.NEAR if fit and not self.limits.noisy else tuned.FAR
        return any(
            line.rises and max(reach) >= endless for line, reach in zip(lines[: len(self.axes)], reaches, strict=False)
        )

    # What it has found

    @property
    def done(self) -> bool:
        return self.stage is Stage.DONE

    @property
    def fall(self) -> LineProbe | None:
        return min(filter(None, (line.fall for line in self.lines)), key=lambda each: each.change, default=None)

    @property
    def lagrangian(self) -> bool:
        """Whether the last probes were judged by the Lagrangian, so that a fall need not be feasible."""
        return self._active is not None

    @property
    def at_edge(self) -> bool:
        """Whether failures, a yes/no constraint or a jump are in the way, and f may still fall along their edge.

        It cannot if the edge is square to one axis, which shows only where every other axis is open on both sides.
        """
        lines = [line for axis, line in self.axes.items() if not self._spacing[axis]]
        edges = [line for line in lines if self._closed(line) or self._lone_cliff(line)]
        hidden = bool(edges) and not all(self._open(line) for line in lines if line is not edges[0])
        return (hidden or sum(map(self._closed, self.axes.values())) > 1) and not self.limits.noisy

    def _lone_cliff(self, line: Line) -> bool:
        """Whether the only jump is on this line, is large, and ends a slope and not a tread."""
        return self.jumps == 1 and line.jump > self.limits.small and all(each.change for each in line.probes)

    def _open(self, line: Line) -> bool:
        """Whether both sides have a probe that no bound or constraint has stopped or turned aside."""
        z = self.context.points.z
        straight = (p for p in line.probes if np.count_nonzero(np.abs(z[p.row] - self.z) > 1e-3 * abs(p.t)) == 1)
        return len({p.t > 0 for p in straight if math.isfinite(p.change)}) == 2

    def _closed(self, line: Line) -> bool:
        """Whether every probe on one of its sides failed, or was refused."""
        points, sides = self.context.points, (line.side(1), line.side(-1))
        return any(side and all(math.isnan(p.change) or refused(points, p.row) for p in side) for side in sides)

    def cliffs(self, least: float) -> list[float]:
        """The heights, above `least`, of the rises that dwarf the change on the other side of their axis."""
        first = [[p.change for p in line.probes[:2]] for line in self.axes.values() if line.side(1) and line.side(-1)]
        pairs = [sorted(np.abs(each)) for each in first if not self.infeasible]
        return [float(high) for low, high in pairs if max(least, tuned.CLIFF * low) < high < math.inf and least and low]

    @property
    def jumps(self) -> int:
        """Along how many axes f jumps."""
        return sum(line.jump > 0 for line in self.axes.values())

    @property
    def lengths(self) -> Array:
        return np.array([self.axes[axis].length if axis in self.axes else 1.0 for axis in range(len(self.z))])

    def model(self) -> AnswerModel | None:
        return AnswerModel.fit(self.context, self.row, self.lengths, self.rows, self.claim.level, enough=self.complete)

    def scale_factors(self) -> Array:
        """What to multiply each scale by, so that f curves alike along the axes, and each fall has a fair length."""
        factor, discrete = np.ones(len(self.z)), self.context.domain.discrete
        steep = {axis for axis, line in self.axes.items() if line.fall and line.fall.change < -self.limits.small}
        seen = {}
        for axis, line in self.axes.items():
            nearest = [next((p for p in line.rises if p.t * sign > 0), None) for sign in (1, -1)]
            if not discrete[axis] and (all(nearest) or (axis in steep and any(nearest))):
                seen[axis] = max(abs(each.t) / math.sqrt(each.change) for each in nearest if each)
        natural = np.array(list(seen.values()))
        factor[list(seen)] = natural / (np.sort(natural)[len(natural) // 2] if seen else 1.0)
        for axis, line in self.axes.items():
            if line.fall and not discrete[axis]:
                longest = abs(line.fall.t) / tuned.RESTART_RADIUS if axis in steep else np.inf
                factor[axis] = np.clip(factor[axis], abs(line.fall.t), longest)
        factor = np.maximum(factor, np.minimum(np.abs(self.z) / tuned.LARGEST_Z, 1.0))
        factor = np.minimum(factor, np.maximum(self.context.domain.upper - self.context.domain.lower, 1.0))
        return np.where(np.abs(np.log(factor)) > math.log(tuned.WRONG_SCALE), factor, 1.0)

    @property
    def uneven(self) -> bool:
        """Whether f is so much steeper along some axis that the solver cannot have resolved it and the others."""
        steepest = [max(each.change for each in line.rises[:2]) for line in self.axes.values() if line.rises]
        stiff = bool(steepest) and min(steepest) <= self.limits.small < max(steepest) and not self.limits.noisy
        return stiff and bool((self.scale_factors() < 1 / tuned.WRONG_SCALE).any())
