"""The user's declarations, checked and put together."""

import inspect
import math
import traceback
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint

from popas.problem.arrays import Array
from popas.problem.composite import Outer
from popas.problem.constraints import OutputConstraint, bind, excess
from popas.problem.domain import Domain
from popas.problem.errors import InputError
from popas.problem.form import Form, Values
from popas.problem.known import Known
from popas.problem.objectives import Composite, Maximize, OfResiduals, Partials, combine
from popas.problem.outputs import Layout
from popas.problem.scaling import Scaling
from popas.problem.variables import Real, Variables

# How the reason of a row begins when its outputs are good but the objective failed on them.
OBJECTIVE_FAILED = "the objective "
# What an objective raises when it is miswritten, rather than undefined at a point.
MISTAKES = (LookupError, TypeError, NameError, AttributeError)


@dataclass(slots=True)
class Assessment:
    """What the declarations make of some rows of outputs."""

    values: Values
    #: rows × objectives in the user's sign; NaN where there is no value.
    f: Array
    #: The largest excess over an output constraint, where one is beyond its tolerance; else 0.
    violation: Array
    #: Why the objective failed, by row.
    errors: dict[int, str]


class Problem:
    def __init__(self, x0: Any, bounds: Any, objective: Any, constraints: Any, partials: Any, *, local: bool) -> None:
        self.variables = Variables.read(bounds, x0)
        self.x0 = None if x0 is None else self.variables.code(x0)
        self.several = isinstance(objective, list | tuple) and len(objective) != 1
        listed = list(objective) if isinstance(objective, list | tuple) else [objective]
        if not listed:
            raise InputError("the list of objectives is empty")
        signs, self.objectives = zip(*map(_unwrap, listed), strict=True)
        self.signs = np.array(signs)
        known, self.constraints = _split(constraints)
        self.form = Form(self._kind(), constrained=bool(self.constraints))
        self.cheap = self._cheap_variables(known)
        self.scaling = scaling = Scaling(self.variables, self.x0, local=local, held=self.cheap)
        if self.form.kind == "composite":
            rest = np.setdiff1d(np.arange(len(self.variables)), self.cheap)
            cheap = Scaling(self.variables, self.x0, local=True, held=rest)
            self.form.outer = Outer(self.objectives[0], self.signs[0], self.variables, scaling, cheap)
        self.known = Known(known, self.variables, scaling) if known else None
        step = np.where(scaling.discrete, 1 / scaling.scale, 0.0)
        self.domain = Domain(scaling.lower, scaling.upper, step, scaling.categorical, self.known)
        self._read_partials(partials)
        self.layout: Layout | None = None
        #: Whether the objective's last error looked like a mistake in its code.
        self.mistaken = False

    def _kind(self) -> str:
        first = self.objectives[0]
        if self.several:
            return "several"
        if isinstance(first, Composite):
            return "composite"
        return first.kind if isinstance(first, OfResiduals) and self.signs[0] > 0 else "scalar"

    def _cheap_variables(self, known: list[Any]) -> Array:
        keys = [key for each in self.objectives if isinstance(each, Composite) for key in each.cheap]
        cheap = np.unique([self.variables.index(key, "Composite's cheap") for key in keys]).astype(int)
        if len(cheap) and self.several:
            raise InputError("Composite's cheap variables cannot be used with several objectives")
        if not all(isinstance(self.variables.kinds[i], Real) for i in cheap):
            raise InputError("Composite's cheap variables must be continuous")
        for constraint in known if len(cheap) else ():
            if not isinstance(constraint, LinearConstraint) or abs(constraint.A[:, cheap]).sum():
                raise InputError("beside cheap variables, known constraints must be linear in the other variables")
        return cheap

    def _read_partials(self, partials: Any) -> None:
        self.partials = Partials(partials) if isinstance(partials, str) else partials
        if partials is None:
            return
        if not isinstance(self.partials, Partials):
            raise InputError(f"partials must be an output's name or popas.Partials, not {partials!r}")
        if self.form.kind in ("several", "composite"):
            raise InputError("partials cannot be used with several objectives or a Composite")
        keys = range(len(self.variables)) if self.partials.variables is None else self.partials.variables
        given = [self.variables.index(key, "Partials") for key in keys]
        if not given or len(set(given)) < len(given):
            raise InputError("Partials' variables must be one or more, each listed once")
        continuous = self.scaling.free[~self.scaling.discrete]
        self._partial_count = len(given)
        self._partial_columns = np.flatnonzero(np.isin(given, continuous))
        self.form.partials = np.searchsorted(self.scaling.free, np.array(given)[self._partial_columns])

    def bind(self, layout: Layout) -> None:
        """Check the declarations against the outputs that the simulation really has."""
        self._places = [_place(objective, layout) for objective in self.objectives]
        self._sides, self.form.tolerance = bind(self.constraints, layout)
        self.form.equality = self._sides.equality
        if self.form.outer:
            self.form.outer.layout = layout
        if self.partials:
            place = self._partial_place = layout.find(self.partials.output, "Partials")
            rows = 1 if self.form.kind == "scalar" else self._places[0].stop - self._places[0].start
            if place.stop - place.start != rows * self._partial_count:
                shape = list(layout.places[self.partials.output][1])
                raise InputError(
                    f"output {self.partials.output!r} has shape {shape}, but Partials needs {rows} × {self._partial_count}"
                )
        self.layout = layout

    def assess(self, x: Array, outputs: Array, good: Array) -> Assessment:
        """Objective and constraints at coded points x, for the rows of `outputs` marked `good`."""
        count, kind = len(x), self.form.kind
        f = np.full((count, len(self.objectives)), np.nan)
        violation = np.zeros(count)
        errors: dict[int, str] = {}
        if self.layout is None or not good.any():
            return Assessment(Values(np.full(count, np.inf), np.full(count, np.inf)), f, violation + np.nan, errors)
        y = outputs
        for column, (objective, place) in enumerate(zip(self.objectives, self._places, strict=True)):
            if isinstance(objective, OfResiduals):
                y = (outputs[:, place] - objective.data) / objective.sigma
                f[:, column] = combine(objective.kind, y)
            elif isinstance(objective, str | None):
                f[:, column] = outputs[:, place.start]
            else:
                for row in np.flatnonzero(good).tolist():
                    f[row, column] = self._call(objective, x[row], outputs[row], row, errors)
        signed = f * self.signs
        values = Values(signed[:, 0].copy(), violation.copy(), signed if kind in ("scalar", "several") else y)
        if self.constraints:
            values.c = self._sides(outputs)
            over = excess(values.c, self.form.equality)
            violation = np.where(over > self.form.tolerance, over, 0.0).max(axis=1)
            values.violation = violation.copy()
        if self.partials:
            values.dy = self._derivatives(x, outputs)
        if self.form.outer:
            values.w = self.form.outer.cheap.encode(x)
        ok = good & np.isfinite(f).all(axis=1)
        if not ok.all():
            for row in np.flatnonzero(good & ~ok).tolist():
                errors.setdefault(row, f"{OBJECTIVE_FAILED}is not finite")
            f[~ok] = violation[~ok] = np.nan
            values.f[~ok] = values.violation[~ok] = np.inf
        return Assessment(values, f, violation, errors)

    def _call(self, objective: Any, x: Array, outputs: Array, row: int, errors: dict[int, str]) -> float:
        assert self.layout is not None
        function = objective.h if isinstance(objective, Composite) else objective
        try:
            return float(np.asarray(function(self.variables.present(x), self.layout.present(outputs))).item())
        except Exception as error:
            self.mistaken = isinstance(error, MISTAKES)
            errors[row] = f"{OBJECTIVE_FAILED}raised:\n{traceback.format_exc()}"
            return math.nan

    def _derivatives(self, x: Array, outputs: Array) -> Array:
        dy = outputs[:, self._partial_place].reshape(len(x), -1, self._partial_count)[..., self._partial_columns]
        dy = dy * self.scaling.slope(x)[:, None, self.form.partials]
        return dy * self.signs[0] if self.form.kind == "scalar" else dy / self.objectives[0].sigma[:, None]

    def allows(self, x: Array) -> bool:
        """Whether a coded point meets the known constraints."""
        return self.known is None or self.domain.satisfied(self.scaling.encode(x), self.known.at(x))

    def locate(self, x: Array) -> tuple[Array, Array, Array]:
        """For coded points from elsewhere: their z, whether models can use them, and whether they are inside."""
        scaling = self.scaling
        z = scaling.encode(x)
        usable = np.isfinite(z).all(axis=1) & (x[:, scaling.fixed] == scaling.low[scaling.fixed]).all(axis=1)
        inside = usable & ((x >= scaling.low) & (x <= scaling.high)).all(axis=1)
        inside &= ~(x[:, scaling.free[scaling.discrete]] % 1).any(axis=1)
        if self.known is not None:
            inside[inside] = [self.allows(point) for point in x[inside]]
        z[~usable] = 0.0
        return z, usable, inside


