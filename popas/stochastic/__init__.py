"""Sample averages, and the randomized methods: small rules around one projected-step loop."""

from popas.stochastic.average import SampleAverage
from popas.stochastic.methods import (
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
