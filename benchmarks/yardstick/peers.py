"""Other packages' local solvers, on their defaults but with stopping tolerances tightened."""

import contextlib
import functools
import io

import numpy as np
from scipy.optimize import least_squares, minimize


def lbfgsb(referee):
    """The differences of a gradient run side by side, on as many workers as there are."""
    case = referee.case
    high = case.box[1]

    def value_and_gradient(x):
        steps = np.where(x + 1e-8 == x, 1e-8 * np.abs(x), 1e-8)
        steps = np.where(x + steps > high, -steps, steps)
        waiting, values = list(enumerate([x, *(x + np.diag(steps))])), np.empty(len(x) + 1)
        while waiting or referee.busy:
            while waiting and referee.busy < referee.workers:
                index, point = waiting.pop(0)
                referee.submit(point, index)
            index, values[index] = referee.next()
        return values[0], (values[1:] - values[0]) / ((x + steps) - x)

    options = {"ftol": 0, "gtol": 0}
    minimize(value_and_gradient, case.x0, jac=True, method="L-BFGS-B", bounds=case.bounds, options=options)


def fitter(method):
    """SciPy's least squares on differences: "trf", or "lm", which is MINPACK."""

    def solve(referee):
        tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
        least_squares(referee, referee.case.x0, method=method, x_scale="jac", max_nfev=referee.case.budget, **tight)

    return solve


def nelder_mead(referee):
    options = {"xatol": 0, "fatol": 0, "maxfev": referee.case.budget, "maxiter": 10**9}
    minimize(referee, referee.case.x0, method="Nelder-Mead", options=options)


def cobyqa(referee):
    options = {"final_tr_radius": 1e-12, "maxfev": referee.case.budget}
    minimize(referee, referee.case.x0, method="COBYQA", options=options)


def _nlopt(algorithm, function, referee):
    import nlopt

    solver = nlopt.opt(getattr(nlopt, algorithm), referee.case.n)
    solver.set_min_objective(lambda x, gradient: float(function(x)))
    solver.set_xtol_rel(1e-14)
    solver.set_maxeval(referee.case.budget)
    if referee.case.bounds is not None:
        solver.set_lower_bounds(referee.case.box[0])
        solver.set_upper_bounds(referee.case.box[1])
    with contextlib.suppress(nlopt.RoundoffLimited):  # its ordinary end at so tight a tolerance
        return solver.optimize(referee.case.x0)


def newuoa(referee):
    return _nlopt("LN_NEWUOA", referee, referee)


def bobyqa(referee):
    return _nlopt("LN_BOBYQA", referee, referee)


def bobyqa_on_abs(referee):
    _nlopt("LN_BOBYQA", lambda x: np.abs(referee(x)).sum(), referee)


def pybobyqa(referee, noisy=False):
    import pybobyqa

    np.random.seed(referee.seed)
    case = referee.case
    settings = {"maxfun": case.budget, "rhoend": 1e-12, "objfun_has_noise": noisy, "do_logging": False}
    return pybobyqa.solve(referee, case.x0, **settings).x


def dfols(referee):
    import dfols

    np.random.seed(referee.seed)
    case, tight = referee.case, {"model.abs_tol": 0.0, "model.rel_tol": 0.0}
    dfols.solve(referee, case.x0, maxfun=case.budget, rhoend=1e-12, user_params=tight, do_logging=False)


def manifold_sampling(referee):
    import ibcdfo

    case, open_side = referee.case, np.full(referee.case.n, np.inf)
    with contextlib.redirect_stdout(io.StringIO()):
        ibcdfo.run_MSP(
            ibcdfo.manifold_sampling.h_one_norm, referee, case.x0, -open_side, open_side, case.budget, "linprog"
        )


def constrained(method):
    """A SciPy solver that pays once for each point, however many of its outputs it asks for."""

    def solve(referee):
        case = referee.case
        if case.x0 is not None:
            return descend(referee, case.x0)
        rng = np.random.default_rng(referee.seed)
        while True:  # restarts, until the referee ends them
            descend(referee, rng.uniform(*case.box))

    def descend(referee, x0):
        case = referee.case
        simulate = functools.cache(lambda key: referee(np.frombuffer(key)))
        kinds = {"c": ("ineq", -1), "e": ("eq", 1)}
        constraints = [
            {"type": kind, "fun": lambda x, name=name, sign=sign: sign * simulate(x.tobytes())[name]}
            for name, (kind, sign) in kinds.items()
            if any(each.name == name for each in case.extra["popas"]["constraints"])
        ]
        arguments = {"method": method, "bounds": case.bounds, "constraints": constraints, "tol": 1e-12}
        minimize(lambda x: simulate(x.tobytes())["f"], x0, options={"maxiter": case.budget}, **arguments)

    return solve
