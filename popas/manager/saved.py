"""A search's saved state, which is used only for the problem that it was made for."""

import dataclasses
import hashlib
import inspect
import json
from typing import Any

import numpy as np

from popas.bank.history import History
from popas.methods.protocol import Context, Method, Search
from popas.problem import fingerprint

# Raise this when any method's `state()` changes its shape. Older banks then go on from their rows.
STATE_VERSION = 2
# Known constraints are recognised by their values at the minima, the best row and this many others.
WITNESSES = 20


class SavedSearch:
    def __init__(self, method: Method, context: Context, history: History) -> None:
        assert context.problem is not None
        self._context, self._history, self._problem = context, history, context.problem
        problem, partials = context.problem, context.problem.partials
        limits = [(each.name, each.lower, each.upper, each.tolerance) for each in problem.constraints]
        declared = problem.variables.to_json(), problem.x0, problem.form.kind, problem.cheap, limits, partials
        settings = [STATE_VERSION, method, *declared, context.noise.stated, context.noise.auto, context.seed]
        self._settings = json.dumps(settings, default=_plain)

    def of(self, search: Search) -> dict[str, Any]:
        """What the bank keeps. The objective is not in it: the bank drops a state whose rows' f has changed."""
        count, best = len(self._history), self._context.points.best
        spread = np.linspace(0, count - 1, min(count, WITNESSES)).astype(int).tolist()
        rows = sorted({*spread, *self._history.minima[:WITNESSES], *([] if best is None else [best])})
        saved = {"rows": count, "ended": bool(search.finished), "witnesses": rows if self._problem.known else []}
        return {**saved, "digest": self._digest(saved), "state": search.state(), "noise": self._context.noise.measured}

    def holds(self, saved: dict[str, Any]) -> bool:
        if "witnesses" not in saved or saved["digest"] != self._digest(saved):
            return False
        # A search that has ended would not hear of a better row that was imported since.
        best, history = self._context.points.best, self._history
        return not (
            saved.get("ended")
            and best is not None
            and best >= saved["rows"]
            and history.launches[history.launch[best]].get("source")
        )

    def _digest(self, saved: dict[str, Any]) -> str:
        points, known, count = self._context.points, self._problem.known, saved["rows"]
        x = self._history.x[saved["witnesses"]]
        values = [[f"{value:.6g}" for value in known.at(each)] for each in x] if known else None
        unused = np.packbits([points.visible[:count], np.isfinite(points.violation[:count])]).tobytes()
        return hashlib.sha256(f"{self._settings}{values}".encode() + unused).hexdigest()[:16]


def _plain(value: Any) -> Any:
    """Options that only end a search are left out. So are those at their defaults, as any that a later popas adds."""
    if dataclasses.is_dataclass(value):
        options = {}
        for field in dataclasses.fields(value):
            default = field.default if field.default_factory is dataclasses.MISSING else field.default_factory()
            given, usual = (json.dumps(each, default=_plain) for each in (getattr(value, field.name), default))
            if given != usual and not field.metadata.get("stop"):
                options[field.name] = given
        return [type(value).__name__, sorted(options.items())]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if inspect.isfunction(value):
        return fingerprint.of_function(value).get("the code of the simulation")
    return getattr(value, "__qualname__", type(value).__qualname__)
