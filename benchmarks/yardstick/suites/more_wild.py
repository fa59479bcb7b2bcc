"""The 53 problems of Moré and Wild, seen in several ways."""

import dataclasses
import functools
import math

import numpy as np

import popas
from benchmarks.yardstick import peers, sources
from benchmarks.yardstick.referee import Case, ours
from benchmarks.yardstick.suite import Suite

TOLERANCES = (1e-3, 1e-5, 1e-7)


def squares(r):
    f = float(r @ r)
    return f if math.isfinite(f) else math.inf


# What the solver sees and the score it is judged by, from the residuals.
VIEWS = {
    "smooth": lambda r, rng: (squares(r), squares(r)),
    "squares": lambda r, rng: (r, squares(r)),
    "abs": lambda r, rng: (r, float(np.abs(r).sum())),
    "noisy": lambda r, rng: (squares(r) * (1 + 0.01 * rng.standard_normal()), squares(r)),
}


def cases(view, budget=100, most_variables=12):
    found = []
    for name, problem in sources.more_wild().items():
        x0 = np.array(problem["start_x"], float)

        def evaluate(x, rng, residuals=problem["fun"]):
            return VIEWS[view](np.asarray(residuals(np.array(x, float)), float), rng)

        if len(x0) <= most_variables:
            least = problem["solution_criterion"]
            best = None if view == "abs" and least > 0 else least
            first = evaluate(x0, np.random.default_rng(0))[1]
            found.append(Case(name, len(x0), budget * (len(x0) + 1), evaluate, x0, first=first, best=best))
    return found


smooth_cases = functools.partial(cases, "smooth")


def printed_cases():
    """The gap from start to minimum is added to f, and the solver sees five digits of the sum."""

    def printed(case):
        def evaluate(x, rng):
            f = case.evaluate(x, rng)[1]
            return float(f"{f + (case.first - case.best):.4e}"), f

        return dataclasses.replace(case, evaluate=evaluate)

    return [printed(case) for case in smooth_cases() if case.first - case.best < 1e6]


NOISE_PEERS = {"NEWUOA": peers.newuoa, "Py-BOBYQA, noise mode": functools.partial(peers.pybobyqa, noisy=True)}
NOISE_TOLERANCES = (1e-1, 1e-2, 1e-3)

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
        bar=0.52,
        quoted={"L-BFGS-B": (16.4, 0.88), "NEWUOA": (16.8, None), "COBYQA": (19.4, None)},
    ),
    Suite(
        "smooth-8",
        smooth_cases,
        {"popas": ours()},
        {"L-BFGS-B": peers.lbfgsb},
        TOLERANCES,
        8,
        (0, 1, 2),
        0.65,
        {"L-BFGS-B": (3.91, 0.88)},
    ),
    Suite(
        "squares",
        functools.partial(cases, "squares"),
        {"popas": ours(objective=popas.SumOfSquares())},
        {"DFO-LS": peers.dfols},
        TOLERANCES,
        bar=0.60,
        quoted={"IBCDFO POUNDERS": (4.93, 0.94), "DFO-LS": (5.03, None)},
    ),
    Suite(
        "abs",
        functools.partial(cases, "abs", 50),
        {"popas": ours(objective=popas.SumOfAbs())},
        {"Manifold sampling": peers.manifold_sampling, "NLopt BOBYQA": peers.bobyqa_on_abs},
        TOLERANCES,
        bar=0.29,
        quoted={"Manifold sampling": (13.9, 0.92)},
    ),
    Suite(
        "noisy",
        functools.partial(cases, "noisy"),
        {"popas": ours(noise="auto"), "popas, noise undeclared": ours()},
        NOISE_PEERS,
        NOISE_TOLERANCES,
        bar=0.47,
        quoted={"NEWUOA": (10.6, 0.71), "Py-BOBYQA, noise mode": (13.1, 0.91)},
    ),
    Suite(
        "noisy-answer",
        functools.partial(cases, "noisy", most_variables=5),
        {"popas": ours(noise="auto")},
        NOISE_PEERS,
        NOISE_TOLERANCES,
        answers=True,
    ),
    Suite(
        "printed",
        printed_cases,
        {"popas": ours()},
        {"COBYQA": peers.cobyqa, "NEWUOA": peers.newuoa},
        (1e-2, 1e-3),
        bar=0.60,
        quoted={"COBYQA": (13.8, 0.88)},
    ),
]
