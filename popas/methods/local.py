"""The local solvers by name, and the one that suits a problem's declared structure."""

from popas.methods.direct.mixed import MixedSearch
from popas.methods.direct.nelder_mead import NelderMead
from popas.methods.direct.pattern import PatternSearch
from popas.methods.protocol import Context
from popas.methods.run import LocalMethod
from popas.methods.trust_region import AugmentedLagrangian, Orbit, Pounders, TrustRegion

_ALL: tuple[type[LocalMethod], ...] = (
    TrustRegion,
    Pounders,
    Orbit,
    AugmentedLagrangian,
    PatternSearch,
    NelderMead,
    MixedSearch,
)
LOCAL = {method.name: method for method in _ALL}


def best_local(context: Context) -> LocalMethod:
    if context.domain.discrete.any():
        return MixedSearch()
    return Pounders() if context.form.kind == "squares" else TrustRegion()
