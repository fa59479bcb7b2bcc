"""Problems with every constraint but the bounds as a simulation output."""

import math

import numpy as np
from scipy.optimize import Bounds

import popas
from benchmarks.yardstick import peers, sources
from benchmarks.yardstick.referee import Case, ours
from benchmarks.yardstick.suite import Suite

#: Hock and Schittkowski's numbers.
INEQUALITIES = [10, 11, 12, *range(15, 21), 22, 23, 29, 30, 31, 33, 34, 43, 64, 65, 66, 72, 83, 93, 100, 104, 108, 113]
EQUALITIES = [6, 7, 14, 26, 27, 28, 32, 40, 41, 42, 46, 47, 48, 56, 62, 71, 73, 74, 78, 80]
DESIGNS = [*(f"g{i}" for i in (1, *range(3, 17), 18, 19, 21, 23, 24)), "cantilevered_beam", "pressure_vessel"]
FEASIBLE = 1e-6
TOLERANCES = (1e-3, 1e-5)


def _case(name, simulate, low, high, x0, budget, best=None):
    """`simulate` gives f, the inequalities c <= 0, and the equalities e = 0."""

    def evaluate(x, rng):
        f, c, e = simulate(x := np.array(x, float))
        outputs = {"f": float(f)} | {key: values for key, values in (("c", c), ("e", e)) if len(values)}
        excess = np.concatenate([c, np.abs(e), low - x, x - high])
        return outputs, outputs["f"] if excess.max() <= FEASIBLE else math.inf

    outputs = evaluate((low + high) / 2 if x0 is None else x0, None)[0]
    constraints = [popas.OutputConstraint("c", upper=0), popas.OutputConstraint("e", lower=0, upper=0)]
    extra = {"popas": {"constraints": [each for each in constraints if each.name in outputs]}}
    n = len(low)
    return Case(name, n, budget * (n + 1), evaluate, x0, Bounds(low, high), outputs["f"], best, 0.01, extra=extra)


def cutest_case(name):
    problem = sources.cutest(name)
    aub, bub, aeq, beq = problem.aub, problem.bub, problem.aeq, problem.beq
    cub = problem.cub if problem.m_nonlinear_ub else lambda x: []
    ceq = problem.ceq if problem.m_nonlinear_eq else lambda x: []

    def simulate(x):
        return problem.fun(x), np.concatenate([aub @ x - bub, cub(x)]), np.concatenate([aeq @ x - beq, ceq(x)])

    return _case(name, simulate, problem.xl, problem.xu, np.clip(problem.x0, problem.xl, problem.xu), 100)


def design_case(name):
    from pymoo.problems import get_problem

    problem = get_problem(name)

    def simulate(x):
        f, c, e = problem.evaluate(x, return_values_of=["F", "G", "H"])
        return f[0], c, e

    return _case(name, simulate, problem.xl, problem.xu, None, 200, float(np.min(problem.pareto_front())))


def _hock_schittkowski(numbers):
    return lambda: [cutest_case(f"HS{number}") for number in numbers]


OURS = {"popas": ours()}
PEERS = {name: peers.constrained(name) for name in ("COBYLA", "SLSQP", "COBYQA")}
SUITES = [
    Suite(
        "constrained",
        _hock_schittkowski(INEQUALITIES),
        OURS,
        PEERS,
        TOLERANCES,
        bar=0.58,
        quoted={"COBYLA": (11.2, 0.93), "SLSQP": (16.2, None)},
    ),
    Suite("equalities", _hock_schittkowski(EQUALITIES), OURS, PEERS, TOLERANCES),
    Suite(
        "design",
        lambda: list(map(design_case, DESIGNS)),
        OURS,
        {name: PEERS[name] for name in ("SLSQP", "COBYLA")},
        (1e-2, 1e-4),
        bar=0.63,
        quoted={"SLSQP": (17.5, 0.95), "COBYLA": (23.4, None)},
    ),
]
