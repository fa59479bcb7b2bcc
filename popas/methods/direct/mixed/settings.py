"""The options of the mixed-variable search."""

from dataclasses import dataclass
from typing import ClassVar

from popas.methods.direct.mixed.run import MixedRun
from popas.methods.protocol import FEATURES, Context
from popas.methods.run import LocalMethod, Run
from popas.problem.errors import check_count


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
