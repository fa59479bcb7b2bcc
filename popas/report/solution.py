"""Plots of what a search found."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from popas.bank.history import History
from popas.bank.surrogate import Model
from popas.problem.arrays import Array
from popas.problem.errors import InputError
from popas.problem.objectives import Maximize, MaxOf, OfResiduals, SumOfAbs, SumOfSquares, combine
from popas.problem.variables import Categorical, Integer, Real
from popas.report import canvas
from popas.report.canvas import BLUE, GREY, ORANGE, RED

MAX_NUMBERED = 12
MAX_SLICES, SLICES_ACROSS, SLICE_POINTS = 12, 4, 120
# A slice's model is fitted to this many near rows of each sort and this many others, which takes under a second.
NEAR_ROWS, FAR_ROWS = 200, 400
# With more outputs than this, f is modelled instead of its residuals.
MAX_MODELLED = 10_000
# Rows within this share of each other variable's range count as lying on a slice.
ON_SLICE = 0.02
# Values this many times the usual range from the median are stand-ins for a failure, and would wreck the model.
WILD = 1e6
MAX_STEMS = 200
MAX_FRONT_LINES = 400


def plot_minima(history: History, *, variables: Sequence[str | int] | None = None, ax: Any = None) -> Any:
    """The evaluations in the plane of two variables, coloured by the rank of their f, with the minima numbered.

    Left out, `variables` are the two in which the minima differ most. With one, the vertical axis is f.
    """
    ax, chosen = canvas.prepared(ax), _plane(history) if variables is None else _chosen(history, variables)
    if len(chosen) > 2:
        raise InputError("plot_minima takes one or two variables")
    valued, f = canvas.valued(history), history._f.values[:, 0]
    if not valued.any():
        return canvas.nothing(ax, "No evaluation has a value yet")
    x, y = history.x[:, chosen[0]], history.x[:, chosen[1]] if len(chosen) == 2 else f
    marked = history.minima or ([] if history.best is None else [history.best])
    if len(chosen) == 2:
        _coloured(ax, history, x, y)
        failed = (history.status != "ok") & ~history.excluded
        canvas.dots(ax, x[failed], y[failed], RED, "failed", among=len(history), marker="x")
        canvas.variable_axis(ax, "y", history, chosen[1])
    else:
        canvas.dots(ax, x[valued], y[valued], GREY, "evaluation", among=len(history))
        canvas.value_axis(ax, f[valued], f[marked])
        ax.set_ylabel(canvas.objective_name(history))
    canvas.variable_axis(ax, "x", history, chosen[0])
    if marked:
        name = "best" if not history.minima else "maximum" if history.maximize[0] else "minimum"
        style = {"markerfacecolor": "white", "markeredgecolor": "black", "markersize": 13 if len(marked) < 50 else 8}
        ax.plot(x[marked], y[marked], "*", label=name, clip_on=False, **style)
    box = {"boxstyle": "round,pad=0.15", "facecolor": "white", "linewidth": 0, "alpha": 0.85}
    for rank, row in reversed(list(enumerate(history.minima[:MAX_NUMBERED], 1))):
        ax.annotate(str(rank), (x[row], y[row]), (7, 6), textcoords="offset points", weight="bold", bbox=box)
    canvas.legend(ax)
    return ax


def _plane(history: History) -> list[int]:
    varying = _chosen(history, None)
    if len(history.minima) > 1:
        x = history.x[:, varying]
        spread = (x[history.minima].std(axis=0) / np.maximum(np.ptp(x, axis=0), np.finfo(float).tiny)).round(2)
        varying = [varying[i] for i in np.argsort(-spread, kind="stable")]
    return sorted(varying[:2])


def _coloured(ax: Any, history: History, x: Array, y: Array) -> None:
    """By rank, so that neither a huge value nor a deep well uses up the colours; the best are drawn last."""
    f, rows = history._f.values[:, 0], np.flatnonzero(canvas.valued(history))
    rows = rows[np.argsort(f[rows] if history.maximize[0] else -f[rows])]
    levels = np.sort(f[rows])
    ranks = np.searchsorted(levels, f[rows]) / max(len(rows) - 1, 1)
    size = np.interp(np.log10(len(rows)), [2, 3.5, 5], [36, 9, 2])
    colors = "viridis_r" if history.maximize[0] else "viridis"
    marks = ax.scatter(
        x[rows], y[rows], size, ranks, cmap=colors, vmin=0, vmax=1, linewidths=0, rasterized=len(rows) > canvas.MANY
    )
    bar, ticks = ax.figure.colorbar(marks, ax=ax, label=canvas.objective_name(history), pad=0.02), np.linspace(0, 1, 5)
    bar.set_ticks(ticks, labels=[f"{value:.4g}" for value in np.quantile(levels, ticks, method="nearest")])


def _chosen(history: History, variables: Sequence[str | int] | None) -> list[int]:
    if variables is None:
        return np.flatnonzero((history.x != history.x[:1]).any(axis=0)).tolist() or [0]
    listed = [variables] if isinstance(variables, str | int) else list(variables)
    if not listed:
        raise InputError("variables must name at least one variable")
    return [history._variables.index(key, "variables") for key in listed]


def slices_size(history: History, variables: Sequence[str | int] | None = None) -> tuple[float, float]:
    count = len(_chosen(history, variables)[: MAX_SLICES if variables is None else None])
    return 2.0 + 3.0 * min(count, SLICES_ACROSS), 0.8 + 2.6 * math.ceil(count / SLICES_ACROSS)


def plot_slices(
    history: History, *, variables: Sequence[str | int] | None = None, objective: Any = None, figure: Any = None
) -> Any:
    """A radial-basis model of f along each variable through the best point, the first twelve unless `variables` says."""
    chosen = _chosen(history, variables)[: MAX_SLICES if variables is None else None]
    figure, best = canvas.new_figure(figure, slices_size(history, variables)), history.best
    if best is None:
        canvas.nothing(figure.add_subplot(), "No evaluation is feasible yet")
        return figure
    logged = [isinstance(kind, Real) and kind.log for kind in history._variables.kinds]
    rows = np.flatnonzero(canvas.valued(history) & (history.x[:, logged] > 0).all(axis=1))
    x, f, centre = history.x[rows], history._f.values[rows, 0], history.x[best]
    away = _distances(x, centre, logged, [isinstance(kind, Categorical) for kind in history._variables.kinds])
    try:
        model, name = _model_of_f(history, rows[_fitted_rows(f, away)], objective)
    except InputError:
        canvas.nothing(figure.add_subplot(), "Too few evaluations for a model")
        return figure
    across = min(len(chosen), SLICES_ACROSS)
    far = away > ON_SLICE
    for place, index in enumerate(chosen, 1):
        ax = canvas.prepared(figure.add_subplot(math.ceil(len(chosen) / across), across, place))
        kind = history._variables.kinds[index]
        line = np.tile(centre, (len(grid := _grid(kind, x[:, index])), 1))
        line[:, index] = grid
        near, values = far.sum(axis=1) == far[:, index], model(line)
        canvas.dots(ax, x[near, index], f[near], GREY, "evaluated near the slice", among=max(near.sum(), 1))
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
        canvas.variable_axis(ax, "x", history, index)
    figure.supylabel(canvas.objective_name(history), fontsize="medium")
    figure.legend(
        *ax.get_legend_handles_labels(), loc="outside upper left", ncols=3 if across > 1 else 1, frameon=False
    )
    return figure


def _distances(x: Array, centre: Array, logged: list[bool], categorical: list[bool]) -> Array:
    """From the centre along each variable, as a share of its range."""
    z = np.vstack([centre, x])
    z[:, logged] = np.log(z[:, logged])
    away = np.abs(z[1:] - z[0]) / np.where(np.ptp(z, axis=0) > 0, np.ptp(z, axis=0), 1.0)
    return np.where(categorical, away > 0, away)


def _fitted_rows(f: Array, away: Array) -> Array:
    """Those nearest the best point, those nearest a slice, and a sample of the others; but no wild ones."""
    offset, ordered = np.abs(f - np.median(f)), np.sort(away, axis=1)
    to_best, to_slice = ordered[:, -1], ordered[:, :-1].max(axis=1, initial=0.0)
    spread = np.quantile(offset[to_best >= np.median(to_best)], 0.5, method="higher")
    rows = np.random.default_rng(0).permutation(np.flatnonzero(offset <= (WILD * spread or np.inf)))
    outer = rows[to_best[rows] > ON_SLICE]
    nearest = [
        group[np.argsort(key[group], kind="stable")[:NEAR_ROWS]] for group, key in ((rows, to_best), (outer, to_slice))
    ]
    return np.unique(np.concatenate([*nearest, rows[: max(FAR_ROWS, 2 * away.shape[1])]]))


def _model_of_f(history: History, rows: Array, objective: Any) -> tuple[Callable[[Array], Array], str]:
    """A model and what to call it. Residuals are simpler than f, and their squares cannot sum to less than 0."""
    declared = declared_residuals(history, objective)
    if declared is not None and history._outputs.values.shape[1] <= MAX_MODELLED:
        parts = Model("rbf", history._variables, history.x[rows], _residuals(history, declared, rows))
        return lambda x: combine(declared.kind, parts(x)), "model of the residuals"
    model = Model("rbf", history._variables, history.x[rows], history._f.values[rows, 0])
    return model, f"model (cross-validated error {model.error:.2g})"


def _grid(kind: Any, seen: Array) -> Array:
    """Where to draw a slice: over the values that were tried, and no further."""
    if isinstance(kind, Categorical):
        return np.unique(seen)
    grid = (np.geomspace if getattr(kind, "log", False) else np.linspace)(seen.min(), seen.max(), SLICE_POINTS)
    return np.unique(grid.round()) if isinstance(kind, Integer) else grid


def declared_residuals(history: History, objective: Any = None) -> OfResiduals | None:
    """The objective if it is a function of residuals; without one, the same for an array output that f reduces."""
    while isinstance(objective, Maximize):
        objective = objective.objective
    if (best := history.best) is None or history._layout is None:
        return None
    if isinstance(objective, OfResiduals):
        place = history._layout.find(objective.output, type(objective).__name__)
        if {objective.data.size, objective.sigma.size} - {1, place.stop - place.start}:
            raise InputError(f"the objective's data or sigma do not fit the bank's {place.stop - place.start} values")
        return objective
    f = history._f.values[best, 0]
    guesses = (
        kind(name)
        for name, y in history.outputs.items()
        if y[best].size > 1
        for kind in (SumOfSquares, SumOfAbs, MaxOf)
    )
    return next(
        (each for each in guesses if np.isclose(combine(each.kind, _residuals(history, each, best)), f, 1e-12, 0)), None
    )


def _residuals(history: History, objective: OfResiduals, rows: Any) -> Array:
    assert history._layout is not None
    return (
        history._outputs.values[rows, history._layout.find(objective.output, "the objective")] - objective.data
    ) / objective.sigma


def plot_residuals(history: History, *, objective: Any = None, ax: Any = None) -> Any:
    """The residuals at the best point. A bank holds raw outputs, so give the `objective` if it has data or sigma."""
    ax, declared = canvas.prepared(ax), declared_residuals(history, objective)
    if declared is None:
        return canvas.nothing(ax, "No residuals: there is no best point, or the objective was not given")
    values = _residuals(history, declared, history.best)
    index = np.arange(len(values))
    if len(values) <= MAX_STEMS:
        ax.vlines(index, 0, values, color=BLUE, linewidth=1)
    canvas.dots(ax, index, values, BLUE, among=len(values))
    ax.axhline(0, color="black", linewidth=0.8)
    ax.set(xlabel="component", ylabel="residual" + " / sigma" * declared.weighted)
    ax.set_title(f"root mean square {np.sqrt(np.mean(values**2)):.4g}", loc="left", fontsize="medium")
    canvas.count_axis(ax.xaxis)
    return ax


def plot_pareto(history: History, *, ax: Any = None) -> Any:
    """The Pareto front: among the other evaluations for two objectives, as parallel coordinates for more."""
    ax, count = canvas.prepared(ax), len(history.maximize)
    if count < 2 or not len(front := history.pareto):
        return canvas.nothing(ax, "No front: it takes several objectives and a feasible point")
    f, names = history.f, [canvas.objective_name(history, index) for index in range(count)]
    low, high = f[front].min(axis=0), f[front].max(axis=0)
    if count > 2:
        shown = f[front[:: 1 + len(front) // MAX_FRONT_LINES]]
        heights = (shown - low) / np.where(high > low, high - low, 1.0)
        for height in heights:
            ax.plot(
                height,
                color=canvas.matplotlib("cm").viridis(height[0]),
                linewidth=1,
                alpha=0.8 if len(shown) < 60 else 0.35,
            )
        ax.set_xticks(
            range(count), [f"{name}\n{a:.3g} to {b:.3g}" for name, a, b in zip(names, low, high, strict=True)]
        )
        ax.set_yticks([0, 1], ["least", "greatest"])
        ax.set_title(f"{len(front):,} points on the front", loc="left", fontsize="medium")
        return ax
    feasible = history.feasible
    for rows, color, name in (
        (feasible, GREY, "dominated"),
        (canvas.valued(history) & ~feasible, ORANGE, "infeasible"),
    ):
        canvas.dots(ax, f[rows, 0], f[rows, 1], color, name, among=len(history))
    ax.plot(
        *f[front].T, "o", color=BLUE, markersize=6 if len(front) < 100 else 3, label=f"front: {len(front):,} points"
    )
    for side, name, a, b, maximize in zip("xy", names, low, high, history.maximize, strict=True):
        before, after = (0.6, 0.06) if maximize else (0.06, 0.6)  # room for the dominated side
        ax.set(
            **{f"{side}label": name} | ({f"{side}lim": (a - before * (b - a), b + after * (b - a))} if b > a else {})
        )
    canvas.legend(ax)
    return ax
