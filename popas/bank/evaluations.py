"""The table of evaluations: the columns of a History."""

from typing import Any

import numpy as np

from popas.bank.row import NUMBERS, STATUSES, TEXTS, Row
from popas.bank.store import OutputStore, frozen
from popas.problem.arrays import Array, Column
from popas.problem.outputs import Layout
from popas.problem.variables import Variables


class Evaluations:
    """Attributes that begin with an underscore belong to the package."""

    def __init__(self, variables: Variables, maximize: list[bool]) -> None:
        self._variables = variables
        #: For each objective, whether it is maximized.
        self.maximize = maximize
        #: One dict for each time the study was started; see the bank format.
        self.launches: list[dict[str, Any]] = []
        #: The rows of the distinct local minima, best first.
        self.minima: list[int] = []
        self._excluded: list[int] = []
        #: The rows within the bounds that the latest launch's known constraints forbid.
        self._outside: list[int] = []
        #: The fields of the latest search's `verdict.Answer`.
        self._answer: dict[str, Any] | None = None
        self._x, self._f = Column((len(variables),)), Column((len(maximize),))
        self._outputs = OutputStore()
        self._numbers = Column((), NUMBERS)
        self._texts: dict[str, list[str]] = {name: [] for name in TEXTS}

    @property
    def _layout(self) -> Layout | None:
        return self._outputs.layout

    def _set_layout(self, layout: Layout) -> None:
        """Outputs of the same name and shape stay."""
        old, self._outputs = self._outputs, OutputStore(layout, len(self))
        if old.layout and old.layout.shapes == layout.shapes:
            old.layout, self._outputs = layout, old
        elif old.layout and (kept := dict(set(old.layout.shapes) & set(layout.shapes))):
            vectors = np.full((len(self), layout.size), np.nan)
            vectors[:, layout.only(kept)[1]] = old.vectors(np.arange(len(self)))[:, old.layout.only(kept)[1]]
            self._outputs = OutputStore.of(layout, vectors)

    def _append(self, row: Row) -> None:
        self._x.append(row.x)
        self._f.append(row.f)
        self._outputs.append(row.outputs)
        for column, text in zip(self._texts.values(), row.texts, strict=True):
            column.append(text)
        self._numbers.append(row.numbers)

    def __len__(self) -> int:
        return len(self._numbers)

    @property
    def names(self) -> tuple[str, ...]:
        """The variables' names; unnamed ones are x0, x1, ..."""
        return self._variables.names

    @property
    def x(self) -> Array:
        """rows × variables. A category is its index."""
        return frozen(self._x.values)

    def point(self, row: int) -> Any:
        """A row's x as the simulation got it."""
        return self._variables.present(self._x.values[row])

    @property
    def f(self) -> Array:
        """The objective, NaN where the evaluation failed; rows × objectives if there are several."""
        f = self._f.values
        return frozen(f[:, 0] if f.shape[1] == 1 else f)

    @property
    def outputs(self) -> dict[str, Array]:
        """The raw outputs by name, a row each. A bare number is called `f`, and a bare array `y`.

        A large output is read from the bank as you index it: `history.outputs["field"][row]` reads that row alone.
        """
        return self._outputs.by_name()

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
        """Which worker ran each evaluation, counted from 0."""
        return self._number("worker")

    @property
    def start(self) -> Array:
        """When each evaluation began, in seconds since 1970."""
        return self._number("start")

    @property
    def end(self) -> Array:
        """When each evaluation ended, in seconds since 1970."""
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

    def _number(self, name: str) -> Array:
        return frozen(self._numbers.values[name])
