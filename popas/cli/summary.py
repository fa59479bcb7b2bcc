"""The state of a bank, as data and on a terminal."""

from pathlib import Path
from typing import Any

import numpy as np

from popas.bank import verdict
from popas.bank.history import History
from popas.cli.common import brief, plural
from popas.manager.result import Result
from popas.report import answer, facts

ENDINGS = {
    "completed": ("finished", "the method has completed"),
    "target": ("finished", "the target was reached"),
    "max_evals": ("finished", "the budget is spent; raise max_evals to go on"),
    "callback": ("finished", "the callback ended it"),
    "failures": ("failed", "every evaluation failed"),
    "outage": ("stopped", "nothing worked any more; put that right, and run it again to go on"),
    "max_time": ("stopped", "out of time; run it again to go on"),
    None: ("crashed", "it was killed; its results are safe, so run it again to go on"),
}
ON_REQUEST = ("stopped", "run it again to go on")
COLOURS = {"running": "cyan", "finished": "green", "stopped": "yellow"}
MAX_ROWS, MAX_COLUMNS, MAX_REASONS = 10, 6, 5


def of(history: History, bank: Path, owner: dict[str, Any] | None) -> dict[str, Any]:
    """What `status --json` prints. `owner` is the process that holds the bank."""
    launches, several = facts.launches(history), len(history.maximize) > 1
    searches = [launch for launch in launches if not launch["source"]]
    last = max(
        searches, key=lambda each: (not history.launches[each["launch"]].get("aside"), each["launch"]), default=None
    )
    state, detail = ENDINGS.get(last["stop"], ON_REQUEST) if last else ("new", "no search has run on it")
    if owner:
        state, detail = "running", f"process {owner['pid']} on {owner['host']}"
    found = answer.of(history)
    return {
        "bank": str(bank),
        "state": state,
        "detail": detail,
        "method": last and last["method"],
        "max_evals": last and last["max_evals"],
        **facts.counts(history),
        "running_time": float(facts.clock(history)[1].max(initial=0.0)),
        "last_result": float(history.end.max()) if len(history) else None,
        "maximize": history.maximize,
        "best": found if found and found["feasible"] else None,
        "least_infeasible": found if found and not found["feasible"] else None,
        "change": verdict.change(history),
        "minima": [facts.describe(history, row) for row in history.minima],
        "pareto": [facts.describe(history, row) for row in history.pareto] if several else None,
        "failures": [
            {"reason": kind.title, "count": len(kind.rows), "first_row": kind.rows[0]}
            for kind in facts.failure_kinds(history)
        ],
        "launches": launches,
    }


def show(summary: dict[str, Any], *, result: Result | None = None) -> None:
    from rich.console import Console  # not on the ranks that print nothing

    console = Console(highlight=False)
    if not console.is_terminal:
        console.width = 1000  # a log has no edge, and numbers must not be cut
    console.print(render(summary, result))


def render(summary: dict[str, Any], result: Result | None = None) -> Any:
    """A `result` adds the error bars of a fit."""
    from rich.console import Group
    from rich.text import Text

    state = summary["state"]
    title = Text.assemble(
        _line(brief(summary["bank"])),
        ": ",
        (state, f"bold {COLOURS.get(state, 'red')}"),
        f" ({_line(summary['detail'])})",
    )
    parts: list[Any] = [title, Text(_tally(summary))]
    if summary["change"]:
        parts.append(Text(f"\n{facts.one_line(summary['change'], 2000)}", "yellow"))
    if best := summary["best"] or summary["least_infeasible"]:
        stderr = result.get("stderr") if result is not None and result.row == best["row"] else None
        errors = (
            {} if stderr is None else stderr if isinstance(stderr, dict) else dict(zip(best["x"], stderr, strict=True))
        )
        parts += _answer(best, errors, explained=summary["detail"] == ENDINGS["completed"][1])
    elif summary["ok"] and not summary["pareto"]:
        parts.append(Text("\nNo row has both an f and a feasible point yet."))
    if front := summary["pareto"]:
        spread = np.unique(np.linspace(0, len(front) - 1, MAX_ROWS).astype(int))
        parts += _solutions(f"Pareto front: {plural(len(front), 'point')}", [front[i] for i in spread])
    elif len(minima := summary["minima"]) > 1:
        parts += _solutions(f"{len(minima):,} {'maxima' if summary['maximize'][0] else 'minima'}", minima[:MAX_ROWS])
    if summary["failures"]:
        parts.append(Text("\nFailures", "bold"))
        parts += [
            Text(f"  {each['count']:,} × {_line(each['reason'])} (first: row {each['first_row']})")
            for each in summary["failures"][:MAX_REASONS]
        ]
    if result is None and len(summary["launches"]) > 1:
        parts += _launches(summary["launches"][-MAX_ROWS:])
    return Group(*parts)


