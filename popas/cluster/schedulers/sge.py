"""Grid Engine, in all its branches."""

import math
import os
import re
import socket
from collections import Counter
from collections.abc import Mapping
from datetime import datetime

from popas.cluster.notation import write_duration, write_memory
from popas.cluster.query import ask, call
from popas.cluster.request import JobRequest
from popas.cluster.schedulers.base import PathLike, Scheduler, State, node_file, option, quoted, seconds
from popas.problem.errors import InputError

# A job is killed the queue's `notify` time after its soft limit, and that is usually this many seconds.
NOTIFY = 60
# A job that exits with this status is put back in the queue.
RESCHEDULE = 99


class GridEngine(Scheduler):
    name, title, prefix, submitter = "sge", "Grid Engine", "#$", "qsub"
    job_variables = ("JOB_", "PE_HOSTFILE", "NSLOTS", "NHOSTS", "RESTARTED", "SGE_JOB_SPOOL_DIR", "TMP")

    def _directives(self, request: JobRequest) -> list[str | None]:
        slots = request.nodes * request.cores_per_node
        memory = request.memory and write_memory(math.ceil(request.memory / request.cores_per_node))  # for each slot
        return [
            f"-N {request.name}",
            "-S /bin/bash",
            f"-pe {_parallel_environment(request)} {slots}" if slots > 1 else None,
            option("-l gpu={}", request.gpus_per_node or None),
            option("-l mem_free={}", memory or None),
            option("-l {}", quoted(request.constraint)),
            f"-l h_rt={write_duration(request.seconds)}",
            option("-l s_rt={}", request.warn and write_duration(request.seconds - min(request.warn, NOTIFY))),
            option("-q {}", request.queue),
            option("-A {}", request.account),
            *(["-notify", "-r y"] if request.warn else ["-r n"]),  # without -notify, qdel kills at once
            *("-cwd", "-V", "-j y"),
        ]

    def job(self, environ: Mapping[str, str] = os.environ) -> str | None:
        inside = any(name in environ for name in ("SGE_JOB_SPOOL_DIR", "SGE_O_WORKDIR", "PE_HOSTFILE"))
        return environ.get("JOB_ID") or None if inside else None

    def nodes(self, environ: Mapping[str, str]) -> dict[str, int] | None:
        if not environ.get("PE_HOSTFILE"):
            return {socket.gethostname(): 1} if self.job(environ) else None
        slots: Counter[str] = Counter()
        for host, *rest in node_file("PE_HOSTFILE", environ):  # a host has a line for each of its queues
            if not rest or not rest[0].isdecimal():
                raise InputError(f"PE_HOSTFILE: {environ['PE_HOSTFILE']} gives {host} no number of slots")
            slots[host] += int(rest[0])
        return dict(slots)

    def end_time(self) -> float | None:
        listing = ask("qstat", "-xml", "-r") if (job := self.job()) else ""
        entry = next((each for each in listing.split("<job_list") if f"<JB_job_number>{job}<" in each), "")
        start = re.search(r"<JAT_start_time>(\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d)", entry)
        limit = re.search(r'<hard_request name="h_rt"[^>]*>(\d+(?::\d+)*)<', entry)
        return datetime.fromisoformat(start[1]).timestamp() + seconds(limit[1]) if start and limit else None

    def requeue(self, job: str) -> int | None:
        return RESCHEDULE

    def submit(self, script: PathLike, *, folder: PathLike | None = None, after: str | None = None) -> str:
        wait = ["-hold_jid", after] if after else []
        reply = self._send(["qsub", "-terse", *wait, os.path.abspath(script)], folder)
        return self._number(reply, r"^(?:Your job )?(\d+)")

    def state(self, job: str) -> State | None:
        if (letters := _letters(job)) is None:
            return None
        return "ended" if not letters else "waiting" if "q" in letters else "running"

    def cancel(self, job: str) -> bool:
        return call(["qdel", job]).status == 0

    def cancelled(self, job: str) -> bool | None:
        """Grid Engine tells only while the job is still there."""
        return "d" in letters if (letters := _letters(job)) else None


def _letters(job: str) -> str | None:
    """The job's state in qstat's list, such as `hqw`; empty if it is not listed."""
    reply = call(["qstat"])
    found = re.search(rf"(?m)^ *{re.escape(job)} +\S+ +\S+ +\S+ +(\w+)", reply.out)
    return None if reply.status != 0 else found[1] if found else ""


def _parallel_environment(request: JobRequest) -> str:
    """Each site names its own. This is the usual name if it exists, or else one that spreads its slots as needed."""
    usual = "smp" if request.nodes == 1 else "mpi"
    names = re.findall(r"(?m)^[\w.-]+$", ask("qconf", "-spl"))
    if not names or usual in names:
        return usual
    wanted = (str(request.cores_per_node), "$pe_slots" if request.nodes == 1 else "$round_robin", "$fill_up")
    rules = {name: re.findall(r"allocation_rule +(\S+)", ask("qconf", "-sp", name)) for name in names}
    return next((name for rule in wanted for name in names if rules[name] == [rule]), names[0])
