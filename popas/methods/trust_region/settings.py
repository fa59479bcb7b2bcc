"""The model-based methods."""

from dataclasses import dataclass
from typing import ClassVar

from popas.methods.protocol import FEATURES, Context
from popas.methods.run import LocalMethod, Run
from popas.methods.trust_region.fitting import Fitter, QuadraticFitter, RadialFitter
from popas.methods.trust_region.loop import TrustRegionRun
from popas.methods.trust_region.merit import Lagrangian, Merit
from popas.models.radial import KERNELS
from popas.problem.errors import InputError, check_choice


@dataclass(frozen=True, kw_only=True)
class TrustRegion(LocalMethod):
    """Quadratic models of whatever the objective and constraints declare, fitted to the bank."""

    name: ClassVar[str] = "trust-region"
    supports: ClassVar[frozenset[str]] = FEATURES - {"discrete variables", "several objectives"}

    def begin(self, context: Context, center: int, radius: float, number: int) -> Run:
        return TrustRegionRun(context, center, radius, number, self.tolerance, self._fitter(), self._merit(context))

    def _fitter(self) -> Fitter:
        return QuadraticFitter()

    def _merit(self, context: Context) -> Merit:
        return Merit(context)


@dataclass(frozen=True, kw_only=True)
class Pounders(TrustRegion):
    """The trust region on a SumOfSquares: a quadratic model for each residual."""

    name: ClassVar[str] = "pounders"

    def check(self, context: Context) -> None:
        super().check(context)
        if context.form.kind != "squares":
            raise InputError("method 'pounders' needs objective=popas.SumOfSquares(...); else use 'trust-region'")


@dataclass(frozen=True, kw_only=True)
class Orbit(TrustRegion):
    """The trust region on radial-basis models: `kernel` is "cubic", "gaussian" or "multiquadric"."""

    name: ClassVar[str] = "orbit"
    supports: ClassVar[frozenset[str]] = TrustRegion.supports - {"partials"}

    kernel: str = "cubic"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("kernel", self.kernel, KERNELS)

    def _fitter(self) -> Fitter:
        return RadialFitter(self.kernel)


@dataclass(frozen=True, kw_only=True)
class AugmentedLagrangian(TrustRegion):
    """The trust region on the augmented Lagrangian of the models of f and of each output constraint."""

    name: ClassVar[str] = "augmented-lagrangian"

    def check(self, context: Context) -> None:
        super().check(context)
        if not context.form.constrained:
            raise InputError("method 'augmented-lagrangian' needs a popas.OutputConstraint; else use 'trust-region'")

    def _merit(self, context: Context) -> Merit:
        return Lagrangian(context)
