"""`{{ name }}` in arguments and input files. Jinja2 is imported when first needed."""

import functools
import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from popas.problem.errors import Failure, InputError, suggest
from popas.problem.variables import shortened


def fitted(value: Any) -> Any:
    """Floats as they fit in a field of 20 characters, which is all that some programs read of one."""
    if isinstance(value, float):
        return shortened(float(value)) if math.isfinite(value) else value
    if isinstance(value, dict):
        return {name: fitted(entry) for name, entry in value.items()}
    return type(value)(map(fitted, value)) if type(value) in (list, tuple) else value


@functools.cache
def _environment() -> Any:
    import jinja2

    environment = jinja2.Environment(undefined=jinja2.StrictUndefined, keep_trailing_newline=True, finalize=fitted)
    environment.globals["math"] = math
    environment.filters["fitted"] = lambda value: fitted(list(value) if isinstance(value, Iterator) else value)
    return environment


@functools.lru_cache(maxsize=4096)
def _compile(text: str) -> Any:
    """Floats are fitted also where they become text before they are printed: in `~`, `join` and `string`."""
    from jinja2 import nodes

    def fit(node: Any) -> Any:
        return nodes.Filter(node, "fitted", [], [], None, None, lineno=node.lineno, environment=_environment())

    tree = _environment().parse(text)
    for node in list(tree.find_all((nodes.Concat, nodes.Filter))):
        if isinstance(node, nodes.Concat):
            node.nodes = [fit(part) for part in node.nodes]
        elif node.name in ("join", "string") and node.node:
            node.node = fit(node.node)
    return _environment().from_string(tree)


@dataclass(frozen=True)
class Template:
    text: str
    #: What to call it in a message.
    origin: str

    @property
    def plain(self) -> bool:
        """Whether there is nothing to fill in. Braces alone, as in `${#list[@]}` or `{%d}`, stay text."""
        return not ("{{" in self.text or ("{%" in self.text and "%}" in self.text))

    @property
    def without_comments(self) -> str:
        return self.text if self.plain else re.sub(r"(?s)\{#.*?#\}", "", re.sub(r"(?m)^ *\{#.*#\}\n", "", self.text))

    def check(self, names: Mapping[str, Any]) -> None:
        """Raise InputError for what would fail at every point. `names` holds the values of a typical one."""
        if self.plain:
            return
        import jinja2.meta

        try:
            for name in sorted(jinja2.meta.find_undeclared_variables(_environment().parse(self.text)) - set(names)):
                raise InputError(f"{self.origin} uses the unknown name {name!r}; {suggest(name, names)}")
            _compile(self.text).render(names)
        except jinja2.TemplateSyntaxError as error:
            raise InputError(
                f"{self.origin}, line {error.lineno}: {error.message} "
                "(put text that is not a template between {% raw %} and {% endraw %})"
            ) from None
        except InputError:
            raise
        except (ArithmeticError, ValueError):
            pass  # a matter of the values, such as the root of a negative one
        except Exception as error:
            raise InputError(f"{self.origin} cannot be filled in: {error}") from None

    def render(self, names: Mapping[str, Any]) -> str:
        if self.plain:
            return self.text
        try:
            return _compile(self.text).render(names)
        except Exception as error:
            raise Failure(f"{self.origin} cannot be filled in: {type(error).__name__}: {error}") from None
