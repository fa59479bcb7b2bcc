"""Global search: the least of GKLS's ten minima, and all the optima of CEC 2013's niching problems."""

import collections
import contextlib
import functools
import io
import math
import queue
import threading
from unittest import mock

import numpy as np

from benchmarks.yardstick.global_peers import cma_es, direct, nlopt_mlsl
from benchmarks.yardstick.referee import Case, Over, ours
from benchmarks.yardstick.suite import Suite

SEEDS = (0, 1, 2)
#: Problem number in ioh: (variables, budget).
NICHING = {1102: (1, 1000), 1104: (2, 2000), 1105: (2, 2000), 1106: (2, 8000), 1110: (2, 3000)}
#: An optimum counts as found once a point lies this near, as a share of the box.
REACH = 1e-4


def gkls_cases(generators=range(1, 11), sizes=range(2, 6), minima=10, kind="get_d_f"):
    import gkls

    def case(n, generator):
        function = getattr(gkls.GKLS(n, minima, [-1, 1], -1, gen=generator), kind)

        def evaluate(x, rng):
            return (f := function(list(x))), f

        name, first = f"gkls{n}-{generator}", function([0.0] * n)
        return Case(name, n, 1000 * (n + 1), evaluate, bounds=[(-1.0, 1.0)] * n, first=first, best=-1.0)

    return [case(n, generator) for n in sizes for generator in generators]


def niching_cases(problems=NICHING):
    import ioh

    def case(number, n, budget):
        problem = ioh.iohcpp.problem.CEC2013.create(number, 1, n)
        low, high = np.array(problem.bounds.lb), np.array(problem.bounds.ub)
        optima = np.array([optimum.x for optimum in problem.optima])

        def tally():
            found = np.zeros(len(optima), bool)

            def score(x, _):
                found[np.linalg.norm((optima - x) / (high - low), axis=1) <= REACH] = True
                return -int(found.sum())

            return score

        def evaluate(x, rng):
            return (f := -problem(x)), f

        targets = [-math.ceil(len(optima) / 2), -len(optima)]
        bounds = list(zip(low, high, strict=True))
        return Case(f"cec{number}", n, budget, evaluate, bounds=bounds, targets=targets, tally=tally)

    return [case(number, n, budget) for number, (n, budget) in problems.items()]


class SimulatedManager:
    """Stands in for libEnsemble's manager: a first-in, first-out queue; the first sample comes back as one batch."""

    def __init__(self, referee, *ignored):
        self.referee, self.queue, self.sent, self.first = referee, collections.deque(), 0, True

    def send(self, rows):
        for row in rows[rows["sim_id"] >= self.sent]:
            self.queue.append(row.copy())
            self.sent += 1

    def recv(self):
        referee, results = self.referee, []
        for _ in range(self.sent if self.first else 1):
            while self.queue and referee.idle:
                row = self.queue.popleft()
                referee.submit(row["x"], row)
            if not referee.busy:
                raise Over
            row, f = referee.next()
            results.append((row["x"], row["x_on_cube"], row["sim_id"], f))
        self.first, n = False, referee.case.n
        told = np.array(results, [("x", float, n), ("x_on_cube", float, n), ("sim_id", int), ("f", float)])
        return None, {"libE_info": {"H_rows": told["sim_id"]}}, told


class Channel(queue.SimpleQueue):
    def close(self):
        pass

    join_thread = close


def end_thread(local_run):
    local_run.comm_queue.put(None)  # which its objective cannot read
    local_run.child_can_read.set()
    local_run.close()


def libensemble_aposmm(referee):
    """Its local runs are threads here, not processes. They ask for the same points, in half the CPU time."""
    from libensemble.gen_funcs import aposmm_localopt_support as support
    from libensemble.gen_funcs import persistent_aposmm

    n, workers = referee.case.n, referee.workers
    low, high = np.transpose(referee.case.bounds)
    out = [("x", float, n), ("x_on_cube", float, n), ("sim_id", int), ("local_min", bool), ("local_pt", bool)]
    user = {
        "lb": low,
        "ub": high,
        "localopt_method": "LN_BOBYQA",
        "initial_sample_size": max(10 * n, workers),
        "max_active_runs": workers,
        "rk_const": 0.5 * (5 * math.gamma(1 + n / 2)) ** (1 / n) / math.sqrt(math.pi),
        "xtol_abs": 1e-6,
        "dist_to_bound_multiple": 0.5,
    }
    shared = {"rand_stream": np.random.default_rng(referee.seed), "nworkers": workers + 1}
    manager = functools.partial(SimulatedManager, referee)
    with (
        mock.patch.object(persistent_aposmm, "PersistentSupport", manager),
        mock.patch.multiple(support, Process=threading.Thread, Event=threading.Event, Queue=Channel),
        mock.patch.object(support.LocalOptInterfacer, "destroy", end_thread),
        contextlib.redirect_stdout(io.StringIO()),
    ):
        persistent_aposmm.aposmm(np.zeros(0, out), shared, {"user": user, "out": out}, {"comm": None})


OURS = {"popas aposmm": ours(method="aposmm")}
SERIAL = {"NLopt MLSL": nlopt_mlsl, "DIRECT": direct, "CMA-ES": cma_es}
PARALLEL = {"libEnsemble APOSMM": libensemble_aposmm}
TOLERANCES = (1e-2, 1e-5)

SUITES = [
    Suite(
        "gkls",
        gkls_cases,
        OURS,
        SERIAL,
        TOLERANCES,
        1,
        SEEDS,
        0.62,
        {"NLopt MLSL": (81.0, 0.85), "DIRECT": (252, None)},
    ),
    Suite("gkls-4", gkls_cases, OURS, PARALLEL, TOLERANCES, 4, SEEDS, 0.47, {"libEnsemble APOSMM": (26.8, None)}),
    Suite("gkls-64", gkls_cases, OURS, PARALLEL, TOLERANCES, 64, SEEDS, 0.29, {"libEnsemble APOSMM": (6.97, None)}),
    Suite("minima", niching_cases, OURS, PARALLEL, (), 4, SEEDS, 0.61, {"libEnsemble APOSMM": (26.3, 0.90)}),
]
