"""popas as a `method=` of `scipy.optimize.minimize`."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import NonlinearConstraint, OptimizeResult

from popas.api import minimize
from popas.manager.result import Result
from popas.methods import choice as methods
from popas.methods.run import LocalMethod
from popas.problem.arrays import Array
from popas.problem.errors import InputError, check_choice, suggest
from popas.problem.variables import Real, Variables
from popas.workers.simulation import stable_name

# SciPy's names for options. One of popas's iterations is one evaluation.
ALIASES = {"maxfev": "max_evals", "maxiter": "max_evals", "disp": "progress"}
OPTIONS = (
    *("method", "noise", "seed", "bank", "on_change", "max_evals", "max_time", "target"),
    *("workers", "timeout", "retries", "isolate", "progress"),
)


def scipy_method(
    fun: Callable[..., float],
    x0: Array,
    *,
    args: tuple[Any, ...] = (),
    jac: Callable[..., Array] | None = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    **options: Any,
) -> Result:
    """Pass this as `method=` to `scipy.optimize.minimize`, which calls it with these arguments.

    Args:
        fun: The function to minimize. An exception in it is a failed evaluation, and does not end the search.
        x0: The start. One outside the bounds is moved onto them.
        args: Further arguments of `fun` and `jac`.
        jac: The gradient. It is computed with each value, and used in the models.
        hess: Refused.
        hessp: Refused.
        bounds: (low, high) pairs, or `Bounds`.
        constraints: SciPy's dicts or objects. They count as cheap, and no evaluated point violates them.
        callback: `callback(xk)` or `callback(intermediate_result)`, at each new best point.
        tol: The local method's `tolerance`: its last step, as a share of each variable's scale.
        **options: `method`, `noise`, `seed`, `bank`, `on_change`, `max_evals`, `max_time`, `target`, `workers`,
            `timeout`, `retries`, `isolate` and `progress`, as in `popas.minimize`; and SciPy's `maxfev`, `maxiter`
            and `disp`.

    Returns:
        The `popas.Result`, with SciPy's `nit` too.

    Example:
        >>> from scipy.optimize import minimize
        >>> from popas.interop import scipy_method
        >>> minimize(lambda x: (x[0] - 2) ** 2, [0.0], method=scipy_method).x.round(4).tolist()
        [2.0]
    """
    if hess is not None or hessp is not None:
        raise InputError("popas cannot use hess or hessp; leave them out")
    keywords = _keywords(options)
    method = methods.read(keywords.pop("method", "trust-region"))
    if tol is not None:
        if not isinstance(method, LocalMethod):
            raise InputError("tol is the last step of a local method; give this method its own settings instead")
        method = replace(method, tolerance=tol)
    # SciPy's methods move a start that lies outside the bounds.
    low, high = np.array([kind.limits for kind in _kinds(bounds, x0)]).T
    listed = constraints if isinstance(constraints, list | tuple) else [] if constraints is None else [constraints]
    result = minimize(
        _Simulation(fun, jac, args),
        np.clip(x0, low, high),
        bounds=bounds,
        constraints=[_known(each) if isinstance(each, Mapping) else each for each in listed],
        partials="jac" if jac else None,
        method=method,
        callback=callback and _OnImprovement(callback),
        **keywords,
    )
    result.nit = result.nfev
    if jac and result.outputs:
        result.update(jac=np.atleast_1d(result.outputs["jac"]), njev=result.nfev)
    return result


def _kinds(bounds: Any, x0: Array) -> tuple[Any, ...]:
    variables = Variables.read(bounds, x0)
    if variables.named or not all(isinstance(kind, Real) for kind in variables.kinds):
        raise InputError("for named or discrete variables, call popas.minimize itself")
    if len(variables) != len(x0):
        raise InputError(f"x0 has {len(x0)} values for {len(variables)} bounds")
    return variables.kinds


def _keywords(options: dict[str, Any]) -> dict[str, Any]:
    keywords: dict[str, Any] = {}
    for name, value in options.items():
        key = ALIASES.get(name, name)
        if key not in OPTIONS:
            raise InputError(f"popas has no option {name!r}; {suggest(name, [*OPTIONS, *ALIASES])}")
        if value is None:
            continue
        if key == "max_evals" and isinstance(value, float) and value.is_integer():
            value = int(value)
        if key == "max_evals" and key in keywords:
            value = min(value, keywords[key])
        keywords[key] = bool(value) if name == "disp" else value
    return keywords


def _known(constraint: Mapping[str, Any]) -> NonlinearConstraint:
    check_choice("a constraint's type", str(constraint.get("type")).lower(), ("eq", "ineq"))
    function, args = constraint.get("fun"), constraint.get("args", ())
    if not callable(function):
        raise InputError(f"a constraint's 'fun' must be a function, not {function!r}")
    return NonlinearConstraint(lambda x: function(x, *args), 0, 0 if constraint["type"].lower() == "eq" else np.inf)


@dataclass
class _Simulation:
    fun: Callable[..., float]
    jac: Callable[..., Array] | None
    args: tuple[Any, ...]

    def __post_init__(self) -> None:
        self.__name__ = stable_name(self.fun)  # the name in the bank

    def __call__(self, x: Array) -> Any:
        f = self.fun(x.copy(), *self.args)
        return f if self.jac is None else {"f": np.squeeze(f), "jac": self.jac(x, *self.args)}


class _OnImprovement:
    """Calls SciPy's kind of callback, in either of its two forms, at each new best point."""

    def __init__(self, callback: Callable[..., Any]) -> None:
        self._callback, self._row = callback, None
        try:
            self._takes_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
        except ValueError:  # a built-in without a signature
            self._takes_result = False

    def __call__(self, so_far: OptimizeResult) -> None:
        if so_far.row != self._row:
            self._row = so_far.row
            if self._takes_result:
                self._callback(intermediate_result=so_far)
            else:
                self._callback(so_far.x)
