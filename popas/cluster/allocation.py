"""What the scheduler has given this job: its nodes, their cores and GPUs, and its end."""

import itertools
import os
import re
import socket
import subprocess
import time
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

from popas.problem.errors import InputError
from popas.problem.textfile import read_text

# A scheduler under load answers slowly, and one that is down not at all.
QUERY_TIMEOUT = 20.0
# Far beyond any machine; keeps a mistyped range from filling the memory.
MAX_NODES = 10**6
MAX_NODEFILE = 200 * 10**6
# NVIDIA's, AMD's two, and Intel's. Only one is ever set: AMD's runtime would apply them one after another.
GPU_VARIABLES = ("CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES", "ZE_AFFINITY_MASK")
# One of these is set in every process that mpiexec or srun starts.
RANK_VARIABLES = ("SLURM_STEP_NUM_TASKS", "PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK", "PALS_RANKID")


@dataclass(frozen=True)
class Allocation:
    #: "Slurm", "PBS", or None for this machine.
    scheduler: str | None
    #: The cores of each node, by host name.
    cores: dict[str, int]
    #: The GPUs of one node, as `gpu_variable` names them. All nodes are taken to be alike in this.
    gpus: tuple[str, ...] = ()
    gpu_variable: str = GPU_VARIABLES[0]

    @classmethod
    def read(cls, environ: Mapping[str, str] = os.environ, *, gpus: bool = True) -> "Allocation":
        if nodes := environ.get("SLURM_JOB_NODELIST") or environ.get("SLURM_NODELIST"):
            scheduler, cores = "Slurm", _slurm_cores(expand_hosts(nodes), environ)
        elif environ.get("PBS_NODEFILE"):
            scheduler, cores = "PBS", _pbs_cores(environ)
        else:
            scheduler, cores = None, {socket.gethostname(): _own_cores(environ)}
        return cls(scheduler, cores, *_gpus(environ, len(cores))) if gpus else cls(scheduler, cores)

    def __str__(self) -> str:
        low, high = min(self.cores.values()), max(self.cores.values())
        each = (f"{low} to " if low < high else "") + count(high, "core")
        each += f" and {count(len(self.gpus), 'GPU')}" if self.gpus else ""
        if self.scheduler is None:
            return f"this machine has {each}"
        return f"the {self.scheduler} job has {count(len(self.cores), 'node')} of {each}"


def count(number: int, noun: str) -> str:
    return f"{number} {noun}" + "s" * (number != 1)


def inside_rank(environ: Mapping[str, str] = os.environ) -> bool:
    """Whether a launcher started this process, which then holds some of the job's CPUs and may be bound to them."""
    return any(name in environ for name in RANK_VARIABLES)


def ask(*argv: str, **env: str) -> str:
    """What a helper program prints; nothing if it is missing, fails or hangs."""
    try:
        done = subprocess.run(
            argv,
            env={**os.environ, **env},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            errors="replace",
            timeout=QUERY_TIMEOUT,
        )
    except (OSError, subprocess.TimeoutExpired):
        return ""
    return "" if done.returncode else done.stdout + done.stderr


def end_time() -> float | None:
    """When the Slurm or PBS job ends, in seconds since the epoch. None outside one, or if it has no limit."""
    if job := os.environ.get("SLURM_JOB_ID"):
        # The variable came with Slurm 23.02. For an array's last task, squeue lists the whole array.
        lines = f"{job} {os.environ['SLURM_JOB_END_TIME']}" if "SLURM_JOB_END_TIME" in os.environ else None
        lines = lines or ask("squeue", "-h", "-j", job, "-o", "%A %e", SLURM_TIME_FORMAT="%s")
        end = re.search(rf"^{re.escape(job)} (\d+)$", lines, re.MULTILINE)
        return float(end[1]) if end else None
    if job := os.environ.get("PBS_JOBID"):
        return _pbs_end(dict(re.findall(r"^\s*(\S+) = (.*?)\s*$", ask("qstat", "-f", job), re.MULTILINE)))
    return None


