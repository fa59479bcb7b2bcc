"""The options that make srun, flux run or one of the mpiexecs start a program on a slot."""

import os
import re
import shutil
import sys
from collections.abc import Iterable
from dataclasses import dataclass

from popas.cluster.allocation import Allocation
from popas.cluster.machine import inside_rank
from popas.cluster.notation import write_ranges
from popas.cluster.query import ask
from popas.cluster.resources import Footprint, Resources, Slot, shares
from popas.cluster.schedulers import slurm
from popas.problem.errors import InputError

# How each mpiexec answers --version. Intel MPI and MVAPICH use MPICH's launcher, Hydra.
VERSIONS = {
    "mpich": r"HYDRA|Intel\(R\) MPI",
    "openmpi": r"Open MPI|OpenRTE|Spectrum MPI",
    "pals": r"mpiexec version \d",
}
# Where each launcher tells a rank its number on its node.
LOCAL_RANKS = {
    "srun": "SLURM_LOCALID",
    "mpich": "MPI_LOCALRANKID",
    "openmpi": "OMPI_COMM_WORLD_LOCAL_RANK",
    "pals": "PALS_LOCAL_RANKID",
}
# The start-up protocol that srun must speak to each MPI library.
PROTOCOLS = {"mpich": "pmi2", "openmpi": "pmix"}
# The layout of the whole job, which srun would take as options for a step.
JOB_LAYOUT = (
    *("SLURM_NTASKS", "SLURM_NPROCS", "SLURM_NNODES", "SLURM_CPUS_PER_", "SRUN_CPUS_PER_TASK", "SLURM_TRES_"),
    *("SLURM_GPUS", "SLURM_GPU_BIND", "SLURM_GRES", "SLURM_MEM_PER_", "SLURM_DISTRIBUTION", "SLURM_EXACT"),
    *("SLURM_EXCLUSIVE", "SLURM_LABELIO"),
)
# What a step tells its task, and a step started by that task would take as its own options...
STEP_LAYOUT = (
    *("SLURM_NTASKS_PER_NODE", "SLURM_NNODES", "SLURM_NPROCS", "SLURM_OVERCOMMIT", "SLURM_NETWORK", "SLURM_CPU_BIND"),
    *("SLURM_CPU_BIND_TYPE", "SLURM_CPU_BIND_LIST", "SLURM_MEM_PER_NODE", "SLURM_DISTRIBUTION", "SLURM_MPI_TYPE"),
)
# ...and what it overwrites of the job's.
JOB_FACTS = ("SLURM_JOB_NUM_NODES", "SLURM_JOB_NODELIST", "SLURM_NODELIST", "SLURM_JOB_CPUS_PER_NODE", "SLURM_MPI_TYPE")
# With -p, bash does not read BASH_ENV, through which a module system would start in every rank.
BASH = ("/bin/bash", "-p")


@dataclass(frozen=True)
class Launcher:
    path: str
    #: "srun", "flux", "mpich", "openmpi", "pals" or "other".
    kind: str
    #: Whether popas is itself running on ranks, which hold the job's CPUs.
    nested: bool = False
    #: For srun: its --mpi, where the site sets none.
    protocol: str | None = None
    #: For srun: whether this Slurm can bind tasks to cores.
    binds: bool = True


