"""Test functions with known answers, and ways to drive an optimizer."""

import heapq
import zlib

import numpy as np

CAMEL_BOUNDS = [(-3, 3), (-2, 2)]
CAMEL_MINIMA = [
    (0.0898420, -0.7126564),
    (-0.0898420, 0.7126564),
    (1.7036067, -0.7960836),
    (-1.7036067, 0.7960836),
    (1.6071048, 0.5686515),
    (-1.6071048, -0.5686515),
]


def camel(x):
    a, b = x
    return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + (4 * b**2 - 4) * b**2


def rosenbrock_residuals(x):
    return np.r_[10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1]]


def rosenbrock(x):
    return float(np.sum(rosenbrock_residuals(x) ** 2))


def sphere(x):
    return float(np.sum((np.asarray(x) - 0.3) ** 2))


def hostile(function, salt=0):
    """20% noise; and at 5% of points each, an exception, NaN, infinity or a huge value. Seeded by the point."""

    def simulate(x):
        rng = np.random.default_rng([zlib.crc32(np.asarray(x, float).tobytes()), salt])
        value, fate = function(x), rng.random()
        if fate < 0.05:
            raise RuntimeError("the simulation crashed")
        if fate < 0.2:
            return np.full(np.shape(value), [np.nan, np.inf, 1e30][int(fate / 0.05) - 1])
        return value * (1 + 0.2 * rng.uniform(-1, 1, np.shape(value)))

    return simulate


def drive(optimizer, simulate, workers=1, seed=0):
    """Ask and tell on a simulated clock, so that results come out of order. Gives the time taken."""
    rng, clock, running = np.random.default_rng(seed), 0.0, []
    while running or not optimizer.done:
        for trial in optimizer.ask(workers - len(running)):
            heapq.heappush(running, (clock + rng.lognormal(-0.125, 0.5), trial.id, trial))
        if running:
            clock, _, trial = heapq.heappop(running)
            try:
                outputs = simulate(trial.x)
            except Exception as error:
                outputs = error
            optimizer.tell(trial, outputs)
    return clock
