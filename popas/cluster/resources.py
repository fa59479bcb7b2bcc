"""What an evaluation needs, and the cutting of an allocation into disjoint slots of that size."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from popas.cluster.allocation import Allocation, count
from popas.problem import values
from popas.problem.errors import InputError, check_count


@dataclass(frozen=True, kw_only=True)
class Resources:
    """What one run of a program needs.

    `ranks` MPI ranks (left out: not an MPI program) of `threads` threads each, and `gpus` GPUs in all, spread evenly
    over `nodes` nodes (left out: as few as hold them). `launcher` names srun or an mpiexec, and `launcher_args` are
    added to its options. `oversubscribe` lets evaluations share cores, though never GPUs.
    """

    ranks: int | None = None
    nodes: int | None = None
    threads: int | None = None
    gpus: int = 0
    launcher: str | os.PathLike[str] | None = None
    launcher_args: Sequence[str] = ()
    oversubscribe: bool = False

    def __post_init__(self) -> None:
        for name in ("ranks", "nodes", "threads"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name))
        check_count("gpus", self.gpus, 0)
        for name in ("ranks", "gpus"):
            if self.nodes and (getattr(self, name) or 0) % self.nodes:
                raise InputError(f"{name}={getattr(self, name)} cannot be spread evenly over nodes={self.nodes}")
        if self.launcher is not None and not (isinstance(self.launcher, str | os.PathLike) and str(self.launcher)):
            raise InputError(f"launcher must be a program's name or path, not {self.launcher!r}")
        if not isinstance(self.oversubscribe, bool):
            raise InputError(f"oversubscribe must be true or false, not {self.oversubscribe!r}")
        object.__setattr__(self, "launcher_args", values.words("launcher_args", self.launcher_args))


def read_resources(value: object) -> Resources | None:
    if value is None or isinstance(value, Resources):
        return value
    if not isinstance(value, Mapping):
        raise InputError(f"resources must be a popas.Resources or a table of its options, not {value!r}")
    values.check_keys("resources", value, (field.name for field in dataclasses.fields(Resources)))
    return Resources(**value)


@dataclass(frozen=True)
class Shape:
    """A request as it lies on the nodes. `ranks`, `cores` and `gpus` are those of each node."""

    nodes: int
    ranks: int
    cores: int
    gpus: int

    @classmethod
    def of(cls, resources: Resources, allocation: Allocation) -> "Shape":
        ranks = resources.ranks or resources.nodes or 1
        counted = not resources.oversubscribe and (resources.ranks or resources.threads)
        cores = ranks * (resources.threads or 1) if counted else 0
        choices = [resources.nodes] if resources.nodes else range(1, min(ranks, len(allocation.cores)) + 1)
        shapes = [
            cls(nodes, ranks // nodes, cores // nodes, resources.gpus // nodes)
            for nodes in choices
            if ranks % nodes == 0 and resources.gpus % nodes == 0
        ]
        shape = next((shape for shape in shapes if shape.groups(allocation)), shapes[0])
        if shape.nodes > 1 and not counted and not resources.oversubscribe:
            return dataclasses.replace(shape, cores=min(allocation.cores.values()))  # bare nodes=2 means whole nodes
        return shape

    def groups(self, allocation: Allocation) -> list[tuple[tuple[str, ...], int | None]]:
        """Disjoint sets of nodes, each with how many evaluations it holds at once (None: any number)."""
        if self.gpus > len(allocation.gpus):
            return []
        hosts = [host for host, cores in allocation.cores.items() if cores >= self.cores]
        hosts.sort(key=lambda host: -allocation.cores[host])
        groups = []
        for first in range(0, len(hosts) - self.nodes + 1, self.nodes):
            group = tuple(hosts[first : first + self.nodes])
            limits = [allocation.cores[group[-1]] // self.cores] if self.cores else []
            limits += [len(allocation.gpus) // self.gpus] if self.gpus else []
            groups.append((group, min(limits, default=None)))
        return groups

    def __str__(self) -> str:
        parts = [count(number, noun) for number, noun in ((self.cores, "core"), (self.gpus, "GPU")) if number]
        where = "one node" if self.nodes == 1 else f"each of {self.nodes} nodes"
        return f"{' and '.join(parts) or 'a share'} on {where}"


@dataclass(frozen=True)
class Slot:
    """One worker's part of the allocation: the same GPUs on each of its hosts."""

    hosts: tuple[str, ...]
    gpus: tuple[str, ...]


def envelope(shapes: Sequence[Shape]) -> Shape:
    """Room for each of several programs that run one after another."""
    return Shape(*map(max, zip(*map(dataclasses.astuple, shapes), strict=True))) if shapes else Shape(1, 1, 0, 0)


def capacity(shape: Shape, allocation: Allocation) -> int:
    """How many evaluations fit at once. One that counts neither cores nor GPUs is given a core a rank."""
    return sum(room or max(1, allocation.cores[hosts[-1]] // shape.ranks) for hosts, room in _groups(shape, allocation))


def cut(shape: Shape, allocation: Allocation, workers: int) -> list[Slot]:
    """A slot for each worker, dealt over the nodes in turn."""
    groups = _groups(shape, allocation)
    if groups[0][1] is not None and workers > (fit := capacity(shape, allocation)):
        raise InputError(
            f"{workers} workers need {shape} each, but {allocation}, which is room for {fit}; "
            f"use workers={fit} or a larger job{_sharing(shape, allocation, workers)}"
        )
    slots: list[Slot] = []
    for turn in range(workers):
        gpus = allocation.gpus[turn * shape.gpus : (turn + 1) * shape.gpus]
        slots += [Slot(hosts, gpus) for hosts, room in groups if room is None or turn < room]
        if len(slots) >= workers:
            break
    return slots[:workers]


def _groups(shape: Shape, allocation: Allocation) -> list[tuple[tuple[str, ...], int | None]]:
    if groups := shape.groups(allocation):
        return groups
    if shape.gpus and not allocation.gpus:
        raise InputError(
            f"an evaluation needs {shape}, but {allocation} and no GPU that popas can see; "
            f"ask the scheduler for GPUs, or list them in {allocation.gpu_variable}"
        )
    raise InputError(f"an evaluation needs {shape}, but {allocation}{_sharing(shape, allocation, 1)}")


def _sharing(shape: Shape, allocation: Allocation, workers: int) -> str:
    """Advice, if only cores are lacking."""
    groups = dataclasses.replace(shape, cores=0).groups(allocation)
    enough = sum(room or workers for _, room in groups) >= workers
    return "; Resources(oversubscribe=True) would share the cores" if enough else ""
