"""The BBOB functions of ioh: with many variables, with ripples, and on a small budget."""

import functools

import numpy as np

from benchmarks.yardstick import global_peers, peers
from benchmarks.yardstick.referee import Case, ours
from benchmarks.yardstick.suite import Suite


def cases(numbers, sizes, budget, start=False):
    import ioh

    def case(number, n):
        problem, centre = ioh.get_problem(number, 1, n), np.zeros(n)

        def evaluate(x, rng):
            return (f := problem(x)), f

        x0, box = centre if start else None, [(-5.0, 5.0)] * n
        return Case(f"f{number:02}-n{n}", n, budget * (n + 1), evaluate, x0, box, problem(centre), problem.optimum.y)

    return [case(number, n) for n in sizes for number in numbers]


OURS = {"popas": ours()}
LARGE = Suite(
    "large",
    functools.partial(cases, [1, 2, 6, *range(8, 15)], [20, 40], 100, start=True),
    OURS,
    {"L-BFGS-B": peers.lbfgsb, "NLopt BOBYQA": peers.bobyqa},
    (1e-2, 1e-4, 1e-6),
    bar=0.75,
    quoted={"L-BFGS-B": (28.9, 0.75), "NLopt BOBYQA": (29.4, None)},
)
RUGGED = Suite(
    "rugged",
    functools.partial(cases, [3, 4, 7, *range(15, 21), 23, 24], [3, 5, 10], 300),
    OURS,
    {"lq-CMA-ES": global_peers.lq_cma_es, "DIRECT": global_peers.direct, "CMA-ES": global_peers.cma_es},
    (0.3, 0.1, 0.03, 0.01),
    bar=0.85,
    quoted={"lq-CMA-ES": (46.2, 0.73), "DIRECT": (52.6, None), "CMA-ES": (71.9, None)},
)
SCARCE = Suite(
    "scarce",
    functools.partial(cases, range(1, 25), [5], 20),
    OURS,
    {"PyBADS": global_peers.pybads, "lq-CMA-ES": global_peers.lq_cma_es, "DIRECT": global_peers.direct},
    (0.3, 0.1, 0.03, 0.01, 0.001),
    bar=0.75,
    quoted={"PyBADS": (9.55, 0.63), "lq-CMA-ES": (10.6, None), "DYCORS": (10.6, None), "Optuna GP": (11.7, None)},
)
SUITES = [LARGE, RUGGED, SCARCE]
