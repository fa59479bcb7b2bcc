"""Changes of one variable, chosen without a model, which carry a lucky find along a rugged front."""

import numpy as np

from popas.methods.multiobjective import tuning
from popas.methods.multiobjective.gaps import Gaps
from popas.methods.protocol import Context, Request

MUTATION = "mutation"


class Mutations:
    """Parents, and variables, are chosen by how far ahead of the front their earlier changes came out."""

    def __init__(self, context: Context, gaps: Gaps) -> None:
        self._context, self._gaps = context, gaps
        self._box = context.domain.closed(context.start)
        self._credit: dict[int, float] = {}
        self._success = np.ones(context.domain.n)

    def propose(self) -> Request:
        context, rows = self._context, self._gaps.rows.tolist()
        rng, n = context.rng, context.domain.n
        self._credit = {row: self._credit[row] for row in rows if row in self._credit}
        parent = max(self._credit, key=self._credit.__getitem__) if self._credit else int(rng.choice(rows))
        self._credit[parent] = tuning.USED * self._credit.get(parent, 0.0)
        chances = self._success + tuning.LEAST_CHANCE
        variable = rng.choice(n, p=chances / chances.sum())
        z = context.points.z[parent].copy()
        z[variable] = self._box.from_unit(rng.random(n))[variable]
        inside = context.domain.project(z, context.points.z[parent])
        assert inside is not None
        return Request(inside, MUTATION, tag=variable)

    def observe(self, request: Request, row: int, advance: float) -> None:
        """Take any result, with its distance ahead of the front."""
        if advance > 0:
            self._credit[row] = advance
        if request.origin == MUTATION:
            self._success[request.tag] += tuning.SUCCESS_RATE * ((advance > 0) - self._success[request.tag])
