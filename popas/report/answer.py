"""A study's answer as plain data and in words, for the page and the command line alike."""

from typing import Any

from popas.bank import verdict
from popas.bank.history import History
from popas.report import facts
from popas.report.quantities import Quantities


def of(history: History) -> dict[str, Any] | None:
    """The answer, feasible or not, with its outputs and constraints. None with several objectives."""
    if len(history.maximize) > 1 or (answer := verdict.answer(history)) is None:
        return None
    quantities, around = Quantities(history), answer.sensitivity
    return facts.describe(history, answer.row) | {
        "f": answer.fun,
        "uncertainty": answer.uncertainty,
        "feasible": answer.feasible,
        "success": answer.success,
        "message": answer.message,
        **quantities.at(answer.row),
        "constraints": quantities.constraints(answer.row, around.get("binding")),
        "bounds": around.get("bounds", []),
        "undetermined": around.get("undetermined", []),
        "ranges": around.get("ranges", {}),
    }


def values(answer: dict[str, Any]) -> dict[str, str]:
    """The outputs and the formulas, but for an only output that is f itself."""
    listed = answer["outputs"] | answer["formulas"]
    return {} if listed == {"f": answer["f"]} else {name: show(value) for name, value in listed.items()}


def show(value: Any) -> str:
    if isinstance(value, dict):
        return f"{value['size']:,} values from {facts.show(value['min'])} to {facts.show(value['max'])}"
    return facts.show(value)


def leeway(answer: dict[str, Any], name: str) -> str:
    """What is known of how far a variable may move."""
    if name in answer["undetermined"]:
        return "undetermined: it can move without changing f"
    words = [f"at its {each['side']} bound" for each in answer["bounds"] if each["variable"] == name]
    if span := answer["ranges"].get(name):
        low, high = span
        size = max(abs(low or 0.0), abs(high or 0.0))
        digits = next((n for n in range(3, 12) if None in span or high - low >= size * 10.0 ** (2 - n)), 7)
        ends = [
            f"{word} {end:.{digits}g}"
            for word, end in (("from", low), ("up to" if low is None else "to", high))
            if end is not None
        ]
        words += [f"f at most 1% worse {' '.join(ends) or 'anywhere'}"] * (low != high or low is None)
    return "; ".join(words)


def limits(constraint: dict[str, Any]) -> str:
    lower, upper = constraint["lower"], constraint["upper"]
    if lower is not None and upper is not None:
        return f"equal to {facts.show(lower)}" if lower == upper else f"from {facts.show(lower)} to {facts.show(upper)}"
    return (
        f"at least {facts.show(lower)}"
        if lower is not None
        else f"at most {facts.show(upper)}"
        if upper is not None
        else ""
    )


def title(constraint: dict[str, Any]) -> str:
    return constraint["name"] + f"[{constraint['element']}]" * (constraint["element"] is not None)


def standing(constraint: dict[str, Any]) -> str:
    gain = constraint["multiplier"]
    word = {"violated": "VIOLATED", "binding": "binds", "met": "met"}[constraint["state"]]
    return word + (f"; relaxing it by 1 gains {abs(gain):.3g} in f" if gain else "")