def _answer(best: dict[str, Any], errors: dict[str, float], *, explained: bool) -> list[Any]:
    """If `explained`, with the method's own word on why it ended."""
    from rich.text import Text

    kept = bool(best["folder"]) and Path(best["folder"]).is_dir()
    where = f"row {best['row']}" + f", in {_line(brief(best['folder']))}" * kept
    title = "Best f" if best["feasible"] else "No point is feasible. The nearest has f"
    parts = [Text.assemble("\n", (f"{title} = {_measured(best['f'], best['uncertainty'])}", "bold"), f" ({where})")]
    lines = {name: f"  {_line(name)} = {_measured(value, errors.get(name))}" for name, value in best["x"].items()}
    width = max(map(len, lines.values())) + 3
    for name, line in lines.items():
        parts.append(
            Text.assemble(line.ljust(width), (note, "dim")) if (note := answer.leeway(best, name)) else Text(line)
        )
    if explained and best["message"]:
        parts.append(Text(facts.one_line(best["message"], 2000), "" if best["success"] else "yellow"))
    if values := answer.values(best):
        parts.append(Text("\nOutputs" + " and formulas" * bool(best["formulas"]), "bold"))
        parts += [Text(f"  {_line(name)} = {value}") for name, value in values.items()]
    if best["constraints"]:
        parts.append(Text("\nConstraints", "bold"))
        parts += [
            Text(f"  {constraint_line(each)}", "red" * (each["state"] == "violated")) for each in best["constraints"]
        ]
    return parts


def constraint_line(constraint: dict[str, Any]) -> str:
    value = "" if constraint["value"] is None else f" = {facts.show(constraint['value'])}, {answer.limits(constraint)}"
    return f"{_line(answer.title(constraint))}{value}: {answer.standing(constraint)}"


def _line(text: object) -> str:
    return facts.one_line(str(text), 400)


def _measured(value: Any, error: float | None) -> str:
    return _line(facts.show(value)) + (f" ± {error:.2g}" if error else "")


def _tally(summary: dict[str, Any]) -> str:
    done = plural(summary["evaluations"], "evaluation")
    text = (
        done if summary["max_evals"] is None else f"{summary['evaluations']:,} of {summary['max_evals']:,} evaluations"
    )
    text += f" by {_line(summary['method'])} in {facts.duration(summary['running_time'])}" if summary["method"] else ""
    for key, name in (("failed", "failed"), ("timeout", "timed out"), ("excluded", "more excluded")):
        text += f", {summary[key]:,} {name}" * bool(summary[key])
    if summary["state"] in ("running", "crashed") and summary["last_result"]:
        text += f"; the last at {facts.date(summary['last_result'])}"
    return text


def _table(title: str, header: list[str], rows: list[list[Any]]) -> list[Any]:
    from rich.table import Column, Table
    from rich.text import Text

    table = Table(
        *(Column(Text(_line(name)), justify="right", overflow="fold") for name in header), box=None, header_style="dim"
    )
    for row in rows:
        table.add_row(*(Text(_line(facts.show(cell))) for cell in row))
    return [Text(f"\n{title}", "bold"), table]


def _solutions(title: str, solutions: list[dict[str, Any]]) -> list[Any]:
    names = list(solutions[0]["x"])[:MAX_COLUMNS]
    return _table(
        title,
        ["f", *names, "row"],
        [[each["f"], *(each["x"][name] for name in names), each["row"]] for each in solutions],
    )


def _launches(launches: list[dict[str, Any]]) -> list[Any]:
    rows = [
        [each["launch"], facts.date(each["start"]), each["source"] or each["method"], each["rows"], each["stop"] or ""]
        for each in launches
    ]
    return _table("Launches", ["launch", "began", "method or source", "rows", "ended by"], rows)
