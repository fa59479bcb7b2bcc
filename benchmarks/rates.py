"""Each randomized method's rate of convergence, with default settings, beside its theory.

python -m benchmarks.rates [--seeds 5] [--evals 10000]
"""

import argparse
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import popas

# Eigenvalues spread evenly over many decades: as good as not strongly convex, so that the sublinear bounds are tight.
FLAT_N = 16
AXES = np.linalg.qr(np.random.default_rng(0).standard_normal((FLAT_N, FLAT_N)))[0]
EIGENVALUES = np.geomspace(1e-7, 1, FLAT_N)
FLAT_MINIMUM = 1 + AXES @ np.ones(FLAT_N)
CENTRES = np.random.default_rng(1).standard_normal((50, 3))


def flat(x):
    y = AXES.T @ (x - FLAT_MINIMUM)
    return {"f": float(EIGENVALUES @ y**2 / 2), "g": AXES @ (EIGENVALUES * y)}


def skew(x):
    """Strongly convex near its minimum, with a third derivative that biases central differences."""
    return {"f": float(np.sum(np.expm1(x) - x)), "g": np.expm1(x)}


def noisy_skew(x, seed, rng):
    """The noise ignores the seed: common random numbers would cancel it."""
    exact = skew(x)
    return {"f": exact["f"] + 0.1 * rng.standard_normal(), "g": exact["g"] + 0.5 * rng.standard_normal(len(x))}


def term(x, seed, rng):
    return {"f": float(np.sum((x - CENTRES[seed]) ** 2) / 2), "g": x - CENTRES[seed]}


@dataclass(frozen=True)
class Case:
    method: object
    #: The exponent of the number of evaluations in the bound on f - f*.
    theory: float
    x0: tuple = (1.0,) * FLAT_N
    simulate: Callable = lambda x, seed, rng: flat(x)
    gap: Callable = lambda x: flat(x)["f"]
    partials: str | None = None


NOISY = {"x0": (1.0, -1.0, 1.0), "simulate": noisy_skew, "gap": lambda x: skew(x)["f"]}
CASES = {
    "random search": Case(popas.RandomSearch(), -1),
    "random gradient": Case(popas.RandomGradient(), -1),
    "random gradient, accelerated": Case(popas.RandomGradient(accelerated=True), -2),
    "coordinate descent, random": Case(popas.CoordinateDescent(), -1, partials="g"),
    "coordinate descent, greedy": Case(popas.CoordinateDescent(greedy=True), -1, partials="g"),
    "coordinate descent, differences": Case(popas.CoordinateDescent(), -1),
    "Kiefer-Wolfowitz": Case(popas.KieferWolfowitz(), -2 / 3, **NOISY),
    "SPSA": Case(popas.SPSA(), -2 / 3, **NOISY),
    "stochastic gradient": Case(popas.StochasticGradient(), -1, **NOISY, partials="g"),
    "stochastic gradient, finite sum": Case(
        popas.StochasticGradient(terms=len(CENTRES)),
        -2,
        (1.0, -1.0, 1.0),
        term,
        lambda x: float(np.sum((x - CENTRES.mean(axis=0)) ** 2) / 2),
        "g",
    ),
}


def gaps(case, budgets, seed, workers=1):
    """The true f - f* of the answer after each budget, in one run. Results come back oldest first."""
    rng, found, running = np.random.default_rng(seed), [], []
    optimizer = popas.Optimizer(case.x0, method=case.method, partials=case.partials, seed=seed)
    for budget in budgets:
        while len(optimizer.history) < budget and not optimizer.done:
            running += optimizer.ask(workers - len(running))
            trial = running.pop(0)
            optimizer.tell(trial, case.simulate(trial.x, trial.seed, rng))
        found.append(case.gap(optimizer.result().x))
    return found


def rate(case, evals, seeds, workers=1):
    """The slope of log(f - f*) against log(evaluations) from evals / 30 on, and the last gap; geometric means."""
    budgets = np.geomspace(evals / 30, evals, 12)
    logs = np.log([gaps(case, budgets, seed, workers) for seed in range(seeds)]).mean(axis=0)
    return np.polyfit(np.log(budgets), logs, 1)[0], np.exp(logs[-1])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--evals", type=int, default=10_000)
    arguments = parser.parse_args()
    print(f"{'method':44}{'theory':>8}{'measured':>10}{'f - f*':>10}")
    for name, case, workers in [*((*item, 1) for item in CASES.items()), ("", CASES["stochastic gradient"], 8)]:
        slope, gap = rate(case, arguments.evals, arguments.seeds, workers)
        title = name or f"stochastic gradient, {workers} workers"
        print(f"{title:44}{case.theory:8.2f}{slope:10.2f}{gap:10.1e}", flush=True)


if __name__ == "__main__":
    main()
