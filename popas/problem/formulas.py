"""A study's formulas: further outputs, which are computed from the variables and the stored outputs."""

import ast
import functools
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from popas.problem import expressions
from popas.problem.arrays import Array
from popas.problem.errors import InputError, suggest
from popas.problem.expressions import CONSTANTS, OUTPUT, VARIABLE, identifier
from popas.problem.outputs import Layout
from popas.problem.variables import Categorical, Variables

# After a formula's name, these stand for the numbers of which it is the largest, or the smallest.
BY_ELEMENT = {1: " (largest of)", -1: " (smallest of)"}
# A method models each of those numbers. More than these are taken in blocks of neighbours, each by its extreme.
MAX_ELEMENTS = 200


@dataclass(frozen=True)
class WithFormulas:
    """An objective, with the formulas whose names it and the constraints may use."""

    objective: Any
    formulas: "Formulas"


class Formulas:
    """Expressions by name, each over variables, outputs and earlier ones.

    One that was written in place of a name is its own name, and gives way to an output that is called so.
    """

    def __init__(self, texts: Mapping[str, str] | None = None) -> None:
        self.texts: dict[str, str] = {}
        self._trees: dict[str, ast.expr] = {}
        for name, text in (texts or {}).items():
            self.add(name, text)

    @staticmethod
    def unwrap(objective: Any) -> tuple[Any, "Formulas | None"]:
        return (objective.objective, objective.formulas) if isinstance(objective, WithFormulas) else (objective, None)

    def add(self, name: str, text: str) -> None:
        tree = expressions.parse(text)
        for user, other in ({} if name == text else self._trees | {name: tree}).items():
            if identifier(name) in expressions.names(other):
                raise InputError(f"{user} uses {name}, but a formula can use only those above it")
        self.texts[name], self._trees[name] = text, tree

    def _formula(self, name: str) -> str | None:
        """The formula that a name in an expression means."""
        return next((own for own, text in self.texts.items() if own != text and identifier(own) == name), None)

    def _tree(self, name: str) -> ast.expr | None:
        for sign, suffix in BY_ELEMENT.items():
            if name.endswith(suffix) and (whole := self._trees.get(name.removesuffix(suffix))):
                return self._elements(whole, sign)
        return self._trees.get(name)

    def _needed(self, wanted: Iterable[str] | None) -> dict[str, ast.expr]:
        """The wanted formulas and those that they use, in an order in which they can be computed."""
        trees = {name: tree for name in (self.texts if wanted is None else wanted) if (tree := self._tree(name))}
        for name in reversed(self._trees):
            if name != self.texts[name] and any(identifier(name) in expressions.names(t) for t in trees.values()):
                trees[name] = self._trees[name]
        order = {name: place for place, name in enumerate(self._trees)}
        return {name: trees[name] for name in sorted(trees, key=lambda name: (order.get(name, len(order)), name))}

    def _leaves(self, trees: Iterable[ast.expr]) -> set[str]:
        return {name for tree in trees for name in expressions.names(tree) if not self._formula(name)}

    def reads(self, wanted: Iterable[str] | None) -> set[str]:
        """The names that these formulas (None: all) read, among which are those of the outputs that they need."""
        leaves = {name.removeprefix(OUTPUT) for name in self._leaves(self._needed(wanted).values())}
        return leaves | {name.replace("\N{GREEK SMALL LETTER MU}", "\N{MICRO SIGN}") for name in leaves}

    def check(self, variables: Variables, outputs: Collection[str]) -> None:
        """Refuse a name that is unknown, or could mean two things."""
        self._sources(
            self._needed(name for name in self.texts if not self._gives_way(name, outputs)), variables, outputs
        )

    def _gives_way(self, name: str, outputs: Collection[str]) -> bool:
        return name in outputs and self.texts.get(name) == name

    def _sources(
        self, trees: Mapping[str, ast.expr], variables: Variables, outputs: Collection[str]
    ) -> dict[str, tuple[str, str]]:
        """For each name that the formulas read: whether it is a variable, output, formula or constant, and which."""
        meanings = {name: [("constant", name)] for name in CONSTANTS}
        formulas = [name for name, text in self.texts.items() if name != text]
        listed = (("variable", VARIABLE, variables.names), ("output", OUTPUT, outputs), ("formula", "\0", formulas))
        for kind, prefix, known in listed:
            for name in known:
                others = [each for each in meanings.get(identifier(name), ()) if each[0] != "constant"]
                if others and kind == "formula":
                    raise InputError(f"the formula {name!r} has the name of one of the {others[0][0]}s; rename it")
                meanings[identifier(name)], meanings[prefix + name] = [*others, (kind, name)], [(kind, name)]
        sources = {}
        for formula, tree in trees.items():
            for name in expressions.names(tree):
                title, plain = f"the formula {title_of(formula)!r}", name.rpartition("\0")[2]
                if name not in meanings:
                    hint = suggest(plain, [*outputs, *formulas, *variables.names])
                    title = (
                        "there is no output, variable or formula"
                        if formula == name
                        else f"{title} uses the unknown name"
                    )
                    raise InputError(f"{title} {plain!r}; {hint}")
                if len(meanings[name]) > 1:
                    raise InputError(
                        f"{title} uses {name}, which is a variable and an output; write x['{name}'] or outputs['{name}']"
                    )
                kind, own = sources[name] = meanings[name][0]
                variable = variables.kinds[variables.names.index(own)] if kind == "variable" else None
                if isinstance(variable, Categorical) and not all(isinstance(c, int | float) for c in variable.choices):
                    raise InputError(f"{title} uses {own}, whose choices are not all numbers")
        return sources

    def bind(self, layout: Layout, variables: Variables, wanted: Iterable[str] | None) -> "Derived":
        """The `wanted` formulas (None: all), checked against these outputs. Names of other things are passed over."""
        wanted = [
            name for name in (self.texts if wanted is None else wanted) if not self._gives_way(name, layout.places)
        ]
        trees = self._needed(wanted)
        return Derived(trees, self._sources(trees, variables, layout.places), variables, layout, wanted)

    def needs_outputs(self, name: str, variables: Variables) -> bool:
        own = {"pi", *map(identifier, variables.names), *(VARIABLE + each for each in variables.names)}
        return not self._leaves(self._needed([name]).values()) <= own

    def coefficients(self, name: str, variables: Variables) -> tuple[Array, float] | None:
        """a and b, if a formula of the variables alone is the number a·x + b."""
        tree = self._trees[name]
        if self._degree(tree) > 1 or any(isinstance(kind, Categorical) for kind in variables.kinds):
            return None
        derived = self.bind(Layout((), True), variables, [name])
        b, step = derived.values(np.zeros(len(variables)), {})[name], 2.0**300  # no coefficient is lost beside b
        a = np.array([derived.values(step * x, {})[name] - b for x in np.eye(len(variables))]) / step
        return (a, float(b)) if np.isfinite([*a, b]).all() else None

    def _degree(self, node: ast.expr) -> int:
        """0 for a constant, 1 for a number that is affine in the names, else more."""
        match node:
            case ast.Name(id=name):
                return self._degree(self._trees[own]) if (own := self._formula(name)) else int(name != "pi")
            case ast.UnaryOp(operand=operand):
                return self._degree(operand)
            case ast.BinOp(left=left, op=ast.Add() | ast.Sub(), right=right):
                return max(self._degree(left), self._degree(right))
            case ast.BinOp(left=left, op=ast.Mult(), right=right):
                return self._degree(left) + self._degree(right)
            case ast.BinOp(left=left, op=ast.Div(), right=right):
                return self._degree(left) + 2 * self._degree(right)
        return 0 if self._constant(node) is not None else 2

    def _constant(self, node: ast.expr) -> float | None:
        values: dict[str, Any] = {"pi": np.float64(np.pi)}
        for name in set(expressions.names(node)) - {"pi"}:
            if not (own := self._formula(name)) or (value := self._constant(self._trees[own])) is None:
                return None
            values[name] = np.float64(value)
        try:
            return float(np.asarray(expressions.evaluate(node, values)).item())
        except (ValueError, IndexError):
            return None

    def by_element(self, name: str, sign: int) -> str | None:
        """The name of the numbers whose largest (sign 1) or smallest (-1) this formula is, if it has that form.

        A maximum has a kink wherever two elements tie, and an optimum usually lies on one. The elements are smooth.
        """
        return name + BY_ELEMENT[sign] if name in self._trees and self._elements(self._trees[name], sign) else None

    def _elements(self, node: ast.expr, sign: int, *, inside: bool = False) -> ast.expr | None:
        """Follows the operations that keep or reverse the order, down to a max or a min."""
        further = functools.partial(self._elements, inside=inside)
        match node:
            case ast.Name(id=name) if own := self._formula(name):
                return further(self._trees[own], sign)
            case ast.Call(func=ast.Name(id=name), args=args) if name == ("max" if sign > 0 else "min"):
                return ast.List([self._elements(each, sign, inside=True) or each for each in args])
            case ast.Call(func=ast.Name(id=name), args=[v]) if sign > 0 and name in ("absmax", "abs" * inside):
                return ast.List([v, ast.UnaryOp(ast.USub(), v)])
            case ast.UnaryOp(op=ast.USub(), operand=operand) if inner := further(operand, -sign):
                return ast.UnaryOp(node.op, inner)
            case ast.BinOp(left=left, op=ast.Add() | ast.Sub() | ast.Mult() | ast.Div() as op, right=right):
                scaling = isinstance(op, ast.Mult | ast.Div)
                if (c := self._constant(right)) is not None:
                    inner = further(left, -sign if scaling and c < 0 else sign)
                    return inner and ast.BinOp(inner, op, right)
                if (c := self._constant(left)) is not None and not isinstance(op, ast.Div):
                    inner = further(right, -sign if isinstance(op, ast.Sub) or (scaling and c < 0) else sign)
                    return inner and ast.BinOp(left, op, inner)
        return None


