"""What a computing centre requires of a job, and what its nodes have. The presets are the TOML files beside this one."""

import dataclasses
import os
import re
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from popas.cluster.notation import read_duration, read_ranges
from popas.problem import values
from popas.problem.errors import InputError, check_count, suggest
from popas.problem.textfile import read_text

FOLDER = Path(__file__).parent
PRESETS = tuple(sorted(path.stem for path in FOLDER.glob("*.toml")))
MAX_BYTES = 10**6
VARIABLE = r"[A-Za-z_][A-Za-z0-9_]*"


@dataclass(frozen=True, kw_only=True)
class SitePreset:
    """One kind of node at one centre. docs/cluster-reference.md describes each key. With none given, it says nothing."""

    name: str = "the site"
    #: The keys of the file that are options of `popas jobscript`.
    defaults: Mapping[str, Any] = field(default_factory=dict)
    required: tuple[str, ...] = ()
    #: The cores that a job may use, those nearest to the first GPU first.
    cores: tuple[int, ...] = ()
    #: How many CPUs the scheduler counts for a core.
    threads_per_core: int = 1
    gpus: tuple[str, ...] = ()
    gpu_variable: str = "CUDA_VISIBLE_DEVICES"
    whole_nodes: bool = False
    #: The default queue from each number of nodes on, where it depends on that.
    queues: Mapping[int, str] = field(default_factory=dict)
    #: The longest job of the default queue, in seconds, from each number of nodes on.
    time_limits: Mapping[int, int] = field(default_factory=dict)
    launcher_args: tuple[str, ...] = ()
    gpu_args: tuple[str, ...] = ()
    environment: Mapping[str, str] = field(default_factory=dict)

    def cores_near(self, gpus: int) -> tuple[int, ...]:
        """The cores that go with the first so many GPUs."""
        return self.cores[: len(self.cores) * gpus // len(self.gpus)] if gpus and self.gpus else self.cores


FACTS = tuple(each.name for each in dataclasses.fields(SitePreset) if each.name not in ("name", "defaults"))


def locate(site: object, base: Path) -> str:
    """A preset's name, or the full path of a file."""
    if isinstance(site, str) and site.lower() in PRESETS:
        return site.lower()
    if not (path := values.path("site", site, base)).is_file():
        raise InputError(f"the site {str(site)!r} is neither a file nor a preset; {suggest(str(site), PRESETS)}")
    return os.fspath(path)


def read(site: str, options: Sequence[str], *, gpus: bool, asked: str) -> SitePreset:
    """The file's keys; those of its `[gpu]` table replace them if the job has `gpus`, or `asked` for such nodes.

    `asked` is the job's queue and constraint. `options` are the keys that pass through as defaults.
    """
    path = FOLDER / f"{site}.toml" if site in PRESETS else Path(site)
    try:
        table = tomllib.loads(read_text(path, limit=MAX_BYTES))
        values.check_keys("a site", table, (*FACTS, *options, "gpu"))
        variant = _table("gpu", table.pop("gpu", {}))
        values.check_keys("[gpu]", variant, (*FACTS, *options, "chosen_by"))
        chosen = set(values.words("chosen_by", variant.pop("chosen_by", []))) & set(re.findall(r"[\w.-]+", asked))
        table |= variant if gpus or chosen else {}
        facts = {key: _fact(key, table.pop(key)) for key in FACTS if key in table}
        values.check_keys("required", dict.fromkeys(facts.get("required", ())), options)
    except (ValueError, InputError, RecursionError) as error:
        raise InputError(f"the site file {path}: {error}") from None
    return SitePreset(name=path.stem, defaults=table, **facts)


def _fact(key: str, value: Any) -> Any:
    match key:
        case "cores":
            return tuple(range(value)) if type(value) is int and 0 < value < 10**5 else read_ranges(key, value)
        case "threads_per_core":
            check_count(key, value)
        case "whole_nodes" if not isinstance(value, bool):
            raise InputError(f"whole_nodes must be true or false, not {value!r}")
        case "gpu_variable":
            return _variable(value)
        case "gpus" if type(value) is int and 0 <= value < 1000:
            return tuple(map(str, range(value)))
        case "required" | "gpus" | "launcher_args" | "gpu_args":
            return values.words(key, value)
        case "queues":
            return {int(nodes): values.word(key, queue) for nodes, queue in _table(key, value).items()}
        case "time_limits":
            return {int(nodes): read_duration(key, limit) for nodes, limit in _table(key, value).items()}
        case "environment":
            return {_variable(name): values.word(name, text) for name, text in _table(key, value).items()}
    return value


def _table(key: str, value: Any) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise InputError(f"{key} must be a table, not {value!r}")
    return value


def _variable(name: object) -> str:
    if not isinstance(name, str) or not re.fullmatch(VARIABLE, name):
        raise InputError(f"{name!r} is not the name of an environment variable")
    return name
