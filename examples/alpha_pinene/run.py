"""Fit five reaction rates to the thermal isomerization of α-pinene, with standard errors.

The measurements are Fuguitt and Hawkins', as used by Box et al. and in the COPS test set.
"""

from pathlib import Path

import numpy as np
from scipy.linalg import expm

import popas

TABLE = np.loadtxt(Path(__file__).with_name("measurements.csv"), delimiter=",", skiprows=1)
MINUTES, MEASURED = TABLE[:, 0], TABLE[:, 1:]


def simulate(rates):
    """The five species' concentrations at each time, from pure α-pinene."""
    a, b, c, d, e = rates
    system = np.array(
        [
            [-a - b, 0, 0, 0, 0],
            [a, 0, 0, 0, 0],
            [b, 0, -c - d, 0, e],
            [0, 0, c, 0, 0],
            [0, 0, d, 0, -e],
        ]
    )
    return np.array([100 * expm(system * t)[:, 0] for t in MINUTES])


if __name__ == "__main__":
    start = np.array([5.84, 2.65, 1.63, 27.77, 4.61]) * 1e-5
    result = popas.minimize(simulate, start, bounds=[(0, None)] * 5, objective=popas.SumOfSquares(data=MEASURED))
    if popas.is_manager():
        print(f"sum of squares {result.fun:.5f} after {result.nfev} evaluations")
        for number, (rate, error) in enumerate(zip(result.x, result.stderr, strict=True), 1):
            print(f"rate {number}: {rate:.4e} ± {error:.1e} per minute")
