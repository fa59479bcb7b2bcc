"""Each randomized method's rate of convergence, with default settings, beside its theory.

python -m benchmarks.rates [--seeds 5] [--evals 10000]

Every seed draws a problem of its own. On a single problem a greedy method takes a single path, with plateaus
and drops, and the slope of one such path says little about the rate.
"""

import argparse
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import popas

TERMS = 50


class Flat:
    """Eigenvalues spread evenly over many decades: as good as not strongly convex, so the sublinear bounds are tight."""

    x0 = np.ones(16)
    eigenvalues = np.geomspace(1e-7, 1, len(x0))

    def __init__(self, rng):
        self.axes = np.linalg.qr(rng.standard_normal((len(self.x0),) * 2))[0]

    def __call__(self, x, seed=None):
        y = self.axes.T @ (x - self.x0) - 1
        return {"f": float(self.eigenvalues @ y**2 / 2), "g": self.axes @ (self.eigenvalues * y)}

    def gap(self, x):
        return self(x)["f"]


class Noisy:
    """Strongly convex near its minimum, with a third derivative that biases central differences."""

    x0 = np.array([1.0, -1.0, 1.0])

    def __init__(self, rng):
        self.rng = rng

    def __call__(self, x, seed):
        """The noise ignores the seed: common random numbers would cancel it."""
        return {"f": self.gap(x) + self.rng.normal(0, 0.1), "g": np.expm1(x) + self.rng.normal(0, 0.5, len(x))}

    def gap(self, x):
        return float(np.sum(np.expm1(x) - x))


class FiniteSum:
    x0 = Noisy.x0

    def __init__(self, rng):
        self.centres = rng.standard_normal((TERMS, len(self.x0)))

    def __call__(self, x, seed):
        return {"f": float(np.sum((x - self.centres[seed]) ** 2) / 2), "g": x - self.centres[seed]}

    def gap(self, x):
        return float(np.sum((x - self.centres.mean(axis=0)) ** 2) / 2)


@dataclass(frozen=True)
class Case:
    method: object
    #: The exponent of the number of evaluations in the bound on f - f*.
    theory: float
    problem: Callable = Flat
    partials: str | None = None


CASES = {
    "random search": Case(popas.RandomSearch(), -1),
    "random gradient": Case(popas.RandomGradient(), -1),
    "random gradient, accelerated": Case(popas.RandomGradient(accelerated=True), -2),
    "coordinate descent, random": Case(popas.CoordinateDescent(), -1, partials="g"),
    "coordinate descent, greedy": Case(popas.CoordinateDescent(greedy=True), -1, partials="g"),
    "coordinate descent, differences": Case(popas.CoordinateDescent(), -1),
    "Kiefer-Wolfowitz": Case(popas.KieferWolfowitz(), -2 / 3, Noisy),
    "SPSA": Case(popas.SPSA(), -2 / 3, Noisy),
    "stochastic gradient": Case(popas.StochasticGradient(), -1, Noisy, "g"),
    "stochastic gradient, finite sum": Case(popas.StochasticGradient(terms=TERMS), -2, FiniteSum, "g"),
}


def gaps(case, budgets, seed, workers=1):
    """The true f - f* of the answer after each budget, in one run. Results come back oldest first."""
    problem, found, running = case.problem(np.random.default_rng(seed)), [], []
    optimizer = popas.Optimizer(problem.x0, method=case.method, partials=case.partials, seed=seed)
    for budget in budgets:
        while len(optimizer.history) < budget and not optimizer.done:
            running += optimizer.ask(workers - len(running))
            trial = running.pop(0)
            optimizer.tell(trial, problem(trial.x, trial.seed))
        found.append(problem.gap(optimizer.result().x))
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
