"""Optimize expensive simulations on HPC clusters."""

from popas import noise
from popas.api import is_manager, minimize
from popas.bank import open_bank
from popas.command import Command, Resources
from popas.history import History
from popas.local.mixed import MixedSearch
from popas.local.nelder_mead import NelderMead
from popas.local.pattern import PatternSearch
from popas.local.trust_region import AugmentedLagrangian, Orbit, Pounders, TrustRegion
from popas.multiobjective import Pareto
from popas.multistart.aposmm import APOSMM
from popas.multistart.mlsl import MLSL
from popas.multistart.sample import Sample
from popas.noise import estimate_noise
from popas.optimizer import Optimizer, Trial
from popas.problem.constraints import OutputConstraint
from popas.problem.errors import BankError, InputError, LaunchError, PopasError, SimulationError
from popas.problem.objectives import Composite, Maximize, MaxOf, Partials, SumOfAbs, SumOfSquares
from popas.problem.variables import Categorical, Integer, Real
from popas.result import Result
from popas.search.external import External
from popas.stochastic import (
    SPSA,
    CoordinateDescent,
    KieferWolfowitz,
    RandomGradient,
    RandomSearch,
    SampleAverage,
    StochasticGradient,
)

__version__ = "0.1.0"

__all__ = [
    "APOSMM",
    "AugmentedLagrangian",
    "BankError",
    "Categorical",
    "Command",
    "Composite",
    "CoordinateDescent",
    "External",
    "History",
    "InputError",
    "Integer",
    "KieferWolfowitz",
    "LaunchError",
    "MLSL",
    "MaxOf",
    "Maximize",
    "MixedSearch",
    "NelderMead",
    "Optimizer",
    "Orbit",
    "OutputConstraint",
    "Pareto",
    "Partials",
    "PatternSearch",
    "PopasError",
    "Pounders",
    "RandomGradient",
    "RandomSearch",
    "Real",
    "Resources",
    "Result",
    "SPSA",
    "Sample",
    "SampleAverage",
    "SimulationError",
    "StochasticGradient",
    "SumOfAbs",
    "SumOfSquares",
    "Trial",
    "TrustRegion",
    "estimate_noise",
    "is_manager",
    "minimize",
    "noise",
    "open_bank",
]
