"""Well-conditioned smooth problems in 100 and 300 variables."""

import functools

import numpy as np

from benchmarks.yardstick import peers
from benchmarks.yardstick.referee import Case, ours
from benchmarks.yardstick.suite import Suite

BUDGET = 30


def cases(n):
    """Each has its minimum, 0, at a random point of [-2, 2]^n, and there a condition number of at most 10."""
    rng = np.random.default_rng(n)
    centre, weights = rng.uniform(-2, 2, n), rng.permutation(np.geomspace(1, 10, n))
    turn = np.linalg.qr(rng.standard_normal((n, n)))[0]
    functions = {
        "sphere": lambda s: s @ s,
        "ellipsoid": lambda s: weights @ s**2,
        "rotated": lambda s: weights @ (turn @ s) ** 2,
        "chain": lambda s: s @ s + np.sum(np.diff(s) ** 2) + 0.1 * np.sum(s**4),
        "logcosh": lambda s: 0.1 * s @ s + np.sum(np.logaddexp(u := turn @ s, -u) - np.log(2)),
    }

    def case(name, function):
        def evaluate(x, rng):
            return (f := float(function(x - centre))), f

        return Case(name, n, BUDGET * (n + 1), evaluate, np.zeros(n), first=float(function(-centre)), best=0.0)

    return [case(name, function) for name, function in functions.items()]


SUITES = [
    Suite(
        f"large-{n}",
        functools.partial(cases, n),
        {"popas": ours()},
        {"L-BFGS-B": peers.lbfgsb},
        (1e-2, 1e-4, 1e-6),
        bar=1.0,
    )
    for n in (100, 300)
]
