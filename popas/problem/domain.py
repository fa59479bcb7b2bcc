"""Where a method may evaluate: the box, the lattice of discrete variables, and the known constraints."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.linalg import null_space

from popas.problem.arrays import Array
from popas.problem.constraints import excess
from popas.problem.qp import solve_qp

# An inequality holds exactly. An equality cannot: it holds within this distance of its surface.
EQUALITY_DISTANCE = 1e-11
# A projection aims this far inside each inequality, so that rounding cannot carry it back out.
MARGIN = 1e-13
DIFFERENCE_STEP = 1e-6
PROJECTION_STEPS = 40
# Newton's method gives up after this many steps that bring it no nearer.
PATIENCE = 4


class Components(Protocol):
    """c(z) <= 0, or == 0 where `equality`; `linear` marks the affine components."""

    equality: Array
    linear: Array

    def __call__(self, z: Array) -> Array: ...


@dataclass(frozen=True, eq=False)
class Domain:
    lower: Array
    upper: Array
    #: The spacing of a discrete variable's values, which are its multiples; 0 for a continuous one.
    step: Array
    categorical: Array
    known: Components | None = None

    @classmethod
    def box(cls, lower: Array, upper: Array, known: Components | None = None) -> "Domain":
        """A domain of continuous variables."""
        return cls(lower, upper, np.zeros(len(lower)), np.zeros(len(lower), bool), known)

    @property
    def n(self) -> int:
        return len(self.lower)

    @cached_property
    def discrete(self) -> Array:
        return self.step > 0

    @cached_property
    def bounded(self) -> bool:
        return bool(np.isfinite(self.lower).all() and np.isfinite(self.upper).all())

    def closed(self, near: Array) -> "Domain":
        """This domain, with each open side one scale length from `near`."""
        lower = np.where(np.isfinite(self.lower), self.lower, near - 1.0)
        return replace(self, lower=lower, upper=np.where(np.isfinite(self.upper), self.upper, near + 1.0))

    def snap(self, z: Array) -> Array:
        """The nearest points of the box and the lattice."""
        z = np.minimum(np.maximum(z, self.lower), self.upper)
        if self.discrete.any():
            step = self.step[self.discrete]
            z[..., self.discrete] = np.rint(z[..., self.discrete] / step) * step
            z = np.clip(z, self.lower, self.upper)
        return z

    def from_unit(self, u: Array) -> Array:
        """Points of the unit cube as points of the box, each discrete value equally likely."""
        return self.snap(self.lower - self.step / 2 + u * (self.upper - self.lower + self.step))

    def contains(self, z: Array) -> bool:
        if (z < self.lower).any() or (z > self.upper).any():
            return False
        return self.known is None or self.satisfied(z, self.known(z))

    def satisfied(self, z: Array, c: Array) -> bool:
        """Whether `c`, the known components at z, are met."""
        assert self.known is not None
        equality = self.known.equality
        if (c[~equality] > 0).any():
            return False
        if not c[equality].any():
            return True
        slope = np.abs(self.jacobian(z)[equality]) @ np.maximum(np.abs(z), 1.0)
        return bool((np.abs(c[equality]) <= EQUALITY_DISTANCE * slope).all())

    def jacobian(self, z: Array) -> Array:
        """Of the known components, by differences inside the box. A category's column is zero."""
        assert self.known is not None
        if self.known.linear.all():
            return self._constant_jacobian
        return self._differences(z, DIFFERENCE_STEP)

    @cached_property
    def _constant_jacobian(self) -> Array:
        return self._differences(self.snap(np.zeros(self.n)), 1.0)

    def _differences(self, z: Array, length: float) -> Array:
        assert self.known is not None
        jacobian = np.zeros((len(self.known.equality), self.n))
        for i in np.flatnonzero(~self.categorical):
            h = max(length, 1e-9 * abs(z[i]), self.step[i])
            ahead, behind = z.copy(), z.copy()
            ahead[i], behind[i] = min(z[i] + h, self.upper[i]), max(z[i] - h, self.lower[i])
            ahead, behind = self.snap(ahead), self.snap(behind)
            with np.errstate(invalid="ignore"):
                jacobian[:, i] = (self.known(ahead) - self.known(behind)) / (ahead[i] - behind[i])
        return np.where(np.isfinite(jacobian), jacobian, 0.0)

    def tangent(self, z: Array) -> Array:
        """Orthonormal columns spanning the directions that the known equalities leave free at z."""
        if self.known is None or not self.known.equality.any():
            return np.eye(self.n)
        normals = self.jacobian(z)[self.known.equality]
        return null_space(normals / np.maximum(np.linalg.norm(normals, axis=1), 1e-300)[:, None], rcond=1e-8)

    def project(self, z: Array, inside: Array | None = None) -> Array | None:
        """A point of the domain near z, or None if none was found.

        Given a point known to be `inside`, there is always an answer: at worst that point.
        """
        z = self.snap(z)
        if self.known is None:
            return z
        found = self._restore(z, self.discrete)
        if found is None and self.discrete.any():
            found = self._restore(z, self.categorical)
        if found is not None or inside is None:
            return found
        found, share = inside, 0.5
        for halving in range(2, 14):
            trial = self.snap(inside + share * (z - inside))
            if self.contains(trial):
                found, share = trial, share + 0.5**halving
            else:
                share -= 0.5**halving
        return found

    def _restore(self, z: Array, held: Array) -> Array | None:
        """Newton's method for feasibility: the shortest step that meets the linearised constraints."""
        assert self.known is not None
        equality = self.known.equality
        least, patience = np.inf, PATIENCE
        for attempt in range(PROJECTION_STEPS):
            c = self.known(z)
            if self.satisfied(z, c):
                return z
            jacobian = self.jacobian(z)
            norms = np.maximum(np.linalg.norm(jacobian, axis=1), 1e-300)
            margin = MARGIN * max(1.0, np.abs(z).max()) * 2.0**attempt
            with np.errstate(over="ignore"):
                room = -c / norms - np.where(equality, 0.0, margin)
            size = excess(-room, equality).max()
            least, patience = (size, PATIENCE) if size < 0.9 * least else (least, patience - 1)
            if not size < 1e12 or not patience:
                return None
            low, high = (np.where(held, 0.0, side - z) / size for side in (self.lower, self.upper))
            for share in (1.0, 0.3):  # a linearisation may ask for more than the box allows
                limit = np.where(equality | (room < 0), share * room, room) / size
                solution = solve_qp(
                    np.eye(self.n), np.zeros(self.n), low, high, jacobian / norms[:, None], limit, equality
                )
                if solution is not None:
                    break
            else:
                return None
            moved = self.snap(z + size * solution[0])
            if np.array_equal(moved, z) and self.discrete.any():
                return None
            z = moved
        return None

    def find_inside(self, near: Array, rng: np.random.Generator, tries: int = 60) -> Array | None:
        """A point of the domain, searching outwards from `near`."""
        found = self.project(near)
        for attempt in range(tries):
            if found is not None:
                break
            if self.bounded and attempt >= 10:
                found = self.project(self.from_unit(rng.random(self.n)))
            else:
                found = self.project(near + 0.05 * 1.5 ** (attempt % 25) * rng.standard_normal(self.n))
        return found
