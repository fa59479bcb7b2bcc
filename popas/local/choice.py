"""The local solvers by name, and the one that suits a problem's declared structure."""

from popas.local.mixed import MixedSearch
from popas.local.nelder_mead import NelderMead
from popas.local.pattern import PatternSearch
from popas.local.run import LocalMethod
from popas.local.trust_region import AugmentedLagrangian, Orbit, Pounders, TrustRegion
from popas.search import Context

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
