"""ECnoise (Moré and Wild, 2011): the noise level from a table of differences.

It departs from the paper in allowing gaps in the line, where evaluations failed or were outliers.
"""

from dataclasses import dataclass, replace

import numpy as np

from popas.problem.arrays import Array

OK, TOO_SMALL, TOO_LARGE = "ok", "h too small", "h too large"
# The estimates of three consecutive orders must agree within this factor (the paper's η).
AGREEMENT = 4.0
# Three orders of differences need four values.
FEWEST = 4
# No higher order is tried: it would mean that the spacing is far too large, and its weights overflow.
HIGHEST_ORDER = 30
EPSILON = float(np.finfo(float).eps)


@dataclass(frozen=True)
class Table:
    """What ECnoise makes of each component."""

    #: orders × components: the estimate σ_k from the differences of order k = 1, 2, ...
    levels: Array
    #: The order accepted, or 0.
    order: Array
    status: Array
    #: The size of one rounding error in the values.
    rounding: Array

    @property
    def level(self) -> Array:
        """The accepted estimates; 0 where there is none."""
        return np.where(self.order > 0, self.levels[self.order - 1, np.arange(len(self.order))], 0.0)

    @property
    def bound(self) -> Array:
        """A level to work with whatever the status. Every σ_k overestimates when h is too large, so the least serves."""
        return np.maximum(np.where(self.status == TOO_LARGE, np.nanmin(self.levels, axis=0), self.level), self.rounding)

    def rejecting(self, doubtful: Array) -> "Table":
        """With h judged too large for the `doubtful` components."""
        reject = doubtful & (self.status == OK)
        return replace(self, order=np.where(reject, 0, self.order), status=np.where(reject, TOO_LARGE, self.status))


def tabulate(values: Array, positions: Array | None = None) -> Table:
    """ECnoise on each column of `values`, taken at the whole-numbered `positions` of a line.

    Across a gap the differences are divided ones. Each is scaled by the norm of its weights, which
    without gaps is the paper's γ_k^(-1/2).
    """
    count = len(values)
    places = np.arange(count) if positions is None else positions
    size = np.abs(values).max(axis=0)
    unit = np.ldexp(1.0, np.frexp(size)[1] - 1)  # a power of two: exact, and squares cannot overflow
    column, weights = values / unit, np.ones((count, 1))
    repeats = (np.diff(column, axis=0) == 0).sum(axis=0)
    levels, alternates = [], []
    for order in range(1, min(count, HIGHEST_ORDER + 1)):
        span = ((places[order:] - places[:-order]) / order)[:, None]
        column = np.diff(column, axis=0) / span
        weights = (np.pad(weights[1:], ((0, 0), (1, 0))) - np.pad(weights[:-1], ((0, 0), (0, 1)))) / span
        levels.append(np.sqrt(np.mean(column**2 / (weights**2).sum(axis=1, keepdims=True), axis=0)))
        alternates.append((column.min(axis=0) < 0) & (column.max(axis=0) > 0))
    triples = np.lib.stride_tricks.sliding_window_view(np.array(levels), 3, axis=0)
    accepted = (triples.max(axis=-1) <= AGREEMENT * triples.min(axis=-1)) & np.array(alternates[:-2])
    status = np.where(repeats >= count / 2, TOO_SMALL, np.where(accepted.any(axis=0), OK, TOO_LARGE))
    chosen = np.where(status == OK, accepted.argmax(axis=0) + 1, 0)
    return Table(np.array(levels) * unit, chosen, status, EPSILON / 4 * size)


def wild(values: Array, factor: float, floor: float = 0.0) -> Array:
    """The rows with a value over `factor` times the typical distance, or `floor` × the median, from the median."""
    middle = np.median(values, axis=0)
    distance = np.abs(values - middle)
    typical = np.maximum(np.median(distance, axis=0), floor * np.abs(middle))
    return ((distance / factor > typical) & (typical > 0)).any(axis=1)
