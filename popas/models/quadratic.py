"""Quadratic models fitted to any number of scattered points."""

from dataclasses import dataclass

import numpy as np

from popas.models.box_cox import likeliest_change
from popas.models.kernel import KernelSystem, noise_variance
from popas.problem.arrays import Array

# The fit is a Gaussian process on the change from a prior Hessian, with a free linear part and the kernel
# (s·t)² + CUBIC (s·t)³. Near the centre that is least-Frobenius-change interpolation; the cubic term soaks
# up what no quadratic explains; and a variance of CUBIC · FADE · |s|⁸ lets go smoothly of far points.
CUBIC = 1e-3
FADE = 1e-5
# The prior's own size is this much less certain than any one of its entries: Hessians swell and shrink.
RESCALE = 1e3
ROUNDING = 2e-16
# Beyond this many Hessian entries in all, the models are linear.
MAX_ENTRIES = 2 * 10**7


@dataclass(frozen=True)
class Quadratic:
    """c + g·s + ½ s·Hs for each of m components. `h` is None for linear models."""

    c: Array
    g: Array
    h: Array | None
    leverage: float = 1.0

    @property
    def shape(self) -> tuple[int, ...]:
        return self.g.shape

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

    def along(self, axes: Array) -> "Quadratic":
        """The same functions of t, where s = axes @ t."""
        return Quadratic(self.c, self.g @ axes, None if self.h is None else axes.T @ self.h @ axes)


@dataclass(frozen=True)
class Slopes:
    """Known derivatives: `values[i, j]` holds each component's, at the point `s[i]` along the unit `directions[j]`."""

    s: Array
    directions: Array
    values: Array


@dataclass(frozen=True)
class Terms:
    """Quadratic terms that are more likely than others to be in the Hessian's change.

    Each is a combination, by a column of `mixing`, of the squares (a·s)² for the rows a of `axes`. Its size is its
    standard deviation, over that of an ordinary entry.
    """

    axes: Array
    mixing: Array
    #: For each row r, the cube (r·s)³ is likely too. It is fitted, lest it bend the quadratic, and then left out.
    ridges: Array

    def values(self, s: Array) -> Array:
        return (s @ self.axes.T) ** 2 @ self.mixing

    def slopes(self, s: Array, along: Array) -> Array:
        return 2 * (s @ self.axes.T) * (along @ self.axes.T) @ self.mixing

    def hessians(self, coefficients: Array) -> Array:
        """Of the sums with each column of coefficients."""
        return 2 * _outer_sums(self.mixing @ coefficients, self.axes, self.axes)


def curvature(s: Array, h: Array) -> Array:
    """½ s·Hs for each point and component."""
    if len(h) < s.shape[1]:
        return 0.5 * ((s @ h) * s).sum(axis=2).T
    return 0.5 * (s[:, :, None] * s[:, None, :]).reshape(len(s), -1) @ h.reshape(len(h), -1).T


def fit_quadratic(
    s: Array,
    y: Array,
    prior: Array | None = None,
    *,
    noise: Array | None = None,
    slopes: Slopes | None = None,
    terms: Terms | None = None,
    cubic: float | None = None,
    transform: bool = False,
) -> Quadratic:
    """Models of the columns of y at the points s, which should be scaled so that |s| ~ 1 is "near".

    `prior` holds a Hessian for each component. `noise` is the standard deviation of each point's y, all
    components taken together; without it near points are interpolated. Components share one factorisation.
    With `transform`, exact values of a single component are modelled after a Box–Cox transform, if that fits better.
    """
    (count, n), m = s.shape, y.shape[1]
    data = y - y[0]
    expected = None if prior is None else curvature(s, prior)
    inner = s @ s.T
    cubic = CUBIC if cubic is None else cubic
    kernel = inner * inner * (1 + cubic * inner)
    variance = cubic * FADE * inner.diagonal() ** 4
    linear = np.hstack([np.ones((count, 1)), s])
    features = np.empty((count, 0)) if terms is None else terms.values(s)
    if slopes is not None:
        at = np.repeat(slopes.s, len(slopes.directions), axis=0)
        along = np.tile(slopes.directions, (len(slopes.s), 1))
        data = np.vstack([data, slopes.values.reshape(len(at), m)])
        if prior is not None and expected is not None:
            expected = np.vstack([expected, ((at @ prior) * along).sum(axis=2).T])
        kernel = _with_slopes(kernel, s, at, along)
        features = np.vstack([features, np.empty((len(at), 0)) if terms is None else terms.slopes(at, along)])
        variance = np.r_[variance, 16 * CUBIC * FADE * (at * at).sum(axis=1) ** 3]
        linear = np.vstack([linear, np.hstack([np.zeros((len(at), 1)), along])])
    kernel += features @ features.T
    if terms is not None and slopes is None:
        along_ridges = s @ terms.ridges.T
        cubes = along_ridges * along_ridges * along_ridges
        kernel += cubes @ cubes.T
    if noise is None:  # rounding in y, beside a kernel as large as y's own change
        variance[:count] += (
            ROUNDING * np.abs(y[0]).max() / (np.abs(y - y[0]).max() + np.abs(y[0]).max() * 1e-14 + 1e-300)
        ) ** 2
    else:
        noise = np.r_[noise, np.full(len(data) - count, noise[0])]
        variance = variance + noise_variance(
            kernel, variance, linear, data - (0.0 if expected is None else expected), noise
        )
    system = KernelSystem(kernel, variance, linear)
    if transform and m == 1 and noise is None and slopes is None:
        data = likeliest_change(y[:, 0], system, count - n - 1)[:, None]
    columns = [*([data] if expected is None else [data - expected, expected]), np.eye(len(data), 1)]
    weights, tail = system.solve(np.hstack(columns))
    leverage, weights, tail = float(tail[0, -1]), weights[:, :-1], tail[:, :-1]
    if prior is not None and expected is not None:
        # The kernel gains, for each component, a term of rank one along its prior (Sherman and Morrison).
        size = np.abs(prior).max(axis=(1, 2)) + 1e-300  # divided out, lest the squares overflow
        certainty = ((prior / size[:, None, None]) ** 2).sum(axis=(1, 2)) / (4 * RESCALE) + 1e-300
        agreement = (np.tile(expected / size, 2) * weights / np.tile(size, 2)).sum(axis=0)
        growth = agreement[:m] / (np.abs(agreement[m:]) + certainty)
        weights, tail = weights[:, :m] - growth * weights[:, m:], tail[:, :m] - growth * tail[:, m:]
        prior = prior * (1 + growth)[:, None, None]
    if m * n * n > MAX_ENTRIES:
        return Quadratic(y[0] + tail[0], tail[1:].T, None, leverage)
    h = 2 * _outer_sums(weights[:count], s, s)
    if terms is not None:
        h += terms.hessians(features.T @ weights)
    if slopes is not None:
        mixed = 2 * _outer_sums(weights[count:], at, along)
        h += mixed + mixed.transpose(0, 2, 1)
    return Quadratic(y[0] + tail[0], tail[1:].T, h if prior is None else h + prior, leverage)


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
