"""The 53 problems of Moré and Wild, seen in four ways."""

import functools
import math

import numpy as np

import popas
from benchmarks.yardstick import peers
from benchmarks.yardstick.referee import Case, ours
from benchmarks.yardstick.suite import Suite

TOLERANCES = (1e-3, 1e-5, 1e-7)


def _squares(r):
    f = float(r @ r)
    return f if math.isfinite(f) else math.inf


# What the solver sees and the score it is judged by, from the residuals.
VIEWS = {
    "smooth": lambda r, rng: (_squares(r), _squares(r)),
    "squares": lambda r, rng: (r, _squares(r)),
    "abs": lambda r, rng: (r, float(np.abs(r).sum())),
    "noisy": lambda r, rng: (_squares(r) * (1 + 0.01 * rng.standard_normal()), _squares(r)),
}


def cases(view, budget=100):
    from optimagic.benchmarking.more_wild import MORE_WILD_PROBLEMS

    found = []
    for name, problem in MORE_WILD_PROBLEMS.items():
        x0 = np.array(problem["start_x"], float)

        def evaluate(x, rng, residuals=problem["fun"]):
            return VIEWS[view](np.asarray(residuals(np.array(x, float)), float), rng)

        if len(x0) <= 12:
            least = problem["solution_criterion"]
            best = None if view == "abs" and least > 0 else least
            first = evaluate(x0, np.random.default_rng(0))[1]
            found.append(Case(name, len(x0), budget * (len(x0) + 1), evaluate, x0, first=first, best=best))
    return found


smooth_cases = functools.partial(cases, "smooth")

SUITES = [
    Suite(
        "smooth",
        smooth_cases,
        {"popas": ours()},
        {
            "L-BFGS-B": peers.lbfgsb,
            "NEWUOA": peers.newuoa,
            "COBYQA": peers.cobyqa,
            "Py-BOBYQA": peers.pybobyqa,
            "Nelder-Mead": peers.nelder_mead,
        },
        TOLERANCES,
        bar=0.65,
    ),
    Suite("smooth-8", smooth_cases, {"popas": ours()}, {"L-BFGS-B": peers.lbfgsb}, TOLERANCES, 8, (0, 1, 2), 0.75),
    Suite(
        "squares",
        functools.partial(cases, "squares"),
        {"popas": ours(objective=popas.SumOfSquares())},
        {"DFO-LS": peers.dfols},
        TOLERANCES,
        bar=0.70,
        quoted={"IBCDFO POUNDERS": (4.93, 0.94)},
    ),
    Suite(
        "abs",
        functools.partial(cases, "abs", 50),
        {"popas": ours(objective=popas.SumOfAbs())},
        {"Manifold sampling": peers.manifold_sampling, "NLopt BOBYQA": peers.bobyqa_on_abs},
        TOLERANCES,
        bar=0.50,
    ),
    Suite(
        "noisy",
        functools.partial(cases, "noisy"),
        {"popas": ours(noise="auto"), "popas, noise undeclared": ours()},
        {"NEWUOA": peers.newuoa, "Py-BOBYQA, noise mode": functools.partial(peers.pybobyqa, noisy=True)},
        (1e-1, 1e-2, 1e-3),
        bar=0.85,
    ),
]
