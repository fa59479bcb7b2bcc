"""Quadratic models fitted to any number of scattered points."""

from dataclasses import dataclass

import numpy as np

from popas.problem.arrays import Array

# The fit is a Gaussian process on the change from a prior Hessian, with a free linear part and the kernel
# (s·t)² + CUBIC (s·t)³. Near the centre that is least-Frobenius-change interpolation; the cubic term soaks
# up what no quadratic explains; and a variance of CUBIC · FADE · |s|⁸ lets go smoothly of far points.
CUBIC = 1e-3
FADE = 1e-4
# Keeps the system regular when points nearly coincide, or leave a direction out.
NUGGET = 1e-15
RIDGE = 1e-12
# Beyond this many Hessian entries in all, the models are linear.
MAX_ENTRIES = 2 * 10**7


@dataclass(frozen=True)
class Quadratic:
    """c + g·s + ½ s·Hs for each of m components. `h` is None for linear models."""

    c: Array
    g: Array
    h: Array | None

    def values(self, s: Array) -> Array:
        if s.ndim == 1:
            return self.c + (self.g if self.h is None else self.g + 0.5 * self._times(s)) @ s
        return self.c + s @ self.g.T + (0.0 if self.h is None else curvature(s, self.h))

    def jacobian(self, s: Array) -> Array:
        return self.g if self.h is None else self.g + self._times(s)

    def hessian(self, s: Array, weights: Array) -> Array:
        n = self.g.shape[1]
        return np.zeros((n, n)) if self.h is None else (weights @ self.h.reshape(len(weights), -1)).reshape(n, n)

    def _times(self, s: Array) -> Array:
        assert self.h is not None
        return (self.h.reshape(-1, len(s)) @ s).reshape(self.g.shape)

    def beside(self, other: "Quadratic") -> "Quadratic":
        """These components, then the other's."""
        n = self.g.shape[1]
        h = [np.zeros((len(each.c), n, n)) if each.h is None else each.h for each in (self, other)]
        return Quadratic(np.r_[self.c, other.c], np.vstack([self.g, other.g]), np.concatenate(h))


@dataclass(frozen=True)
class Slopes:
    """Known derivatives: `values[i, j]` holds each component's, at the point `s[i]` along the unit `directions[j]`."""

    s: Array
    directions: Array
    values: Array


def curvature(s: Array, h: Array) -> Array:
    """½ s·Hs for each point and component."""
    if len(h) < s.shape[1]:
        return 0.5 * ((s @ h) * s).sum(axis=2).T
    return 0.5 * (s[:, :, None] * s[:, None, :]).reshape(len(s), -1) @ h.reshape(len(h), -1).T


def fit_quadratic(
    s: Array, y: Array, prior: Array | None = None, *, doubt: Array | float = 0.0, slopes: Slopes | None = None
) -> Quadratic:
    """Models of the columns of y at the points s, which should be scaled so that |s| ~ 1 is "near".

    `prior` holds a Hessian for each component. `doubt` is each point's variance, in units of the
    kernel: 0 interpolates near points. Every component shares one factorisation.
    """
    count, n = s.shape
    base = y[0]
    data = y - base if prior is None else y - base - curvature(s, prior)
    inner = s @ s.T
    kernel = inner * inner * (1 + CUBIC * inner)
    variance = CUBIC * FADE * inner.diagonal() ** 4 + doubt
    linear = np.hstack([np.ones((count, 1)), s])
    if slopes is not None:
        at = np.repeat(slopes.s, len(slopes.directions), axis=0)
        along = np.tile(slopes.directions, (len(slopes.s), 1))
        known = slopes.values.reshape(len(at), -1)
        data = np.vstack([data, known if prior is None else known - ((at @ prior) * along).sum(axis=2).T])
        kernel = _with_slopes(kernel, s, at, along)
        variance = np.r_[variance, 16 * CUBIC * FADE * (at * at).sum(axis=1) ** 3 + np.min(doubt)]
        linear = np.vstack([linear, np.hstack([np.zeros((len(at), 1)), along])])
    weights, tail = solve_kernel(kernel, variance, linear, data)
    if y.shape[1] * n * n > MAX_ENTRIES:
        return Quadratic(base + tail[0], tail[1:].T, None)
    h = 2 * _outer_sums(weights[:count], s, s)
    if slopes is not None:
        mixed = 2 * _outer_sums(weights[count:], at, along)
        h += mixed + mixed.transpose(0, 2, 1)
    return Quadratic(base + tail[0], tail[1:].T, h if prior is None else h + prior)


def solve_kernel(kernel: Array, variance: Array | float, linear: Array, data: Array) -> tuple[Array, Array]:
    """The weights of the kernel's columns, and the free coefficients of the `linear` ones."""
    count, size = len(kernel), len(kernel) + linear.shape[1]
    reach = (linear[:, 1:] ** 2).sum(axis=1)
    diagonal = kernel.diagonal() + variance + NUGGET * reach + 1e-30
    scale = 1 / np.sqrt(np.abs(diagonal) + 1e-4 * reach + 1e-12)
    system = np.zeros((size, size))
    system[:count, :count] = kernel * scale * scale[:, None]
    system[:count, count:] = linear * scale[:, None]
    system[count:, :count] = system[:count, count:].T
    system.flat[:: size + 1] = np.r_[diagonal * scale**2, np.full(size - count, -RIDGE)]
    right = np.zeros((size, data.shape[1]))
    right[:count] = data * scale[:, None]
    try:
        solution = np.linalg.solve(system, right)
    except np.linalg.LinAlgError:
        solution = np.linalg.lstsq(system, right, rcond=1e-13)[0]
    return solution[:count] * scale[:, None], solution[count:]


def _with_slopes(kernel: Array, s: Array, at: Array, along: Array) -> Array:
    """The kernel among values and directional derivatives."""
    cross, inner, turn = at @ s.T, at @ at.T, along @ at.T
    mixed = cross * (2 + 3 * CUBIC * cross) * (along @ s.T)
    both = (2 + 6 * CUBIC * inner) * turn * turn.T + inner * (2 + 3 * CUBIC * inner) * (along @ along.T)
    return np.block([[kernel, mixed.T], [mixed, both]])


def _outer_sums(weights: Array, a: Array, b: Array) -> Array:
    """Σᵢ weights[i, k] aᵢ bᵢᵀ for each component k."""
    n = a.shape[1]
    if weights.shape[1] < n:
        return (a.T * weights.T[:, None, :]) @ b
    return (weights.T @ (a[:, :, None] * b[:, None, :]).reshape(len(a), -1)).reshape(-1, n, n)
