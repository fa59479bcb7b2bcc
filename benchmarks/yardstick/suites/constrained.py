"""Hock-Schittkowski problems, with every constraint but the bounds as a simulation output."""

import math

import numpy as np
from scipy.optimize import Bounds

import popas
from benchmarks.yardstick import peers
from benchmarks.yardstick.referee import Case, ours
from benchmarks.yardstick.suite import Suite

NUMBERS = [10, 11, 12, *range(15, 21), 22, 23, 29, 30, 31, 33, 34, 43, 64, 65, 66, 72, 83, 93, 100, 104, 108, 113]
FEASIBLE = 1e-6


def case(number):
    from optiprofiler.problem_libs.s2mpj import s2mpj_load

    problem = s2mpj_load(f"HS{number}")

    def evaluate(x, rng):
        x = np.array(x, float)
        outputs = {"f": problem.fun(x), "c": np.r_[problem.aub @ x - problem.bub, problem.cub(x)]}
        if problem.m_linear_eq + problem.m_nonlinear_eq:
            outputs["e"] = np.r_[problem.aeq @ x - problem.beq, problem.ceq(x)]
        if not len(outputs["c"]):
            del outputs["c"]
        excess = np.r_[outputs.get("c", []), np.abs(outputs.get("e", [])), problem.xl - x, x - problem.xu]
        return outputs, outputs["f"] if excess.max() <= FEASIBLE else math.inf

    x0 = np.clip(problem.x0, problem.xl, problem.xu)
    outputs = evaluate(x0, None)[0]
    constraints = [popas.OutputConstraint("c", upper=0), popas.OutputConstraint("e", lower=0, upper=0)]
    extra = {"popas": {"constraints": [each for each in constraints if each.name in outputs]}}
    bounds = Bounds(problem.xl, problem.xu)
    return Case(
        f"HS{number}",
        len(x0),
        100 * (len(x0) + 1),
        evaluate,
        x0,
        bounds,
        outputs["f"],
        None,
        0.01,
        extra=extra,
    )


PEERS = {name: peers.constrained(name) for name in ("COBYLA", "SLSQP", "COBYQA")}
SUITES = [Suite("constrained", lambda: list(map(case, NUMBERS)), {"popas": ours()}, PEERS, (1e-3, 1e-5), bar=0.75)]
