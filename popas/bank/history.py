"""The evaluations of a study, and what can be made of them."""

import os
from typing import Any

from popas.bank import front, surrogate, tables, verdict
from popas.bank.evaluations import Evaluations
from popas.problem.arrays import Array


class History(Evaluations):
    """Every evaluation of a study, in the order the results came, in the user's units.

    It comes from `result.history`, `Optimizer.history` or `open_bank`. The arrays are read-only, and have a row for
    each evaluation.

    Attributes:
        names: The variables' names.
        x: The points; `point(row)` gives one as the simulation got it.
        f: The objective, NaN where the evaluation failed.
        outputs: The raw outputs, by name.
        status: "ok", "failed" or "timeout"; `reason` says why.
        best: The row of the answer.
        minima: The rows of the distinct local minima, best first.
        maximize: For each objective, whether it is maximized.
        launches: A dict for each time the study was started.

    Example:
        >>> history = popas.minimize(lambda x: x[0] ** 2, bounds=[(-1, 1)], method="sample", max_evals=8).history
        >>> len(history), bool(history.f[history.best] == history.f.min())
        (8, True)
    """

    def __repr__(self) -> str:
        return f"<History of {len(self)} evaluations of {len(self.names)} variables>"

    @property
    def feasible(self) -> Array:
        """Rows that succeeded, are not excluded or stale, and meet the bounds and all constraints."""
        return verdict.feasible(self)

    @property
    def pareto(self) -> Array:
        """The feasible rows that no other dominates. With one objective, the best row."""
        return verdict.pareto(self)

    @property
    def best(self) -> int | None:
        """The row of the answer, if that is feasible: the best in the first objective, or under noise the search's choice."""
        found = verdict.answer(self)
        return found.row if found and found.feasible else None

    def fit(self, kind: str, *, output: str | None = None) -> surrogate.FittedModel:
        """A callable "rbf" or "quadratic" model of f, or of an output, with a cross-validated `.error`."""
        return surrogate.fit(self, kind, output=output)

    def hypervolume(self, reference: Any = None, *, after: int | None = None) -> float:
        """The volume that the front of the first `after` rows (default: all) dominates, up to `reference`."""
        return front.hypervolume(self, reference, after=after)

    def to_numpy(self) -> Array:
        """The table as a structured array."""
        return tables.to_numpy(self)

    def to_pandas(self) -> Any:
        """The table as a DataFrame."""
        return tables.to_pandas(self)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the table, at full precision."""
        tables.to_csv(self, path)
