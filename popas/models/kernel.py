"""The linear algebra of kernel fits with a free linear part."""

import numpy as np

from popas.problem.arrays import Array

# Keeps the system regular when points nearly coincide, or leave a direction out.
NUGGET = 1e-15
RIDGE = 1e-12
# The kernel sizes tried against a noise variance of 1.
SIGNALS = 10.0 ** np.arange(-1, 16.1, 0.5)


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
