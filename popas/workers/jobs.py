"""`popas.Jobs`: a batch job for each evaluation."""

import dataclasses
import math
import os
from collections.abc import Sequence

from popas.cluster.options import JobOptions
from popas.cluster.resources import Resources
from popas.problem.errors import InputError, check_count

MAX_JOBS = 4096


class Jobs:
    """Workers that are batch jobs, one for each evaluation: for simulations that take hours, or many nodes.

    The search itself runs on a login node. If it is killed the jobs run on, and the next launch on the same bank
    collects their results. The bank's folder must be visible on the compute nodes. `timeout` counts from the start
    of a job, not from its submission. This needs `pip install 'popas[jobs]'`.

    Args:
        count: How many jobs may wait or run at once.
        scheduler: "slurm" (the default), "pbs", "lsf", "sge" or "flux".
        site: A centre's preset, such as "perlmutter", or a site file of your own.
        nodes: The nodes of one job. Left out, this and the next three follow from the Command's `resources`.
        tasks_per_node: MPI ranks on each node.
        threads: Cores for each task.
        gpus_per_node: GPUs on each node.
        time: The limit of one job: "01:30:00", "2-00:00:00", "90m" or "2h". By default an hour.
        queue: The queue or partition.
        account: The project to charge.
        constraint: What the nodes must have, in the scheduler's own words.
        qos: Slurm's quality of service.
        memory: The memory of each node, such as "64G".
        directive: Further options for the scheduler, each as it would stand in a script: "--mail-type=FAIL".
        setup: Shell lines to run first in each job: "module load openmpi".

    Example:
        >>> jobs = popas.Jobs(8, nodes=4, time="6h", account="phy123", setup=["module load openfoam"])
        >>> jobs.count
        8
        >>> result = popas.minimize(command, bounds=bounds, workers=jobs, bank="wing.h5")  # doctest: +SKIP
    """

    def __init__(
        self,
        count: int,
        *,
        scheduler: str | None = None,
        site: str | os.PathLike[str] | None = None,
        nodes: int | None = None,
        tasks_per_node: int | None = None,
        threads: int | None = None,
        gpus_per_node: int | None = None,
        time: str | None = None,
        queue: str | None = None,
        account: str | None = None,
        constraint: str | None = None,
        qos: str | None = None,
        memory: str | int | None = None,
        directive: Sequence[str] = (),
        setup: Sequence[str] = (),
    ) -> None:
        options = {name: value for name, value in locals().items() if name not in ("self", "count")}
        check_count("count", count)
        if count > MAX_JOBS:
            raise InputError(f"count must be at most {MAX_JOBS:,}, not {count:,}")
        self.count, self._options = int(count), JobOptions(**options)

    def __repr__(self) -> str:
        given = [f", {name}={value!r}" for name, value in vars(self._options).items() if value not in (None, ())]
        return f"popas.Jobs({self.count}{''.join(given)})"


def options_for(jobs: Jobs, programs: Sequence[Resources]) -> JobOptions:
    """The options, with the size that the user left out made enough for these programs. Refuses one too small."""
    options = jobs._options
    if not programs:
        return options
    span = max(each.nodes or 1 for each in programs)
    ranks = max(each.ranks or each.nodes or 1 for each in programs)
    gpus = max(each.gpus or (each.gpus_per_rank or 0) * (each.ranks or each.nodes or 1) for each in programs)
    cores = max(((each.ranks or 1) * (each.threads or 1) for each in programs if not each.oversubscribe), default=1)
    nodes = options.nodes or max(span, math.ceil(ranks / (options.tasks_per_node or ranks)))
    options = dataclasses.replace(
        options,
        nodes=nodes,
        tasks_per_node=options.tasks_per_node or math.ceil(ranks / nodes),
        threads=options.threads or max(each.threads or 1 for each in programs),
        gpus_per_node=(math.ceil(gpus / nodes) or None) if options.gpus_per_node is None else options.gpus_per_node,
    )
    job = options.request(chain=False)
    for what, least, there in (
        ("nodes", span, nodes),
        ("cores", cores, nodes * job.tasks_per_node * job.threads),
        ("GPUs", gpus, nodes * job.gpus_per_node),
    ):
        if there < least:
            raise InputError(f"each of the jobs has too few {what}: {there}, where an evaluation needs {least}")
    return options
