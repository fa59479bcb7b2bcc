"""The options of the mixed-variable search."""

from dataclasses import dataclass
from typing import ClassVar

from popas.methods.direct.mixed.run import MixedRun
from popas.methods.protocol import FEATURES, Context
from popas.methods.run import LocalMethod, Run
from popas.problem.errors import check_count


@dataclass(frozen=True, kw_only=True)
class MixedSearch(LocalMethod):
    """The local method for integers, grids and categories, with or without continuous variables.

    It ends where no neighbouring discrete value is better and the continuous variables are at a local minimum.

    Args:
        radius: The first step, as a share of each variable's scale; 0.2 if left out.
        tolerance: The last step, in the same measure.
        extended: How many of the best categorical neighbours, and how many integer ones, get a search of their own
            before they are given up. 0 only compares them as they are.

    Example:
        >>> import popas
        >>> bounds = {"ribs": popas.Integer(1, 40), "gap": (0.0, 5.0)}
        >>> def simulate(x):
        ...     return (x["ribs"] - 12.3) ** 2 + (x["gap"] - x["ribs"] / 4) ** 2
        >>> best = popas.minimize(simulate, {"ribs": 5, "gap": 1}, bounds=bounds, method=popas.MixedSearch()).x
        >>> best["ribs"], round(best["gap"], 3)
        (12, 3.0)
    """

    name: ClassVar[str] = "mixed"
    supports: ClassVar[frozenset[str]] = FEATURES - {"several objectives"}

    extended: int = 8

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("extended", self.extended, 0)

    def begin(self, context: Context, center: int, radius: float, number: int) -> Run:
        return MixedRun(context, center, radius, number, self.tolerance, self.extended)
