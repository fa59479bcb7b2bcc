"""How APOSMM scales with workers and with the size of its bank: `python -m benchmarks.scaling [PART ...]`.

The manager's time is CPU time in `ask` and `tell`, so that other work on the machine matters little.
"""

import argparse
import contextlib
import heapq
import io
import math
import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import psutil
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

import popas
from benchmarks.yardstick.referee import SPREAD
from benchmarks.yardstick.suites.multistart import gkls_cases

PLOT = Path(__file__).parents[1] / "docs" / "pictures" / "global-scaling.png"
WORKERS = (1, 4, 16, 64, 256, 1024)
#: Mean seconds a simulation takes.
DURATION = 1.0
EDGE = 5.12


def rastrigin(x):
    return float(np.sum(x * x - 10 * np.cos(2 * np.pi * x) + 10))


def simulate_cluster(optimizer, simulate, workers, duration, seed):
    """Yields (clock, the manager's seconds so far, f) for each result. The manager does one thing at a time."""
    rng, clock, spent, running = np.random.default_rng(seed), 0.0, 0.0, []

    def timed(call, *arguments):
        nonlocal clock, spent
        began = time.process_time()
        answer = call(*arguments)
        took = time.process_time() - began
        clock, spent = clock + took, spent + took
        return answer

    while True:
        for trial in timed(optimizer.ask, workers - len(running)):
            heapq.heappush(running, (clock + duration * rng.lognormal(-(SPREAD**2) / 2, SPREAD), trial.id, trial))
        if not running:
            return
        now = clock = max(clock, running[0][0])
        while running and running[0][0] <= now:
            trial = heapq.heappop(running)[2]
            timed(optimizer.tell, trial, f := simulate(trial.x))
            yield clock, spent, f


def time_to_target(case, seed, workers):
    """In mean simulations. A miss is charged twice the time that it took."""
    target, clock = case.best + 1e-5 * (case.first - case.best), math.nan
    optimizer = popas.Optimizer(bounds=case.bounds, seed=seed, max_evals=max(case.budget, 40 * workers))
    for clock, _, f in simulate_cluster(optimizer, lambda x: case.evaluate(x, None)[0], workers, DURATION, seed):
        if f <= target:
            return clock / DURATION
    return 2 * clock / DURATION


def workers():
    """Time to the global minimum of nine 5-variable GKLS functions, each with a seed of its own."""
    cases = gkls_cases(range(1, 10), [5])
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    means = []
    for count in WORKERS:
        means.append(np.exp(np.mean([math.log(time_to_target(case, seed, count)) for seed, case in enumerate(cases)])))
        print(f"{count:5} workers: {means[-1]:6.1f} simulations' time to the target", flush=True)
    axes.loglog(WORKERS, means, "o-", label=f"simulations of {DURATION:g} s")
    axes.loglog(WORKERS, means[0] / np.array(WORKERS), ":", color="grey", label="linear speed-up")
    axes.set(xlabel="workers", ylabel="time to the global minimum, in simulations", ylim=(1, None))
    axes.set_xticks(WORKERS, map(str, WORKERS))
    axes.set_title("APOSMM on 5-variable GKLS, the manager's time included", fontsize=11)
    axes.legend()
    figure.savefig(PLOT, dpi=110)


def busy():
    """W workers ask for W / T points a second, which a manager that takes m for each can serve if T ≥ W m."""
    for count in (1_000, 10_000):
        optimizer = popas.Optimizer(bounds=[(-EDGE, EDGE)] * 4, seed=0, max_evals=max(10_000, 3 * count))
        *_, (_, spent, _) = simulate_cluster(optimizer, rastrigin, count, 1e3, 0)
        each = spent / len(optimizer.history)
        print(f"{count} workers: {1e3 * each:.2f} ms an evaluation; simulations must take {count * each:.2f} s or more")


def flat():
    for n in (4, 10):
        optimizer = popas.Optimizer(bounds=[(-EDGE, EDGE)] * n, seed=0, max_evals=10**5)
        spent = [seconds for _, seconds, _ in simulate_cluster(optimizer, rastrigin, 16, 1e3, 0)]
        first, whole = 1e3 * spent[10**4 - 1] / 10**4, 1e3 * spent[-1] / 10**5
        print(f"n = {n}: {first:.2f} ms an evaluation over 10^4, {whole:.2f} over 10^5; ratio {whole / first:.2f}")


def _fill(rows):
    from popas.cli import app

    x = np.random.default_rng(0).uniform(-EDGE, EDGE, (rows, 10))
    table = np.column_stack([x, np.sum(x * x - 10 * np.cos(2 * np.pi * x) + 10, axis=1)])
    np.savetxt("rows.csv", table, "%.9g", ",", header=",".join([*(f"x{i}" for i in range(10)), "f"]))
    with contextlib.redirect_stdout(io.StringIO()):
        app(["import", "rows.csv", "--into", "bank.h5"], standalone_mode=False)


def _resume(rows):
    before, began = psutil.Process().memory_info().rss, time.process_time()
    with threadpool_limits(1):
        popas.minimize(rastrigin, bounds=[(-EDGE, EDGE)] * 10, bank="bank.h5", max_evals=rows + 100, progress=False)
    peak = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmHWM"))
    return time.process_time() - began, (1024 * int(peak.split()[1]) - before) / rows


def resume():
    """Open a bank, evaluate 100 more points and close it, in a fresh process."""
    for rows in (250_000, 1_000_000):
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            for step in (_fill, _resume):
                with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                    answer = pool.submit(step, rows).result()
        print(f"{rows} rows: {answer[0]:.1f} s, {answer[1]:.0f} bytes a row at the peak", flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (workers, busy, flat, resume)}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.scaling", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"default: all of {', '.join(parts)}")
    with threadpool_limits(1):
        for name in parser.parse_args().parts or parts:
            parts[name]()
