"""An evaluation between a search's request and its row: as the user sees it, and as the engine tracks it."""

from dataclasses import dataclass
from typing import Any

from popas.manager.recorder import Entry
from popas.methods.protocol import Request
from popas.problem.arrays import Array

#: What the simulation reads of a point, and the seed if that matters.
Identity = tuple[bytes, int | None]


@dataclass(frozen=True, slots=True, eq=False)
class Trial:
    """A point to evaluate, from `Optimizer.ask`.

    Attributes:
        id: Its number, which no other trial on the same bank has, in this launch or another.
        x: The point: an array, or a dict if the variables have names.
        seed: For a stochastic simulation. It is stored with the result.

    Example:
        >>> (trial,) = popas.Optimizer({"width": 2.0}).ask()
        >>> trial.id, trial.x
        (0, {'width': 2.0})
    """

    id: int
    x: Any
    seed: int


@dataclass(slots=True)
class Order:
    """One evaluation, which may answer several requests, or none."""

    x: Array
    #: A request with one of these joins it. A replicate has none.
    identities: list[Identity]
    requests: list[Request]
    origin: str
    run: int
    seed: int | None
    asked: float = 0.0
    #: Its id, once it has been issued.
    number: int | None = None
    entry: Entry | None = None
