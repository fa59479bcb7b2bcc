"""Test problems from other packages. None is copied into this project."""

import functools
import importlib.util
import sys
import types
from pathlib import Path
from unittest import mock


def _optimagic_module(name, **needed):
    """One of optimagic's files of problems, alone: importing the package takes five seconds."""
    folder = Path(importlib.util.find_spec("optimagic").origin).parent
    spec = importlib.util.spec_from_file_location(name, folder / "benchmarking" / f"{name}.py")
    module, plain = importlib.util.module_from_spec(spec), types.SimpleNamespace
    stand_ins = {
        "optimagic": plain(mark=plain(least_squares=lambda function: function)),
        "optimagic.config": plain(IS_NUMBA_INSTALLED=False),
        "optimagic.parameters.bounds": plain(Bounds=dict),
        **{f"optimagic.benchmarking.{key}": value for key, value in needed.items()},
    }
    with mock.patch.dict(sys.modules, stand_ins):
        spec.loader.exec_module(module)
    return module


@functools.cache
def more_wild():
    return _optimagic_module("more_wild").MORE_WILD_PROBLEMS


@functools.cache
def cartis_roberts():
    return _optimagic_module("cartis_roberts", more_wild=_optimagic_module("more_wild")).CARTIS_ROBERTS_PROBLEMS


@functools.cache
def cutest(name):
    """A problem of CUTEst, in the S2MPJ translation that optiprofiler carries."""
    from optiprofiler.problem_libs.s2mpj import s2mpj_load

    return s2mpj_load(name)
