"""What the plots share: axes, colours, labels and scales."""

import importlib
from typing import Any

import numpy as np

from popas.bank import verdict
from popas.bank.history import History
from popas.problem.arrays import Array
from popas.problem.errors import PopasError
from popas.problem.variables import Categorical, Integer
from popas.report import facts

# Okabe and Ito's colours, which stay distinct for colour-blind readers.
BLUE, ORANGE, GREEN, RED, SKY, PURPLE = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#56b4e9", "#cc79a7"
GREY = "#8a939c"
SIZE = (7.5, 4.2)
# Positive values that span more than this ratio get a logarithmic axis.
WIDE_RATIO = 100.0
# A log-scaled variable needs less; but within a decade, the labels of a logarithmic axis collide.
LOG_RATIO = 20.0
# Past this many marks a plot is an image, also in a PDF or SVG file.
MANY = 5000


def matplotlib(module: str) -> Any:
    try:
        return importlib.import_module(f"matplotlib.{module}")
    except ImportError:
        raise PopasError("plots need Matplotlib, which popas's `plot` extra installs: pip install matplotlib") from None


def new_figure(figure: Any, size: tuple[float, float] = SIZE) -> Any:
    return matplotlib("pyplot").figure(figsize=size, layout="constrained") if figure is None else figure


def prepared(ax: Any) -> Any:
    ax = new_figure(None).add_subplot() if ax is None else ax
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="#e8ebee", linewidth=0.8)
    ax.set_axisbelow(True)
    return ax


def nothing(ax: Any, why: str) -> Any:
    ax.text(0.5, 0.5, why, ha="center", va="center", color=GREY, transform=ax.transAxes)
    ax.set_axis_off()
    return ax


def label(text: object, most: int = 40) -> str:
    """Users' text as it is: Matplotlib would read what stands between two dollar signs as mathematics."""
    return facts.one_line(str(text), most).replace("$", r"\$")


def legend(ax: Any) -> None:
    """In a line above the axes, where it hides nothing."""
    if ax.get_legend_handles_labels()[0]:
        tight = {"borderaxespad": 0.2, "handlelength": 1.2, "handletextpad": 0.5, "columnspacing": 1.2}
        box = ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, frameon=False, **tight)
        for handle in box.legend_handles:
            handle.set_alpha(1.0)
            if handle.get_label() and getattr(handle, "get_marker", str)() in ("o", "x"):
                handle.set_markersize(5)


def dots(ax: Any, x: Array, y: Array, color: str, name: str | None = None, *, among: int, marker: str = "o") -> None:
    """Marks that shrink and fade as there are more of them in the plot."""
    if len(x):
        size, alpha = (
            np.interp(np.log10(among), [2, 3.5, 5], [4.5, 2.5, 1.2]),
            np.interp(np.log10(among), [2, 5], [0.8, 0.3]),
        )
        style = {"markersize": size, "alpha": alpha, "markeredgewidth": size / 4 * (marker == "x")}
        ax.plot(x, y, marker, color=color, label=name, rasterized=len(x) > MANY, **style)


def count_axis(axis: Any) -> None:
    ticker = matplotlib("ticker")
    axis.set_major_locator(ticker.MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:,.0f}"))


def usual_range(values: Array) -> tuple[float, float]:
    """The range of the values, without the few so far out that they would flatten the rest."""
    low, high = np.quantile(values, [0.1, 0.9], method="nearest")
    reach = 2 * (high - low) or np.inf
    return max(values.min(), low - reach), min(values.max(), high + reach)


def value_axis(ax: Any, values: Array, shown: Array) -> None:
    """Scale the vertical axis to the usual `values` and to all that must be `shown`."""
    low, high = usual_range(values)
    low, high = min(low, shown.min(initial=np.inf)), max(high, shown.max(initial=-np.inf))
    positive = values[values > 0]
    if values.min() >= 0 and len(positive) and np.quantile(positive, 0.9) > WIDE_RATIO * positive.min():
        logs = np.log10(positive)
        low, high = logs.min(), max(usual_range(logs)[1], np.log10(high))
        ax.set_yscale("log")
        ax.set_ylim(10 ** max(low - 0.05 * (high - low), -307), 10 ** min(high + 0.05 * (high - low), 308))
    elif high > low:
        ax.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))


def variable_axis(ax: Any, side: str, history: History, index: int) -> None:
    """Name the "x" or "y" axis after a variable, with its scale or its choices."""
    kind, axis = history._variables.kinds[index], getattr(ax, f"{side}axis")
    axis.set_label_text(label(history.names[index]))
    if isinstance(kind, Categorical):
        codes = range(0, len(kind.choices), 1 + len(kind.choices) // 12)
        turned = {"rotation": 30, "ha": "right"} if side == "x" and len(codes) > 3 else {}
        axis.set_ticks(codes, [label(kind.choices[code], 12) for code in codes], **turned)
        ax.set(**{f"{side}lim": (-0.5, len(kind.choices) - 0.5)})
    elif kind.log and history.x[:, index].max() > LOG_RATIO * history.x[:, index].min():
        ax.set(**{f"{side}scale": "log"})
    elif isinstance(kind, Integer):
        count_axis(axis)


def valued(history: History) -> Array:
    """The rows that have an f, and are neither excluded nor an earlier simulation's."""
    return np.isfinite(history._f.values).all(axis=1) & verdict.usable(history)


def objective_name(history: History, index: int = 0) -> str:
    return label(facts.objective_names(history)[index]) + " (maximized)" * history.maximize[index]
