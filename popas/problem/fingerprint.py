"""What identifies a simulation: a hash for each of its parts, under words that a message can use."""

import ast
import bisect
import contextlib
import dis
import enum
import functools
import hashlib
import importlib.util
import inspect
import os
import re
import site
import socket
import sys
import sysconfig
import textwrap
import time
import types
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

LIBRARIES = ("<frozen", sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())
# How far references are followed, and the most entries of a dict that are parts of their own.
DEPTH, ENTRIES = 12, 40
# Of a longer sequence or array, this many evenly spaced items are hashed.
ITEMS, NUMBERS = 10**4, 10**6
# After this many values in all, containers count by their length alone.
VALUES = 10**5
DAY = 86400
JUMPS = frozenset(dis.hasjrel + dis.hasjabs)


def of_function(function: Any) -> dict[str, str]:
    """Its code, and that of the user's functions and the plain values that it refers to."""
    return _Walk(function).parts


def of_source(text: str) -> str:
    """A Python script's hash, in which comments, layout and docstrings have no part."""
    try:
        return _hash(_bare(text))
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return _hash(text)


def differences(one: Mapping[str, str], other: Mapping[str, str], *, same_python: bool) -> list[str]:
    """The parts of both that differ. Code has two hashes: of what runs, and of its text, for another Python."""
    half = 0 if same_python else -1
    return [part for part in one if part in other and one[part].split("/")[half] != other[part].split("/")[half]]


def _hash(value: Any) -> str:
    return hashlib.sha256(value if isinstance(value, bytes) else ascii(value).encode()).hexdigest()[:12]


