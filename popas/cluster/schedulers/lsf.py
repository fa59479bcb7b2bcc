"""IBM Spectrum LSF."""

import math
import os
import re
import signal
import time
from collections import Counter
from collections.abc import Mapping

from popas.cluster.notation import write_memory
from popas.cluster.query import ask, call
from popas.cluster.request import JobRequest
from popas.cluster.schedulers.base import PathLike, Scheduler, State, node_file, option


class LSF(Scheduler):
    name, title, prefix, submitter = "lsf", "LSF", "#BSUB", "bsub <"
    limit_signals = (signal.SIGUSR2,)
    job_variables = ("LSB_JOB", "LSB_BATCH_JID", "LSB_HOSTS", "LSB_MCPU_", "LSB_DJOB_", "CUDA_VISIBLE_DEVICES")

    def _directives(self, request: JobRequest) -> list[str | None]:
        # A slot is a task. Without MPI it is a core, so that the job can count its cores by its slots.
        slots = request.tasks_per_node if request.mpi else request.cores_per_node
        minutes = math.ceil(request.seconds / 60)
        warning = min(math.ceil((request.warn or 0) / 60), minutes - 1)
        needs = [option("select[{}]", request.constraint), f"span[ptile={slots}]"]
        needs += [f"rusage[mem={write_memory(request.memory)}B/host]" if request.memory else None]
        needs += [f"affinity[core({request.threads})]" if request.mpi and request.threads > 1 else None]
        return [
            f"-J {request.name}",
            f"-n {request.nodes * slots}",
            f'-R "{" ".join(filter(None, needs))}"',
            option('-gpu "num={}"', request.gpus_per_node or None),
            f"-W {minutes // 60}:{minutes % 60:02d}",
            option("-q {}", request.queue),
            option("-P {}", request.account),
            *(["-wa USR1", f"-wt {warning}"] if warning else []),
            "-r" if request.warn else "-rn",
            f"-o {request.name}-%J.out",
        ]

    def job(self, environ: Mapping[str, str] = os.environ) -> str | None:
        return environ.get("LSB_JOBID") or None

    def nodes(self, environ: Mapping[str, str]) -> dict[str, int] | None:
        """LSB_HOSTS comes last, since a large job does not get it."""
        slots: Counter[str] = Counter()
        for host, number in re.findall(r"(\S+) +(\d+)", environ.get("LSB_MCPU_HOSTS", "")):
            slots[host] += int(number)
        if not slots and environ.get("LSB_DJOB_HOSTFILE"):
            slots.update(line[0] for line in node_file("LSB_DJOB_HOSTFILE", environ))
        return dict(slots or Counter(environ.get("LSB_HOSTS", "").split())) or None

    def end_time(self) -> float | None:
        """`time_left` is h:m or h:m:s, and L if that is to the run limit rather than to an estimate."""
        text = ask("bjobs", "-noheader", "-o", "time_left", job) if (job := self.job()) else ""
        if not (left := re.search(r"(?m)^(\d+):(\d+)(?::(\d+))?(?: L)? *$", text)):
            return None
        # With less than a minute left it says 0:0, which is not yet the end.
        return time.time() + (3600 * int(left[1]) + 60 * int(left[2]) + int(left[3] or 0) or 59)

    def submit(self, script: PathLike, *, folder: PathLike | None = None, after: str | None = None) -> str:
        wait = ["-w", f"ended({after})"] if after else []
        return self._number(self._send(["bsub", *wait], folder, stdin=script), r"Job <(\d+)>")

    def state(self, job: str) -> State | None:
        reply = call(["bjobs", "-noheader", "-o", "stat", job])
        if "is not found" in reply.out + reply.errors:
            return "ended"
        if reply.status != 0 or not (word := reply.out.strip()):
            return None
        return "waiting" if word in ("PEND", "PSUSP", "WAIT") else "ended" if word in ("DONE", "EXIT") else "running"

    def cancel(self, job: str) -> bool:
        return call(["bkill", job]).status == 0

    def cancelled(self, job: str) -> bool | None:
        """LSF tells only afterwards."""
        reasons = re.findall(r"TERM_\w+", re.sub(r"\n +", "", ask("bjobs", "-l", job) or ask("bhist", "-l", job)))
        return bool(re.fullmatch("TERM_(FORCE_)?(OWNER|ADMIN)", reasons[-1])) if reasons else None
