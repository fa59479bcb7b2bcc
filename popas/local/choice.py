"""The local solver that suits a problem's declared structure."""

import importlib

from popas.local.run import LocalMethod
from popas.local.trust_region import Pounders, TrustRegion
from popas.search import Context


def best_local(context: Context) -> LocalMethod:
    if context.domain.discrete.any():
        return importlib.import_module("popas.local.mixed").MixedSearch()
    return Pounders() if context.form.kind == "squares" else TrustRegion()
