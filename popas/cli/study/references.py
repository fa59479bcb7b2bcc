"""`file.py:name`, by which a study names anything that TOML cannot hold."""

import functools
import importlib.util
import re
import sys
import traceback
import zlib
from pathlib import Path
from types import ModuleType
from typing import Any

from popas.problem.errors import InputError, suggest

REFERENCE = re.compile(r"(.+\.py):([\w.]+)")


def load(file: Path, name: str) -> Any:
    module = _module(file.resolve())
    try:
        return functools.reduce(getattr, name.split("."), module)
    except AttributeError:
        own = [each for each, value in vars(module).items() if each[0] != "_" and not isinstance(value, ModuleType)]
        raise InputError(f"{file.name} defines no {name!r}" + f"; {suggest(name, own)}" * bool(own)) from None


def _module(file: Path) -> ModuleType:
    """Run the file once, as an import would, with its neighbours importable."""
    if not file.is_file():
        raise InputError(f"there is no file {file}")
    if str(file.parent) not in sys.path:
        sys.path.insert(0, str(file.parent))
    name = file.stem
    if not name.isidentifier() or (name in sys.modules and getattr(sys.modules[name], "__file__", None) != str(file)):
        name = f"popas_study_{zlib.crc32(bytes(file)):08x}"  # its own name would hide another module
    if name in sys.modules:
        return sys.modules[name]
    spec = importlib.util.spec_from_file_location(name, file)
    assert spec and spec.loader
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except (Exception, SystemExit) as error:
        del sys.modules[name]
        raise InputError(_import_failure(file, error)) from error
    return module


def _import_failure(file: Path, error: BaseException) -> str:
    lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(file)]
    if isinstance(error, SyntaxError) and not lines:
        return f"{file.name}, line {error.lineno}: SyntaxError: {error.msg}"
    where = f"{file.name}, line {lines[-1]}" if lines else file.name
    if isinstance(error, SystemExit):
        return f'{where}: it exits when it is imported; put its script part under `if __name__ == "__main__":`'
    return f"{where}: {type(error).__name__}: {error}"
