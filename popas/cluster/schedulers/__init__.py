"""The batch schedulers, behind one small interface."""

from popas.cluster.schedulers.base import Scheduler
from popas.cluster.schedulers.flux import Flux
from popas.cluster.schedulers.lsf import LSF
from popas.cluster.schedulers.pbs import PBS
from popas.cluster.schedulers.sge import GridEngine
from popas.cluster.schedulers.slurm import Slurm

# In the order in which a process looks for its own: Flux may run inside a job of any other.
SCHEDULERS: dict[str, Scheduler] = {each.name: each for each in (Flux(), Slurm(), PBS(), LSF(), GridEngine())}

__all__ = ["SCHEDULERS", "Scheduler"]
