"""The noise level of given values, and of a simulation.

This is ECnoise (Moré and Wild, "Estimating computational noise", SIAM J. Sci. Comput. 33, 2011). Unlike the paper's, it
retries with another spacing by itself, takes many outputs at once, and leaves out failed points and outliers.
"""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from popas.bank.history import History
from popas.methods.noise.stencil import Spacing, random_chord
from popas.methods.noise.table import FEWEST, HIGHEST_ORDER, OK, TOO_LARGE, TOO_SMALL, Table, tabulate, wild
from popas.noise.calculation import Calculation, Surroundings, run
from popas.problem.arrays import Array
from popas.problem.errors import InputError, SimulationError, check_count, check_positive

# Points beyond x. The paper finds 6 enough for stochastic noise, and 8 for deterministic.
POINTS = 8
MOST_POINTS = 10_000
ATTEMPTS = 5
# The first spacing, in the variables' scales: a smooth function is down to rounding by the fourth differences.
SPACING = 1e-4
# No retry makes the line longer than this, in the same scales.
LONGEST = 0.4
# Values that span this share of their size differ in the leading digit, which is suspicious of a wide spacing.
LEADING_DIGIT = 0.1
# Such values are a smooth wave, not noise, if each further order lowers the estimate by this factor.
FADES = 1.5
# A value this many times the size and spread of the others is a failure in disguise. Lesser spikes are noise.
OUTLIER = 1e3

MESSAGES = {
    OK: "The noise was detected. The level is good to a factor of about 4.",
    TOO_SMALL: "Half or more of the neighbouring values are equal: try an h 100 times larger.",
    TOO_LARGE: "The differences are still those of a smooth function: try an h 100 times smaller.",
}


@dataclass(frozen=True)
class NoiseEstimate:
    """How noisy some values are. `level`, `levels` and `order` have their form: a number, an array, or a dict.

    Attributes:
        level: The standard deviation of the noise. 0 where h was too small, NaN where it was too large.
        levels: The estimates from the differences of order 1, 2, ..., along the last axis.
        order: The order that gave `level`, or 0.
        status: "ok", "h too small" or "h too large"; `message` says what to do.
        h: The last spacing tried, in the user's units.
        nfev: The evaluations that count, a bank's earlier ones included.
        history: Those evaluations.

    Example:
        >>> popas.noise.ecnoise([5.01, 4.98, 5.02, 5.0, 4.99, 5.02, 4.97]).status
        'ok'
    """

    level: Any
    levels: Any
    order: Any
    status: str
    h: float | None = None
    nfev: int = 0
    history: History | None = field(default=None, repr=False)

    @property
    def message(self) -> str:
        return MESSAGES[self.status]


def ecnoise(values: Any) -> NoiseEstimate:
    """The noise level of values that you have already.

    Args:
        values: Four or more numbers, or arrays of one shape, taken at equally spaced points along a line.

    Returns:
        The estimate.

    Example:
        >>> round(popas.noise.ecnoise([5.01, 4.98, 5.02, 5.0, 4.99, 5.02, 4.97]).level, 2)
        0.02
    """
    try:
        array = np.asarray(values)
    except ValueError:
        array = np.array(None)
    if array.dtype.kind not in "fiu" or not array.ndim or len(array) < FEWEST or not array.size:
        raise InputError(f"ecnoise needs at least {FEWEST} real numbers, or as many arrays of one shape")
    if not np.isfinite(array).all():
        raise InputError("ecnoise needs finite values; estimate_noise copes with evaluations that fail")
    columns, shape = array.reshape(len(array), -1).astype(float), array.shape[1:]
    table = tabulate(columns)
    table = table.rejecting(_leading_digit_differs(columns) & _fades(table))
    level, order = _level(table).reshape(shape), table.order.reshape(shape)
    levels = table.levels.T.reshape(*shape, -1)
    return NoiseEstimate(level if shape else level.item(), levels, order if shape else order.item(), _status(table))


def estimate_noise(
    simulate: Any,
    x: Any,
    *,
    objective: Any = None,
    h: float | None = None,
    direction: Any = None,
    points: int = POINTS,
    attempts: int = ATTEMPTS,
    **options: Any,
) -> NoiseEstimate:
    """Measure how noisy a simulation is near a point, from about nine evaluations along a line.

    Args:
        simulate: A function or a `Command`, as for `minimize`.
        x: The point.
        objective: What to measure, as for `minimize`. Left out: each output.
        h: The spacing of the points, in your units. Left out: 1e-4 of the variables' scales.
        direction: That of the line. Left out: a random one, inside the bounds.
        points: How many points follow x.
        attempts: How many spacings may be tried.
        **options: `minimize`'s `bounds`, `constraints`, `seed`, `bank`, `on_change`, `workers`, `ranks_per_eval`,
            `timeout`, `retries`, `isolate` and `progress`. A study in the same bank is left as it is.

    Returns:
        The estimate, which is good to a factor of about 4.

    Example:
        >>> def simulate(x, seed):
        ...     return x[0] ** 2 + 1e-3 * np.random.default_rng(seed).normal()
        >>> 2.5e-4 < popas.estimate_noise(simulate, [1.0], seed=0).level < 4e-3
        True
    """
    calculation = NoiseCalculation(
        every_output=objective is None, h=h, direction=direction, points=points, attempts=attempts
    )
    return NoiseEstimate(**run(calculation, simulate, x, objective, options))


