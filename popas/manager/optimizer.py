"""The public ask-and-tell interface."""

import os
from typing import Any, Self

import numpy as np

from popas.bank.history import History
from popas.manager.engine import Engine, Trial
from popas.manager.result import Result
from popas.problem.errors import check_count

__all__ = ["Optimizer", "Trial"]


class Optimizer:
    """A search that you drive: `ask` for points, evaluate them as you like, and `tell` the outputs.

    Results may be told in any order. Use it in a `with` block, or call `close`, to release its bank.

    Args:
        x0: Where a local search starts. Without it, the whole box is searched for its minima.
        bounds: (low, high) pairs, and x is an array; or a mapping from names to pairs, `Real`, `Integer` or
            `Categorical`, and x is a dict.
        objective: How outputs become f: an output's name, a function (x, outputs), `SumOfSquares` and its kin,
            `Maximize`, or a list of these.
        constraints: SciPy's linear and nonlinear constraints, which no trial violates; `OutputConstraint`.
        partials: The derivatives that the simulation returns; see `Partials`.
        method: A name, or a method's settings such as `APOSMM()`.
        noise: The standard deviation of f, or "auto" to measure it.
        seed: The same seed, with results told in the same order, repeats a search exactly.
        bank: The HDF5 file of all evaluations. An existing one is resumed.
        max_evals: The exact budget, the bank's earlier rows included.
        target: Stop once f is this good.
        simulation: What makes the outputs, so that a resume notices a change: a name with a version in it, or the
            function or `Command` itself, which is never called.
        on_change: For the bank's rows from a simulation that has changed since: "keep" uses them all the same, and
            "exclude" sets them aside. Left out: they cost budget, the search does not use them, and popas says so.

    Example:
        >>> optimizer = popas.Optimizer([0.0], max_evals=100)
        >>> while not optimizer.done:
        ...     for trial in optimizer.ask(2):
        ...         optimizer.tell(trial, (trial.x[0] - 3) ** 2)
        >>> optimizer.result().x.round(3)
        array([3.])
    """

    def __init__(
        self,
        x0: Any = None,
        *,
        bounds: Any = None,
        objective: Any = None,
        constraints: Any = (),
        partials: Any = None,
        method: Any = None,
        noise: float | str | None = None,
        seed: int | np.random.Generator | None = None,
        bank: str | os.PathLike[str] | None = None,
        max_evals: int | None = None,
        target: float | None = None,
        simulation: Any = None,
        on_change: str | None = None,
    ) -> None:
        self._engine = Engine(
            x0,
            bounds=bounds,
            objective=objective,
            constraints=constraints,
            partials=partials,
            method=method,
            noise=noise,
            seed=seed,
            bank=bank,
            max_evals=max_evals,
            target=target,
            simulation=simulation,
            on_change=on_change,
        )

    @property
    def history(self) -> History:
        """Every evaluation so far, the bank's earlier ones included."""
        self._engine.note_answer()
        return self._engine.history

    @property
    def done(self) -> bool:
        """Whether the search has ended. Results still out may be told; once none is, this closes the bank."""
        return self._engine.done

    def ask(self, k: int = 1) -> list[Trial]:
        """At most k trials. Fewer, or none, when the method must first hear of those that are out."""
        check_count("k", k, 0)
        return self._engine.ask(k)

    def tell(
        self,
        trial: Trial | int,
        outputs: Any,
        *,
        worker: int = 0,
        start: float | None = None,
        end: float | None = None,
        folder: str = "",
    ) -> None:
        """Record a trial's outputs.

        Args:
            trial: One that `ask` gave in this launch, or its id. For an older one, use `add`.
            outputs: What the simulation returned. None, an exception or a non-finite value is a failure.
            worker: Who ran it, for the bank.
            start: When it began, in seconds since 1970. Left out: when it was asked for.
            end: When it ended. Left out: now.
            folder: Where it ran.
        """
        self._engine.tell(trial, outputs, worker=worker, start=start, end=end, folder=folder)

    def add(self, x: Any, outputs: Any) -> None:
        """Record an evaluation that was not asked for. Models use it, and it counts towards `max_evals`."""
        self._engine.add(x, outputs)

    def result(self) -> Result:
        """The state of the search, at any time."""
        return self._engine.result()

    def close(self) -> None:
        """Write the bank and release it. Trials that are still out cost no budget."""
        self._engine.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
