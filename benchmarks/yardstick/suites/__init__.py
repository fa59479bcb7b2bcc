"""Each module here lists its suites in SUITES."""

import importlib
import pkgutil


def all_suites():
    modules = (importlib.import_module(f"{__name__}.{module.name}") for module in pkgutil.iter_modules(__path__))
    return {suite.name: suite for module in modules for suite in module.SUITES}
