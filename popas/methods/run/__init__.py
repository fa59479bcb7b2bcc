"""A local run: what every local solver offers, and the calibration and verification that surround it."""

from popas.methods.run.base import NOISE_MULTIPLE, End, Run
from popas.methods.run.method import START_RADIUS, LocalMethod

__all__ = ["NOISE_MULTIPLE", "START_RADIUS", "End", "LocalMethod", "Run"]
