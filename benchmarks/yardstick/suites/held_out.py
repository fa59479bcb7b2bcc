"""Problems that no method is tuned on. Run them only to publish figures: a set that has guided a change is spent.

Their sources and functions are not those of the other suites.
"""

import dataclasses
import functools

import numpy as np
from scipy.optimize import least_squares

import popas
from benchmarks.yardstick import peers, sources, textbook
from benchmarks.yardstick.referee import Case, ours
from benchmarks.yardstick.suite import Suite
from benchmarks.yardstick.suites import bbob, constrained, more_wild, nist

# Names in CUTEst.
SMOOTH = """ALLINITU BEALE BIGGS6 BRKMCC BROWNBS CLIFF CRAGGLVY DENSCHNA DENSCHNC DENSCHND DENSCHNE DIXON3DQ EDENSCH ENGVAL1
ENGVAL2 EXPFIT HAIRY HATFLDD HIMMELBF LIARWHD NONDQUAR SCHMVETT SINEVAL SISSER SNAIL TRIDIA YFITU"""
SQUARES = """ARGTRIG BEALENE BIGGS6NE BROWNBSNE BROYDN3D CLUSTER COOLHANS DENSCHNDNE DENSCHNFNE ELATVIDUNE ENGVAL2NE GOTTFR
GROWTH HATFLDDNE HATFLDENE HATFLDF HIMMELBFNE HYPCIR LSC1 POWELLBS PRICE3NE RECIPE WAYSEA1NE YFITNE"""
NOISY = "BEALENE CLUSTER DENSCHNFNE ELATVIDUNE ENGVAL2NE GOTTFR HATFLDF HYPCIR PRICE3NE ZANGWIL3"
WITH_EQUALITIES = "ALSOTAME BT1 BT4 BT7 BT8 BT12 BT13 BYRDSPHR CSFI1 EIGENB2 HONG MARATOS MWRIGHT TRYmB"
WITHOUT_EQUALITIES = "CANTILVR CB2 GIGOMEZ1 MADSEN POLAK1 TWOBARS"
#: Cartis and Roberts's problems whose size is free, and the sizes taken.
LARGE = {"argtrig": 20, "artif": 24, "arwhdne": 40, "broydn_3d": 36, "broydn_bd": 24, "chandheq": 30, "hatfldg": 25}
LARGE |= {"bratu_3d": 27, "freurone": 20, "luksan11": 20, "penalty_2": 28, "powellse": 32}


def _case(name, evaluate, x0):
    return Case(name, len(x0), 100 * (len(x0) + 1), evaluate, x0, first=evaluate(x0, None)[1])


def _scalar_case(name, function, x0):
    return _case(name, lambda x, rng: ((f := float(function(np.array(x, float)))), f), x0)


def smooth_cases():
    return [_scalar_case(name, (problem := sources.cutest(name)).fun, problem.x0) for name in SMOOTH.split()]


def squares_case(name):
    problem = sources.cutest(name)

    def evaluate(x, rng):
        residuals = np.concatenate([problem.aeq @ x - problem.beq, problem.ceq(x)])
        return residuals, more_wild.squares(residuals)

    return _case(name, evaluate, problem.x0)


def large_cases():
    def case(name, n):
        problem = sources.cartis_roberts()[name]
        x0 = np.array(problem["start_x"][:n], float)
        return _scalar_case(name, lambda x: more_wild.squares(problem["fun"](x)), x0)

    return [case(name, n) for name, n in LARGE.items()]


def noisy_cases():
    """Sums of squares, with noise of 2% of f, and with a constant noise of 0.1% of the gap."""

    def both(exact):
        best = 2 * least_squares(lambda x: exact.evaluate(x, None)[0], exact.x0).cost

        def noisy(kind, deviation):
            def evaluate(x, rng):
                f = exact.evaluate(x, rng)[1]
                return f + deviation(f) * rng.standard_normal(), f

            return dataclasses.replace(exact, name=f"{exact.name}-{kind}", evaluate=evaluate, best=best)

        return noisy("relative", lambda f: 0.02 * f), noisy("constant", lambda f: 1e-3 * (exact.first - best))

    return [case for name in NOISY.split() for case in both(squares_case(name))]


def box_cases(functions, sizes, budget):
    def case(name, n):
        function = textbook.moved(name, n)

        def evaluate(x, rng):
            return (f := function(x)), f

        return Case(f"{name}-n{n}", n, budget * (n + 1), evaluate, None, [(-1.0, 1.0)] * n, function(np.zeros(n)), 0.0)

    return [case(name, n) for n in sizes for name in functions]


def _suite(name, cases, others, tolerances, seeds=1, answers=False, **arguments):
    mine = {"popas": ours(**arguments)}
    return Suite(
        f"held-out-{name}", cases, mine, others, tolerances, seeds=range(seeds), answers=answers, held_out=True
    )


SUITES = [
    _suite("smooth", smooth_cases, {"L-BFGS-B": peers.lbfgsb, "NEWUOA": peers.newuoa}, more_wild.TOLERANCES),
    _suite(
        "squares",
        lambda: [squares_case(name) for name in SQUARES.split()],
        nist.PEERS,
        more_wild.TOLERANCES,
        objective=popas.SumOfSquares(),
    ),
    _suite(
        "constrained",
        lambda: [constrained.cutest_case(name) for name in f"{WITH_EQUALITIES} {WITHOUT_EQUALITIES}".split()],
        constrained.PEERS,
        constrained.TOLERANCES,
    ),
    _suite("large", large_cases, bbob.LARGE.peers, bbob.LARGE.tolerances),
    _suite(
        "rugged",
        functools.partial(box_cases, textbook.RUGGED, (4, 8), 300),
        bbob.RUGGED.peers,
        bbob.RUGGED.tolerances,
        seeds=2,
    ),
    _suite(
        "scarce",
        functools.partial(box_cases, textbook.FUNCTIONS, (3, 6), 20),
        bbob.SCARCE.peers,
        bbob.SCARCE.tolerances,
        seeds=3,
    ),
    _suite(
        "noisy", noisy_cases, more_wild.NOISE_PEERS, more_wild.NOISE_TOLERANCES, seeds=3, answers=True, noise="auto"
    ),
]