def title_of(name: str) -> str:
    """A formula's name as the user wrote it."""
    return name.removesuffix(BY_ELEMENT[1]).removesuffix(BY_ELEMENT[-1])


class Derived:
    """Formulas that are ready to be computed for rows of outputs."""

    def __init__(
        self,
        trees: Mapping[str, ast.expr],
        sources: Mapping[str, tuple[str, str]],
        variables: Variables,
        raw: Layout,
        wanted: Collection[str],
    ) -> None:
        self._trees, self._sources, self._variables, self._raw = trees, sources, variables, raw
        self.names = [name for name in trees if name in wanted]
        #: The outputs that the formulas read.
        self.reads = sorted({own for kind, own in sources.values() if kind == "output"})
        trial = self.values(np.zeros(len(variables)), {name: np.ones(raw.places[name][1]) for name in self.reads})
        added = tuple((name, np.shape(value)) for name, value in trial.items())
        #: The outputs, then the wanted formulas.
        self.layout = Layout(raw.shapes + added, True) if added else raw

    def values(self, x: Array, outputs: Mapping[str, Any]) -> dict[str, Any]:
        """The wanted formulas at a coded point."""
        return self.at(self._variables.present(x), outputs)

    def at(self, point: Any, outputs: Mapping[str, Any]) -> dict[str, Any]:
        """The same at a point as the user sees it."""
        point = point if isinstance(point, dict) else dict(zip(self._variables.names, point, strict=True))
        found: dict[str, Any] = {}
        tables: dict[str, Mapping[str, Any]] = {"variable": point, "output": outputs, "constant": CONSTANTS}
        known = {name: np.asarray(tables[k][own], float)[()] for name, (k, own) in self._sources.items() if k in tables}
        for name, tree in self._trees.items():
            try:
                found[name] = expressions.evaluate(tree, known)
                if not np.size(found[name]):
                    raise ValueError("it has no element")
            except (ValueError, IndexError, TypeError, OverflowError) as error:
                fault = "it takes an element of a single number" if "scalar" in str(error) else error
                raise InputError(f"the formula {title_of(name)!r} does not fit the outputs' shapes: {fault}") from None
            if name != title_of(name) and (size := np.size(found[name])) > MAX_ELEMENTS:
                extreme = np.maximum if name.endswith(BY_ELEMENT[1]) else np.minimum
                found[name] = extreme.reduceat(found[name], np.arange(MAX_ELEMENTS) * size // MAX_ELEMENTS)
            known.setdefault(identifier(name), found[name])
        return {name: found[name] for name in self.names}

    def extend(self, x: Array, outputs: Array, good: Array) -> tuple[Array, dict[int, str]]:
        """Rows of outputs with the formulas after them; and for each `good` row where one is undefined, which."""
        if not self.names:
            return outputs, {}
        extended = np.c_[outputs, np.full((len(outputs), self.layout.size - self._raw.size), np.nan)]
        places, faults = self.layout.places, dict[int, str]()
        for row in np.flatnonzero(good).tolist():
            read = {name: outputs[row, places[name][0]].reshape(places[name][1]) for name in self.reads}
            for name, value in self.values(x[row], read).items():
                extended[row, places[name][0]] = flat = np.ravel(value)
                if not np.isfinite(flat).all():
                    faults.setdefault(row, f"the formula {title_of(name)!r} is {flat[~np.isfinite(flat)][0]}")
        return extended, faults
