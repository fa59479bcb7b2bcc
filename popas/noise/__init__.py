"""Measure a simulation's noise, and differentiate through it."""

from popas.noise.derivatives import Derivative, derivative, difference_step, gradient, jacobian
from popas.noise.estimate import NoiseEstimate, ecnoise, estimate_noise

__all__ = [
    "Derivative",
    "NoiseEstimate",
    "derivative",
    "difference_step",
    "ecnoise",
    "estimate_noise",
    "gradient",
    "jacobian",
]
