"""Radial-basis models with a linear tail, on well-conditioned points (Wild, Regis and Shoemaker's ORBIT)."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from popas.models.kernel import KernelSystem, noise_variance
from popas.models.quadratic import fit_quadratic
from popas.problem.arrays import Array

KERNELS = ("cubic", "gaussian", "multiquadric")
# A point joins the affine base if this share of its offset is new.
AFFINE_PIVOT = 1e-2
# A further point joins if this share of its variance is not explained by those before it.
KERNEL_PIVOT = 1e-10
# The Gaussian's and multiquadric's width, over the distance of the middle point. Flat ones are more accurate.
WIDTH = 5.0
MAX_STRETCH = 30.0


def _profile(kernel: str, r: Array, width: float) -> tuple[Array, Array, Array]:
    """φ(r), and a and b such that its gradient at offset d is a d and its Hessian a I + b d dᵀ."""
    if kernel == "cubic":
        return r**3, 3 * r, 3 / np.maximum(r, 1e-100)
    if kernel == "gaussian":  # scaled and shifted, like the next, to be of order r² near 0
        bell = np.exp(-((r / width) ** 2))
        return width**2 * np.expm1(-((r / width) ** 2)), -2 * bell, 4 * bell / width**2
    root = np.sqrt(1 + (r / width) ** 2)
    return -(r**2) / (1 + root), -1 / root, 1 / (width**2 * root**3)


@dataclass(frozen=True)
class Radial:
    kernel: str
    width: float
    centers: Array
    weights: Array
    tail: Array
    #: Symmetric. Distances are measured between the points metric @ s.
    metric: Array
    leverage: float = 1.0

    @property
    def shape(self) -> tuple[int, ...]:
        return self.weights.shape[1], self.centers.shape[1]

    def values(self, s: Array) -> Array:
        s = s @ self.metric
        basis = _profile(self.kernel, cdist(np.atleast_2d(s), self.centers), self.width)[0]
        return (basis[0] if s.ndim == 1 else basis) @ self.weights + self.tail[0] + s @ self.tail[1:]

    def jacobian(self, s: Array) -> Array:
        offsets, a, _ = self._at(s)
        return ((self.weights.T * a) @ offsets + self.tail[1:].T) @ self.metric

    def hessian(self, s: Array, weights: Array) -> Array:
        offsets, a, b = self._at(s)
        mixed = self.weights @ weights
        return self.metric @ ((mixed @ a) * np.eye(len(s)) + (offsets.T * (mixed * b)) @ offsets) @ self.metric

    def _at(self, s: Array) -> tuple[Array, Array, Array]:
        offsets = s @ self.metric - self.centers
        return offsets, *_profile(self.kernel, np.sqrt((offsets * offsets).sum(axis=1)), self.width)[1:]


def fit_radial(
    s: Array, y: Array, kernel: str = "cubic", *, metric: Array | None = None, noise: Array | None = None
) -> Radial:
    """Interpolate the columns of y on those of the points s that keep the system well conditioned.

    The points come nearest first, the centre s = 0 before all, and earlier ones are preferred. Given each
    point's `noise`, all are kept and smoothed over instead.
    """
    metric = np.eye(s.shape[1]) if metric is None else metric
    s = s @ metric
    width = WIDTH * max(1.0, float(np.linalg.norm(s[len(s) // 2])))
    matrix = _profile(kernel, cdist(s, s), width)[0]
    linear = np.hstack([np.ones((len(s), 1)), s])
    if noise is not None:
        variance = noise_variance(matrix, np.zeros(len(s)), linear, y - y[0], noise)
        weights, tail = KernelSystem(matrix, variance, linear).solve(np.column_stack([y - y[0], np.eye(len(s), 1)]))
        tail[0, :-1] += y[0]
        return Radial(
            kernel, width, s, weights[:, :-1], tail[:, :-1], metric, float(matrix[0] @ weights[:, -1] + tail[0, -1])
        )
    base = np.r_[0, _independent(s @ s.T, AFFINE_PIVOT**2, s.shape[1])].astype(int)
    # What the affine base cannot explain of each point has a positive definite kernel.
    rest = np.eye(len(s))
    rest[:, base] -= np.linalg.lstsq(linear[base].T, linear.T, rcond=None)[0].T
    rest[base] = 0.0
    chosen = np.union1d(base, _independent(rest @ matrix @ rest.T, KERNEL_PIVOT, len(s))).astype(int)
    weights, tail = KernelSystem(matrix[np.ix_(chosen, chosen)], 0.0, linear[chosen]).solve(y[chosen] - y[0])
    tail[0] += y[0]
    return Radial(kernel, width, s[chosen], weights, tail, metric)


def rounding_metric(s: Array, f: Array) -> Array | None:
    """A metric in which f curves about equally in all directions. Radial functions follow a narrow valley badly."""
    hessian = fit_quadratic(s, f[:, None]).hessian(s[0], np.ones(1))
    if len(s) < 2 * s.shape[1] + 2 or not 0 < np.abs(hessian).max() < np.inf:
        return None
    curvatures, vectors = np.linalg.eigh(hessian)
    stretch = np.sqrt(np.maximum(np.abs(curvatures) / np.abs(curvatures).max(), 1 / MAX_STRETCH**2))
    return (vectors * stretch) @ vectors.T


def _independent(gram: Array, threshold: float, most: int) -> list[int]:
    """Cholesky's method in the given order, passing over each row whose pivot is too small a share of it."""
    factor: Array = np.zeros((most, len(gram)))
    chosen: list[int] = []
    left = gram.diagonal().copy()
    for row in range(len(gram)):
        if len(chosen) < most and left[row] > threshold * abs(gram[row, row]) + 1e-18:
            column = (gram[row] - factor[: len(chosen), row] @ factor[: len(chosen)]) / np.sqrt(left[row])
            factor[len(chosen)] = column
            left -= column**2
            chosen.append(row)
    return chosen