def _unwrap(objective: Any) -> tuple[float, Any]:
    sign = 1.0
    while isinstance(objective, Maximize):
        sign, objective = -sign, objective.objective
    if isinstance(objective, type):
        raise InputError(f"the objective is the class {objective.__name__}; call it: {objective.__name__}(...)")
    if not (isinstance(objective, str | OfResiduals | Composite | None) or callable(objective)):
        raise InputError(
            f"an objective is an output's name, a function (x, outputs) or one of popas's classes, not {objective!r}"
        )
    function = objective.h if isinstance(objective, Composite) else objective
    if callable(function):
        try:
            inspect.signature(function).bind(None, None)
        except TypeError:
            raise InputError("a function given as the objective must take two arguments, (x, outputs)") from None
        except ValueError:  # a built-in, which has no signature to check
            pass
    return sign, objective


def _split(constraints: Any) -> tuple[list[Any], list[OutputConstraint]]:
    listed = list(constraints) if isinstance(constraints, list | tuple) else [constraints] * (constraints is not None)
    for constraint in listed:
        if not isinstance(constraint, LinearConstraint | NonlinearConstraint | OutputConstraint):
            raise InputError(
                f"a constraint is a LinearConstraint, NonlinearConstraint or popas.OutputConstraint, not {constraint!r}"
            )
    simulated = [c for c in listed if isinstance(c, OutputConstraint)]
    return [c for c in listed if not isinstance(c, OutputConstraint)], simulated


def _place(objective: Any, layout: Layout) -> slice:
    if isinstance(objective, OfResiduals):
        title = type(objective).__name__
        place = layout.find(objective.output, title)
        size, given = place.stop - place.start, max(objective.data.size, objective.sigma.size)
        if given not in (1, size):
            raise InputError(f"{title} has data or sigma for {given} values, but the output has {size}")
        return place
    if not isinstance(objective, str | None):
        return slice(0, layout.size)
    if objective is None and "f" not in layout.places:
        raise InputError(
            f"the simulation returns {layout} and no output 'f': say what to minimize with objective=, "
            "for example an output's name or popas.SumOfSquares()"
        )
    place = layout.find(objective or "f", "the objective")
    if place.stop - place.start != 1:
        raise InputError(f"output {objective or 'f'!r} is an array; reduce it, for example with popas.SumOfSquares")
    return place
