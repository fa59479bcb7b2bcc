"""Evaluations, or simulated time, until a target is met. Run `python -m benchmarks.yardstick --help`."""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
