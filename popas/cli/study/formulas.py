"""A study's `[formulas]`, and the expressions that stand in its objective and constraints."""

import math
import re
from collections.abc import Collection
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint

from popas.problem.constraints import OutputConstraint, read_limits
from popas.problem.errors import InputError, suggest
from popas.problem.formulas import Derived, Formulas
from popas.problem.outputs import Layout
from popas.problem.variables import Variables

# Text with one of these is meant as a formula. Without, it may be an output's name, such as "v(out)" or "T (K)".
ARITHMETIC = re.compile(r"""[*+^'"<>=]|__| [-/] |[-/(]\s*$""")


class StudyFormulas:
    """`outputs` are the simulation's names for them, if they are known before it runs."""

    def __init__(self, variables: Variables, outputs: Collection[str] | None) -> None:
        self.table, self.variables, self._outputs = Formulas(), variables, outputs

    def define(self, name: str, text: object) -> None:
        if isinstance(text, bool) or not isinstance(text, str | int | float):
            raise InputError(f'must be an expression in quotes, such as "CL / CD", or a number, not {text!r}')
        if not name.isidentifier() or name in (text, *self.variables.names):
            raise InputError("needs a name of its own, made of letters, digits and underscores")
        self.table.add(name, str(text))

    def expression(self, text: object) -> str:
        """The name of an expression that is given in place."""
        if not isinstance(text, str):
            raise InputError(f'formula must be an expression in quotes, such as "CL / CD", not {text!r}')
        if text not in self.table.texts:
            self.table.add(text, text)
        return text

    def name_or_expression(self, text: str) -> str:
        if text in (self._outputs or ()) or (text.isidentifier() and text not in self.variables.names):
            return self._known(text)
        try:
            return self.expression(text)
        except InputError:
            if self._outputs is not None or ARITHMETIC.search(text):
                raise
        return text

    def _known(self, name: str) -> str:
        if self._outputs is not None and name not in (names := [*self._outputs, *self.table.texts]):
            raise InputError(f"there is no output or formula {name!r}; {suggest(name, names)}")
        return name

    def constraint(self, given: OutputConstraint) -> Any:
        """One on the variables alone is known before any evaluation. A limit on a maximum is one on each element."""
        name, table = self._known(given.name), self.table
        lower, upper = read_limits("the constraint", given.lower, given.upper)
        sides = [sign for sign, limit in ((1, upper[0]), (-1, lower[0])) if math.isfinite(limit)]
        elements = (len(lower) == len(sides) == 1 and table.by_element(name, sides[0])) or name
        if name not in table.texts or table.needs_outputs(name, self.variables):
            return OutputConstraint(elements, lower=given.lower, upper=given.upper, tolerance=given.tolerance)
        if len(lower) == 1 and (affine := table.coefficients(name, self.variables)):
            known = LinearConstraint(np.atleast_2d(affine[0]), lower - affine[1], upper - affine[1])
        else:
            derived = table.bind(Layout((), True), self.variables, [elements])
            known = NonlinearConstraint(partial(_value, derived, elements), lower, upper)
        known.name, known.limits = elements, (lower, upper)  # for the summary and the report
        return known

    def check(self) -> None:
        if self._outputs is not None:
            self.table.check(self.variables, self._outputs)


def _value(derived: Derived, name: str, x: Any) -> Any:
    return derived.at(x, {})[name]
