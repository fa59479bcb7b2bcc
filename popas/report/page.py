"""The report: one HTML file with no script, which loads nothing."""

import base64
import io
import os
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from popas.bank import verdict
from popas.bank.history import History
from popas.problem.formulas import title_of
from popas.report import answer, canvas, facts, search, slices, solution

DPI = 150
HALF, WHOLE = (6.4, 3.9), (13.0, 3.9)
# The page is a summary; `popas export` has the rest.
MAX_ROWS, MAX_COLUMNS, MAX_REASONS = 20, 10, 20


def write_html(
    history: History, path: str | os.PathLike[str], *, title: str = "popas report", objective: Any = None
) -> None:
    """Write the report: one page with the answer, its constraints, the plots and the failures.

    Args:
        history: A result's `history`, or `popas.open_bank(path)`.
        path: The HTML file to write.
        title: The page's heading.
        objective: The search's `SumOfSquares` or its kin, to show the residuals against its data.

    Example:
        >>> import popas, popas.report, tempfile
        >>> history = popas.minimize(lambda x: x @ x, [1.0], max_evals=2).history
        >>> popas.report.write_html(history, tempfile.mkdtemp() + "/report.html", title="A parabola")
    """
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("popas.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.filters |= {"show": facts.show, "date": facts.date, "count": "{:,}".format}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        pictures = _pictures(history, objective)
    page = environment.get_template("page.html.j2").render(title=title, pictures=pictures, **_tables(history))
    Path(path).write_text(page, encoding="utf-8", errors="backslashreplace")


def _pictures(history: History, objective: Any) -> dict[str, str]:
    """The plots that have something to show."""

    sliced = partial(slices.plot_slices, objective=objective)

    def draw(plot: Callable[..., Any], size: tuple[float, float] = HALF) -> str:
        figure = canvas.matplotlib("figure").Figure(size, layout="constrained")
        plot(history, **{"figure": figure} if plot is sliced else {"ax": figure.add_subplot()})
        figure.savefig(image := io.BytesIO(), format="png", dpi=DPI)
        return "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()

    several, valued = len(history.maximize) > 1, canvas.valued(history).any()
    timed, kinds = (history.end > history.start).any(), len(facts.failure_kinds(history))
    lanes = len(np.unique(history.worker))
    plots: dict[str, tuple[Any, Callable[..., Any], tuple[float, float]]] = {
        "evaluations": (valued, search.plot_progress, HALF),
        "time": (valued and timed, partial(search.plot_progress, against="time"), HALF),
        "pareto": (several and valued, solution.plot_pareto, (9.0, 5.0)),
        "minima": (valued and not several, solution.plot_minima, HALF),
        "runs": (not several and (history.feasible & (history.run >= 0)).any(), search.plot_runs, HALF),
        "slices": (not several and history.best is not None, sliced, slices.slices_size(history)),
        "residuals": (
            (fit := solution.declared_residuals(history, objective))
            and title_of(fit.output or "") == (fit.output or ""),
            partial(solution.plot_residuals, objective=objective),
            WHOLE,
        ),
        "workers": (timed, search.plot_workers, (WHOLE[0], min(1.3 + 0.3 * lanes, 4.5))),
        "failures": (kinds, search.plot_failures, (WHOLE[0], 0.8 + 0.5 * min(kinds, search.MAX_REASONS))),
    }
    return {name: draw(plot, size) for name, (wanted, plot, size) in plots.items() if wanted}


def _tables(history: History) -> dict[str, Any]:
    several, reasons = len(history.maximize) > 1, history.reason
    rows = history.pareto.tolist() if several else history.minima
    listed = (
        [rows[i] for i in np.unique(np.linspace(0, len(rows) - 1, MAX_ROWS).astype(int))] if several and rows else rows
    )
    kinds = facts.failure_kinds(history)
    return {
        "counts": facts.counts(history),
        "running_time": facts.duration(facts.clock(history)[1].max(initial=0.0)),
        "simulated_time": facts.duration((history.end - history.start).sum()),
        "several": several,
        "objectives": facts.objective_names(history),
        "maximize": history.maximize[0],
        "best": answer.of(history),
        "words": answer,
        "change": verdict.change(history),
        "names": history.names[:MAX_COLUMNS],
        "more_names": len(history.names) > MAX_COLUMNS,
        "found": len(rows),
        "solutions": [facts.describe(history, row) for row in listed[:MAX_ROWS]],
        "failures": [
            {"title": kind.title, "count": len(kind.rows), "row": kind.rows[0], "reason": reasons[kind.rows[0]]}
            for kind in kinds[:MAX_REASONS]
        ],
        "launches": facts.launches(history)[-MAX_ROWS:],
    }
