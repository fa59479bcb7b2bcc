"""The options that make srun, or one of the mpiexecs, start a program on a slot."""

import os
import re
import shutil
import sys
from collections.abc import Iterable
from dataclasses import dataclass

from popas.cluster.allocation import Allocation, ask, inside_rank
from popas.cluster.resources import Resources, Shape
from popas.problem.errors import InputError

# How each mpiexec answers --version. Intel MPI and MVAPICH use MPICH's launcher, Hydra.
VERSIONS = {
    "mpich": r"HYDRA|Intel\(R\) MPI",
    "openmpi": r"Open MPI|OpenRTE|Spectrum MPI",
    "pals": r"mpiexec version \d",
}
# The start-up protocol that srun must speak to each MPI library.
PROTOCOLS = {"mpich": "pmi2", "openmpi": "pmix"}
# The layout of the whole job, which srun would take as options for a step.
JOB_LAYOUT = (
    *("SLURM_NTASKS", "SLURM_NPROCS", "SLURM_NNODES", "SLURM_CPUS_PER_", "SRUN_CPUS_PER_TASK", "SLURM_TRES_"),
    *("SLURM_GPUS", "SLURM_GPU_BIND", "SLURM_GRES", "SLURM_MEM_PER_", "SLURM_DISTRIBUTION", "SLURM_EXACT"),
    *("SLURM_EXCLUSIVE", "SLURM_LABELIO"),
)


@dataclass(frozen=True)
class Launcher:
    path: str
    #: "srun", "mpich", "openmpi", "pals" or "other".
    kind: str
    #: Whether popas is itself running on ranks, which hold the job's CPUs.
    nested: bool = False
    #: For srun: its --mpi, where the site sets none.
    protocol: str | None = None

    def slurm_divides(self, resources: Resources) -> bool:
        """Whether Slurm gives each step CPUs and GPUs of its own. Overlapping steps all see the whole job's."""
        return self.kind == "srun" and not self.nested and not resources.oversubscribe

    def argv(
        self,
        resources: Resources,
        shape: Shape,
        hosts: tuple[str, ...],
        allocation: Allocation,
        exported: Iterable[str],
    ) -> list[str]:
        """Everything before the program. `exported` are the variables that the ranks must receive."""
        ranks, nodes = str(shape.ranks * shape.nodes), ",".join(hosts)
        placed = len(allocation.cores) > 1
        # Left to itself, a launcher binds every concurrent evaluation to the same first cores.
        unbind = not any("bind" in option for option in resources.launcher_args)
        if self.kind == "srun":
            options = [f"--nodelist={nodes}", f"--nodes={shape.nodes}", f"--ntasks={ranks}"]
            options += [f"--ntasks-per-node={shape.ranks}", *self._share(resources, shape, allocation, unbind)]
            options += ["--kill-on-bad-exit=1", "--export=ALL"] + [f"--mpi={self.protocol}"] * bool(self.protocol)
        elif self.kind == "mpich":
            options = ["-n", ranks] + (["-ppn", str(shape.ranks), "-hosts", nodes] if placed else ["-launcher", "fork"])
        elif self.kind == "openmpi":
            options = ["-n", ranks] + ["--host", ",".join(f"{host}:{shape.ranks}" for host in hosts)] * placed
            # Open MPI counts physical cores, or a node file's lines; whether the ranks fit is already settled.
            options += ["--oversubscribe"] + ["--bind-to", "none"] * unbind
            options += [part for name in exported for part in ("-x", name)]
        elif self.kind == "pals":
            options = ["-n", ranks, "--ppn", str(shape.ranks), "--hosts", nodes]
            options += ["--depth", str(resources.threads or 1)] + ["--cpu-bind", "none"] * unbind
        elif placed:
            raise InputError(
                f"popas cannot tell {self.path} which nodes to use: it is not srun, or the mpiexec of MPICH, "
                "Open MPI or PALS; name one of those with Resources(launcher=...)"
            )
        else:
            options = ["-n", ranks]
        return [self.path, *options, *resources.launcher_args]

    def _share(self, resources: Resources, shape: Shape, allocation: Allocation, unbind: bool) -> list[str]:
        # A step takes all of the job's memory and GPUs unless told otherwise, and the other steps then wait.
        options = [] if any(option.startswith("--mem") for option in resources.launcher_args) else ["--mem=0"]
        if not self.slurm_divides(resources):
            return [*options, "--overlap", "--overcommit"] + ["--cpu-bind=none"] * unbind
        options += ["--exact", f"--cpus-per-task={max(1, shape.cores // shape.ranks)}"]
        return [*options, f"--gres=gpu:{shape.gpus}" if shape.gpus else "--gres=none"]


def find_program(name: str, path: str | None = None) -> str | None:
    """On PATH, or else beside Python: a virtual environment need not be activated."""
    found = shutil.which(name, path=path) or shutil.which(name, path=os.path.dirname(sys.executable))
    return found and os.path.abspath(found)


def find_launcher(name: str | None, scheduler: str | None) -> Launcher:
    """The launcher of that name or path. Left out: srun in a Slurm job, else mpiexec."""
    wanted = name or ("srun" if scheduler == "Slurm" else "mpiexec")
    path = find_program(wanted) or (None if name else find_program("mpirun"))
    if path is None:
        raise InputError(
            f"the launcher {wanted} was not found or is not executable; load the MPI module that the program was "
            "built with, or give its path as Resources(launcher=...)"
        )
    if os.path.basename(path) != "srun":
        return Launcher(path, _kind(path), inside_rank())
    if scheduler != "Slurm":
        raise InputError("the launcher srun needs a Slurm job: start the run with sbatch or inside salloc")
    return Launcher(path, "srun", inside_rank(), _protocol())


def _kind(mpiexec: str) -> str:
    version = ask(mpiexec, "--version")
    return next((kind for kind, sign in VERSIONS.items() if re.search(sign, version)), "other")


def _protocol() -> str | None:
    """Without one, srun starts an MPI program as many copies of rank 0, and no error shows it."""
    if "SLURM_MPI_TYPE" in os.environ or not (mpiexec := find_program("mpiexec")):
        return None
    unset = re.search(r"^MpiDefault *= *(none|\(null\))", ask("scontrol", "show", "config"), re.MULTILINE)
    protocol = PROTOCOLS.get(_kind(mpiexec)) if unset else None
    return protocol if protocol and protocol in ask("srun", "--mpi=list") else None
