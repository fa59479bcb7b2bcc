"""CPU time of the commands that read or write a whole bank: python -m benchmarks.large_bank [ROWS]."""

import contextlib
import io
import sys
import tempfile
import time

import numpy as np

from popas.cli import app

VARIABLES, WORKERS = 5, 64
STEPS = {
    "import a CSV file into a new bank": "import table.csv --into bank.h5",
    "export as CSV": "export bank.h5 -o all.csv",
    "import that export again": "import all.csv --into bank.h5",
    "merge into a new bank": "import bank.h5 --into copy.h5",
    "exclude a row": "exclude bank.h5 --rows 0",
    "status": "status bank.h5",
    "report": "report bank.h5",
}


def write_table(rows: int) -> None:
    rng = np.random.default_rng(0)
    x = rng.uniform(-5, 5, (rows, VARIABLES))
    f = np.where(rng.random(rows) < 0.05, np.nan, np.sum(x**2 - 3 * np.cos(2 * x), axis=1))
    turn, worker = np.divmod(np.arange(rows), WORKERS)
    table = np.column_stack([x, f, worker, 60 * turn, 60 * turn + rng.uniform(30, 60, rows)])
    header = ",".join([*(f"x{i}" for i in range(VARIABLES)), "f", "worker", "start", "end"])
    np.savetxt("table.csv", table, delimiter=",", header=header)


def main(rows: int) -> None:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        write_table(rows)
        for title, words in STEPS.items():
            began = time.process_time()
            with contextlib.redirect_stdout(io.StringIO()):
                failed = app(words.split(), standalone_mode=False)
            print(f"{title:45} {'failed' if failed else f'{time.process_time() - began:5.1f} s'}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 100_000)
