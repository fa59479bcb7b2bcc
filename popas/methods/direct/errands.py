"""The points a run asks for, each answered from the bank if it is there within rounding."""

from dataclasses import dataclass
from itertools import islice

import numpy as np

from popas.methods.protocol import Context, Request
from popas.problem.arrays import Array

EPSILON = float(np.finfo(float).eps)
# Points this close are one: z + d - d need not be z, and a projection ends a hair inside its constraint.
SAME = 1e-12
# A point is late once this many times the most that were ever out at once have overtaken it.
OVERTAKEN = 3
FAILED = (np.inf, np.inf)


@dataclass(eq=False)
class Errand:
    """A point and, once it is known, its row. A run goes on without a `late` one, as if it had failed."""

    z: Array
    row: int | None = None
    late: bool = False
    overtaken: int = 0

    @property
    def settled(self) -> bool:
        return self.row is not None or self.late


class Errands:
    """Between `open` and `close`, `fetch` turns unknown points into requests while there is room."""

    def __init__(self, context: Context, number: int) -> None:
        self.context, self.number = context, number
        self.out: dict[Request, Errand] = {}
        self.room = 0
        self._batch: list[Request] = []
        self._recent: dict[bytes, Errand] = {}
        self._peak = 1

    def open(self, count: int) -> None:
        self.room = count
        if len(self._recent) > 400 + 4 * self.context.domain.n:
            self._recent = dict(islice(self._recent.items(), len(self._recent) // 4, None))

    def close(self) -> list[Request]:
        batch, self._batch, self.room = self._batch, [], 0
        return batch

    def fetch(self, z: Array, origin: str, length: float) -> Errand:
        """The errand for z, the end of a step of about this `length`."""
        key = z.tobytes()
        if key not in self._recent:
            if not self.room:
                return Errand(z)
            self._recent[key] = self.find(z, length) or self.send(Request(z, origin, self.number))
        return self._recent[key]

    def find(self, z: Array, length: float) -> Errand | None:
        """The errand for z, if it is in the bank or under way."""
        points = self.context.points
        slack = min(SAME, 1e-3 * length) + 1e-9 * min(length, 1.0) + 8 * EPSILON * np.abs(z)
        for row in points.nearest(z, 1).tolist():
            if (np.abs(points.z[row] - z) <= slack).all():
                return Errand(z, row)
        if self.out:
            errands = list(self.out.values())
            for index in np.flatnonzero((np.abs([errand.z for errand in errands] - z) <= slack).all(axis=1)):
                return errands[index]
        return None

    def send(self, request: Request) -> Errand:
        self.room -= 1
        self._batch.append(request)
        return self.adopt(request)

    def adopt(self, request: Request) -> Errand:
        self.out[request] = errand = Errand(request.z)
        self._peak = max(self._peak, len(self.out))
        return errand

    def settle(self, request: Request, row: int) -> None:
        for earlier, errand in self.out.items():
            if earlier is request:
                break
            errand.overtaken += 1
            errand.late = errand.overtaken >= OVERTAKEN * self._peak
        self.out.pop(request).row = row

    def rank(self, errand: Errand) -> tuple[float, float]:
        """As `Points.rank`, but all failures are equal, and so is a point without a result."""
        rank = FAILED if errand.row is None else self.context.points.rank(errand.row)
        return rank if rank[0] < np.inf else FAILED
