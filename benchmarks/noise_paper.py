"""The experiments of Moré and Wild's "Estimating Computational Noise" (2011), rerun.

python -m benchmarks.noise_paper [table quadratic integral kahan krylov steps pinene]
"""

import sys
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import bicgstab, cg, minres

import popas
from popas.noise import derivative, ecnoise

PINENE = Path(__file__).parents[1] / "examples" / "alpha_pinene"
PINENE_START = np.array([5.84, 2.65, 1.63, 27.77, 4.61]) * 1e-5


def table():
    """Table 3.1. Its column of f is rounded, so the values are rebuilt from the differences."""
    estimate = ecnoise(1.003 + np.cumsum([0, 7.54e-3, 9.69e-3, 1.202e-2, 8.67e-3, 8.38e-3, 9.52e-3]))
    return {"order": estimate.order, "level": estimate.level, "levels": estimate.levels.tolist()}


def _statistics(levels):
    """The rms estimate, and the percentage that are missing or not within a factor 4 of it."""
    rms = np.sqrt(np.nanmean(levels**2))
    return float(rms), float(100 * np.mean(~((levels > rms / 4) & (levels < 4 * rms))))


def _lines(rng, x, m, count):
    """points × lines × variables, 1e-6 apart along random directions."""
    directions = rng.uniform(-1, 1, (count, len(x)))
    return x + 1e-6 * np.arange(m + 1)[:, None, None] * directions / np.linalg.norm(directions, axis=1)[:, None]


def quadratic(count=10_000, sizes=(6, 8, 10, 12, 14)):
    """Table 5.1: the relative noise of xᵀx (1 + R), with R uniform and of standard deviation 1e-3."""
    rng, rows = np.random.default_rng(0), {}
    x = rng.random(10)
    for m in sizes:
        values = (_lines(rng, x, m, count) ** 2).sum(axis=-1) * (1 + 1e-3 * rng.uniform(0, 2 * 3**0.5, (m + 1, count)))
        rows[f"m = {m}: rms, % failed"] = _statistics(ecnoise(values).level / (x @ x))
    return rows


def present_value(x, rng):
    """Equation 5.2, from 5,000 samples."""
    rates = 0.1 * np.exp(np.cumsum(x[:, None] * rng.standard_normal((len(x), 5000)) - x[:, None] ** 2 / 2, axis=0))
    return float(np.mean(1 / (1.1 * np.prod(1 + rates, axis=0))))


def integral(count=2000):
    """Table 5.2 at m = 6, as it stands and relative to f."""
    rng, x = np.random.default_rng(0), np.full(3, 0.1)
    values = np.array([[present_value(point, rng) for point in row] for row in _lines(rng, x, 6, count)])
    levels = ecnoise(values).level
    return {"rms, % failed": _statistics(levels), "relative": _statistics(levels / values.mean())[0]} | {
        "standard deviation of all values": float(values.std())
    }


def rational(x):
    x = x[0]
    return (622 - x * (751 - x * (324 - x * (59 - 4 * x)))) / (112 - x * (151 - x * (72 - x * (14 - x))))


def kahan():
    """Figure 8.1: Kahan's function at 1.6, for h = 2^-10 ... 2^-52."""
    found = [popas.estimate_noise(rational, [1.6], h=2.0**-power, direction=[1]) for power in range(10, 53)]
    levels = np.array([each.level for each in found])
    return {
        "least, median, most": tuple(np.quantile(levels, [0, 0.5, 1]).tolist()),
        "within a factor 4 of 2e-14": int(((levels > 5e-15) & (levels < 8e-14)).sum()),
        "of": len(levels),
    }


def matrices():
    """Symmetric positive definite, and scaled by their diagonals as in the paper."""
    rng = np.random.default_rng(0)

    def diffusion(side, decades):
        step = sparse.diags_array([1.0, -1.0], offsets=[0, -1], shape=(side + 1, side))
        slopes = sparse.vstack([sparse.kron(step, sparse.eye_array(side)), sparse.kron(sparse.eye_array(side), step)])
        return slopes.T @ sparse.diags_array(10 ** (decades * rng.random(slopes.shape[0]))) @ slopes

    laplacian = diffusion(20, 0)
    for name, matrix in {
        "Laplacian": laplacian,
        "rough diffusion": diffusion(20, 6),
        "plate": laplacian @ laplacian,
    }.items():
        scale = sparse.diags_array(matrix.diagonal() ** -0.5)
        yield name, sparse.csr_array(scale @ matrix @ scale)


