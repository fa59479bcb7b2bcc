"""Job scripts: for a search that goes on from job to job, and for a program that runs once."""

import os
import re
import shlex
from collections.abc import Sequence
from importlib import resources
from typing import Any

from popas.cluster import chain
from popas.cluster.notation import write_ranges
from popas.cluster.options import JobOptions
from popas.cluster.request import JobRequest
from popas.cluster.resources import shares
from popas.cluster.schedulers import SCHEDULERS
from popas.problem import values
from popas.problem.errors import InputError

PathLike = str | os.PathLike[str]

# A chain ends after this many jobs in a row that record nothing. An evaluation may then still take that many jobs,
# and a broken study wastes no more.
MAX_IDLE_JOBS = 4
# And in any case after this many: three weeks of jobs of an hour.
MAX_JOBS = 500
# A rank's number on its node, as PALS, MPICH and Open MPI tell it.
LOCAL_RANK = "${PALS_LOCAL_RANKID:-${PMI_LOCAL_RANK:-${MPI_LOCALRANKID:-${OMPI_COMM_WORLD_LOCAL_RANK:-0}}}}"


def render(
    request: JobRequest,
    argv: Sequence[PathLike],
    *,
    python: PathLike = "python",
    directory: PathLike | None = None,
    bank: PathLike | None = None,
    placed: bool = False,
    max_jobs: int = MAX_JOBS,
) -> str:
    """The text of a script that runs `argv` in `directory` (left out: where it is submitted).

    `python` runs the supervisor. `bank` lets `popas status` know the job while it waits. `placed` says that the
    search gives its programs their GPUs itself, so that its ranks must see them all.
    """
    import jinja2

    if not (words := values.words("argv", argv)):
        raise InputError("argv must begin with a program")
    scheduler, site = SCHEDULERS[request.scheduler], request.site
    environment = jinja2.Environment(
        undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True, keep_trailing_newline=True
    )
    environment.filters["quote"] = lambda word: quote(os.fspath(word))
    return environment.from_string((resources.files(__package__) / "jobscript.sh.j2").read_text("utf-8")).render(
        job=request,
        scheduler=scheduler,
        directives=scheduler.directives(request),
        directory=None if directory is None else values.word("directory", directory),
        exports=_exports(request) | dict(site.environment),
        argv=words,
        launcher=_launcher(request, placed) if request.mpi else None,
        python=python,
        mark=bank and chain.mark(bank),
        max_jobs=max_jobs,
        max_idle_jobs=MAX_IDLE_JOBS,
    )


def single(
    options: JobOptions, argv: Sequence[PathLike], *, name: str = "popas", directory: PathLike | None = None
) -> str:
    """The text of a script that runs `argv` once, on its first node. No job follows it."""
    return render(options.updated(JobOptions(mpi=False)).request(name, chain=False), argv, directory=directory)


def _exports(request: JobRequest) -> dict[str, str]:
    """What the job cannot find out for itself about a site's nodes."""
    site = request.site
    told = site.cores and (site.whole_nodes or request.scheduler == "slurm")  # Slurm's count caps the list
    exports = {"POPAS_CORES": write_ranges(site.cores)} if told else {}
    if site.gpus and request.gpus_per_node:
        exports["POPAS_GPU_VARIABLE"] = site.gpu_variable
        if site.whole_nodes:
            exports[site.gpu_variable] = ",".join(site.gpus[: request.gpus_per_node])
    return exports


def _launcher(request: JobRequest, placed: bool) -> str:
    """Shell words that start the search on every task, each on cores and GPUs of its own where the site says how."""
    site, tasks, gpus = request.site, request.tasks_per_node, request.gpus_per_node
    near = site.cores_near(gpus)
    blocks = shares(near if len(near) >= request.cores_per_node else site.cores, tasks)
    fields: dict[str, Any] = {
        "tasks_per_node": tasks,
        "gpus_per_task": gpus // tasks,
        "depth": len(blocks[0]),
        "lists": ":".join(map(write_ranges, blocks)),
        "masks": ",".join(hex(sum(1 << core for core in block)) for block in blocks),
    }
    words, own_gpus = list(site.launcher_args), site.gpus and gpus and not placed
    if by_launcher := own_gpus and site.gpu_args and gpus % tasks == 0:
        words += site.gpu_args
    words = [re.sub(r"\{(\w+)\}", lambda found: str(fields.get(found[1], found[0])), word) for word in words]
    if own_gpus and not by_launcher:
        each = [quote(",".join(block)) for block in shares(site.gpus[:gpus], min(tasks, gpus))]
        rank = {"slurm": "SLURM_LOCALID", "flux": "FLUX_TASK_LOCAL_ID"}.get(request.scheduler, LOCAL_RANK)
        choice = f"gpus=({' '.join(each)}); export {site.gpu_variable}=${{gpus[{rank} % {len(each)}]}}"
        words += ["bash", "-c", f'{choice}; exec "$@"', "rank"]
    return " ".join([SCHEDULERS[request.scheduler].launcher(request), *map(quote, words)])


def quote(word: str) -> str:
    """One word for bash, on one line."""
    if word.isprintable():
        return shlex.quote(word)
    return "$'" + "".join(chr(b) if chr(b).isalnum() and b < 128 else f"\\x{b:02x}" for b in os.fsencode(word)) + "'"
