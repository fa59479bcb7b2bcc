"""What the scheduler has given this job: its nodes, their cores and GPUs, and its end."""

import dataclasses
import math
import os
import re
import socket
from collections.abc import Mapping
from dataclasses import dataclass

from popas.cluster.machine import inside_rank, own_cores
from popas.cluster.notation import count, read_ranges
from popas.cluster.query import ask
from popas.cluster.schedulers import SCHEDULERS, slurm

# NVIDIA's, AMD's two, and Intel's. Only one is ever set: AMD's runtime would apply them one after another.
GPU_VARIABLES = ("CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES", "ZE_AFFINITY_MASK")
# HPE's Slingshot network carries this many job steps on a node at once.
SLINGSHOT_STEPS = 3

#: The numbers of a core's hardware threads.
Core = tuple[int, ...]


@dataclass(frozen=True)
class Allocation:
    #: The scheduler's title, or None for this machine.
    scheduler: str | None
    #: The physical cores of each node, by host name.
    cores: dict[str, int]
    #: The GPUs of one node, as `gpu_variable` names them. All nodes are taken to be alike in what follows.
    gpus: tuple[str, ...] = ()
    gpu_variable: str = GPU_VARIABLES[0]
    #: How many of the scheduler's CPUs make a core.
    threads_per_core: int = 1
    #: Which cores they are; empty if that is not known.
    core_ids: tuple[Core, ...] = ()
    #: How many programs that use the network can run on a node at once, if there is a limit.
    network_steps: int | None = None

    @classmethod
    def read(cls, environ: Mapping[str, str] = os.environ, *, gpus: bool = True) -> "Allocation":
        own = tuple(own_cores(environ))
        own_cpus = sum(map(len, own))
        found = ((each, cpus) for each in SCHEDULERS.values() if (cpus := each.nodes(environ)))
        scheduler, cpus = next(found, (None, {socket.gethostname(): own_cpus}))
        is_slurm = scheduler is SCHEDULERS["slurm"]
        threads = scheduler and scheduler.threads_per_core(next(iter(cpus)), environ)
        ids: tuple[Core, ...]
        if environ.get("POPAS_CORES"):
            ids = tuple((core,) for core in read_ranges("POPAS_CORES", environ["POPAS_CORES"]))
            threads = (threads or max(1, min(cpus.values()) // len(ids))) if is_slurm else 1
            # Slurm would let a step wait for cores that the job does not have.
            cores = {host: min(len(ids), max(1, n // threads)) if is_slurm else len(ids) for host, n in cpus.items()}
        else:
            # This process's cores are those of every node only if it has whole nodes, or runs on the only one.
            away = len(cpus) > 1 and own_cpus != os.cpu_count() or is_slurm and "SLURMD_NODENAME" not in environ
            ids = () if away else own
            if not threads and ids and set(cpus.values()) == {own_cpus}:
                cores, threads = dict.fromkeys(cpus, len(own)), math.ceil(own_cpus / len(own))
            else:
                cores = {host: max(1, n // (threads or 1)) for host, n in cpus.items()}
        slingshot = (
            is_slurm and "SLURM_JOB_ID" in environ and "slingshot" in slurm.configuration().get("SwitchType", "")
        )
        return cls(
            scheduler.title if scheduler else None,
            cores,
            *(_gpus(environ, len(cores)) if gpus else ((), GPU_VARIABLES[0])),
            threads_per_core=threads or 1,
            core_ids=ids if set(cores.values()) == {len(ids)} else (),
            network_steps=SLINGSHOT_STEPS - inside_rank(environ) if slingshot else None,
        )

    def by_threads(self) -> "Allocation":
        """With each hardware thread counted as a core."""
        cores = {host: number * self.threads_per_core for host, number in self.cores.items()}
        ids = tuple((cpu,) for core in self.core_ids for cpu in core)
        known = set(cores.values()) == {len(ids)}
        return dataclasses.replace(self, cores=cores, threads_per_core=1, core_ids=ids if known else ())

    def __str__(self) -> str:
        low, high = min(self.cores.values()), max(self.cores.values())
        each = (f"{low} to " if low < high else "") + count(high, "core")
        each += f" ({high * self.threads_per_core} hardware threads)" if self.threads_per_core > 1 else ""
        each += f" and {count(len(self.gpus), 'GPU')}" if self.gpus else ""
        if self.scheduler is None:
            return f"this machine has {each}"
        return f"the {self.scheduler} job has {count(len(self.cores), 'node')} of {each}"


def end_time() -> float | None:
    """When this job ends, in seconds since the epoch. None outside one, or if it has no limit."""
    return min((end for each in SCHEDULERS.values() if (end := each.end_time()) is not None), default=None)


def _gpus(environ: Mapping[str, str], nodes: int) -> tuple[tuple[str, ...], str]:
    given = [name for name in GPU_VARIABLES if name in environ]
    if GPU_VARIABLES[1] in given and os.path.exists("/dev/kfd"):  # Slurm may set every vendor's; this is AMD's driver
        given = [GPU_VARIABLES[1]]
    variable = environ.get("POPAS_GPU_VARIABLE") or (given or GPU_VARIABLES)[0]
    listed = environ.get(variable, environ[given[0]] if given else None)
    names = [name.strip() for name in (listed or "").split(",")]
    names = [name for name in names if name not in ("", "-1", "NoDevFiles")]
    if listed is None:
        stated = environ.get("SLURM_GPUS_ON_NODE", "")
        if not stated and environ.get("FLUX_URI"):
            total = re.findall(r"(?m)^ *(\d+) *$", ask("flux", "resource", "list", "-s", "up", "-no", "{ngpus}"))
            stated = str(sum(map(int, total)) // nodes) if total else ""
        found = int(stated) if stated.isdecimal() else len(re.findall(r"(?m)^GPU \d+:", ask("nvidia-smi", "-L")))
        names = [str(i) for i in range(found)]
    if nodes > 1 and any(name.startswith(("GPU-", "MIG-")) for name in names):  # a UUID holds on one node only
        names = [str(i) for i in range(len(names))]
    return tuple(names), variable
