"""Evaluations, or simulated time, until a target is met. Run `python -m benchmarks.yardstick --help`."""
