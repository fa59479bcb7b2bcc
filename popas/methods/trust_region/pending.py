"""A run's evaluations that are under way, and which of them it must wait for."""

import math

from popas.methods.protocol import Request
from popas.methods.trust_region import constants as tuned
from popas.problem.arrays import Array


class Pending:
    def __init__(self, n: int) -> None:
        self.requests: list[Request] = []
        #: The one result that the next iteration needs.
        self.awaited: Request | None = None
        #: Whether any result will do instead, since the points under way complete the interpolation set.
        self.awaiting_any = False
        self._others_left, self._patience = 0.0, tuned.STRAGGLER * n
        self._mirrored: set[Request] = set()

    @property
    def blocking(self) -> bool:
        return self.awaited is not None or self.awaiting_any

    def add(self, request: Request, *, awaited: bool = False) -> Request:
        self.requests.append(request)
        if awaited:
            self.wait_for(request)
        return request

    def wait_for(self, request: Request) -> None:
        self.awaited, self._others_left = request, self._patience

    def insist_on(self, request: Request) -> Request:
        """Add one that is waited for however late it is."""
        self.add(request, awaited=True)
        self._others_left = math.inf
        return request

    def stop_waiting(self) -> None:
        self.awaited, self.awaiting_any = None, False

    def remove(self, request: Request) -> None:
        """Take note of a result. A straggler is not waited for once many others have passed it."""
        self.requests.remove(request)
        self._mirrored.discard(request)
        self.awaiting_any = False
        self._others_left -= 1
        if request is self.awaited or self._others_left < 0:
            self.awaited = None

    def mirror_images(self, center: Array, count: int) -> list[Array]:
        """Of the geometry points under way: each would serve as well, and may come sooner."""
        single = [each for each in self.requests if each.origin == "geometry" and each not in self._mirrored][:count]
        self._mirrored.update(single)
        return [2 * center - each.z for each in single]
