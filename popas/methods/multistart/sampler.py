"""Streams of points that fill the domain."""

import itertools
import math
import warnings
from typing import Any

import numpy as np

from popas.problem.arrays import Array
from popas.problem.domain import Domain

DESIGNS = ("sobol", "latin", "uniform")
BLOCK = 256
# Infeasible points are passed over, which keeps the stream uniform; after this many in a row, one is projected.
REJECTIONS = 200
# A walk through a lattice strides this share of it, which spreads successive points most evenly.
GOLDEN = 0.618


class Sampler:
    """A stream that the seed determines. A Latin hypercube comes in blocks of `block` points.

    It is endless, unless every variable is discrete. Then, after as many draws as the lattice has
    points, it walks through the lattice once, so that none is left out, and ends.
    """

    def __init__(self, domain: Domain, inside: Array, design: str, seed: int, block: int | None = None) -> None:
        self._domain, self._inside, self._design = domain, inside, design
        self._block = block if block and design == "latin" else BLOCK
        self._rng = np.random.default_rng(seed)
        self._sobol = _qmc().Sobol(domain.n, rng=self._rng) if design == "sobol" else None
        self._points, self._next = np.empty((0, domain.n)), 0
        #: How far the stream has got, for `skip`.
        self.position = 0
        finite = domain.discrete.all()
        self._counts = [int(count) for count in domain.lattice.counts] if finite else []
        self._size = math.prod(self._counts) if finite else math.inf

    @property
    def walking(self) -> bool:
        return self.position >= self._size

    @property
    def used_up(self) -> bool:
        return self.position >= 2 * self._size

    def resume(self, position: int) -> None:
        """Go on from an earlier launch's position. A walk begins again, since points under way were lost."""
        self.skip(int(min(position, self._size)))

    def _unit(self) -> Array:
        if self._sobol is not None:
            with warnings.catch_warnings(action="ignore"):  # about powers of two
                return self._sobol.random(self._block)
        if self._design == "latin":
            return _qmc().LatinHypercube(self._domain.n, rng=self._rng).random(self._block)
        return self._rng.random((self._block, self._domain.n))

    def skip(self, count: int) -> None:
        self.position += count
        self._next += count
        while self._next > len(self._points):
            self._next -= len(self._points)
            self._points = self._domain.from_unit(self._unit())

    def _walk(self) -> Array | None:
        domain, size = self._domain, int(self._size)
        stride = next(step for step in itertools.count(int(GOLDEN * size)) if math.gcd(step, size) == 1)
        while not self.used_up:
            self.position += 1
            z = domain.lattice.points(np.array(np.unravel_index(self.position * stride % size, self._counts), float))
            if domain.contains(z):
                return z
        return None

    def draw(self) -> Array | None:
        """The next point, or None once the stream is used up."""
        if self.walking:
            return self._walk()
        known = self._domain.known
        for _ in range(
            1 if known is None or known.equality.any() else int(min(REJECTIONS, self._size - self.position))
        ):
            self.skip(1)
            z = self._points[self._next - 1]
            if known is None or self._domain.contains(z):
                return z
        moved = self._domain.project(z, self._inside)
        assert moved is not None
        return moved


def _qmc() -> Any:
    """Imported on first use: scipy.stats is a third of the time it takes to import popas, and workers never need it."""
    from scipy.stats import qmc

    return qmc