@dataclass(frozen=True, kw_only=True)
class NoiseCalculation(Calculation):
    name: ClassVar[str] = "estimate_noise"

    h: float | None = None
    direction: Any = None
    points: int = POINTS
    attempts: int = ATTEMPTS

    def __post_init__(self) -> None:
        if self.h is not None:
            check_positive("h", self.h)
        check_count("points", self.points, FEWEST - 1)
        check_count("attempts", self.attempts)
        if self.points > MOST_POINTS:
            raise InputError(f"points can be at most {MOST_POINTS:,}, not {self.points:,}")

    def check_near(self, near: Surroundings) -> None:
        self._direction(near)

    def _direction(self, near: Surroundings) -> Array:
        """A unit vector with room ahead."""
        context, scaling = near.context, near.problem.scaling
        if self.direction is None:
            direction, rng = np.zeros(len(near.x)), np.random.default_rng(context.seed)
            direction[scaling.free] = random_chord(context.domain, context.start, LONGEST, rng) * scaling.slope(near.x)
        else:
            direction = near.direction(self.direction)
            if near.room(direction) < min(near.room(-direction), LONGEST * near.unit(direction)):
                direction = -direction
        if not direction.any() or not near.room(direction):
            raise InputError("the bounds and constraints leave no room for a line through x")
        return direction / np.hypot.reduce(np.abs(direction))

    def prepare(self, near: Surroundings) -> tuple[Table, float]:
        """Each component's table from the first line that suited it, and the last spacing."""
        direction = self._direction(near)
        unit, room = near.unit(direction), near.room(direction)
        first = self.h or SPACING * unit
        spacing = Spacing(first, min(room / self.points, max(first, LONGEST * unit / self.points)))
        merged = None
        for attempt in range(self.attempts):
            positions, values = self._line(near, direction, spacing.h)
            if len(values) < FEWEST and near.room(-direction) >= self.points * spacing.h:
                positions, values = self._line(near, -direction, spacing.h)  # x may be at the edge of what works
            wish = TOO_LARGE  # if most points fail, stay closer to x
            if len(values) >= FEWEST:
                table = tabulate(values, positions)
                if not attempt and spacing.h > SPACING * unit:
                    table = table.rejecting(_leading_digit_differs(values))
                merged = _merge(merged, table, min(self.points, HIGHEST_ORDER))
                wish = next((each for each in (TOO_LARGE, TOO_SMALL) if each in merged.status), OK)
            if wish == OK or attempt == self.attempts - 1 or not spacing.improve(wish):
                break
        if merged is None:
            raise SimulationError("too many evaluations near x failed for the noise to be measured")
        return merged, spacing.h

    def _line(self, near: Surroundings, direction: Array, h: float) -> tuple[Array, Array]:
        """The positions that worked, and their values. The line is extended to replace those that did not."""
        length, most = self.points, max(self.points, int(min(2 * self.points, near.room(direction) / h)))
        while True:
            values = near.values([near.along(direction, position * h) for position in range(length + 1)])
            positions = np.flatnonzero(np.isfinite(values).all(axis=1))
            if len(positions) > 1:
                positions = positions[~wild(values[positions], OUTLIER, floor=1.0)]
            if len(positions) > self.points or length == most or len(positions) <= 1:
                return positions, values[positions]
            length = min(length + self.points + 1 - len(positions), most)

    def conclude(self, near: Surroundings, prepared: tuple[Table, float], answers: list[Any]) -> dict[str, Any]:
        table, h = prepared
        fields = {"level": _level(table), "levels": table.levels.T, "order": table.order}
        return {name: near.present(value) for name, value in fields.items()} | {"status": _status(table), "h": h}


def _merge(earlier: Table | None, table: Table, orders: int) -> Table:
    """A component keeps its estimate once it has one. A line cut short has no estimates of the highest orders."""
    levels = np.full((orders, len(table.order)), np.nan)
    levels[: len(table.levels)] = table.levels[:orders]
    if earlier is None:
        return Table(levels, table.order, table.status, table.rounding)
    keep = earlier.status == OK
    return Table(
        np.where(keep, earlier.levels, levels),
        np.where(keep, earlier.order, table.order),
        np.where(keep, earlier.status, table.status),
        np.where(keep, earlier.rounding, table.rounding),
    )


def _leading_digit_differs(values: Array) -> Array:
    return values.max(axis=0) / 2 - values.min(axis=0) / 2 > LEADING_DIGIT / 2 * np.abs(values).max(axis=0)


def _fades(table: Table) -> Array:
    """Whether the estimates keep falling for three orders after the accepted one, or to the end."""
    falls = table.levels[1:] < table.levels[:-1] / FADES
    after = np.arange(1, len(table.levels))[:, None] - table.order
    return np.asarray((falls | (after < 0) | (after > 2)).all(axis=0))


def _level(table: Table) -> Array:
    return np.where(table.status == TOO_LARGE, np.nan, table.level)


def _status(table: Table) -> str:
    """Constant components beside others say nothing about h."""
    return TOO_LARGE if TOO_LARGE in table.status else OK if OK in table.status else TOO_SMALL
