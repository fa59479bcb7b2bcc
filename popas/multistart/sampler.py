"""Streams of points that fill the domain."""

import warnings

import numpy as np
from scipy.stats import qmc

from popas.problem.arrays import Array
from popas.problem.domain import Domain

DESIGNS = ("sobol", "latin", "uniform")
BLOCK = 256
# Infeasible points are passed over, which keeps the stream uniform; after this many in a row, one is projected.
REJECTIONS = 200


class Sampler:
    """An endless stream that the seed determines. A Latin hypercube comes in blocks of `block` points."""

    def __init__(self, domain: Domain, inside: Array, design: str, seed: int, block: int | None = None) -> None:
        self._domain, self._inside, self._design = domain, inside, design
        self._block = block if block and design == "latin" else BLOCK
        self._rng = np.random.default_rng(seed)
        self._sobol = qmc.Sobol(domain.n, rng=self._rng) if design == "sobol" else None
        self._points, self._next = np.empty((0, domain.n)), 0
        #: How far the stream has got, for `skip`.
        self.position = 0

    def _unit(self) -> Array:
        if self._sobol is not None:
            with warnings.catch_warnings(action="ignore"):  # about powers of two
                return self._sobol.random(self._block)
        if self._design == "latin":
            return qmc.LatinHypercube(self._domain.n, rng=self._rng).random(self._block)
        return self._rng.random((self._block, self._domain.n))

    def skip(self, count: int) -> None:
        self.position += count
        self._next += count
        while self._next > len(self._points):
            self._next -= len(self._points)
            self._points = self._domain.from_unit(self._unit())

    def draw(self) -> Array:
        known = self._domain.known
        for _ in range(1 if known is None or known.equality.any() else REJECTIONS):
            self.skip(1)
            z = self._points[self._next - 1]
            if known is None or self._domain.contains(z):
                return z
        moved = self._domain.project(z, self._inside)
        assert moved is not None
        return moved
