"""The manager's speed on real processes, beside libEnsemble's: `python -m benchmarks.dispatch`.

Each run is a fresh process in an empty folder. Rates come from the simulations' own start and end times, so start-up
is left out. popas writes its bank; libEnsemble saves nothing and logs only errors.
"""

import argparse
import importlib
import json
import math
import statistics
import subprocess
import sys
import tempfile
import time
import zlib
from pathlib import Path

import numpy as np

EDGE = 5.12
#: Name: (method, workers, evaluations, mean seconds a simulation, variables, bar).
MEASURES = {
    "sample": ("sample", 3, 10_000, 0.0, 4, "2x"),
    "aposmm": ("aposmm", 3, 10_000, 0.0, 4, "3x"),
    "busy": ("aposmm", 16, 3_000, 0.1, 4, "97%"),
    "busy-20": ("aposmm", 16, 3_000, 0.1, 20, ""),
}
SIGMA = 0.5


def rastrigin(x, mean=0.0):
    if mean:
        rng = np.random.default_rng(zlib.crc32(x.tobytes()))
        time.sleep(mean * rng.lognormal(-(SIGMA**2) / 2, SIGMA))
    return float(10 * len(x) + np.sum(x * x - 10 * np.cos(2 * np.pi * x)))


def run_popas(method, workers, count, mean, n, seed):
    import popas

    options = {"bounds": [(-EDGE, EDGE)] * n, "max_evals": count, "seed": seed, "bank": "run.h5", "progress": False}
    history = popas.minimize(lambda x: rastrigin(x, mean), method=method, workers=workers, **options).history
    return history and (history.start, history.end)


def simulate_for_libensemble(rows, _, specs):
    out = np.zeros(1, specs["out"])
    out["began"] = time.time()
    out["f"] = rastrigin(rows["x"][0], specs["user"]["mean"])
    out["ended"] = time.time()
    return out


def run_libensemble(method, workers, count, mean, n, seed):
    """On local processes, with the generator on the manager, so that all `workers` simulate."""
    import libensemble.gen_funcs
    from libensemble.alloc_funcs.give_sim_work_first import give_sim_work_first
    from libensemble.alloc_funcs.persistent_aposmm_alloc import persistent_aposmm_alloc
    from libensemble.gen_funcs.sampling import uniform_random_sample
    from libensemble.libE import libE

    libensemble.gen_funcs.rc.aposmm_optimizers = "nlopt"
    from libensemble.gen_funcs.persistent_aposmm import aposmm

    user = {"lb": np.full(n, -EDGE), "ub": np.full(n, EDGE)}
    if method == "sample":
        user["gen_batch_size"] = count
        generator = {"gen_f": uniform_random_sample, "out": [("x", float, n)], "user": user, "batch_size": count}
        allocator = {"alloc_f": give_sim_work_first, "user": {"num_active_gens": 1}}
    else:
        out = [("x", float, n), ("x_on_cube", float, n), ("sim_id", int), ("local_min", bool), ("local_pt", bool)]
        user |= {
            "localopt_method": "LN_BOBYQA",
            "initial_sample_size": max(10 * n, workers),
            "max_active_runs": workers,
            "rk_const": 0.5 * (5 * math.gamma(1 + n / 2)) ** (1 / n) / math.sqrt(math.pi),
            "xtol_abs": 1e-6,
            "dist_to_bound_multiple": 0.5,
        }
        generator = {"gen_f": aposmm, "out": out, "persis_in": ["f"] + [each[0] for each in out], "user": user}
        allocator = {"alloc_f": persistent_aposmm_alloc}
    out = [("f", float), ("began", float), ("ended", float)]
    simulator = {"sim_f": simulate_for_libensemble, "in": ["x"], "out": out, "user": {"mean": mean}}
    shared = {i: {"rand_stream": np.random.default_rng([seed, i]), "worker_num": i} for i in range(workers + 1)}
    settings = {"comms": "local", "nworkers": workers, "gen_on_manager": True, "disable_log_files": True}
    rows, _, _ = libE(simulator, generator, {"sim_max": count}, shared, allocator, settings)
    rows = rows[rows["sim_ended"]]
    return rows["began"], rows["ended"]


def figure(name, start, end):
    """Evaluations a second; or the share of time that workers simulate, from when all have begun to the last start."""
    _, workers, _, mean, _, _ = MEASURES[name]
    if not mean:
        return len(start) / (end.max() - start.min())
    first, last = np.sort(start)[workers - 1], start.max()
    return float(np.sum(np.clip(end, first, last) - np.clip(start, first, last)) / (workers * (last - first)))


def run_here(name, tool, seed):
    method, workers, count, mean, n, _ = MEASURES[name]
    run = run_libensemble if tool == "libEnsemble" else run_popas
    importlib.import_module("libensemble.libE" if tool == "libEnsemble" else "popas")
    importlib.import_module("scipy.stats")
    began = time.process_time()
    times = run(method, None if tool == "popas, MPI" else workers, count, mean, n, seed)
    if times:
        Path("figure.json").write_text(json.dumps([figure(name, *times), (time.process_time() - began) / count]))


def run_apart(name, tool, seed):
    command = [sys.executable, str(Path(__file__).resolve()), "--here", name, tool, str(seed)]
    if tool == "popas, MPI":
        command = [str(Path(sys.executable).with_name("mpiexec")), "-n", str(MEASURES[name][1] + 1), *command]
    with tempfile.TemporaryDirectory() as folder:
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=900)
        if done.returncode:
            sys.exit(f"{tool} failed on {name}:\n{done.stdout[-2000:]}{done.stderr[-4000:]}")
        return json.loads(Path(folder, "figure.json").read_text())


def main():
    tools = ["libEnsemble", "popas", "popas, MPI"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--measures", nargs="+", choices=MEASURES, default=list(MEASURES))
    parser.add_argument("--tools", nargs="+", choices=tools, default=tools)
    parser.add_argument("--repeats", type=int, default=3, help="the median of this many seeds is shown")
    parser.add_argument("--here", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.here:
        return run_here(*options.here[:2], int(options.here[2]))
    print("| Measure | Tool | Median | Range | Against libEnsemble | Bar | Manager's CPU an evaluation |")
    print("|---" * 7 + "|")
    for name in options.measures:
        runs = [[run_apart(name, tool, seed) for tool in options.tools] for seed in range(options.repeats)]
        peer, shown = None, "{:.1%}".format if MEASURES[name][3] else "{:,.0f}/s".format
        for tool, results in zip(options.tools, zip(*runs, strict=True), strict=True):
            figures, costs = zip(*results, strict=True)
            median = statistics.median(figures)
            peer = median if tool == "libEnsemble" else peer
            cells = [name, tool, shown(median), f"{shown(min(figures))} to {shown(max(figures))}"]
            cells += [f"{median / peer:.2f}x" if peer else "", "" if tool == "libEnsemble" else MEASURES[name][5]]
            print("|", " | ".join([*cells, f"{1e6 * statistics.median(costs):,.0f} µs"]), "|", flush=True)
    return None


if __name__ == "__main__":
    main()
