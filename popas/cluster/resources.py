"""What an evaluation needs, and the cutting of an allocation into disjoint slots of that size."""

import dataclasses
import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

from popas.cluster.allocation import Allocation, Core
from popas.cluster.notation import count
from popas.problem import values
from popas.problem.errors import InputError, check_count

T = TypeVar("T")
#: Disjoint sets of nodes, each with how many evaluations it holds at once (None: any number).
Groups = list[tuple[tuple[str, ...], int | None]]


@dataclass(frozen=True, kw_only=True)
class Resources:
    """What one run of a program needs. popas gives each worker such a share of the job, apart from the others.

    Attributes:
        ranks: MPI ranks in all. Left out: not an MPI program; or, with `nodes`, one rank on each of that many whole
            nodes.
        nodes: The nodes that the ranks and GPUs are spread evenly over. Left out: as few as hold them.
        threads: Cores for each rank. Sets `OMP_NUM_THREADS`, `OPENBLAS_NUM_THREADS` and `MKL_NUM_THREADS`. Left
            out: 1 for an MPI program, else not set.
        gpus: GPUs in all. Each rank sees all of those on its node.
        gpus_per_rank: In place of `gpus`: each rank sees only so many, its own.
        launcher: The name or path of srun, flux or an mpiexec; it must belong to the MPI that the program was built
            with. Left out: srun in a Slurm job, flux in a Flux job, else mpiexec.
        launcher_args: Further options for the launcher, such as `["--mpi=pmix"]`.
        launch: False for a script of yours that starts the MPI program itself. It then runs once, and finds the
            launcher with its options in `POPAS_LAUNCHER`, beside `POPAS_HOSTS` and `POPAS_RANKS`.
        oversubscribe: Lets evaluations share cores, as on a laptop. GPUs are never shared.

    Example:
        >>> import popas
        >>> popas.Resources(ranks=8, threads=4, gpus_per_rank=1).gpus
        8
    """

    ranks: int | None = None
    nodes: int | None = None
    threads: int | None = None
    gpus: int = 0
    gpus_per_rank: int | None = None
    launcher: str | os.PathLike[str] | None = None
    launcher_args: Sequence[str] = ()
    launch: bool = True
    oversubscribe: bool = False

    def __post_init__(self) -> None:
        for name in ("ranks", "nodes", "threads", "gpus_per_rank"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name))
        check_count("gpus", self.gpus, 0)
        if self.gpus_per_rank:
            total = self.gpus_per_rank * (self.ranks or self.nodes or 1)
            if self.gpus not in (0, total):
                raise InputError(
                    f"gpus_per_rank={self.gpus_per_rank} makes {total} GPUs, not {self.gpus}; give only one"
                )
            object.__setattr__(self, "gpus", total)
        for name in ("ranks", "gpus"):
            if self.nodes and (getattr(self, name) or 0) % self.nodes:
                raise InputError(f"{name}={getattr(self, name)} cannot be spread evenly over nodes={self.nodes}")
        if self.launcher is not None and not (isinstance(self.launcher, str | os.PathLike) and str(self.launcher)):
            raise InputError(f"launcher must be a program's name or path, not {self.launcher!r}")
        for name in ("launch", "oversubscribe"):
            if not isinstance(getattr(self, name), bool):
                raise InputError(f"{name} must be true or false, not {getattr(self, name)!r}")
        object.__setattr__(self, "launcher_args", values.words("launcher_args", self.launcher_args))


def read_resources(value: object) -> Resources | None:
    if value is None or isinstance(value, Resources):
        return value
    if not isinstance(value, Mapping):
        raise InputError(f"resources must be a popas.Resources or a table of its options, not {value!r}")
    values.check_keys("resources", value, (field.name for field in dataclasses.fields(Resources)))
    return Resources(**value)


