"""Gaussian-process regression that splits values into a quadratic trend, smooth waves and noise.

The covariance is a sum of fixed kernels, whose weights are the only parameters. They are fitted by restricted maximum
likelihood, with multiplicative updates like those of Zhou, Hu, Zhou and Lange, "MM algorithms for variance components
models" (2019). Unlike theirs, an update is not damped, and only a few are made: each fit starts from the last one's weights.
"""

import math

import numpy as np
from scipy.linalg import lapack

from popas.problem.arrays import Array

# The lengths of the Matérn kernels, where the points' root-mean-square distance from the origin is 1.
LENGTHS = (1.5, 0.4)
# The first weights: linear, any quadratic, a sphere, a quadratic along the axes, each Matérn kernel, noise.
WEIGHTS = (1.0, 0.1, 1.0, 0.1, 0.1, 0.03, 0.01)
# They count as this many observations, so that a kernel which has been switched off can come back.
PRIOR = 0.03
UPDATES = 2
# Values are fitted as log(f - least + shift), with the likeliest of these shifts, in units of (median - least).
SHIFTS = (0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 100.0, 1e4)
# The variance of the constant term, and the share of the diagonal that keeps the covariance positive definite.
CONSTANT, JITTER = 10.0, 1e-9


class GaussianProcess:
    """After `fit` it predicts a rising transform of the values, which serves to rank points."""

    def __init__(self) -> None:
        self.weights = np.array(WEIGHTS)
        #: The median error in predicting a point that is left out, in standard deviations of the values.
        self.error = math.inf

    def fit(self, s: Array, f: Array, whiten: Array, scales: Array) -> None:
        """Fit values f at offsets s. Lengths are those of `s @ whiten`, and along the axes those of `s / scales`."""
        self._fit(s, *_transforms(f), whiten, scales)

    def smooth(self, s: Array, f: Array, noise: float) -> tuple[Array, Array]:
        """Estimates of the true values at the points, and their standard errors, if the noise is at most `noise`."""
        middle, unit, n = f.mean(), f.std(), s.shape[1]
        if not unit or not noise:
            return f, np.zeros(len(f))
        y, most = (f - middle) / unit, min(noise / unit, 1.0) ** 2
        self._fit(s, y[:, None], np.zeros(1), np.eye(n), np.ones(n), most)
        nugget = self._fitted[-1]
        variance = nugget * np.maximum(1 - nugget * (self._root**2).sum(axis=0), 0)
        return f - unit * nugget * self._alpha, unit * np.sqrt(variance)

    def _fit(
        self, s: Array, y: Array, log_slope: Array, whiten: Array, scales: Array, most_noise: float = math.inf
    ) -> None:
        """Each column of y is one transform of the values, and the likeliest is used."""
        count = len(s)
        self._whiten, self._scales = whiten / _size(s @ whiten), scales * _size(s / scales)
        self._points = self._coordinates(s)
        kernels = np.array([*_kernels(self._points, self._points), np.eye(count)]).reshape(len(WEIGHTS), -1)
        for _ in range(UPDATES):
            self._fitted = weights = np.r_[self.weights[:-1], min(self.weights[-1], most_noise)]
            covariance = (weights @ kernels).reshape(count, count) + CONSTANT
            covariance.flat[:: count + 1] += JITTER * covariance.diagonal().mean()
            self._root = lapack.dtrtri(lapack.dpotrf(covariance, lower=1)[0], lower=1)[0]
            inverse = self._root.T @ self._root
            solved = inverse @ y
            misfit = np.maximum((solved * y).sum(axis=0), 1e-300)
            best = np.argmax(log_slope - (count - 1) / 2 * np.log(misfit))
            self._alpha, self._variance = solved[:, best], misfit[best] / count
            explained = weights * (kernels @ np.outer(self._alpha, self._alpha).ravel()) / self._variance
            expected = weights * (kernels @ inverse.ravel())
            factor = (explained + PRIOR * np.sqrt(np.minimum(1.0, WEIGHTS / weights))) / (expected + PRIOR)
            self.weights = np.clip(weights * np.clip(factor, 0.1, 10) * self._variance, 1e-7 * np.array(WEIGHTS), 1e3)
        self.error = float(np.median(np.abs(self._alpha / inverse.diagonal())))

    def _coordinates(self, s: Array) -> tuple[Array, Array]:
        return s @ self._whiten, (s / self._scales) ** 2 * math.sqrt(s.shape[1])

    def _covariances(self, at: tuple[Array, Array]) -> Array:
        return sum(map(np.multiply, self._fitted, _kernels(at, self._points)), np.array(CONSTANT))

    def mean(self, s: Array) -> Array:
        return self._covariances(self._coordinates(s)) @ self._alpha

    def predict(self, s: Array) -> tuple[Array, Array]:
        """The mean and the standard deviation of a new value at each offset."""
        u, v = at = self._coordinates(s)
        covariances, square, w = self._covariances(at), (u * u).sum(axis=1), self._fitted
        prior = CONSTANT + w[0] * square + (w[1] + w[2]) * square**2 + w[3] * (v * v).sum(axis=1) + w[4:].sum()
        known = covariances @ self._root.T
        return covariances @ self._alpha, np.sqrt(np.maximum(prior - (known * known).sum(axis=1), 0) * self._variance)


def _size(u: Array) -> float:
    return math.sqrt((u * u).sum() / len(u)) or 1.0


def _kernels(one: tuple[Array, Array], other: tuple[Array, Array]) -> list[Array]:
    (u, v), (p, q) = one, other
    dot, left, right = u @ p.T, (u * u).sum(axis=1)[:, None], (p * p).sum(axis=1)
    distance = np.sqrt(5 * np.maximum(left + right - 2 * dot, 0))
    waves = [(1 + r + r * r / 3) * np.exp(-r) for r in (distance / length for length in LENGTHS)]
    return [dot, dot * dot, left * right, v @ q.T, *waves]


def _transforms(f: Array) -> tuple[Array, Array]:
    """The standardised values for each shift, and the logarithm of each transform's Jacobian."""
    rise = f - f.min()
    rise = (rise / (np.median(rise) or rise.max() or 1.0))[:, None]
    y = np.log1p(rise / SHIFTS)
    deviation = y.std(axis=0) + 1e-300
    return (y - y.mean(axis=0)) / deviation, -np.log(rise + SHIFTS).sum(axis=0) - len(f) * np.log(deviation)