@dataclass(frozen=True)
class LaunchLine:
    """The words that start one program on one slot."""

    launcher: Launcher
    resources: Resources
    footprint: Footprint
    slot: Slot
    allocation: Allocation

    @property
    def scheduler_divides(self) -> bool:
        """Whether the scheduler picks the cores and GPUs. Overlapping steps of Slurm all see the whole job's."""
        if self.launcher.kind != "srun":
            return self.launcher.kind == "flux"
        # A driver script is told its cores and GPUs before any step exists, and its steps must get the same.
        told = not self.resources.launch and bool(self.slot.gpus or self.slot.cores)
        return not (self.launcher.nested or self.resources.oversubscribe or self.slot.on_threads or told)

    def words(self, exported: Iterable[str], *, gpus: bool = True) -> list[str]:
        """All that precedes the program. The ranks must receive `exported`. Without `gpus`, the user selects them."""
        kind, ranks = self.launcher.kind, self.footprint.ranks
        options = self._srun() if kind == "srun" else self._flux() if kind == "flux" else self._mpiexec(exported)
        line = [self.launcher.path, *options, *self.resources.launcher_args]
        if kind == "flux":
            return [*BASH, _script("flux-run.sh"), *line]
        launcher_pins = kind == "pals" or (self.scheduler_divides and self.launcher.binds)
        cpus = "-" if launcher_pins or self._user_binds or kind not in LOCAL_RANKS else self._cpus(ranks)
        parts = ranks if self.resources.gpus_per_rank else 1
        needed = gpus and not self.scheduler_divides and (parts > 1 or self.allocation.scheduler == "Slurm")
        return line + self._wrapper(cpus, self._gpus(parts) if needed else "-")

    def driver_words(self) -> list[str]:
        """What starts a driver script on its slot's first node. Only srun can: a script under mpiexec cannot use it."""
        if self.launcher.kind != "srun" or os.environ.get("SLURMD_NODENAME") == self.slot.hosts[0]:
            return []
        options = [f"--nodelist={self.slot.hosts[0]}", "--nodes=1", "--ntasks=1", "--mem=0", "--overlap"]
        options += ["--overcommit", "--mpi=none", "--export=ALL"] + ["--cpu-bind=none"] * self.launcher.binds
        options += ["--network=no_vni"] * bool(self.allocation.network_steps)
        restored = [word for name in STEP_LAYOUT for word in ("-u", name)]
        restored += [f"{name}={os.environ[name]}" for name in JOB_FACTS if name in os.environ]
        restored += [f"SLURM_NTASKS={self.footprint.ranks * self.footprint.nodes}"]
        wrapper = self._wrapper(self._cpus(1), self._gpus(1), always=True)
        return [self.launcher.path, *options, "env", *restored, *wrapper]

    @property
    def _hosts(self) -> tuple[str, ...]:
        return self.slot.hosts[: self.footprint.nodes]

    @property
    def _user_binds(self) -> bool:
        return any(re.search("(?<!gpu-)bind|cpu-affinity", option) for option in self.resources.launcher_args)

    def _cpus(self, parts: int) -> str:
        if len(self.slot.cores) < parts or self.resources.oversubscribe:
            return "-"
        return ":".join(write_ranges(sorted(sum(cores, ()))) for cores in shares(self.slot.cores, parts))

    def _gpus(self, parts: int) -> str:
        gpus = self.slot.gpus[: self.footprint.gpus]
        return ":".join(map(",".join, shares(gpus, parts))) if gpus else "-"

    def _wrapper(self, cpus: str, gpus: str, *, always: bool = False) -> list[str]:
        if cpus == gpus == "-" and not always:
            return []
        if ":" in gpus and self.launcher.kind not in LOCAL_RANKS:
            raise self._unknown("which GPUs each rank is to use")
        rank = LOCAL_RANKS.get(self.launcher.kind, "MPI_LOCALRANKID")
        return [*BASH, _script("rank.sh"), rank, cpus, self.allocation.gpu_variable, gpus]

    def _srun(self) -> list[str]:
        size, given = self.footprint, self.resources.launcher_args
        options = [f"--nodelist={','.join(self._hosts)}", f"--nodes={size.nodes}"]
        options += [f"--ntasks={size.ranks * size.nodes}", f"--ntasks-per-node={size.ranks}"]
        # A step takes all of the job's memory and GPUs unless told otherwise, and the other steps then wait.
        options += [] if any(option.startswith("--mem") for option in given) else ["--mem=0"]
        if self.scheduler_divides:
            cpus = max(1, size.cores // size.ranks) * self.allocation.threads_per_core
            gpus = f"--gres=gpu:{size.gpus}" if size.gpus else "--gres=none"
            gpus = f"--gpus-per-task={self.resources.gpus_per_rank}" if self.resources.gpus_per_rank else gpus
            options += ["--exact", f"--cpus-per-task={cpus}", gpus]
        else:
            options += ["--overlap", "--overcommit"]
        if self.launcher.binds and not self._user_binds:
            options += ["--cpu-bind=cores" if self.scheduler_divides else "--cpu-bind=none"]
        if self.allocation.network_steps and size.nodes == 1:
            options += ["--network=no_vni"]  # a step that declines the network does not count against its limit
        options += [f"--mpi={self.launcher.protocol}"] * bool(self.launcher.protocol)
        return [*options, "--kill-on-bad-exit=1", "--export=ALL"]

    def _flux(self) -> list[str]:
        size = self.footprint
        options = ["run", f"--requires=host:{','.join(self._hosts)}", f"--nodes={size.nodes}"]
        if size.gpus % size.ranks:
            options += [f"--tasks-per-node={size.ranks}", f"--cores={max(size.cores, size.ranks) * size.nodes}"]
            options += [f"--gpus-per-node={size.gpus}"]
        else:
            options += [f"--ntasks={size.ranks * size.nodes}", f"--cores-per-task={max(1, size.cores // size.ranks)}"]
            options += [f"--gpus-per-task={size.gpus // size.ranks}"] * bool(size.gpus)
        options += ["-o", "gpu-affinity=per-task"] * bool(self.resources.gpus_per_rank)
        return options + ["-o", "cpu-affinity=per-task"] * (not self._user_binds) + ["-o", "exit-on-error"]

    def _mpiexec(self, exported: Iterable[str]) -> list[str]:
        """Left to itself, an mpiexec may bind every concurrent evaluation to the same first cores."""
        kind, each, hosts = self.launcher.kind, self.footprint.ranks, self._hosts
        options, spread = ["-n", str(each * len(hosts))], len(self.allocation.cores) > 1
        if kind == "mpich":
            return options + (["-ppn", str(each), "-hosts", ",".join(hosts)] if spread else ["-launcher", "fork"])
        if kind == "openmpi":
            options += ["--host", ",".join(f"{host}:{each}" for host in hosts)] * spread
            # Open MPI counts physical cores, or a node file's lines; whether the ranks fit is already settled.
            options += ["--oversubscribe"] + ["--bind-to", "none"] * (not self._user_binds)
            return options + [part for name in exported for part in ("-x", name)]
        if kind == "pals":
            options += ["--ppn", str(each), "--hosts", ",".join(hosts), "--depth", str(self.resources.threads or 1)]
            binding = "none" if (cpus := self._cpus(each)) == "-" else f"list:{cpus}"
            return options + ["--cpu-bind", binding] * (not self._user_binds)
        if spread:
            raise self._unknown("which nodes to use")
        return options

    def _unknown(self, what: str) -> InputError:
        return InputError(
            f"popas cannot tell {self.launcher.path} {what}: it is not srun, flux, or the mpiexec of MPICH, "
            "Open MPI or PALS; name one of those with Resources(launcher=...)"
        )


def _script(name: str) -> str:
    return os.path.join(os.path.dirname(os.path.abspath(__file__)), name)


def find_program(name: str, path: str | None = None) -> str | None:
    """On PATH, or else beside Python: a virtual environment need not be activated."""
    found = shutil.which(name, path=path) or shutil.which(name, path=os.path.dirname(sys.executable))
    return found and os.path.abspath(found)


def find_launcher(name: str | None, scheduler: str | None) -> Launcher:
    """The launcher of that name or path. Left out: srun in a Slurm job, flux in a Flux job, else mpiexec."""
    wanted = name or {"Slurm": "srun", "Flux": "flux"}.get(scheduler or "", "mpiexec")
    path = find_program(wanted) or (None if name else find_program("mpirun"))
    if path is None:
        raise InputError(
            f"the launcher {wanted} was not found or is not executable; load the MPI module that the program was "
            "built with, or give its path as Resources(launcher=...)"
        )
    if os.path.basename(path) == "flux":
        if scheduler != "Flux":
            raise InputError("the launcher flux needs a Flux job: start the run with flux batch or inside flux alloc")
        return Launcher(path, "flux", inside_rank())
    if os.path.basename(path) != "srun":
        return Launcher(path, _kind(path), inside_rank())
    if scheduler != "Slurm":
        raise InputError("the launcher srun needs a Slurm job: start the run with sbatch or inside salloc")
    settings = slurm.configuration()
    binds = settings.get("TaskPlugin") not in ("task/none", "(null)")
    return Launcher(path, "srun", inside_rank(), _protocol(settings.get("MpiDefault")), binds)


def _kind(mpiexec: str) -> str:
    version = ask(mpiexec, "--version")
    return next((kind for kind, sign in VERSIONS.items() if re.search(sign, version)), "other")


def _protocol(default: str | None) -> str | None:
    """Without one, srun starts an MPI program as many copies of rank 0, and no error shows it."""
    if "SLURM_MPI_TYPE" in os.environ or default not in ("none", "(null)") or not (mpiexec := find_program("mpiexec")):
        return None
    protocol = PROTOCOLS.get(_kind(mpiexec))
    return protocol if protocol and protocol in ask("srun", "--mpi=list") else None
