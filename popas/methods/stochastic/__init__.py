"""Sample averages, and the randomized methods: small rules around one projected-step loop."""

from popas.methods.stochastic.average import SampleAverage
from popas.methods.stochastic.methods import (
    SPSA,
    CoordinateDescent,
    KieferWolfowitz,
    RandomGradient,
    RandomSearch,
    StochasticGradient,
)

__all__ = [
    "SPSA",
    "CoordinateDescent",
    "KieferWolfowitz",
    "RandomGradient",
    "RandomSearch",
    "SampleAverage",
    "StochasticGradient",
]
