"""Which outputs a user's function reads."""

from collections.abc import Callable
from typing import Any

# Among the keys that were read: the function went through all that there are. No output has this name.
EVERY = ""


def _reads_one(name: str) -> Callable[..., Any]:
    def method(self: "Watched", key: Any, *default: Any) -> Any:
        self.read.add(str(key))
        return getattr(dict, name)(self, key, *default)

    return method


def _reads_all(name: str) -> Callable[..., Any]:
    def method(self: "Watched", *arguments: Any) -> Any:
        self.read.update(self.keys(), [EVERY])
        return getattr(dict, name)(self, *arguments)

    return method


class Watched(dict[str, Any]):
    """A dict that notes the keys that were asked for."""

    def __init__(self, outputs: dict[str, Any]) -> None:
        super().__init__(outputs)
        self.read: set[str] = set()

    __getitem__, __contains__, get, pop = map(_reads_one, ("__getitem__", "__contains__", "get", "pop"))
    values, items, copy, __or__, __ror__ = map(_reads_all, ("values", "items", "copy", "__or__", "__ror__"))

    def __iter__(self) -> Any:  # a dict that has its own is unpacked through __getitem__
        return super().__iter__()
