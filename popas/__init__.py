"""Optimize expensive simulations on HPC clusters."""

import importlib
from typing import Any

from popas import methods as _methods
from popas.api import minimize
from popas.bank import open_bank
from popas.history import History
from popas.optimizer import Optimizer, Trial
from popas.problem.constraints import OutputConstraint
from popas.problem.errors import BankError, InputError, LaunchError, PopasError, SimulationError
from popas.problem.objectives import Composite, Maximize, MaxOf, Partials, SumOfAbs, SumOfSquares
from popas.problem.variables import Categorical, Integer, Real
from popas.result import Result

__version__ = "0.1.0"

_LAZY = {place.partition(":")[2]: place.partition(":")[0] for place in _methods.NAMED.values()} | {
    "Command": "command",
    "External": "search.external",
    "Resources": "command",
    "is_manager": "api",
    "estimate_noise": "noise",
}


def __getattr__(name: str) -> Any:
    if name == "noise":
        return importlib.import_module("popas.noise")
    if name in _LAZY:
        return getattr(importlib.import_module(f"popas.{_LAZY[name]}"), name)
    raise AttributeError(f"module 'popas' has no attribute {name!r}")


__all__ = [
    "BankError",
    "Categorical",
    "Composite",
    "History",
    "InputError",
    "Integer",
    "LaunchError",
    "MaxOf",
    "Maximize",
    "Optimizer",
    "OutputConstraint",
    "Partials",
    "PopasError",
    "Real",
    "Result",
    "SimulationError",
    "SumOfAbs",
    "SumOfSquares",
    "Trial",
    "minimize",
    "open_bank",
]
