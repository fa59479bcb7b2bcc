"""Plots of how a search went."""

from typing import Any

import numpy as np

from popas.bank.front import hypervolume
from popas.bank.history import History
from popas.problem.arrays import Array
from popas.problem.errors import check_choice
from popas.report import canvas, facts
from popas.report.canvas import BLUE, GREEN, GREY, ORANGE, PURPLE, RED, SKY

# Local runs that get a colour and a name; and the most that are drawn at all.
NAMED_RUNS = (BLUE, ORANGE, GREEN, PURPLE)
MAX_RUNS = 300
# Past this many evaluations a bar is thinner than a pixel, and the timeline shows shares of time instead.
MAX_BARS = 1500
TIME_BINS = 300
MAX_REASONS = 8
VOLUMES = 40


def plot_progress(history: History, *, against: str = "evaluations", ax: Any = None) -> Any:
    """Plot each f and the best so far; for several objectives, the hypervolume of the front.

    Args:
        history: A result's `history`, or `popas.open_bank(path)`.
        against: "evaluations", or running "time" without the gaps between launches.
        ax: The Matplotlib axes to draw on. Left out: those of a new figure.

    Returns:
        The axes.

    Example:
        >>> import popas, popas.report
        >>> history = popas.minimize(lambda x: x @ x, [1.0, 2.0], max_evals=9).history
        >>> popas.report.plot_progress(history).get_xlabel()
        'evaluations'
    """
    check_choice("against", against, ["evaluations", "time"])
    ax, feasible, counted = canvas.prepared(ax), history.feasible, ~history.excluded
    valued = canvas.valued(history)
    if not valued.any():
        return canvas.nothing(ax, "No evaluation has a value yet")
    if against == "time":
        at = _scaled_clock(ax, history)[1]
    else:
        at = np.cumsum(counted)
        ax.set_xlabel("evaluations")
        if len(history) > canvas.MANY:  # most of the progress came early
            ax.set_xscale("log")
        else:
            canvas.count_axis(ax.xaxis)
    if len(history.maximize) > 1:
        return _hypervolumes(ax, history, at)
    f, total = history.f, len(history)
    canvas.dots(ax, at[feasible], f[feasible], GREY, "evaluation", among=total)
    canvas.dots(ax, at[valued & ~feasible], f[valued & ~feasible], ORANGE, "infeasible", among=total)
    rows = np.flatnonzero(feasible)[np.argsort(at[feasible], kind="stable")]
    best = (np.maximum if history.maximize[0] else np.minimum).accumulate(f[rows])
    if len(rows):
        steps = np.r_[True, np.diff(best) != 0]
        line = np.r_[at[rows][steps], at[counted].max()], np.r_[best[steps], best[-1]]
        ax.step(*line, where="post", color=BLUE, linewidth=2, label=f"best: {best[-1]:.6g}")
    failed = at[counted & (history.status != "ok")]
    if len(failed):
        style = {"alpha": min(1.0, max(0.02, 200 / len(failed))), "rasterized": len(failed) > canvas.MANY}
        ax.plot(
            failed,
            np.full(len(failed), 0.985),
            "|",
            color=RED,
            label="failed",
            transform=ax.get_xaxis_transform(),
            **style,
        )
    canvas.value_axis(ax, f[valued], np.r_[best[-1:], best[len(best) // 20 :][:1]])
    ax.set_ylabel(canvas.objective_name(history))
    canvas.legend(ax)
    return ax


def _hypervolumes(ax: Any, history: History, at: Array) -> Any:
    if not history.feasible.any():
        return canvas.nothing(ax, "No evaluation is feasible yet")
    counts = np.unique(
        np.r_[np.geomspace(1, len(history), VOLUMES // 2), np.linspace(1, len(history), VOLUMES // 2)].round()
    )
    volumes = [hypervolume(history, after=int(count)) for count in counts]
    ax.plot(np.maximum.accumulate(at)[counts.astype(int) - 1], volumes, color=BLUE, linewidth=2)
    ax.set_ylabel("hypervolume of the front")
    return ax


def _scaled_clock(ax: Any, history: History) -> tuple[Array, Array]:
    start, end = facts.clock(history)
    unit, size = facts.time_unit(end.max())
    ax.set_xlabel(f"running time ({unit})")
    return start / size, end / size


def plot_runs(history: History, *, ax: Any = None) -> Any:
    """Plot each local run's best f against its own evaluations. Runs that hold a minimum, best first, are in colour.

    Args:
        history: A result's `history`, or `popas.open_bank(path)`.
        ax: The Matplotlib axes to draw on. Left out: those of a new figure.

    Returns:
        The axes.

    Example:
        >>> import popas, popas.report
        >>> history = popas.minimize(lambda x: x @ x, [1.0, 2.0], max_evals=9).history
        >>> popas.report.plot_runs(history).get_xlabel()
        'evaluations of the run'
    """
    ax = canvas.prepared(ax)
    rows = np.flatnonzero((history.run >= 0) & ~history.excluded)
    sign = -1.0 if history.maximize[0] else 1.0
    f = np.where(history.feasible, sign * history._f.values[:, 0], np.nan)
    rows = rows[np.argsort(history.run[rows], kind="stable")]
    runs = [run for run in np.split(rows, np.flatnonzero(np.diff(history.run[rows])) + 1) if np.isfinite(f[run]).any()]
    if not runs:
        return canvas.nothing(ax, "No local run has a feasible point")
    holders = set(history.run[history.minima].tolist())
    runs.sort(key=lambda run: (history.run[run[0]] not in holders, np.nanmin(f[run])))
    curves = [sign * np.fmin.accumulate(f[run]) for run in runs[:MAX_RUNS]]
    for rank, (run, curve) in enumerate(zip(runs, curves, strict=False)):
        if rank < len(NAMED_RUNS) - (len(runs) > len(NAMED_RUNS)):
            style = {
                "color": NAMED_RUNS[rank],
                "linewidth": 2,
                "zorder": 9 - rank,
                "label": f"run {history.run[run[0]]}",
            }
        else:
            style = {"color": GREY, "linewidth": 0.8, "alpha": 0.8 if len(runs) < 40 else 0.3}
        if len(runs) > len(NAMED_RUNS) and rank == len(NAMED_RUNS) - 1:
            style["label"] = f"{len(curves) - rank} more" + f" of {len(runs) - rank:,}" * (len(runs) > MAX_RUNS)
        ax.plot(
            np.arange(1, len(run) + 1), curve, drawstyle="steps-post", marker="o", markersize=4, markevery=[-1], **style
        )
    values = np.concatenate(curves)
    canvas.value_axis(ax, values[np.isfinite(values)], np.array([curve[-1] for curve in curves[: len(NAMED_RUNS)]]))
    canvas.count_axis(ax.xaxis)
    ax.set(xlabel="evaluations of the run", ylabel=f"best {canvas.objective_name(history)}")
    canvas.legend(ax)
    return ax


def plot_workers(history: History, *, ax: Any = None) -> Any:
    """Plot what each worker did when: a bar for each evaluation or, if there are many, the share of time it was busy.

    Args:
        history: A result's `history`, or `popas.open_bank(path)`.
        ax: The Matplotlib axes to draw on. Left out: those of a new figure.

    Returns:
        The axes.

    Example:
        >>> import popas, popas.report
        >>> history = popas.minimize(lambda x: x @ x, [1.0, 2.0], max_evals=9).history
        >>> popas.report.plot_workers(history).get_ylabel()
        'worker'
    """
    ax, timed = canvas.prepared(ax), history.end > history.start
    if not timed.any():
        return canvas.nothing(ax, "No evaluation was timed")
    start, end = (times[timed] for times in _scaled_clock(ax, history))
    workers, lane = np.unique(history.worker[timed], return_inverse=True)
    if len(start) > MAX_BARS:
        edges = np.linspace(0, end.max(), TIME_BINS + 1)
        busy = [
            np.diff(_elapsed(start[lane == i], edges) - _elapsed(end[lane == i], edges)) for i in range(len(workers))
        ]
        extent = 0, end.max(), -0.5, len(workers) - 0.5
        image = ax.imshow(
            100 * np.array(busy) / edges[1],
            "Blues",
            vmin=0,
            vmax=100,
            aspect="auto",
            interpolation="nearest",
            origin="lower",
            extent=extent,
        )
        ax.figure.colorbar(image, ax=ax, label="busy (%)", pad=0.02)
    else:
        status, local = history.status[timed], history.run[timed] >= 0
        kinds = [("sample", SKY, ~local), ("local run", BLUE, local)]
        kinds = [(name, color, rows & (status == "ok")) for name, color, rows in kinds]
        corners = np.array([[start, lane - 0.4], [end, lane - 0.4], [end, lane + 0.4], [start, lane + 0.4]]).transpose(
            2, 0, 1
        )
        edge = {"edgecolor": "white", "linewidth": 0.6 * (len(start) < 150 * len(workers) and len(workers) <= 64)}
        for name, color, rows in [
            *kinds,
            ("failed", RED, status == "failed"),
            ("timed out", ORANGE, status == "timeout"),
        ]:
            if rows.any():
                ax.add_collection(
                    canvas.matplotlib("collections").PolyCollection(corners[rows], facecolor=color, label=name, **edge)
                )
        canvas.legend(ax)
    ticks = range(0, len(workers), 1 + len(workers) // 13)
    ax.set_yticks(ticks, [str(workers[i]) for i in ticks])
    ax.set(xlim=(0, end.max()), ylim=(-0.5, len(workers) - 0.5), ylabel="worker")
    ax.grid(False)
    return ax


def _elapsed(times: Array, edges: Array) -> Array:
    """At each edge, the sum over the earlier `times` of how long ago they were."""
    times = np.sort(times)
    count = np.searchsorted(times, edges)
    return count * edges - np.r_[0.0, np.cumsum(times)][count]


def plot_failures(history: History, *, ax: Any = None) -> Any:
    """Plot how many evaluations failed for each cause. Reasons that differ only in numbers or paths count as one.

    Args:
        history: A result's `history`, or `popas.open_bank(path)`.
        ax: The Matplotlib axes to draw on. Left out: those of a new figure.

    Returns:
        The axes.

    Example:
        >>> import popas, popas.report
        >>> history = popas.minimize(lambda x: x @ x, [1.0, 2.0], max_evals=9).history
        >>> popas.report.plot_failures(history).texts[0].get_text()
        'No evaluation failed'
    """
    ax, kinds = canvas.prepared(ax), facts.failure_kinds(history)
    if not kinds:
        return canvas.nothing(ax, "No evaluation failed")
    bars = [(kind.title, len(kind.rows)) for kind in kinds]
    if len(bars) > MAX_REASONS:
        rest = bars[MAX_REASONS - 1 :]
        bars[MAX_REASONS - 1 :] = [(f"{len(rest):,} other reasons", sum(count for _, count in rest))]
    drawn = ax.barh(range(len(bars)), [count for _, count in bars], height=0.4, color=RED)
    ax.bar_label(drawn, [f"{count:,}" for _, count in bars], padding=4)
    for place, (title, _) in enumerate(bars):
        ax.text(
            0.005,
            place - 0.24,
            canvas.label(title, int(11 * ax.figure.get_figwidth())),
            va="bottom",
            transform=ax.get_yaxis_transform(),
        )
    ax.set(yticks=[], ylim=(len(bars) - 0.6, -0.75), xlabel="failed evaluations")
    ax.margins(x=0.1)
    canvas.count_axis(ax.xaxis)
    return ax
