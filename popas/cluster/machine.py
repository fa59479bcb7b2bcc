"""The cores of the node that this process runs on."""

import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

# One of these is set in every process that mpiexec, srun or flux run starts.
RANK_VARIABLES = (
    *("SLURM_STEP_NUM_TASKS", "PMI_RANK", "PMIX_RANK"),
    *("OMPI_COMM_WORLD_RANK", "PALS_RANKID", "FLUX_TASK_RANK"),
)
TOPOLOGY = "/sys/devices/system/cpu/cpu{}/topology/thread_siblings_list"


def inside_rank(environ: Mapping[str, str] = os.environ) -> bool:
    """Whether a launcher started this process, which then holds some of the job's CPUs and may be bound to them."""
    return any(name in environ for name in RANK_VARIABLES)


def own_cpus(environ: Mapping[str, str] = os.environ) -> list[int]:
    """The hardware threads that this process's programs may use. A rank's own binding does not count."""
    if hasattr(os, "sched_getaffinity") and not inside_rank(environ):
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count() or 1))


def own_cores(environ: Mapping[str, str] = os.environ) -> list[tuple[int, ...]]:
    """`own_cpus`, grouped by the core that they share."""
    cores: dict[str, list[int]] = {}
    for cpu in own_cpus(environ):
        siblings = str(cpu)
        with suppress(OSError):
            siblings = Path(TOPOLOGY.format(cpu)).read_text()
        cores.setdefault(siblings, []).append(cpu)
    return [tuple(core) for core in cores.values()]
