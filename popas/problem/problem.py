"""The user's declarations, checked and put together."""

import inspect
import math
import traceback
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint

from popas.problem.arrays import Array
from popas.problem.composite import Outer
from popas.problem.constraints import OutputConstraint, bind, excess
from popas.problem.domain import Domain
from popas.problem.errors import InputError
from popas.problem.form import Form, Values
from popas.problem.formulas import Formulas
from popas.problem.known import Known
from popas.problem.objectives import Composite, Maximize, OfResiduals, Partials, combine
from popas.problem.outputs import Layout
from popas.problem.reading import Watched
from popas.problem.scaling import Scaling
from popas.problem.tolerance import Tolerances
from popas.problem.variables import Variables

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
    #: By row, why it has no value.
    errors: dict[int, str]
    #: By row, a needed output that is not finite; or those that a function asked for, and the layout has not.
    lacking: dict[int, list[str]]


class Problem:
    def __init__(
        self, x0: Any, bounds: Any, objective: Any, constraints: Any, partials: Any, *, local: bool, short: bool = False
    ) -> None:
        objective, self.formulas = Formulas.unwrap(objective)
        self.variables = Variables.read(bounds, x0, short=short)
        self.x0 = None if x0 is None else self.variables.code(x0)
        self.several = isinstance(objective, list | tuple) and len(objective) != 1
        listed = list(objective) if isinstance(objective, list | tuple) else [objective]
        if not listed:
            raise InputError("the list of objectives is empty")
        signs, self.objectives = zip(*map(_unwrap, listed), strict=True)
        self.signs = np.array(signs)
        #: The user's constraints of both kinds, in their order.
        self.listed_constraints = _listed(constraints)
        self.constraints = [each for each in self.listed_constraints if isinstance(each, OutputConstraint)]
        known = [each for each in self.listed_constraints if not isinstance(each, OutputConstraint)]
        #: For each component of c, its place among the values of all output constraints.
        self.constraint_rows: Array = np.empty(0, int)
        self.form = Form(self._kind(), constrained=bool(self.constraints))
        self.cheap = self._cheap_variables(known)
        self.scaling = scaling = Scaling(self.variables, self.x0, local=local, held=self.cheap)
        if self.form.kind == "composite":
            rest = np.setdiff1d(np.arange(len(self.variables)), self.cheap)
            cheap = Scaling(self.variables, self.x0, local=True, held=rest)
            self.form.outer = Outer(self.objectives[0], self.signs[0], self.variables, scaling, cheap)
        self.known = Known(known, self.variables, scaling) if known else None
        self.domain = Domain.of(scaling, self.known)
        self._read_partials(partials)
        #: Whether f is simply one of the outputs, and nothing else is declared.
        named = not self.several and isinstance(self.objectives[0], str | None)
        self._plain = named and not (self.formulas or self.constraints or self.partials)
        #: The simulation's outputs, once the declarations have been bound to them.
        self.layout: Layout | None = None
        #: Those outputs, then the formulas in use. Objectives and constraints refer to this.
        self.derived_layout = Layout((), True)
        #: The outputs that objectives which are functions have been seen to read.
        self._seen: set[str] = set()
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
        if any(self.variables.kinds[i].discrete for i in cheap):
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

    @property
    def has_function(self) -> bool:
        """Whether an objective is a function, which may read any output."""
        return not all(isinstance(each, str | OfResiduals | None) for each in self.objectives)

    @property
    def named_outputs(self) -> set[str]:
        """The outputs and formulas that the declarations name."""
        names = {each or "f" for each in self.objectives if isinstance(each, str | None)}
        names |= {each.output for each in self.objectives if isinstance(each, OfResiduals) and each.output}
        return names | {each.name for each in self.constraints} | ({self.partials.output} if self.partials else set())

    def bind(self, raw: Layout) -> None:
        """Check the declarations against the outputs that the simulation really has."""
        self.layout, wanted = None, None if self.has_function else self.named_outputs
        self._derived = self.formulas.bind(raw, self.variables, wanted) if self.formulas else None
        layout = self.derived_layout = replace(self._derived.layout, labels=raw.labels) if self._derived else raw
        self._selected = [_select(objective, layout) for objective in self.objectives]
        self._sides, self.constraint_rows, stated = bind(self.constraints, layout)
        self.tolerances = Tolerances(self._sides.limit, self._sides.equality, stated, self.domain.n)
        self.form.equality, self.form.tolerance = self._sides.equality, self.tolerances.values
        needed = [self._sides.index, *(index for index, _, _ in self._selected)]
        needed.append(raw.only(self._derived.reads if self._derived else ())[1])
        if self.partials:
            self._bind_partials(layout)
            needed.append(self._partial_index.ravel())
        index = np.unique(np.concatenate(needed))
        self._needed = index[index < raw.size]
        self.layout = raw
        self._choose_modelled()

    def _bind_partials(self, layout: Layout) -> None:
        place, rows, used = layout.find(self.partials.output, "Partials"), 1, np.array([0])
        if self.form.kind != "scalar":
            residuals = layout.find(self.objectives[0].output, "the objective")
            rows, used = residuals.stop - residuals.start, self._selected[0][0] - residuals.start
        if place.stop - place.start != rows * self._partial_count:
            shape = list(layout.places[self.partials.output][1])
            raise InputError(
                f"output {self.partials.output!r} has shape {shape}, but Partials needs {rows} × {self._partial_count}"
            )
        self._partial_index = np.r_[place].reshape(rows, -1)[used][:, self._partial_columns]

    def _choose_modelled(self) -> None:
        """A Composite's models cover every output but the large ones that it has not read."""
        if outer := self.form.outer:
            unread = set(self.derived_layout.large) - self._seen if self.derived_layout.named else set()
            outer.layout, self._modelled = self.derived_layout.only(self.derived_layout.places.keys() - unread)

    @property
    def reads(self) -> set[str] | None:
        """The outputs that `assess` reads. None: any."""
        assert self.layout is not None
        starts = {name: np.searchsorted(self._needed, [p.start, p.stop]) for name, (p, _) in self.layout.places.items()}
        return None if self.has_function else {name for name, (first, last) in starts.items() if last > first}

    def lacks(self, vector: Array) -> bool:
        """Whether an output is not finite that the declarations need, as far as is known without calling them."""
        assert self.layout is not None
        if np.isfinite(vector).all():
            return False
        seen = self.layout.only(self._seen if self.layout.named or not self.has_function else self.layout.places)[1]
        return not np.isfinite(vector[np.r_[self._needed, seen]]).all()

    def assess(self, x: Array, outputs: Array, good: Array) -> Assessment:
        """Objective and constraints at coded points x, for the rows of `outputs` marked `good`."""
        count, kind = len(x), self.form.kind
        if count == 1 and self._plain and self.layout and good[0] and math.isfinite(outputs[0, self._needed[0]]):
            f = outputs.take(self._needed, axis=1)  # the usual case, made quick
            signed = f * self.signs
            return Assessment(Values(signed[:, 0], np.zeros(1), signed), f, {}, {})
        f = np.full((count, len(self.objectives)), np.nan)
        judged = Assessment(Values(np.full(count, np.inf), np.full(count, np.inf)), f, {}, {})
        if self.layout is None or not good.any():
            return judged
        if not (whole := np.isfinite(outputs).all()):
            good = good.copy()
            for row in np.flatnonzero(good).tolist():
                good[row] = self._finite(outputs[row], self._needed, row, judged)
        if self._derived:
            outputs, faults = self._derived.extend(x, outputs, good)
            judged.errors |= {row: f"{OBJECTIVE_FAILED}is not finite: {fault}" for row, fault in faults.items()}
        y = outputs
        for column, (objective, (index, data, sigma)) in enumerate(zip(self.objectives, self._selected, strict=True)):
            if isinstance(
                objective, OfResiduals
            ):  # `take` keeps rows contiguous, so one sums alike alone and in a block
                y = (outputs.take(index, axis=1) - data) / sigma
                f[:, column] = combine(objective.kind, y)
            elif isinstance(objective, str | None):
                f[:, column] = outputs[:, index[0]]
            else:
                for row in np.flatnonzero(good).tolist():
                    f[row, column] = self._call(objective, x[row], outputs[row], row, judged, whole)
        if self.form.outer:
            y = np.nan_to_num(outputs.take(self._modelled, axis=1), posinf=0.0, neginf=0.0)
        signed = f * self.signs
        values = judged.values = Values(signed[:, 0].copy(), np.zeros(count), y)
        if kind in ("scalar", "several"):
            values.y = signed
        if self.constraints:
            values.c = self._sides(outputs)
            values.violation = self.violation(values.c)
        if self.partials:
            values.dy = self._derivatives(x, outputs)
        if self.form.outer:
            values.w = self.form.outer.cheap.encode(x)
        ok = good & np.isfinite(f).all(axis=1)
        if judged.errors or not ok.all():
            for row in np.flatnonzero(good & ~ok).tolist():
                judged.errors.setdefault(row, f"{OBJECTIVE_FAILED}is not finite")
            ok[list(judged.errors)] = False
            f[~ok] = np.nan
            values.f[~ok] = values.violation[~ok] = np.inf
        return judged

    @property
    def cheap_limits(self) -> list[list[str]]:
        """The cheap variables and their bounds, as plain data."""
        return [[self.variables.names[i], *map(str, self.variables.kinds[i].limits)] for i in self.cheap]

    def settle(self, x: Array, outputs: Array) -> Array:
        """The coded point x with the cheap variables that are best for its outputs."""
        assert self.form.outer is not None
        if self._derived:
            outputs = self._derived.extend(x[None], outputs[None], np.array([True]))[0][0]
        return self.form.outer.settle(x, outputs[self._modelled])

    def violation(self, c: Array) -> Array:
        """For each row, the largest excess over an output constraint that is beyond its tolerance; else 0."""
        over = excess(c, self.form.equality)
        return np.where(over > self.form.tolerance, over, 0.0).max(axis=1)

    def _finite(self, outputs: Array, index: Array, row: int, judged: Assessment) -> bool:
        if not (bad := index[~np.isfinite(outputs[index])]).size:
            return True
        shown = np.zeros(len(outputs))
        shown[bad] = outputs[bad]
        judged.errors[row] = self.derived_layout.first_nonfinite(shown)
        judged.lacking[row] = [self.derived_layout.name_at(bad[0])]
        return False

    def _call(self, objective: Any, x: Array, outputs: Array, row: int, judged: Assessment, whole: Any) -> float:
        """A function's value. It has none if it read an output that is not finite, whatever it made of that."""
        layout, function = self.derived_layout, objective.h if isinstance(objective, Composite) else objective
        given = Watched(layout.present(outputs)) if layout.named else layout.present(outputs)
        if not (whole or layout.named or self._finite(outputs, np.arange(layout.size), row, judged)):
            return math.nan
        try:
            value = float(np.asarray(function(self.variables.present(x), given)).item())
        except Exception as error:
            self.mistaken, value = isinstance(error, MISTAKES), math.nan
            judged.errors.setdefault(row, f"{OBJECTIVE_FAILED}raised:\n{traceback.format_exc()}")
        if layout.named:
            if not given.read <= self._seen:
                self._seen |= given.read
                self._choose_modelled()
            if missing := given.read - layout.places.keys():
                judged.lacking[row] = sorted(missing)
            if not whole:
                self._finite(outputs, layout.only(given.read)[1], row, judged)
        return value

    def _derivatives(self, x: Array, outputs: Array) -> Array:
        dy = outputs[:, self._partial_index] * self.scaling.slope(x)[:, None, self.form.partials]
        return dy * self.signs[0] if self.form.kind == "scalar" else dy / self._selected[0][2][:, None]

    def allows(self, x: Array) -> bool:
        """Whether a coded point meets the known constraints."""
        return self.known is None or self.domain.satisfied(self.scaling.encode(x), self.known.at(x))

    def locate(self, x: Array) -> tuple[Array, Array, Array]:
        """For coded points from elsewhere: their z, whether models can use them, and whether they are inside."""
        scaling = self.scaling
        z = scaling.encode(x)
        usable = np.isfinite(z).all(axis=1) & (x[:, scaling.fixed] == scaling.low[scaling.fixed]).all(axis=1)
        inside = usable & self.variables.admits(x)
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


def _listed(constraints: Any) -> list[Any]:
    listed = list(constraints) if isinstance(constraints, list | tuple) else [constraints] * (constraints is not None)
    for constraint in listed:
        if not isinstance(constraint, LinearConstraint | NonlinearConstraint | OutputConstraint):
            raise InputError(
                f"a constraint is a LinearConstraint, NonlinearConstraint or popas.OutputConstraint, not {constraint!r}"
            )
    return listed


def _select(objective: Any, layout: Layout) -> tuple[Array, Any, Any]:
    """Where in the vector the numbers lie that an objective is known to read; for residuals, the data and sigma."""
    if isinstance(objective, OfResiduals):
        return objective.select(layout)
    if not isinstance(objective, str | None):
        return np.empty(0, int), None, None
    if objective is None and "f" not in layout.places:
        raise InputError(
            f"the simulation returns {layout} and no output 'f': say what to minimize with objective=, "
            "for example an output's name or popas.SumOfSquares()"
        )
    place = layout.find(objective or "f", "the objective")
    if place.stop - place.start != 1:
        raise InputError(f"output {objective or 'f'!r} is an array; reduce it, for example with popas.SumOfSquares")
    return np.array([place.start]), None, None
