"""The direct searches beside their best-known implementations, on the smooth suite's problems."""

import numpy as np

import popas
from benchmarks.yardstick import peers
from benchmarks.yardstick.nomad import run_nomad
from benchmarks.yardstick.referee import ours
from benchmarks.yardstick.suite import Suite
from benchmarks.yardstick.suites.more_wild import TOLERANCES, smooth_cases

# NOMAD's own time per evaluation climbs steeply with n.
MOST_VARIABLES = 7


def nomad(referee):
    run_nomad(lambda x: referee(np.array(x)), referee.case.x0, referee)


def _pattern(**options):
    return lambda referee: ours(method=popas.PatternSearch(**options))(referee)


SUITES = [
    Suite(
        "pattern",
        lambda: [case for case in smooth_cases() if case.n <= MOST_VARIABLES],
        {"popas pattern": _pattern(), "popas pattern, no search": _pattern(search=None)},
        {"NOMAD": nomad},
        TOLERANCES,
        bar=1.0,
    ),
    Suite(
        "nelder-mead",
        smooth_cases,
        {"popas nelder-mead": ours(method="nelder-mead")},
        {"SciPy": peers.nelder_mead},
        TOLERANCES,
        bar=1.0,
    ),
]
