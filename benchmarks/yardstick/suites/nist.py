"""The 27 nonlinear regressions of NIST's Statistical Reference Datasets, each from both of its starts."""

import os
import re
from pathlib import Path

import numpy as np

import popas
from benchmarks.yardstick import peers
from benchmarks.yardstick.referee import Case, ours
from benchmarks.yardstick.suite import Suite, Unavailable
from benchmarks.yardstick.suites.more_wild import squares

FITS = 27
NAMES = {name: getattr(np, name) for name in ("exp", "log", "sin", "cos", "arctan", "pi")}


def _formula(text):
    """The residual as compiled code, from a file's "y = ... + e"."""
    left, right = re.search(r"^ +(y|log\[y\]) += (.*?)\+ +e\s*$", text, re.MULTILINE | re.DOTALL).groups()
    formula = " ".join(f"{right} - {left}".replace("[", "(").replace("]", ")").split())
    if not re.fullmatch(rf"(?:[-+*/(). \d]|\b(?:{'|'.join(NAMES)}|b\d|x\d?|y)\b)*", formula):
        raise Unavailable(f"not a formula of NIST's: {formula}")
    return compile(formula, "model", "eval")


def fit_cases(path):
    text = path.read_text()
    formula = _formula(text)
    starts = np.array(re.findall(r"^ +b\d += +(\S+) +(\S+) +\S+ +\S+\s*$", text, re.MULTILINE), float).T
    best = float(re.search(r"Residual Sum of Squares: +(\S+)", text)[1])
    headings, *rows = text.rpartition("Data:")[2].splitlines()
    known = NAMES | dict(zip(headings.split(), np.loadtxt(rows).T, strict=True))

    def evaluate(x, rng):
        residuals = eval(formula, known, {f"b{i + 1}": value for i, value in enumerate(np.asarray(x, float))})
        return residuals, squares(residuals)

    n = starts.shape[1]
    # With `first` at twice the certified sum of squares, that sum is the span.
    return [
        Case(f"{path.stem}-{i + 1}", n, 100 * (n + 1), evaluate, x0, None, 2 * best, best)
        for i, x0 in enumerate(starts)
    ]


def cases():
    folder = os.environ.get("POPAS_BENCH_NIST")
    paths = sorted(Path(folder).glob("*.dat")) if folder else []
    if len(paths) != FITS:
        raise Unavailable(
            f"set POPAS_BENCH_NIST to a folder with the {FITS} .dat files of "
            f"https://www.itl.nist.gov/div898/strd/nls/nls_main.shtml (found {len(paths)})"
        )
    return [case for path in paths for case in fit_cases(path)]


OURS = {"popas": ours(objective=popas.SumOfSquares())}
PEERS = {"SciPy trf": peers.fitter("trf"), "MINPACK": peers.fitter("lm"), "DFO-LS": peers.dfols}
QUOTED = {"SciPy trf": (8.86, 0.92), "MINPACK": (9.84, None), "DFO-LS": (40.2, None)}
SUITES = [Suite("nist", cases, OURS, PEERS, (1e-2, 1e-6), bar=0.70, quoted=QUOTED)]