class _Walk:
    def __init__(self, root: Any) -> None:
        self.parts: dict[str, str] = {}
        self._package = _package(root)
        #: What has been visited, kept alive so that its id stays its own.
        self._seen: dict[int, tuple[Any, str]] = {}
        self._left = VALUES
        #: The attribute names in the code so far; and the modules, classes and objects whose members they may be.
        self._names = {"__call__"}
        self._owners: list[tuple[str, Any, int, set[str]]] = []
        self._visit("the simulation", root, 0)
        while self._visit_members():
            pass

    def _add(self, part: str, value: str) -> None:
        """Parts of one name, in different modules say, are merged."""
        earlier = self.parts.get(part)
        pairs = zip(earlier.split("/"), value.split("/"), strict=True) if earlier else ()
        self.parts[part] = value if earlier in (None, value) else "/".join(map(_hash, pairs))

    def _visit(self, label: str, value: Any, depth: int) -> None:
        if depth > DEPTH:
            return
        if isinstance(value, dict) and len(value) <= ENTRIES:
            if self._first_visit(label, value):
                for key, each in list(value.items()):
                    self._visit(f"{label}[{self._plain(label, key, depth)}]", each, depth + 1)
            value = list(value)
        with contextlib.suppress(Exception):  # what resists being looked at stays unseen
            if text := self._plain(label, value, depth):
                self._add(f"the value of {label}", _hash(text))

    def _first_visit(self, label: str, value: Any) -> bool:
        if id(value) in self._seen:
            return False
        self._seen[id(value)] = value, label
        return True

    def _plain(self, label: str, value: Any, depth: int) -> str:
        """Data as text, empty if it does not count. Anything else is followed, and gives the name that it had first."""
        self._left -= 1
        if isinstance(value, os.PathLike | str):
            return _text(os.fsdecode(value))
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, enum.Enum):
            return value.name
        if isinstance(value, int | float | complex | bytes | range | None):
            return "" if _of_this_job(value) else hex(value) if type(value) is int and value > 2**63 else repr(value)
        if hasattr(type(value), "iloc"):
            value = value.to_numpy()
        if isinstance(value, np.ndarray):
            some = np.asarray(value).flat[:: 1 + value.size // NUMBERS]
            return f"{value.shape}{_hash(some.tobytes()) if some.dtype != object else self._plain(label, list(some), depth)}"
        if isinstance(value, list | tuple | set | frozenset | dict):
            items = list(value.items() if isinstance(value, dict) else value)[:: 1 + len(value) // ITEMS]
            texts = [self._plain(label, item, depth + 1) for item in items] if depth < DEPTH and self._left > 0 else []
            return _hash([len(value), *(sorted(texts) if isinstance(value, set | frozenset) else texts)])
        if self._first_visit(label, value):
            with contextlib.suppress(Exception):
                self._follow(label, value, depth + 1)
        return "a module" if isinstance(value, types.ModuleType) else self._seen[id(value)][1]

    def _follow(self, label: str, value: Any, depth: int) -> None:
        if isinstance(value, types.FunctionType):
            self._function(label, value, depth)
        elif isinstance(value, functools.partial):
            self._plain(label, value.func, depth)
            for name, each in [*enumerate(value.args, 1), *value.keywords.items()]:
                self._visit(f"the argument {name}", each, depth)
        elif isinstance(value, types.MethodType):
            self._plain(label, value.__func__, depth)
            self._visit(type(value.__self__).__name__, value.__self__, depth)
        elif isinstance(value, staticmethod | classmethod | property | functools.cached_property):
            self._plain(label, getattr(value, "__func__", None) or getattr(value, "fget", None) or value.func, depth)  # type: ignore[union-attr]
        elif type(value).__module__.startswith("popas.") and hasattr(value, "fingerprint"):
            self._add(f"the command {label}", _hash(sorted(value.fingerprint().items())))
        elif isinstance(value, types.ModuleType | type):
            if self._is_users(value):
                self._owners.append((label, value, depth, set()))
        elif self._is_users(type(value)) or type(value).__name__ in ("SimpleNamespace", "Namespace"):
            self._owners.append((type(value).__name__ if depth == 1 else label, value, depth, set()))
        elif callable(value):  # a library's function, or its wrapper around the user's
            self._add(f"the code of {label}", "/".join([_hash(getattr(value, "__name__", type(value).__name__))] * 2))
            for each in filter(inspect.isfunction, list(vars(value).values())):
                self._plain(label, each, depth)

    def _function(self, label: str, function: types.FunctionType, depth: int) -> None:
        code = function.__code__
        referred: dict[str, Any] = {}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):
                referred[name] = cell.cell_contents
        if not self._is_users(sys.modules.get(function.__globals__.get("__name__", "")), code.co_filename):
            self._add(f"the code of {label}", "/".join([_hash(code.co_name)] * 2))
            for each in filter(callable, referred.values()):  # a library's decorator
                self._plain(label, each, depth)
            return
        uses: list[tuple[str, Any]] = []
        self._add(f"the code of {label}", f"{_hash(_instructions(code, uses))}/{_hash(_source(function))}")
        self._names |= {name for verb, name in uses if "GLOBAL" not in verb}
        for verb, name in uses:
            if verb in ("LOAD_GLOBAL", "LOAD_NAME") and name in function.__globals__:
                referred[name] = function.__globals__[name]
            elif verb == "IMPORT_NAME" and (text := self._module_text(name)):
                self.parts[f"the module {name}"] = _hash(text)
        defaults = zip(code.co_varnames[: code.co_argcount][::-1], (function.__defaults__ or ())[::-1], strict=False)
        referred |= dict(defaults) | (function.__kwdefaults__ or {})
        assigned = {name for verb, name in uses if verb == "STORE_GLOBAL"}  # a counter, say
        for name, value in referred.items():
            if name not in assigned:
                self._visit(name, value, depth)

    def _visit_members(self) -> bool:
        """Gives whether there were new ones."""
        found = False
        for label, owner, depth, done in list(self._owners):
            kinds = (owner if isinstance(owner, type) else type(owner)).__mro__
            members = {name: each for kind in kinds[::-1] if self._is_users(kind) for name, each in vars(kind).items()}
            special = {name for name, each in members.items() if name[:2] == "__" and inspect.isfunction(each)}
            slots = [name for name, each in members.items() if inspect.ismemberdescriptor(each)]
            members |= dict(getattr(owner, "__dict__", {})) | {name: getattr(owner, name, None) for name in slots}
            for name in sorted(members.keys() & (self._names | special) - done):
                done.add(name)
                found = True
                self._visit(f"{label}.{name}", members[name], depth)
        return found

    def _is_users(self, item: Any, file: str | None = None) -> bool:
        """Whether a module or class is not a library's. The simulation's own package counts, wherever it is installed."""
        name = getattr(item, "__module__" if isinstance(item, type) else "__name__", "")
        if (package := name.partition(".")[0]) == "popas" or package in sys.builtin_module_names:
            return False
        file = file or getattr(sys.modules.get(name), "__file__", None) or ""
        return package == self._package or not file.startswith(LIBRARIES)

    def _module_text(self, name: str) -> str | None:
        """That of a user's module which a function imports as it runs, and which may not be loaded yet."""
        with contextlib.suppress(Exception):
            spec = importlib.util.find_spec(name.partition(".")[0])
            if spec and spec.origin and spec.origin.endswith(".py") and not spec.origin.startswith(LIBRARIES):
                file = Path(spec.origin).parent.joinpath(*name.split(".")[1:]) if "." in name else Path(spec.origin)
                return None if spec.name == "popas" else _bare(file.with_suffix(".py").read_text())
        return None


def _package(root: Any) -> str:
    while isinstance(root, functools.partial):
        root = root.func
    return str(getattr(root, "__module__", "")).partition(".")[0]


def _instructions(code: types.CodeType, uses: list[tuple[str, Any]]) -> list[Any]:
    """Bytecode without positions, docstrings or the names of locals. `uses` gets each global and attribute in it."""
    steps = [step for step in dis.get_instructions(code) if step.opname not in ("NOP", "EXTENDED_ARG")]
    offsets, found = [step.offset for step in steps], list[Any]()
    for step in steps:
        value: Any = step.arg if step.opcode in dis.haslocal else step.argval
        if isinstance(value, types.CodeType):
            value = _instructions(value, uses)
        elif isinstance(value, frozenset):
            value = sorted(map(repr, value))
        elif step.opcode in JUMPS:
            value = bisect.bisect_left(offsets, step.argval)
        elif step.opcode in dis.hasname:
            uses.append((step.opname, value))
        found.append((step.opname, value))
    return found


def _source(function: types.FunctionType) -> str:
    try:
        return _bare(textwrap.dedent(inspect.getsource(function.__code__)))
    except Exception:  # typed at a prompt, or a lambda within a longer statement
        return ""


def _bare(source: str) -> str:
    """Python without comments, layout or docstrings."""
    tree = ast.parse(source)
    for node in ast.walk(tree):
        if isinstance(node, ast.Module | ast.FunctionDef | ast.ClassDef) and ast.get_docstring(node) is not None:
            del node.body[0]
    return ast.unparse(tree)


def _text(text: str) -> str:
    """A path counts by its file's name, so that a study can be moved; and text that names this job, not at all."""
    if text == socket.gethostname() or any(re.search(rf"(?<!\d){re.escape(job)}(?!\d)", text) for job in _job_ids()):
        return ""
    if os.path.isabs(text):
        return "" if os.path.isdir(text) else repr(os.path.basename(text))
    return repr(text)


def _job_ids() -> list[str]:
    return [
        job
        for name in ("SLURM_JOB_ID", "PBS_JOBID", "LSB_JOBID", "JOB_ID", "FLUX_JOB_ID")
        if len(job := os.getenv(name, "")) > 2
    ]


def _of_this_job(value: Any) -> bool:
    """Whether a number is this process's id, or a reading of a clock."""
    if type(value) is float and round(value, 3) != value:
        return abs(value - time.time()) < DAY or 0 <= time.monotonic() - value < 60
    return type(value) in (int, float) and (value == os.getpid() or abs(value - int(time.time())) < DAY)
