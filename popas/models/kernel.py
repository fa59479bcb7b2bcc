"""The linear algebra of kernel fits with a free linear part."""

import numpy as np
from scipy.linalg import lapack

from popas.problem.arrays import Array

# Keeps the system regular when points nearly coincide, or leave a direction out.
NUGGET = 1e-15
RIDGE = 1e-12
# The kernel sizes tried against a noise variance of 1.
SIGNALS = 10.0 ** np.arange(-1, 16.1, 0.5)


class KernelSystem:
    """The equations of a fit, factorised once for any data."""

    def __init__(self, kernel: Array, variance: Array | float, linear: Array) -> None:
        count, size = len(kernel), len(kernel) + linear.shape[1]
        reach = (linear[:, 1:] ** 2).sum(axis=1)
        diagonal = kernel.diagonal() + variance + NUGGET * reach + 1e-30
        scale = 1 / np.sqrt(np.abs(diagonal) + 1e-4 * reach + 1e-12)
        self._scale = scale[:, None]
        self._matrix = matrix = np.zeros((size, size))
        matrix[:count, :count] = kernel * scale * self._scale
        matrix[:count, count:] = linear * self._scale
        matrix[count:, :count] = matrix[:count, count:].T
        matrix.flat[:: size + 1] = np.concatenate([diagonal * scale**2, np.full(size - count, -RIDGE)])
        self._factors, self._pivots, self._singular = lapack.dgetrf(matrix.T)

    def solve(self, data: Array) -> tuple[Array, Array]:
        """The weights of the kernel's columns, and the free coefficients of the `linear` ones."""
        count, right = len(data), np.zeros((len(self._matrix), data.shape[1]))
        right[:count] = data * self._scale
        if self._singular:
            solution = np.linalg.lstsq(self._matrix, right, rcond=1e-13)[0]
        else:
            solution = lapack.dgetrs(self._factors, self._pivots, right)[0]
        return solution[:count] * self._scale, solution[count:]


def noise_variance(kernel: Array, variance: Array, linear: Array, data: Array, noise: Array) -> Array:
    """The noise's variance in units of the kernel, whose own size is chosen by maximum likelihood."""
    basis, singular, _ = np.linalg.svd(linear / noise[:, None])
    contrasts = basis[:, int((singular > 1e-10 * singular[0]).sum()) :].T * (noise[0] / noise)
    if not len(contrasts):
        return np.zeros(len(noise))
    spectrum, vectors = np.linalg.eigh(contrasts @ (kernel + np.diag(variance)) @ contrasts.T)
    power = ((vectors.T @ contrasts @ data / noise[0]) ** 2).sum(axis=1)
    spread = 1 + SIGNALS[:, None] * np.maximum(spectrum, 1e-15 * spectrum[-1])
    signal = SIGNALS[np.argmin((power / spread + np.log(spread)).sum(axis=1))]
    return (noise / noise[0]) ** 2 / signal
