"""The base of every method's settings."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

from popas.methods.protocol.context import Context
from popas.methods.protocol.search import Search
from popas.problem.errors import InputError

FEATURES = frozenset(
    {
        "known constraints",
        "output constraints",
        "discrete variables",
        "several objectives",
        "noise",
        "partials",
    }
)


@dataclass(frozen=True, kw_only=True)
class Method(ABC):
    name: ClassVar[str]
    #: Which of FEATURES it honours. A problem with any other is refused.
    supports: ClassVar[frozenset[str]] = frozenset()
    #: Whether it searches the whole box, which must then be finite.
    whole_box: ClassVar[bool] = False

    @property
    def size(self) -> int | None:
        """The number of evaluations it will ask for, if that is known beforehand."""
        return None

    def check(self, context: Context) -> None:
        """Refuse a problem that this method cannot honour."""
        refused = sorted(features(context) - self.supports)
        if refused:
            raise InputError(
                f"method {self.name!r} cannot honour {' or '.join(refused)}; leave method out to get one that can"
            )
        if self.whole_box and not context.domain.bounded:
            raise InputError(
                f"method {self.name!r} needs finite bounds on every variable; or give x0 for a local search"
            )

    @abstractmethod
    def start(self, context: Context, state: dict[str, Any] | None) -> Search:
        """Begin on whatever `context.points` already holds.

        `state` is from `Search.state` if problem and settings are unchanged; it may lag behind the rows.
        """


def features(context: Context) -> set[str]:
    present = {
        "known constraints": context.domain.known is not None,
        "output constraints": context.form.constrained,
        "discrete variables": bool(context.domain.discrete.any()),
        "several objectives": context.form.kind == "several",
        "noise": context.noise.declared,
        "partials": len(context.form.partials) > 0,
    }
    return {feature for feature, there in present.items() if there}
