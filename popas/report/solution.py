"""Plots of what a search found."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from popas.bank.history import History
from popas.problem.arrays import Array
from popas.problem.errors import InputError
from popas.problem.formulas import Formulas
from popas.problem.objectives import Maximize, MaxOf, OfResiduals, SumOfAbs, SumOfSquares, combine
from popas.problem.outputs import Layout
from popas.report import canvas
from popas.report.canvas import BLUE, GREY, ORANGE, RED
from popas.report.quantities import Quantities

MAX_NUMBERED = 12
MAX_STEMS = 200
# So many array outputs are tried as the residuals of an objective that is not given.
MAX_GUESSES = 20
MAX_FRONT_LINES = 400


def plot_minima(history: History, *, variables: Sequence[str | int] | None = None, ax: Any = None) -> Any:
    """Plot the evaluations in the plane of two variables, coloured by the rank of their f, with the minima numbered.

    Args:
        history: A result's `history`, or `popas.open_bank(path)`.
        variables: One or two, by name or position. With one, the vertical axis is f. Left out: the two in which the
            minima differ most.
        ax: The Matplotlib axes to draw on. Left out: those of a new figure.

    Returns:
        The axes.

    Example:
        >>> import popas, popas.report
        >>> history = popas.minimize(sum, bounds=[(0, 1), (0, 1)], max_evals=9).history
        >>> popas.report.plot_minima(history).get_xlabel()
        'x0'
    """
    ax, chosen = canvas.prepared(ax), _plane(history) if variables is None else chosen_variables(history, variables)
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
    varying = chosen_variables(history, None)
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


def chosen_variables(history: History, variables: Sequence[str | int] | None) -> list[int]:
    if variables is None:
        return np.flatnonzero((history.x != history.x[:1]).any(axis=0)).tolist() or [0]
    listed = [variables] if isinstance(variables, str | int) else list(variables)
    if not listed:
        raise InputError("variables must name at least one variable")
    return [history._variables.index(key, "variables") for key in listed]


def declared_residuals(history: History, objective: Any = None) -> OfResiduals | None:
    """The objective if it is a function of residuals; without one, the same for an array output that f reduces."""
    objective = Formulas.unwrap(objective)[0]
    while isinstance(objective, Maximize):
        objective = objective.objective
    if (best := history.best) is None or history._layout is None:
        return None
    if isinstance(objective, OfResiduals):
        residuals(history, objective, [best])  # refuses data that do not fit the bank
        return objective
    f, arrays = history._f.values[best, 0], [name for name, y in history.outputs.items() if math.prod(y.shape[1:]) > 1]
    guesses = (kind(name) for name in arrays[:MAX_GUESSES] for kind in (SumOfSquares, SumOfAbs, MaxOf))
    return next(
        (each for each in guesses if np.isclose(combine(each.kind, residuals(history, each, [best])[0]), f, 1e-12, 0)),
        None,
    )


def residuals(history: History, objective: OfResiduals, rows: Any) -> Array:
    """rows × residuals."""
    assert history._layout is not None
    name = objective.output or history._layout.name_at(history._layout.find(None, "the objective").start)
    values = Quantities(history).values(name, rows)
    own = history._layout.only([name])[0] if name in history.outputs else Layout(((name, values.shape[1:]),), True)
    index, data, sigma = objective.select(own)
    return (values.reshape(len(values), -1)[:, index] - data) / sigma


def plot_residuals(history: History, *, objective: Any = None, ax: Any = None) -> Any:
    """Plot the residuals at the best point.

    Args:
        history: A result's `history`, or `popas.open_bank(path)`.
        objective: The search's `SumOfSquares` or its kin. A bank holds raw outputs, so give it if it has data or sigma.
        ax: The Matplotlib axes to draw on. Left out: those of a new figure.

    Returns:
        The axes.

    Example:
        >>> import popas, popas.report
        >>> fit = popas.SumOfSquares(data=[1, 2])
        >>> history = popas.minimize(lambda x: [x[0], x[0]], [0.0], objective=fit, max_evals=9).history
        >>> popas.report.plot_residuals(history, objective=fit).get_ylabel()
        'residual'
    """
    ax, declared = canvas.prepared(ax), declared_residuals(history, objective)
    if declared is None:
        return canvas.nothing(ax, "No residuals: there is no best point, or the objective was not given")
    values = residuals(history, declared, [history.best])[0]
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
    """Plot the Pareto front: among the other evaluations for two objectives, as parallel coordinates for more.

    Args:
        history: That of a search with several objectives.
        ax: The Matplotlib axes to draw on. Left out: those of a new figure.

    Returns:
        The axes.

    Example:
        >>> import popas, popas.report
        >>> both = lambda x: {"cost": x[0], "loss": 1 - x[0]}
        >>> history = popas.minimize(both, bounds=[(0, 1)], objective=["cost", "loss"], max_evals=9).history
        >>> popas.report.plot_pareto(history).get_xlabel()
        'cost'
    """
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
