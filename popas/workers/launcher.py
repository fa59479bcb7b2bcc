"""Who started this process, and whether the MPI library agrees."""

import contextlib
import os
import re
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

from popas.problem.errors import LaunchError

OPEN_MPI = "Open MPI's mpiexec"
# In order of precedence, since mpiexec may run inside a Slurm step: name, variable for the rank, for the size.
LAUNCHERS = (
    (OPEN_MPI, "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("a PMI launcher (MPICH's mpiexec, PALS or srun)", "PMI_RANK", "PMI_SIZE"),
    ("PALS", "PALS_RANKID", None),
    ("srun", "SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
    ("a PMIx launcher", "PMIX_RANK", None),
)
NETMOD = "MPIR_CVAR_CH4_NETMOD"
NO_LIBRARY = (
    "Load the cluster's MPI module, or set MPI4PY_LIBMPI to its libmpi.so; on a laptop, run `pip install mpich`"
)


class RankIdentity(NamedTuple):
    name: str
    rank: int
    #: None if the launcher does not say.
    size: int | None


def launch() -> RankIdentity | None:
    for name, rank_key, size_key in LAUNCHERS:
        rank, size = os.environ.get(rank_key, ""), os.environ.get(size_key or "", "")
        if rank.isdecimal() and (size_key is None or size.isdecimal()):
            return RankIdentity(name, int(rank), int(size) if size_key else None)
    return None


def library() -> Any:
    """mpi4py's MPI module, with MPI started."""
    module = _load()
    if not module.Is_initialized():
        found = launch()
        if found and found.name == OPEN_MPI and "MPICH" in _library_name(module):  # MPI_Init would abort
            raise LaunchError(_different_mpis(found, module))
        with _short_addresses(module):
            module.Init_thread(getattr(module, f"THREAD_{sys.modules['mpi4py'].rc.thread_level.upper()}"))
    return module


@contextlib.contextmanager
def _short_addresses(module: Any) -> Iterator[None]:
    """Under srun on several nodes, an MPICH that has both transports starts with OFI, unless the user has chosen.

    With UCX its addresses overrun the lines of Slurm's PMI-1 server, and MPI_Init then often fails or hangs.
    """
    device = re.search(r"MPICH Device:\s*ch4:(.+)", module.Get_library_version())
    both = device is not None and "ofi" in device[1] and "ucx" in device[1]
    by_srun = "PMI_FD" in os.environ and "MPI_LOCALNRANKS" not in os.environ  # which MPICH's mpiexec sets
    choose = both and by_srun and os.environ.get("SLURM_STEP_NUM_NODES", "1") != "1" and NETMOD not in os.environ
    if choose:
        os.environ[NETMOD] = "ofi"
    try:
        yield
    finally:
        if choose:
            del os.environ[NETMOD]


def _load() -> Any:
    """The module, without starting MPI. mpi4py still finalizes it at exit."""
    try:
        import mpi4py

        usual = mpi4py.rc.initialize, mpi4py.rc.finalize
        mpi4py.rc(initialize=False, finalize=usual[1] is not False)
        try:
            from mpi4py import MPI
        finally:
            mpi4py.rc(initialize=usual[0], finalize=usual[1])
    except (ImportError, RuntimeError) as error:
        raise LaunchError(f"mpi4py cannot load an MPI library ({str(error).splitlines()[0]}). {NO_LIBRARY}") from None
    return MPI


def started() -> Any:
    """The MPI module if this process is using it already, else None."""
    module = sys.modules.get("mpi4py.MPI")
    return module if module and module.Is_initialized() and not module.Is_finalized() else None


def is_communicator(workers: Any) -> bool:
    module = sys.modules.get("mpi4py.MPI")
    return module is not None and isinstance(workers, module.Comm)


def world() -> Any:
    """The communicator of the ranks that a launcher started; None for a lone process, which then loads no MPI."""
    found = launch()
    if not started() and (found is None or found.size == 1):
        return None
    module = library()
    if fault := _mismatch(found, module):
        raise LaunchError(fault)
    return module.COMM_WORLD if module.COMM_WORLD.size > 1 else None


def rank() -> int:
    found, module = launch(), started()
    if module and module.COMM_WORLD.size > 1:
        return int(module.COMM_WORLD.rank)
    return found.rank if found else 0


def _mismatch(found: RankIdentity | None, module: Any) -> str | None:
    """A library that does not speak the launcher's protocol makes every process a world of its own."""
    if found is None or module.COMM_WORLD.size > 1 or (found.rank == 0 and (found.size or 1) == 1):
        return None
    return _different_mpis(found, module)


def _different_mpis(found: RankIdentity, module: Any) -> str:
    return (
        f"{found.name} started {found.size or 'several'} processes, but mpi4py's library ({_library_name(module)}) "
        "cannot join them: they come from different MPIs. Use that library's own mpiexec, or set MPI4PY_LIBMPI to the "
        "launcher's libmpi.so. With srun, add --mpi=pmi2 for MPICH or --mpi=pmix for Open MPI. "
        "To run in this process alone, pass workers=1"
    )


def _library_name(module: Any) -> str:
    first_line = module.Get_library_version().strip("\0").splitlines()[0]
    return " ".join(first_line.split(",")[0].replace("Version:", "").split())


def describe() -> dict[str, Any]:
    """The launcher and the library, and whether they match. Starts MPI, but never raises.

    Keys: `launcher`, `launcher_size`, `rank`, `library`, `library_size`, `match` (None if there is no launcher or no
    library to compare) and `problem` (what to do about it, or None).
    """
    found = launch()
    report: dict[str, Any] = dict.fromkeys(["launcher", "launcher_size", "library", "library_size", "match", "problem"])
    report["rank"] = rank()
    if found:
        report.update(launcher=found.name, launcher_size=found.size)
    try:
        report["library"] = _library_name(_load())
        module = library()
    except LaunchError as error:
        return report | {"problem": str(error), "match": False if report["library"] else None}
    fault = _mismatch(found, module)
    return report | {"library_size": module.COMM_WORLD.size, "problem": fault, "match": not fault if found else None}
