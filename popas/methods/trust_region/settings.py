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
    """The default local method: quadratic models of whatever the objective and constraints declare.

    Args:
        radius: The first step, as a share of each variable's scale. Left out: 0.2 from `x0`.
        tolerance: The last step, in the same terms.

    Example:
        >>> import popas
        >>> result = popas.minimize(lambda x: (x[0] - 3) ** 2, [0.0], method=popas.TrustRegion(radius=0.5))
        >>> round(float(result.x[0]), 6)
        3.0
    """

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
    """The trust region on a `SumOfSquares`, with a quadratic model of each residual (after Wild's POUNDERS).

    Args:
        radius: The first step, as a share of each variable's scale. Left out: 0.2 from `x0`.
        tolerance: The last step, in the same terms.

    Example:
        >>> import popas
        >>> fit = popas.SumOfSquares(data=[2.0, 4.0])
        >>> result = popas.minimize(lambda p: [p[0], 2 * p[0]], [1.0], objective=fit, method=popas.Pounders())
        >>> round(float(result.x[0]), 6)
        2.0
    """

    name: ClassVar[str] = "pounders"

    def check(self, context: Context) -> None:
        super().check(context)
        if context.form.kind != "squares":
            raise InputError("method 'pounders' needs objective=popas.SumOfSquares(...); else use 'trust-region'")


@dataclass(frozen=True, kw_only=True)
class Orbit(TrustRegion):
    """The trust region on radial-basis models (after Wild, Regis and Shoemaker's ORBIT), for a bumpy f.

    Args:
        radius: The first step, as a share of each variable's scale. Left out: 0.2 from `x0`.
        tolerance: The last step, in the same terms.
        kernel: "cubic", "gaussian" or "multiquadric".

    Example:
        >>> import popas
        >>> result = popas.minimize(lambda x: (x[0] - 3) ** 2, [0.0], method=popas.Orbit(kernel="gaussian"))
        >>> round(float(result.x[0]), 4)
        3.0
    """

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
    """The trust region on the augmented Lagrangian of the models of f and of each output constraint.

    Args:
        radius: The first step, as a share of each variable's scale. Left out: 0.2 from `x0`.
        tolerance: The last step, in the same terms.

    Example:
        >>> import popas
        >>> limit = popas.OutputConstraint("c", lower=1)
        >>> method = popas.AugmentedLagrangian()
        >>> result = popas.minimize(lambda x: {"f": x[0] ** 2, "c": x[0]}, [3.0], constraints=limit, method=method)
        >>> round(float(result.x[0]), 4)
        1.0
    """

    name: ClassVar[str] = "augmented-lagrangian"

    def check(self, context: Context) -> None:
        super().check(context)
        if not context.form.constrained:
            raise InputError("method 'augmented-lagrangian' needs a popas.OutputConstraint; else use 'trust-region'")

    def _merit(self, context: Context) -> Merit:
        return Lagrangian(context)
