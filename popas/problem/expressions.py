"""One arithmetic expression over named numbers and arrays. simpleeval evaluates it, and is imported when first needed."""

import ast
import functools
import keyword
import operator
import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from popas.problem.errors import InputError, suggest

MAX_LENGTH, MAX_DEPTH = 10_000, 150
REDUCTIONS: dict[str, Callable[[Any], Any]] = {
    "max": np.max,
    "min": np.min,
    "mean": np.mean,
    "sum": np.sum,
    "absmax": lambda v: np.max(np.abs(v)),
    "rms": lambda v: np.sqrt(np.mean(np.square(v))),
}
_OF_ONE = "abs sqrt cbrt exp expm1 log log10 log2 log1p sin cos tan sinh cosh tanh floor ceil sign degrees radians std"
_INVERSES = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_OF_TWO = {"atan2": np.arctan2, "arctan2": np.arctan2, "hypot": np.hypot, "pow": np.float_power}
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **REDUCTIONS,
    "max": lambda *v: np.max(v[0]) if len(v) == 1 else functools.reduce(np.maximum, v),
    "min": lambda *v: np.min(v[0]) if len(v) == 1 else functools.reduce(np.minimum, v),
    "norm": lambda v: np.sqrt(np.sum(np.square(v))),
    **{name: getattr(np, name) for name in _OF_ONE.split()},
    **{prefix + name: getattr(np, f"arc{name}") for name in _INVERSES for prefix in ("a", "arc")},
    **_OF_TWO,
}
CONSTANTS = {"pi": np.pi, "e": np.e}
OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
# x["a b"] and outputs["a b"] are read as one name, with these before it.
VARIABLE, OUTPUT = "x\0", "outputs\0"
# `lambda` and `yield` are good names to a physicist, so Python's keywords carry this mark while they are parsed.
_MARK = "__name"
_SPELLING = re.compile(rf"""('[^']*'|"[^"]*")|\b({"|".join(keyword.kwlist)})\b|(\^)|(−)|\s""")


def identifier(name: str) -> str:
    """As Python reads it, to which the micro sign is a Greek mu."""
    return unicodedata.normalize("NFKC", name)


def parse(text: str) -> ast.expr:
    """The checked syntax tree. `^` is a power."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"a formula may have {MAX_LENGTH:,} characters, not {len(text):,}")
    source = _SPELLING.sub(lambda m: m[1] or (m[2] + _MARK if m[2] else "**" if m[3] else "-" if m[4] else " "), text)
    try:
        if "#" in source:
            raise SyntaxError("it holds a #")
        return _checked(ast.parse(source.strip(), mode="eval").body, 0)
    except (SyntaxError, RecursionError, MemoryError, OverflowError, ValueError) as error:
        fault = error.msg if isinstance(error, SyntaxError) else error
        raise InputError(f"{text!r} is not a formula: {fault}") from None


def _checked(node: ast.expr, depth: int) -> ast.expr:
    if depth > MAX_DEPTH:
        raise ValueError("it is nested too deeply; give its parts names")
    inner = functools.partial(_checked, depth=depth + 1)
    match node:
        case ast.Constant(value=int() | float() as number):
            return ast.Constant(float(number))
        case ast.Name(id=name):
            return ast.Name(name.removesuffix(_MARK))
        case ast.Subscript(value=ast.Name(id="x" | "outputs" as kind), slice=ast.Constant(value=str() as name)):
            return ast.Name(f"{kind}\0{name}")
        case ast.Subscript(value=value, slice=index):
            return ast.Subscript(inner(value), ast.Constant(_index(index)))
        case ast.UnaryOp(op=op, operand=operand) if type(op) in OPERATORS:
            return ast.UnaryOp(op, inner(operand))
        case ast.BinOp(left=left, op=op, right=right) if type(op) in OPERATORS:
            return ast.BinOp(inner(left), op, inner(right))
        case ast.List(elts=[_, *_] as entries):
            return ast.List([inner(entry) for entry in entries])
        case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
            if name not in FUNCTIONS:
                raise ValueError(f"there is no function {name!r}; {suggest(name, FUNCTIONS)}")
            wanted = max(len(arguments), 1) if name in ("max", "min") else 2 if name in _OF_TWO else 1
            if len(arguments) != wanted:
                raise ValueError(f"{name} takes {('one argument', 'two arguments')[wanted - 1]}")
            return ast.Call(ast.Name(name), [inner(argument) for argument in arguments], [])
        case ast.Compare():
            raise ValueError("it compares; give a constraint's limit as lower or upper")
    raise ValueError(f"{ast.unparse(node).replace(_MARK, '')[:60]!r} is neither arithmetic nor a mathematical function")


def _index(node: ast.expr | None) -> Any:
    match node:
        case None:
            return None
        case ast.Constant(value=int() as number):
            return number
        case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() as number)):
            return -number
        case ast.Slice(lower=lower, upper=upper, step=step):
            return slice(_index(lower), _index(upper), _index(step))
        case ast.Tuple(elts=entries):
            return tuple(map(_index, entries))
    raise ValueError("an index must be a whole number, or a range such as 2:5")


def names(node: ast.AST) -> Iterator[str]:
    """Those of the numbers that it reads."""
    if isinstance(node, ast.Name):
        yield node.id
    for child in node.args if isinstance(node, ast.Call) else ast.iter_child_nodes(node):
        yield from names(child)


def evaluate(node: ast.expr, values: Mapping[str, Any]) -> Any:
    """`values` are NumPy's floats and arrays, so that what is undefined is NaN or infinite and raises nothing."""
    from simpleeval import SimpleEval

    evaluator = SimpleEval(OPERATORS, FUNCTIONS, values)
    evaluator.nodes[ast.Constant] = lambda n: np.float64(n.value) if isinstance(n.value, float) else n.value
    evaluator.nodes[ast.List] = lambda n: np.concatenate([np.ravel(evaluate(entry, values)) for entry in n.elts])
    with np.errstate(all="ignore"):
        return evaluator.eval("", previously_parsed=node)
