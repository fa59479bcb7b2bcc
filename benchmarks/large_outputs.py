"""Memory, time and bytes written with a large output: python -m benchmarks.large_outputs [ROWS [NUMBERS]].

Each step is a process of its own. The temporary folder needs room for 8 bytes a number.
"""

import contextlib
import io
import os
import resource
import subprocess
import sys
import tempfile

import numpy as np
import psutil

import popas
from popas.cli import app

STEPS = ("run", "resume for 10 more rows", "popas status", "popas report", "read one row", "read every row")


def step(name, rows, numbers):
    def simulate(x):
        return {"f": float(x @ x), "field": np.full(numbers, x[0])}

    if name.startswith(("run", "resume")):
        budget = rows if name == "run" else rows + 10
        popas.minimize(simulate, bounds=[(-1, 1)] * 4, method="sample", max_evals=budget, bank="run.h5", progress=False)
    elif name.startswith("popas"):
        with contextlib.redirect_stdout(io.StringIO()):
            assert not app([name.split()[1], "run.h5"], standalone_mode=False)
    else:
        history = popas.open_bank("run.h5")
        for row in [rows // 2] if name == "read one row" else range(rows):
            assert history.outputs["field"][row][-1] == history.x[row, 0]
    usage, written = resource.getrusage(resource.RUSAGE_SELF), psutil.Process().io_counters().write_chars
    print(f"| {name} | {usage.ru_maxrss / 1e3:,.0f} | {usage.ru_utime + usage.ru_stime:.1f} | {written / 1e6:,.0f} |")


def main(rows=10_000, numbers=100_000):
    print("| Step | Peak memory, MB | CPU, s | Written, MB |\n|---|---|---|---|", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        for name in STEPS:
            subprocess.run(
                [sys.executable, os.path.abspath(__file__), name, str(rows), str(numbers)], cwd=folder, check=True
            )


if __name__ == "__main__":
    if sys.argv[1:] and sys.argv[1] in STEPS:
        step(sys.argv[1], *map(int, sys.argv[2:]))
    else:
        main(*map(int, sys.argv[1:]))
