"""Methods by name, and the choice of one when the user names none."""

import importlib
from typing import Any

from popas.differences.measure import Measuring
from popas.problem.errors import InputError, check_choice
from popas.search import Context, Method, Search
from popas.search.external import External, is_generator

NAMED = {
    "aposmm": "multistart.aposmm:APOSMM",
    "mlsl": "multistart.mlsl:MLSL",
    "sample": "multistart.sample:Sample",
    "trust-region": "local.trust_region:TrustRegion",
    "pounders": "local.trust_region:Pounders",
    "orbit": "local.trust_region:Orbit",
    "augmented-lagrangian": "local.trust_region:AugmentedLagrangian",
    "pattern": "local.pattern:PatternSearch",
    "nelder-mead": "local.nelder_mead:NelderMead",
    "mixed": "local.mixed:MixedSearch",
    "pareto": "multiobjective:Pareto",
    "sample-average": "stochastic:SampleAverage",
    "random-search": "stochastic:RandomSearch",
    "random-gradient": "stochastic:RandomGradient",
    "kiefer-wolfowitz": "stochastic:KieferWolfowitz",
    "spsa": "stochastic:SPSA",
    "stochastic-gradient": "stochastic:StochasticGradient",
    "coordinate-descent": "stochastic:CoordinateDescent",
}


def named(name: str) -> type[Method]:
    check_choice("method", name, NAMED)
    module, _, title = NAMED[name].partition(":")
    return getattr(importlib.import_module(f"popas.{module}"), title)


def read(method: Any) -> Method | None:
    """The user's `method` argument as settings."""
    if isinstance(method, str):
        return named(method)()
    if isinstance(method, type) and issubclass(method, Method):
        return method()
    if is_generator(method):
        return External(generator=method)
    if not isinstance(method, Method | None):
        raise InputError(f"method must be a name or a method's settings, such as popas.APOSMM(), not {method!r}")
    return method


def default(context: Context) -> Method:
    if context.form.kind == "several":
        return named("pareto")()
    from popas.local.choice import best_local

    return best_local(context) if context.has_x0 else named("aposmm")()


def start(method: Method, context: Context, state: dict[str, Any] | None) -> Search:
    search = method.start(context, state)
    return Measuring(search, context) if context.noise.auto else search
