"""Other packages' solvers for a whole box, on their defaults, restarted until the budget is spent."""

import contextlib
import math

import numpy as np
import scipy.optimize

from benchmarks.yardstick.referee import Over


def nlopt_mlsl(referee):
    import nlopt

    case = referee.case
    low, high = np.transpose(case.bounds)
    nlopt.srand(referee.seed + 1)
    local, search = nlopt.opt(nlopt.LN_BOBYQA, case.n), nlopt.opt(nlopt.G_MLSL_LDS, case.n)
    local.set_xtol_abs(1e-6)
    search.set_local_optimizer(local)
    search.set_lower_bounds(low)
    search.set_upper_bounds(high)

    def objective(x, gradient):
        try:
            return referee(x)
        except Over:
            search.force_stop()
            return 0.0

    search.set_min_objective(objective)
    with contextlib.suppress(nlopt.ForcedStop, nlopt.RoundoffLimited):
        search.optimize((low + high) / 2)


def direct(referee):
    def objective(x):
        with contextlib.suppress(Over):
            return referee(x)
        return -math.inf  # an exception cannot cross SciPy's C code; this ends the search through f_min

    case = referee.case
    limits = {"maxfun": case.budget, "maxiter": case.budget, "vol_tol": 0.0, "len_tol": 1e-9}
    scipy.optimize.direct(objective, case.bounds, f_min=case.best, f_min_rtol=1e-7, **limits)


def cma_es(referee):
    import cma

    low, high = np.transpose(referee.case.bounds)
    rng = np.random.default_rng(referee.seed)
    while True:  # restarts, until the referee ends them
        options = {"bounds": [list(low), list(high)], "seed": int(rng.integers(1, 2**31)), "verbose": -9}
        search = cma.CMAEvolutionStrategy(rng.uniform(low, high), 0.25 * (high - low).max(), options)
        while not search.stop():
            points = search.ask()
            search.tell(points, [referee(x) for x in points])


def _in_unit_cube(referee):
    """The objective over the unit cube, and (start, seed) for run after run: first the centre, then at random."""
    (low, high), rng = referee.case.box, np.random.default_rng(referee.seed)

    def starts():
        start = np.full(len(low), 0.5)
        while True:
            yield start, int(rng.integers(1, 2**31))
            start = rng.uniform(0.1, 0.9, len(low))

    return lambda u: float(referee(low + np.ravel(u) * (high - low))), starts()


def lq_cma_es(referee):
    import cma

    objective, starts = _in_unit_cube(referee)
    popsize = 4 + int(3 * math.log(referee.case.n))
    for start, seed in starts:
        options = {"bounds": [0, 1], "seed": seed, "popsize": popsize, "verbose": -9, "verb_log": 0}
        cma.fmin_lq_surr2(objective, start, 0.2, options)
        popsize *= 2


def pybads(referee):
    from pybads import BADS

    objective, starts = _in_unit_cube(referee)
    low, high = np.zeros(referee.case.n), np.ones(referee.case.n)
    for start, seed in starts:
        options = {"display": "off", "random_seed": seed, "uncertainty_handling": False}
        BADS(objective, start, low, high, low + 0.1, high - 0.1, options=options).optimize()