def _pbs_end(job: dict[str, str]) -> float | None:
    try:
        start = job.get("stime") or job["start_time"]  # PBS Professional, or Torque
        began = float(start.split()[0]) if start[:1].isdigit() else time.mktime(time.strptime(start))
        parts = reversed(job["Resource_List.walltime"].split(":"))
        return began + sum(float(part) * unit for part, unit in zip(parts, (1, 60, 3600, 86400), strict=False))
    except (KeyError, ValueError):
        return None


def expand_hosts(text: str) -> list[str]:
    """The hosts of a Slurm node list, such as `a[01-03,7],rack[1-2]n[1-4]`."""
    word = r"(?:[^\[\],\s]|\[\d+(?:-\d+)?(?:,\d+(?:-\d+)?)*\])+"
    if not re.fullmatch(rf"{word}(?:,{word})*", text):
        raise InputError(f"cannot read the Slurm node list {text[:200]!r}")
    hosts: list[str] = []
    for entry in re.findall(word, text):
        parts = [_numbers(part) if i % 2 else [part] for i, part in enumerate(re.split(r"[\[\]]", entry))]
        hosts += map("".join, itertools.islice(itertools.product(*parts), MAX_NODES + 1))
        if len(hosts) > MAX_NODES:
            raise InputError(f"the Slurm node list {text[:200]!r} has more than {MAX_NODES:,} nodes")
    return hosts


def _numbers(ranges: str) -> list[str]:
    ends = [(part.split("-")[0], part.split("-")[-1]) for part in ranges.split(",")]
    numbers = (str(i).zfill(len(low)) for low, high in ends for i in range(int(low), int(high) + 1))
    return list(itertools.islice(numbers, MAX_NODES + 1))


def _slurm_cores(hosts: list[str], environ: Mapping[str, str]) -> dict[str, int]:
    text = environ.get("SLURM_JOB_CPUS_PER_NODE") or f"{_own_cores(environ)}(x{len(hosts)})"
    runs = [(int(cores), int(times or 1)) for cores, times in re.findall(r"(\d+)(?:\(x(\d+)\))?", text)]
    if sum(times for _, times in runs) != len(hosts):
        raise InputError(f"SLURM_JOB_CPUS_PER_NODE={text} does not match the {len(hosts)} nodes of SLURM_JOB_NODELIST")
    return dict(zip(hosts, (cores for cores, times in runs for _ in range(times)), strict=True))


def _pbs_cores(environ: Mapping[str, str]) -> dict[str, int]:
    """The node file has a line for each MPI process asked for, which by default is one for a whole node."""
    try:
        lines = Counter(read_text(environ["PBS_NODEFILE"], limit=MAX_NODEFILE).split())
    except InputError as error:
        raise InputError(f"PBS_NODEFILE: {error}") from None
    if not lines:
        raise InputError(f"PBS_NODEFILE: {environ['PBS_NODEFILE']} names no node")
    stated = environ.get("NCPUS") or environ.get("PBS_NUM_PPN") or ""
    least = int(stated) if stated.isdecimal() else _own_cores(environ) if max(lines.values()) == 1 else 1
    return {host: max(times, least) for host, times in lines.items()}


def _own_cores(environ: Mapping[str, str]) -> int:
    if hasattr(os, "sched_getaffinity") and not inside_rank(environ):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _gpus(environ: Mapping[str, str], nodes: int) -> tuple[tuple[str, ...], str]:
    given = [name for name in GPU_VARIABLES if name in environ]
    if GPU_VARIABLES[1] in given and os.path.exists("/dev/kfd"):  # Slurm may set every vendor's; this is AMD's driver
        given = [GPU_VARIABLES[1]]
    variable = given[0] if given else GPU_VARIABLES[0]
    names = [name.strip() for name in environ.get(variable, "").split(",")]
    names = [name for name in names if name not in ("", "-1", "NoDevFiles")]
    if not given:
        stated = environ.get("SLURM_GPUS_ON_NODE", "")
        found = int(stated) if stated.isdecimal() else len(re.findall(r"(?m)^GPU \d+:", ask("nvidia-smi", "-L")))
        names = [str(i) for i in range(found)]
    if nodes > 1 and any(name.startswith(("GPU-", "MIG-")) for name in names):  # a UUID holds on one node only
        names = [str(i) for i in range(len(names))]
    return tuple(names), variable
