"""Whether `success` is true, and what careless posing costs: Moré and Wild's problems, run to their own end."""

import zlib

import numpy as np
from scipy.optimize import least_squares

import popas
from benchmarks.yardstick.referee import Case
from benchmarks.yardstick.suite import Suite
from benchmarks.yardstick.suites import more_wild

#: Each way of posing a problem, and the most that it should cost over the plain one.
BARS = {"plain": 1.0, "units": 1.25, "bounds": 1.25, "offset": 2.5}
#: Each form, and the most variables that it is run with.
FORMS = {"residuals": 12, "scalar": 6}
BUDGET = 1000  # times n + 1, as `minimize` takes by default
#: A claim is false if least squares from there gains this share of f, and moves a variable by this share of its size.
GAIN, MOVE = 1e-2, 1e-3


def pose(plain, posing, form):
    """The solver's variables are `unit * x + shift`, and its residuals `factor` times the problem's own."""
    rng, n, x0 = np.random.default_rng(zlib.crc32(plain.name.encode())), plain.n, plain.x0
    unit, shift, factor, bounds, size = np.ones(n), np.zeros(n), 1.0, None, max(1, np.abs(x0).max())
    if posing == "units":
        unit, factor = np.where(x0 == 0, 1.0, 10 ** rng.uniform(-6, 6, n)), 10 ** rng.uniform(-6, 6)
    elif posing == "bounds":
        bounds = list(zip(x0 - size * 10 ** rng.uniform(1, 4, n), x0 + size * 10 ** rng.uniform(1, 4, n), strict=True))
    elif posing == "offset":
        shift[rng.integers(n)] = 1e6 * size

    def evaluate(y, rng):
        residuals, f = plain.evaluate((y - shift) / unit, rng)
        return factor * residuals if form == "residuals" else factor**2 * f, f

    def refuted(y):
        x = (y - shift) / unit
        with np.errstate(all="ignore"):
            fit = least_squares(lambda x: plain.evaluate(x, None)[0], x, bounds=case.box)
        sizes = np.maximum(np.abs(x), np.where(x0 == 0, 1.0, np.abs(x0)))
        return bool(2 * fit.cost < (1 - GAIN) * plain.evaluate(x, None)[1] and (np.abs(fit.x - x) > MOVE * sizes).any())

    extra = {"objective": popas.SumOfSquares() if form == "residuals" else None, "refuted": refuted}
    name, start = f"{posing}/{form}/{plain.name}", unit * x0 + shift
    case = Case(name, n, BUDGET * (n + 1), evaluate, start, bounds, plain.first, plain.best, extra=extra)
    case.scored_budget = plain.budget
    return case


def cases():
    plain = more_wild.cases("squares")
    return [pose(each, posing, form) for posing in BARS for form in FORMS for each in plain if each.n <= FORMS[form]]


def through_minimize(referee):
    case = referee.case
    given = {
        "bounds": case.bounds,
        "objective": case.extra["objective"],
        "max_evals": case.budget,
        "seed": referee.seed,
    }
    result = popas.minimize(lambda x: referee(x), case.x0, **given, progress=False)
    referee.notes |= {"claim": bool(result.success), "false claim": result.success and case.extra["refuted"](result.x)}


def table(score):
    rows = [["Posed", *(f"Cost, {form}" for form in FORMS), "Bar", "Runs", "Claims", "False claims"]]
    for posing, bar in BARS.items():
        if (runs := score.part(f"{posing}/")).runs:
            pairs = [(runs.part(f"{form}/"), score.part(f"plain/{form}/")) for form in FORMS]
            ratios = [f"{a.cost / b.cost:.2f}" if a.runs and a.runs.keys() == b.runs.keys() else "" for a, b in pairs]
            counts = len(runs.runs), len(runs.noted("claim")), len(runs.noted("false claim"))
            rows.append([posing, *ratios, f"{bar:g}", *map(str, counts)])
    return rows


SUITES = [Suite("claims", cases, {"popas": through_minimize}, {}, (1e-5,), to_the_end=True, table=table)]
