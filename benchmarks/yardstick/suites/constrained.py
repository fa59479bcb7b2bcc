"""Hock-Schittkowski problems, with every constraint but the bounds as a simulation output."""

import math

import numpy as np
from scipy.optimize import Bounds

import popas
from benchmarks.yardstick import peers
from benchmarks.yardstick.referee import Case, ours
from benchmarks.yardstick.suite import Suite

# Each problem's known least value.
MINIMA = {
    10: -1,
    11: -8.498464223,
    12: -30,
    15: 306.5,
    16: 0.25,
    17: 1,
    18: 5,
    19: -6961.81387558,
    20: 38.1987298108,
    22: 1,
    23: 2,
    29: -22.627416998,
    30: 1,
    31: 6,
    33: -4.58578643763,
    34: -0.834032445248,
    43: -44,
    64: 6299.842428,
    65: 0.9535288567,
    66: 0.5181632741,
    72: 727.6793578,
    83: -30665.53867,
    93: 135.075962829,
    100: 680.6300573,
    104: 3.9511634396,
    108: -0.866025403784,
    113: 24.3062091,
}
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
        MINIMA[number],
        0.01,
        extra=extra,
    )


PEERS = {name: peers.constrained(name) for name in ("COBYLA", "SLSQP", "COBYQA")}
SUITES = [Suite("constrained", lambda: list(map(case, MINIMA)), {"popas": ours()}, PEERS, (1e-3, 1e-5), bar=0.75)]
