"""Methods by name, and the choice of one when the user names none."""

from typing import Any

from popas import stochastic
from popas.differences.measure import Measuring
from popas.local.choice import LOCAL, best_local
from popas.multiobjective import Pareto
from popas.multistart.aposmm import APOSMM
from popas.multistart.mlsl import MLSL
from popas.multistart.sample import Sample
from popas.problem.errors import InputError, check_choice
from popas.search import Context, Method, Search
from popas.search.external import External, is_generator

_ALL: tuple[type[Method], ...] = (
    APOSMM,
    MLSL,
    Sample,
    *LOCAL.values(),
    Pareto,
    stochastic.SampleAverage,
    stochastic.RandomSearch,
    stochastic.RandomGradient,
    stochastic.KieferWolfowitz,
    stochastic.SPSA,
    stochastic.StochasticGradient,
    stochastic.CoordinateDescent,
)
NAMED = {method.name: method for method in _ALL}


def named(name: str) -> type[Method]:
    check_choice("method", name, NAMED)
    return NAMED[name]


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
        return Pareto()
    return best_local(context) if context.has_x0 else APOSMM()


def start(method: Method, context: Context, state: dict[str, Any] | None) -> Search:
    search = method.start(context, state)
    return Measuring(search, context) if context.noise.auto else search
