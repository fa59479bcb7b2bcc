"""Which outputs a user's function reads."""

from collections.abc import Callable
from typing import Any


def _reads_one(name: str) -> Callable[..., Any]:
    def method(self: "Watched", key: Any, *default: Any) -> Any:
        self.read.add(str(key))
        return getattr(dict, name)(self, key, *default)

    return method


def _reads_all(name: str) -> Callable[..., Any]:
    def method(self: "Watched", *arguments: Any) -> Any:
        self.read.update(self.keys())
        return getattr(dict, name)(self, *arguments)

    return method


class Watched(dict[str, Any]):
    """A dict that notes the keys whose values were asked for."""

    def __init__(self, outputs: dict[str, Any]) -> None:
        super().__init__(outputs)
        self.read: set[str] = set()

    __getitem__, get, pop, setdefault = map(_reads_one, ("__getitem__", "get", "pop", "setdefault"))
    values, items, copy, __or__, __ror__ = map(_reads_all, ("values", "items", "copy", "__or__", "__ror__"))

    def __iter__(self) -> Any:  # a dict that has its own is unpacked through __getitem__
        return super().__iter__()
