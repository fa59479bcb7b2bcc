"""The options of the mixed-variable search."""

from dataclasses import dataclass
from typing import ClassVar

from popas.local.mixed.run import MixedRun
from popas.local.run import LocalMethod, Run
from popas.problem.errors import check_count
from popas.search import FEATURES, Context


@dataclass(frozen=True, kw_only=True)
class MixedSearch(LocalMethod):
    """Pattern search over the discrete variables, with the trust region on the continuous ones.

    `extended` is how many of the best categorical neighbours, and how many integer ones, get a descent
    of their own before the search gives them up.
    """

    name: ClassVar[str] = "mixed"
    supports: ClassVar[frozenset[str]] = FEATURES - {"several objectives"}

    extended: int = 8

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("extended", self.extended, 0)

    def begin(self, context: Context, center: int, radius: float, number: int) -> Run:
        return MixedRun(context, center, radius, number, self.tolerance, self.extended)
