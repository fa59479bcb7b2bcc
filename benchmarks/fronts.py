"""Several objectives: the hypervolume of popas beside that of pymoo's NSGA-II with five times the evaluations.

Run `python -m benchmarks.fronts`. The problems and the measure of hypervolume are pymoo's.
"""

import argparse
import heapq
import json
import time
from pathlib import Path

import numpy as np
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.indicators.hv import HV
from pymoo.optimize import minimize
from pymoo.problems import get_problem

import popas

BUDGET, PEER_BUDGET = 500, 2500
# For each: pymoo's arguments, and the best and worst values of the true front. The reference is 10% behind.
PROBLEMS = {
    "zdt1": ({"n_var": 6}, [0, 0], [1, 1]),
    "zdt3": ({"n_var": 6}, [0, -0.7734], [0.8518, 1]),
    "dtlz2": ({"n_var": 6, "n_obj": 3}, [0, 0, 0], [1, 1, 1]),
    "zdt2": ({"n_var": 6}, [0, 0], [1, 1]),
    "zdt4": ({"n_var": 6}, [0, 0], [1, 1]),
    "zdt4-shifted": ({"n_var": 6}, [0, 0], [1, 1]),
    "zdt6": ({"n_var": 6}, [0.2808, 0], [1, 0.9212]),
    "dtlz5": ({"n_var": 6, "n_obj": 3}, [0, 0, 0], [0.7071, 0.7071, 1]),
    "dtlz7": ({"n_var": 6, "n_obj": 3}, [0, 0, 2.614], [0.8594, 0.8594, 6]),
    "wfg4": ({"n_var": 6, "n_obj": 2}, [0, 0], [2, 4]),
    "wfg7": ({"n_var": 6, "n_obj": 2}, [0, 0], [2, 4]),
    "kursawe": ({}, [-20, -11.63], [-14.44, 0]),
    "bnh": ({}, [0, 4], [136, 50]),
    "tnk": ({}, [0.04, 0.04], [1.04, 1.04]),
    "osy": ({}, [-274, 4], [-42, 76]),
    "welded_beam": ({}, [2.38, 0.00044], [36.4, 0.0158]),
    "carside": ({}, [23.6, 3.585, 10.61], [42.8, 4.0, 12.52]),
}


def make(name):
    """ZDT4's front lies in the middle of its box. Shifted, the box is as wide, and the middle is no help."""
    problem = get_problem(name.removesuffix("-shifted"), **PROBLEMS[name][0])
    if name.endswith("-shifted"):
        shift = np.array([0, 2.3, -1.2, 3.1, -2.8, 0.7])
        problem.xl, problem.xu = problem.xl + shift, problem.xu + shift
    return problem


def volume(name, f, feasible):
    _, best, worst = PROBLEMS[name]
    scaled = (f[feasible] - best) / np.subtract(worst, best)
    return float(HV(ref_point=np.full(len(best), 1.1))(scaled)) if len(scaled) else 0.0


def run_peer(name, seed):
    """The hypervolume of everything NSGA-II evaluated, which is at least that of its last population."""
    problem, seen = make(name), []
    problem.callback = lambda x, out: seen.append((out["F"], out.get("G")))
    minimize(problem, NSGA2(), ("n_eval", PEER_BUDGET), seed=seed, copy_algorithm=False)
    f = np.vstack([f for f, _ in seen])
    feasible = np.vstack([g for _, g in seen]).max(axis=1) <= 1e-6 if problem.n_ieq_constr else np.ones(len(f), bool)
    return volume(name, f, feasible)


def run_popas(name, seed, workers, method=None):
    """The history, on a simulated clock with lognormal durations."""
    problem = make(name)
    objectives = [f"f{i}" for i in range(problem.n_obj)]
    optimizer = popas.Optimizer(
        bounds=list(zip(problem.xl, problem.xu, strict=True)),
        objective=objectives,
        constraints=[popas.OutputConstraint("g", upper=0)] if problem.n_ieq_constr else [],
        method=method,
        seed=seed,
        max_evals=BUDGET,
    )
    rng, clock, running = np.random.default_rng(seed), 0.0, []
    while running or not optimizer.done:
        for trial in optimizer.ask(workers - len(running)):
            heapq.heappush(running, (clock + rng.lognormal(-0.125, 0.5), trial.id, trial))
        clock, _, trial = heapq.heappop(running)
        f, g = problem.evaluate(trial.x, return_values_of=["F", "G"])
        optimizer.tell(trial, dict(zip(objectives, f, strict=True)) | ({"g": g} if problem.n_ieq_constr else {}))
    return optimizer.history


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(PROBLEMS), help="default: all")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--reuse-peers", type=Path, metavar="FILE", help="keep NSGA-II's results in this file")
    options = parser.parse_args()
    cache = options.reuse_peers
    peers = json.loads(cache.read_text()) if cache and cache.exists() else {}
    print(f"| Problem | NSGA-II, {PEER_BUDGET} | popas, {BUDGET} | Worst seed | Evaluations to match | CPU ms each |")
    print("|---|---|---|---|---|---|")
    for name in options.problems:
        seeds = range(1, options.seeds + 1)
        for seed in seeds:
            if f"{name} {seed}" not in peers:
                peers[f"{name} {seed}"] = run_peer(name, seed)
        if cache:
            cache.write_text(json.dumps(peers))
        peer = np.mean([peers[f"{name} {seed}"] for seed in seeds])
        began = time.process_time()
        histories = [run_popas(name, seed, options.workers) for seed in seeds]
        cost = 1000 * (time.process_time() - began) / sum(map(len, histories))
        counts = range(10, BUDGET + 1, 10)
        ours = np.array([[volume(name, h.f[:count], h.feasible[:count]) for count in counts] for h in histories])
        match = next((count for count, mean in zip(counts, ours.mean(axis=0), strict=True) if mean >= peer), "not met")
        last = ours[:, -1]
        print(f"| {name} | {peer:.4f} | {last.mean():.4f} | {last.min():.4f} | {match} | {cost:.1f} |", flush=True)


if __name__ == "__main__":
    main()
