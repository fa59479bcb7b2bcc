"""Slices through the best point: a model of f along each variable, and where the constraints forbid it to go."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from popas.bank.history import History
from popas.bank.surrogate import FittedModel
from popas.problem.arrays import Array
from popas.problem.errors import InputError
from popas.problem.objectives import combine
from popas.problem.variables import Categorical
from popas.report import canvas
from popas.report.canvas import BLUE, GREY, ORANGE, RED
from popas.report.quantities import Limit, Quantities
from popas.report.solution import chosen_variables, declared_residuals, residuals

MAX_SLICES, SLICES_ACROSS, SLICE_POINTS = 12, 4, 120
# A slice's model is fitted to this many near rows of each sort and this many others, which takes under a second.
NEAR_ROWS, FAR_ROWS = 200, 400
# With more residuals than this, f is modelled instead; of a constraint with more elements, only the worst.
MAX_MODELLED = 2000
# Rows within this share of each other variable's range count as lying on a slice.
ON_SLICE = 0.02
# Values this many times the usual range from the median are stand-ins for a failure, and would wreck the model.
OUTLIER = 1e6


def slices_size(history: History, variables: Sequence[str | int] | None = None) -> tuple[float, float]:
    count = len(chosen_variables(history, variables)[: MAX_SLICES if variables is None else None])
    return 2.0 + 3.0 * min(count, SLICES_ACROSS), 0.8 + 2.6 * math.ceil(count / SLICES_ACROSS)


def plot_slices(
    history: History, *, variables: Sequence[str | int] | None = None, objective: Any = None, figure: Any = None
) -> Any:
    """Plot a radial-basis model of f along each variable through the best point. What is infeasible is shaded.

    Args:
        history: A result's `history`, or `popas.open_bank(path)`.
        variables: Those to move, by name or position. Left out: the first twelve.
        objective: The search's `SumOfSquares` or its kin. With it each residual is modelled, which is more accurate.
        figure: The Matplotlib figure to draw on. Left out: a new one.

    Returns:
        The figure.

    Example:
        >>> import popas, popas.report
        >>> history = popas.minimize(lambda x: x @ x, [1.0, 2.0], max_evals=9).history
        >>> popas.report.plot_slices(history).axes[1].get_xlabel()
        'x1'
    """
    chosen = chosen_variables(history, variables)[: MAX_SLICES if variables is None else None]
    figure, best = canvas.new_figure(figure, slices_size(history, variables)), history.best
    if best is None:
        canvas.nothing(figure.add_subplot(), "No evaluation is feasible yet")
        return figure
    logged = [kind.log for kind in history._variables.kinds]
    rows = np.flatnonzero(canvas.valued(history) & (history.x[:, logged] > 0).all(axis=1))
    x, f, centre = history.x[rows], history._f.values[rows, 0], history.x[best]
    away = _distances(x, centre, logged, [isinstance(kind, Categorical) for kind in history._variables.kinds])
    try:
        fitted = rows[_fitted_rows(f, away)]
        model, name = _model_of_f(history, fitted, objective)
    except InputError:
        canvas.nothing(figure.add_subplot(), "Too few evaluations for a model")
        return figure
    across = min(len(chosen), SLICES_ACROSS)
    far, feasible, allowed = away > ON_SLICE, history.feasible[rows], _feasibility(history, fitted)
    entries: dict[str, Any] = {}
    for place, index in enumerate(chosen, 1):
        ax = canvas.prepared(figure.add_subplot(math.ceil(len(chosen) / across), across, place))
        kind = history._variables.kinds[index]
        line = np.tile(centre, (len(grid := _grid(kind, x[:, index], centre[index])), 1))
        line[:, index] = grid
        near, values = far.sum(axis=1) == far[:, index], model(line)
        for shown, color, marker, title in (
            (near & feasible, GREY, "o", "evaluated nearby"),
            (near & ~feasible, RED, "x", "infeasible"),
        ):
            canvas.dots(ax, x[shown, index], f[shown], color, title, among=max(near.sum(), 1), marker=marker)
        _shade(ax, grid, ~allowed(line))
        ax.plot(grid, values, "s" if isinstance(kind, Categorical) else "-", color=BLUE, label=name)
        ax.plot(
            centre[index],
            history._f.values[best, 0],
            "*",
            color=ORANGE,
            markersize=12,
            markeredgecolor="black",
            label="best",
        )
        low, high = min(values.min(), history._f.values[best, 0]), max(values.max(), history._f.values[best, 0])
        if high > low:
            ax.set_ylim(low - 0.1 * (high - low), high + 0.1 * (high - low))
        ax.locator_params(axis="x", nbins=4)
        canvas.variable_axis(ax, "x", history, index)
        entries |= {title: handle for handle, title in zip(*ax.get_legend_handles_labels(), strict=True)}
    figure.supylabel(canvas.objective_name(history), fontsize="medium")
    figure.legend(entries.values(), entries, loc="outside upper left", ncols=(1, 2, 3, 5)[across - 1], frameon=False)
    return figure


def _shade(ax: Any, grid: Array, forbidden: Array) -> None:
    edges = np.r_[grid[0], (grid[:-1] + grid[1:]) / 2, grid[-1]]
    for first, last in np.flatnonzero(np.diff(np.r_[False, forbidden, False])).reshape(-1, 2):
        ax.axvspan(edges[first], edges[last], color=RED, alpha=0.13, linewidth=0, label="infeasible by the model")


def _distances(x: Array, centre: Array, logged: list[bool], categorical: list[bool]) -> Array:
    """From the centre along each variable, as a share of its range."""
    z = np.vstack([centre, x])
    z[:, logged] = np.log(z[:, logged])
    away = np.abs(z[1:] - z[0]) / np.where(np.ptp(z, axis=0) > 0, np.ptp(z, axis=0), 1.0)
    return np.where(categorical, away > 0, away)


def _fitted_rows(f: Array, away: Array) -> Array:
    """Those nearest the best point, those nearest a slice, and a sample of the others; but no outliers."""
    offset, ordered = np.abs(f - np.median(f)), np.sort(away, axis=1)
    to_best, to_slice = ordered[:, -1], ordered[:, :-1].max(axis=1, initial=0.0)
    spread = np.quantile(offset[to_best >= np.median(to_best)], 0.5, method="higher")
    rows = np.random.default_rng(0).permutation(np.flatnonzero(offset <= (OUTLIER * spread or np.inf)))
    outer = rows[to_best[rows] > ON_SLICE]
    nearest = [
        group[np.argsort(key[group], kind="stable")[:NEAR_ROWS]] for group, key in ((rows, to_best), (outer, to_slice))
    ]
    return np.unique(np.concatenate([*nearest, rows[: max(FAR_ROWS, 2 * away.shape[1])]]))


def _model_of_f(history: History, rows: Array, objective: Any) -> tuple[Callable[[Array], Array], str]:
    """A model and what to call it. Residuals are simpler than f, and their squares cannot sum to less than 0."""
    declared = declared_residuals(history, objective)
    if declared is not None and residuals(history, declared, rows[:1]).size <= MAX_MODELLED:
        parts = FittedModel("rbf", history._variables, history.x[rows], residuals(history, declared, rows))
        return lambda x: combine(declared.kind, parts(x)), "model of the residuals"
    model = FittedModel("rbf", history._variables, history.x[rows], history._f.values[rows, 0])
    return model, f"model (cross-validated error {model.error:.2g})"


def _grid(kind: Any, seen: Array, centre: float) -> Array:
    """Where to draw a slice: over the values that were tried, and no further."""
    if isinstance(kind, Categorical):
        return np.unique(seen)
    grid = (np.geomspace if getattr(kind, "log", False) else np.linspace)(seen.min(), seen.max(), SLICE_POINTS)
    return np.unique([centre, *(map(kind.nearest, grid) if kind.discrete else grid)])


def _feasibility(history: History, rows: Array) -> Callable[[Array], Array]:
    """Which points meet the bounds, the known constraints that the bank can state, and a model of the others."""
    quantities, excesses = Quantities(history), list[Callable[[Array], Array]]()
    low, high = np.array([kind.limits for kind in history._variables.kinds]).T
    for limit in quantities.limits:
        with suppress(InputError):
            excesses.append(_excess(history, quantities, limit, rows))
    return lambda x: np.all([((x >= low) & (x <= high)).all(axis=1), *(excess(x) <= 0 for excess in excesses)], axis=0)


def _excess(history: History, quantities: Quantities, limit: Limit, rows: Array) -> Callable[[Array], Array]:
    """How far a constraint is broken, beyond what it is at the best point."""
    best = history.x[[history.best or 0]]
    if not limit.known:
        many = quantities.values(limit.name, rows[:1]).size > MAX_MODELLED
        each = (np.ravel(quantities.values(limit.name, [row])) for row in rows)
        seen = np.array([limit.excess(values).max(keepdims=True) if many else values for values in each])
        model = FittedModel("rbf", history._variables, history.x[rows], seen)

    def worst(x: Array) -> Array:
        if limit.known:
            return limit.excess(quantities.known_values(limit, x)).max(axis=1)
        return (model(x) if many else limit.excess(model(x))).reshape(len(x), -1).max(axis=1)

    allowed = max(float(worst(best)[0]), limit.tolerance or 0.0)
    return lambda x: worst(x) - allowed
