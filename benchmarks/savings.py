"""What known partial derivatives and a warm bank each save, and the trust region's CPU time per evaluation."""

import argparse
import time

import numpy as np
from scipy.optimize import rosen
from threadpoolctl import threadpool_limits

import popas
from benchmarks.yardstick.referee import drive, ours
from benchmarks.yardstick.suite import Suite, run
from benchmarks.yardstick.suites.more_wild import TOLERANCES, smooth_cases


def with_partials(share):
    """The simulation also returns the derivatives in this share of the variables."""

    def solve(referee):
        case, rng = referee.case, np.random.default_rng(0)
        known = max(1, round(share * case.n))

        def slope(x, i):
            step = 1e-6 * (abs(x[i]) or 1.0) * np.eye(case.n)[i]
            return (case.evaluate(x + step, rng)[0] - case.evaluate(x - step, rng)[0]) / (2 * step[i])

        optimizer = popas.Optimizer(
            case.x0, partials=popas.Partials("g", variables=range(known)), max_evals=case.budget
        )
        while not optimizer.done:
            (trial,) = optimizer.ask()
            optimizer.tell(trial, {"f": referee(trial.x), "g": [slope(trial.x, i) for i in range(known)]})

    return solve


def with_warm_bank(referee):
    """An earlier study left 4 (n + 1) points within about a fifth of the start."""
    case, rng = referee.case, np.random.default_rng(0)
    spread, count = 0.2 * np.where(case.x0 == 0, 1.0, np.abs(case.x0)), 4 * (case.n + 1)
    optimizer = popas.Optimizer(case.x0, max_evals=case.budget + count)
    for x in case.x0 + spread * rng.uniform(-1, 1, (count, case.n)):
        optimizer.add(x, case.evaluate(x, rng)[0])
    drive(optimizer, referee)


def savings():
    solvers = {
        "values only": ours(),
        "half the partials": with_partials(0.5),
        "all the partials": with_partials(1.0),
        "warm bank": with_warm_bank,
    }
    np.seterr(all="ignore")  # some problems overflow far from their start
    for name, score in run(Suite("savings", smooth_cases, solvers, {}, TOLERANCES)).items():
        print(f"{name:20} cost {score.cost:6.2f}  solved {score.solved:.0%}", flush=True)


def cpu_time():
    import pybobyqa

    threadpool_limits(1, "blas")
    for n, budget in ((12, 500), (50, 600)):
        start = np.full(n, -0.5)
        began = time.process_time()
        count = popas.minimize(rosen, start, max_evals=budget, progress=False).nfev
        middle = time.process_time()
        theirs = pybobyqa.solve(rosen, start, maxfun=budget, do_logging=False).nf
        each = 1e3 * (middle - began) / count, 1e3 * (time.process_time() - middle) / theirs
        print(f"n = {n}: ms of CPU an evaluation: popas {each[0]:.2f}, Py-BOBYQA {each[1]:.2f}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=["savings", "cpu"])
    part = parser.parse_args().part
    if part != "cpu":
        savings()
    if part != "savings":
        cpu_time()