def krylov(solvers=(cg, bicgstab, minres), powers=range(10, 16)):
    """Section 6: the least and most relative noise of |y|², where Ay = x to 1e-3, over h = 1e-10 ... 1e-15."""
    rows = {}
    for name, matrix in matrices():
        rng = np.random.default_rng(0)
        x, direction = matrix @ rng.random(matrix.shape[0]), rng.random(matrix.shape[0])
        for solver in solvers:

            def simulate(b, solver=solver, matrix=matrix):
                return float(np.sum(solver(matrix, b, rtol=1e-3)[0] ** 2))

            found = [popas.estimate_noise(simulate, x, h=10.0**-k, direction=direction, progress=False) for k in powers]
            levels = np.array([each.level for each in found]) / simulate(x)
            rows[f"{name}, {solver.__name__}"] = float(levels.min()), float(levels.max())
    return rows


def steps(count=200, schemes=("forward", "central", "second")):
    """The rms error in the derivative of t³ + sin t at 1 under noise 1e-6, at h / 100, the chosen h, and 100 h."""
    rng, rows = np.random.default_rng(0), {}

    def f(t):
        return float(np.sum(t**3 + np.sin(t))) + 1e-6 * rng.uniform(-(3**0.5), 3**0.5)

    formulas = {
        "forward": (lambda h: (f(1 + h) - f(1)) / h, 3 + np.cos(1)),
        "central": (lambda h: (f(1 + h) - f(1 - h)) / (2 * h), 3 + np.cos(1)),
        "second": (lambda h: (f(1 + h) - 2 * f(1) + f(1 - h)) / h**2, 6 - np.sin(1)),
    }
    for scheme in schemes:
        formula, truth = formulas[scheme]
        found = [derivative(f, [1.0], scheme=scheme, seed=seed) for seed in range(count)]
        values = np.array([[formula(each.h / 100), each.value, formula(100 * each.h)] for each in found])
        rows[scheme] = tuple(np.sqrt(np.mean((values - truth) ** 2, axis=0)).tolist())
        rows[f"{scheme}: predicted, evaluations"] = tuple(
            np.mean([(each.error, each.nfev) for each in found], axis=0).tolist()
        )
    return rows


def pinene_residuals():
    """The misfit of α-pinene's five species, integrated with the paper's Runge-Kutta pair and tolerances."""
    lines = next(PINENE.glob("*.csv")).read_text().splitlines()
    data = np.loadtxt([line for line in lines if line[:1].isdigit()], delimiter=",")

    def simulate(theta):
        a, b, c, d, e = theta
        rates = np.array(
            [[-a - b, 0, 0, 0, 0], [a, 0, 0, 0, 0], [b, 0, -c - d, 0, e], [0, 0, c, 0, 0], [0, 0, d, 0, -e]]
        )
        y = solve_ivp(
            lambda t, y: rates @ y, (0, data[-1, 0]), [100, 0, 0, 0, 0], t_eval=data[:, 0], rtol=1e-3, atol=1e-6
        )
        return (y.y.T - data[:, 1:]).ravel()

    return simulate


def pinene(methods=(popas.NelderMead, popas.Pounders)):
    """Section 9: a tolerance at machine precision, with and without the noise test. Measuring is counted."""
    rows = {}
    for method in methods:
        options = {"objective": popas.SumOfSquares(), "method": method(tolerance=5e-16), "seed": 0, "progress": False}
        full, stopped = (
            popas.minimize(pinene_residuals(), PINENE_START, noise=noise, **options) for noise in (None, "auto")
        )
        rows[method.name] = {
            "evaluations": (full.nfev, stopped.nfev),
            "f given up": float(stopped.fun - full.fun),
            "level": stopped.noise,
            "message": stopped.message,
        }
    return rows


def _shown(value):
    if isinstance(value, dict):
        return "; ".join(f"{key} {_shown(each)}" for key, each in value.items())
    if isinstance(value, tuple | list):
        return ", ".join(map(_shown, value))
    return f"{value:.3g}" if isinstance(value, float) else str(value)


if __name__ == "__main__":
    for experiment in (table, quadratic, integral, kahan, krylov, steps, pinene):
        if experiment.__name__ in sys.argv[1:] or not sys.argv[1:]:
            print(experiment.__doc__)
            for label, figures in experiment().items():
                print(f"    {label}: {_shown(figures)}", flush=True)
