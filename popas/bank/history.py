"""The table of evaluations."""

import os
from typing import Any

import numpy as np

from popas.bank import front, surrogate, tables
from popas.bank.row import NUMBERS, STATUSES, TEXTS, Row
from popas.problem.arrays import Array, Column
from popas.problem.dominance import nondominated
from popas.problem.outputs import Layout
from popas.problem.variables import Variables


class History:
    """Every evaluation of a study, in the order the results came, in the user's units.

    The arrays are read-only. Attributes that begin with an underscore belong to the package.
    """

    def __init__(self, variables: Variables, maximize: list[bool]) -> None:
        self._variables = variables
        self._layout: Layout | None = None
        #: For each objective, whether it is maximized.
        self.maximize = maximize
        #: One dict for each time the study was started; see the bank format.
        self.launches: list[dict[str, Any]] = []
        #: The rows of the distinct local minima, best first.
        self.minima: list[int] = []
        self._excluded: list[int] = []
        self._x, self._f = Column((len(variables),)), Column((len(maximize),))
        self._outputs = Column((0,))
        self._numbers = Column((), NUMBERS)
        self._texts: dict[str, list[str]] = {name: [] for name in TEXTS}

    def _set_layout(self, layout: Layout) -> None:
        self._layout = layout
        self._outputs = Column.of(np.full((len(self), layout.size), np.nan))

    def _append(self, row: Row) -> None:
        self._x.append(row.x)
        self._f.append(row.f)
        self._outputs.append(np.nan if row.outputs is None else row.outputs)
        for column, text in zip(self._texts.values(), row.texts, strict=True):
            column.append(text)
        self._numbers.append(row.numbers)

    def __len__(self) -> int:
        return len(self._numbers)

    def __repr__(self) -> str:
        return f"<History of {len(self)} evaluations of {len(self.names)} variables>"

    @property
    def names(self) -> tuple[str, ...]:
        """The variables' names; unnamed ones are x0, x1, ..."""
        return self._variables.names

    @property
    def x(self) -> Array:
        """rows × variables. A category is its index."""
        return _frozen(self._x.values)

    def point(self, row: int) -> Any:
        """A row's x as the simulation got it."""
        return self._variables.present(self._x.values[row])

    @property
    def f(self) -> Array:
        """The objective, NaN where the evaluation failed; rows × objectives if there are several."""
        f = self._f.values
        return _frozen(f[:, 0] if f.shape[1] == 1 else f)

    @property
    def outputs(self) -> dict[str, Array]:
        """The raw outputs by name, a row each. A bare number is called `f`, and a bare array `y`."""
        places = self._layout.places if self._layout else {}
        values = self._outputs.values
        return {name: _frozen(values[:, place].reshape(len(self), *shape)) for name, (place, shape) in places.items()}

    @property
    def status(self) -> Array:
        """Each row's "ok", "failed" or "timeout"."""
        return np.array(STATUSES)[self._number("status")]

    @property
    def reason(self) -> list[str]:
        """Why each row failed, traceback included; empty if it did not."""
        return list(self._texts["reason"])

    @property
    def origin(self) -> Array:
        """What proposed each row: "sample", "start", "step", ..."""
        return np.array(self._texts["origin"], str)

    @property
    def folder(self) -> list[str]:
        """The folder that a Command ran in; else empty."""
        return list(self._texts["folder"])

    @property
    def violation(self) -> Array:
        """The largest excess over an output constraint; 0 if all hold within their tolerances."""
        return self._number("violation")

    @property
    def run(self) -> Array:
        """The number of the local run that asked for each row, or -1."""
        return self._number("run")

    @property
    def worker(self) -> Array:
        return self._number("worker")

    @property
    def start(self) -> Array:
        """When each evaluation began, in seconds since 1970."""
        return self._number("start")

    @property
    def end(self) -> Array:
        return self._number("end")

    @property
    def launch(self) -> Array:
        """Each row's index into `launches`."""
        return self._number("launch")

    @property
    def seed(self) -> Array:
        """The seed that the simulation was offered."""
        return self._number("seed")

    @property
    def excluded(self) -> Array:
        """Rows set aside: they stay in the bank, but no search uses them and they cost no budget."""
        mask = np.zeros(len(self), bool)
        mask[self._excluded] = True
        return mask

    @property
    def feasible(self) -> Array:
        """Rows that succeeded, are not excluded, and meet the bounds and output constraints."""
        low, high = np.array([kind.limits for kind in self._variables.kinds]).T
        inside = ((self.x >= low) & (self.x <= high)).all(axis=1)
        return (self._number("status") == 0) & (self.violation == 0) & inside & ~self.excluded

    @property
    def pareto(self) -> Array:
        """The feasible rows that no other dominates. With one objective, the best row."""
        rows = np.flatnonzero(self.feasible)
        return rows[nondominated(self._f.values[rows] * np.where(self.maximize, -1.0, 1.0))]

    @property
    def best(self) -> int | None:
        """The feasible row that is best in the first objective, if there is one."""
        rows = np.flatnonzero(self.feasible)
        f = self._f.values[rows, 0]
        return int(rows[np.argmin(-f if self.maximize[0] else f)]) if len(rows) else None

    def fit(self, kind: str, *, output: str | None = None) -> surrogate.Model:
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

    def _number(self, name: str) -> Array:
        return _frozen(self._numbers.values[name])


def _frozen(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view
