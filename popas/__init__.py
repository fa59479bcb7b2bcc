"""Optimize expensive simulations on HPC clusters."""

from popas import noise
from popas.api import is_manager, minimize
from popas.bank import open_bank
from popas.bank.history import History
from popas.command import Command, Resources
from popas.manager.optimizer import Optimizer, Trial
from popas.manager.result import Result
from popas.methods.direct.mixed import MixedSearch
from popas.methods.direct.nelder_mead import NelderMead
from popas.methods.direct.pattern import PatternSearch
from popas.methods.external import External
from popas.methods.multiobjective import Pareto
from popas.methods.multistart.aposmm import APOSMM
from popas.methods.multistart.mlsl import MLSL
from popas.methods.multistart.sample import Sample
from popas.methods.stochastic import (
    SPSA,
    CoordinateDescent,
    KieferWolfowitz,
    RandomGradient,
    RandomSearch,
    SampleAverage,
    StochasticGradient,
)
from popas.methods.trust_region import AugmentedLagrangian, Orbit, Pounders, TrustRegion
from popas.noise import estimate_noise
from popas.problem.constraints import OutputConstraint
from popas.problem.errors import BankError, InputError, LaunchError, PopasError, SimulationError
from popas.problem.objectives import Composite, Maximize, MaxOf, Partials, SumOfAbs, SumOfSquares
from popas.problem.variables import Categorical, Integer, Real
from popas.workers.jobs import Jobs

__version__ = "0.2.0"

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
    "Jobs",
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