@dataclass(frozen=True)
class Footprint:
    """A request as it lies on the nodes. `ranks`, `cores` and `gpus` are those of each node."""

    nodes: int
    ranks: int
    cores: int
    gpus: int

    @classmethod
    def of(cls, resources: Resources, allocation: Allocation) -> "Footprint":
        ranks = resources.ranks or resources.nodes or 1
        counted = not resources.oversubscribe and (resources.ranks or resources.threads)
        cores = ranks * (resources.threads or 1) if counted else 0
        choices = [resources.nodes] if resources.nodes else range(1, min(ranks, len(allocation.cores)) + 1)
        spreads = [
            cls(nodes, ranks // nodes, cores // nodes, resources.gpus // nodes)
            for nodes in choices
            if ranks % nodes == 0 and resources.gpus % nodes == 0
        ]
        fitting = (each for room in (allocation, allocation.by_threads()) for each in spreads if each.groups(room))
        chosen = next(fitting, spreads[0])
        if chosen.nodes > 1 and not counted and not resources.oversubscribe:
            return dataclasses.replace(chosen, cores=min(allocation.cores.values()))  # bare nodes=2 means whole nodes
        return chosen

    def groups(self, allocation: Allocation) -> Groups:
        if self.gpus > len(allocation.gpus):
            return []
        hosts = [host for host, cores in allocation.cores.items() if cores >= self.cores]
        hosts.sort(key=lambda host: -allocation.cores[host])
        groups = []
        for first in range(0, len(hosts) - self.nodes + 1, self.nodes):
            group = tuple(hosts[first : first + self.nodes])
            limits = [allocation.cores[group[-1]] // self.cores] if self.cores else []
            limits += [len(allocation.gpus) // self.gpus] if self.gpus else []
            limits += [allocation.network_steps] if allocation.network_steps and self.nodes > 1 else []
            groups.append((group, min(limits, default=None)))
        return groups

    def holds(self, allocation: Allocation, workers: int) -> bool:
        return sum(room or workers for _, room in self.groups(allocation)) >= workers

    def __str__(self) -> str:
        parts = [count(number, noun) for number, noun in ((self.cores, "core"), (self.gpus, "GPU")) if number]
        where = "one node" if self.nodes == 1 else f"each of {self.nodes} nodes"
        return f"{' and '.join(parts) or 'a share'} on {where}"


@dataclass(frozen=True)
class Slot:
    """One worker's part of the allocation: the same GPUs and cores on each of its hosts."""

    hosts: tuple[str, ...]
    gpus: tuple[str, ...]
    #: Empty if it is not known which they are, or if they are not counted.
    cores: tuple[Core, ...] = ()
    #: Whether the cores were too few, so that hardware threads stand in for them.
    on_threads: bool = False


def envelope(footprints: Sequence[Footprint]) -> Footprint:
    """Room for each of several programs that run one after another."""
    sizes = zip(*map(dataclasses.astuple, footprints), strict=True)
    return Footprint(*map(max, sizes)) if footprints else Footprint(1, 1, 0, 0)


def capacity(footprint: Footprint, allocation: Allocation) -> int:
    """How many evaluations fit at once, on physical cores. One that counts neither cores nor GPUs gets a core a rank."""
    room = _room(footprint, allocation, 1)
    return sum(fit or max(1, room.cores[hosts[-1]] // footprint.ranks) for hosts, fit in footprint.groups(room))


def cut(footprint: Footprint, allocation: Allocation, workers: int) -> list[Slot]:
    """A slot for each worker, dealt over the nodes in turn."""
    room = _room(footprint, allocation, workers)
    groups = footprint.groups(room)
    turns: list[tuple[int, tuple[str, ...]]] = []
    for turn in range(workers):
        turns += [(turn, hosts) for hosts, fit in groups if fit is None or turn < fit]
        if len(turns) >= workers:
            break
    # All of a node's cores are dealt out, so that two runs that share a workstation do not crowd its first cores.
    # With GPUs they are dealt as the GPUs are, so that a slot has those that lie nearest.
    fullest = max(Counter(hosts for _, hosts in turns[:workers]).values())
    parts = (groups[0][1] if footprint.gpus else fullest) or 1
    cores = shares(room.core_ids if footprint.cores else (), parts)
    gpus = [room.gpus[turn * footprint.gpus : (turn + 1) * footprint.gpus] for turn in range(fullest)]
    return [
        Slot(hosts, gpus[turn], cores[turn] if cores[0] else (), room is not allocation)
        for turn, hosts in turns[:workers]
    ]


def shares(items: Sequence[T], parts: int) -> list[tuple[T, ...]]:
    """Neighbouring items together, in parts that differ by at most one."""
    return [tuple(items[part * len(items) // parts : (part + 1) * len(items) // parts]) for part in range(parts)]


def _room(footprint: Footprint, allocation: Allocation, workers: int) -> Allocation:
    """The allocation; counted by hardware threads if the workers need that."""
    for room in (allocation, allocation.by_threads()):
        if footprint.holds(room, workers):
            return room
    if footprint.gpus and not allocation.gpus:
        raise InputError(
            f"an evaluation needs {footprint}, but {allocation} and no GPU that popas can see; "
            f"ask the scheduler for GPUs, or list them in {allocation.gpu_variable}"
        )
    advice = ""
    if dataclasses.replace(footprint, cores=0).holds(allocation, workers):
        advice = "; Resources(oversubscribe=True) would share the cores"
    elif allocation.network_steps and footprint.nodes > 1:
        advice = f". Its network carries {allocation.network_steps} programs of several nodes on a node at once"
    if not footprint.holds(allocation.by_threads(), 1):
        raise InputError(f"an evaluation needs {footprint}, but {allocation}{advice}")
    fit = capacity(footprint, allocation)
    raise InputError(
        f"{workers} workers need {footprint} each, but {allocation}, which is room for {fit}; "
        f"use workers={fit} or a larger job{advice}"
    )
