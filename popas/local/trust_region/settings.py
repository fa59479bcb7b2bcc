"""The model-based methods."""

from dataclasses import dataclass
from typing import ClassVar

from popas.local.run import LocalMethod, Run
from popas.local.trust_region.loop import TrustRegionRun
from popas.problem.errors import InputError
from popas.search import FEATURES, Context


@dataclass(frozen=True, kw_only=True)
class TrustRegion(LocalMethod):
    """Quadratic models of whatever the objective and constraints declare, fitted to the bank."""

    name: ClassVar[str] = "trust-region"
    supports: ClassVar[frozenset[str]] = FEATURES - {"discrete variables", "several objectives"}

    def begin(self, context: Context, center: int, radius: float, number: int) -> Run:
        return TrustRegionRun(context, center, radius, number, self.tolerance)


@dataclass(frozen=True, kw_only=True)
class Pounders(TrustRegion):
    """The trust region on a SumOfSquares: a quadratic model for each residual."""

    name: ClassVar[str] = "pounders"

    def check(self, context: Context) -> None:
        super().check(context)
        if context.form.kind != "squares":
            raise InputError("method 'pounders' needs objective=popas.SumOfSquares(...); else use 'trust-region'")
