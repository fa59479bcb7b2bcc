"""Methods by name, and the choice of one when the user names none."""

from typing import Any

from popas.methods import stochastic
from popas.methods.external import External, is_generator
from popas.methods.local import LOCAL, best_local
from popas.methods.measuring import Measuring
from popas.methods.multiobjective import Pareto
from popas.methods.multistart.aposmm import APOSMM
from popas.methods.multistart.mlsl import MLSL
from popas.methods.multistart.sample import Sample
from popas.methods.protocol import Context, Method, Search
from popas.problem.errors import InputError, check_choice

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
