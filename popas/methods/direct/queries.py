"""The points a run asks for, each answered from the bank if it is there within rounding."""

from dataclasses import dataclass
from itertools import islice

import numpy as np

from popas.methods.direct import constants as tuned
from popas.methods.protocol import Context, Request
from popas.problem.arrays import Array

EPSILON = float(np.finfo(float).eps)
FAILED = (np.inf, np.inf)


@dataclass(eq=False)
class Query:
    """A point and, once it is known, its row. A run goes on without a `late` one, as if it had failed."""

    z: Array
    row: int | None = None
    late: bool = False
    overtaken: int = 0

    @property
    def settled(self) -> bool:
        return self.row is not None or self.late


class Queries:
    """Between `open` and `close`, `fetch` turns unknown points into requests while there is room."""

    def __init__(self, context: Context, number: int) -> None:
        self.context, self.number = context, number
        self.out: dict[Request, Query] = {}
        self.room = 0
        self._batch: list[Request] = []
        self._recent: dict[bytes, Query] = {}
        self._peak = 1

    def open(self, count: int) -> None:
        self.room = count
        if len(self._recent) > 400 + 4 * self.context.domain.n:
            self._recent = dict(islice(self._recent.items(), len(self._recent) // 4, None))

    def close(self) -> list[Request]:
        batch, self._batch, self.room = self._batch, [], 0
        return batch

    def fetch(self, z: Array, origin: str, length: float) -> Query:
        """The query for z, the end of a step of about this `length`."""
        key = z.tobytes()
        if key not in self._recent:
            if not self.room:
                return Query(z)
            self._recent[key] = self.find(z, length) or self.send(Request(z, origin, self.number))
        return self._recent[key]

    def find(self, z: Array, length: float) -> Query | None:
        """The query for z, if it is in the bank or under way."""
        points = self.context.points
        slack = min(tuned.SAME_POINT, 1e-3 * length) + 1e-9 * min(length, 1.0) + 8 * EPSILON * np.abs(z)
        for row in points.nearest(z, 1).tolist():
            if (np.abs(points.z[row] - z) <= slack).all():
                return Query(z, row)
        if self.out:
            queries = list(self.out.values())
            for index in np.flatnonzero((np.abs([query.z for query in queries] - z) <= slack).all(axis=1)):
                return queries[index]
        return None

    def send(self, request: Request) -> Query:
        self.room -= 1
        self._batch.append(request)
        return self.adopt(request)

    def adopt(self, request: Request) -> Query:
        self.out[request] = query = Query(request.z)
        self._peak = max(self._peak, len(self.out))
        return query

    def settle(self, request: Request, row: int) -> None:
        for earlier, query in self.out.items():
            if earlier is request:
                break
            query.overtaken += 1
            query.late = query.overtaken >= tuned.OVERTAKEN * self._peak
        self.out.pop(request).row = row

    def rank(self, query: Query) -> tuple[float, float]:
        """As `Points.rank`, but all failures are equal, and so is a point without a result."""
        rank = FAILED if query.row is None else self.context.points.rank(query.row)
        return rank if rank[0] < np.inf else FAILED
