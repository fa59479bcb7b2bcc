"""Flux. A batch job is a Flux instance of its own, so its queue is that of the parent instance."""

import math
import os
import re
import shlex
import signal
import time
from collections import Counter
from collections.abc import Mapping

from popas.cluster.machine import own_cores
from popas.cluster.notation import expand_hosts
from popas.cluster.query import ask, call
from popas.cluster.request import JobRequest
from popas.cluster.schedulers.base import PathLike, Scheduler, State, option

# `flux job timeleft` gives the largest unsigned integer for a job without a limit.
UNLIMITED = 2**31 - 1


class Flux(Scheduler):
    name, title, prefix, submitter = "flux", "Flux", "# flux:", "flux batch"
    lacks = ("qos", "memory")
    limit_signals = (signal.SIGALRM,)

    def _directives(self, request: JobRequest) -> list[str | None]:
        # There is no --signal here: the instance would pass it on to the simulations, not to the script.
        return [
            f"--job-name={request.name}",
            f"--nodes={request.nodes}",
            f"--nslots={request.nodes}",
            f"--cores-per-slot={request.cores_per_node}",
            option("--gpus-per-slot={}", request.gpus_per_node or None),
            f"--time-limit={request.seconds}s",
            option("--queue={}", request.queue),
            option("--requires={}", request.constraint and shlex.quote(request.constraint)),
            option("--bank={}", request.account),
        ]

    def launcher(self, request: JobRequest) -> str:
        words = [f"flux run --nodes={request.nodes} --tasks-per-node={request.tasks_per_node}"]
        words += [f"--cores={request.nodes * request.cores_per_node}"]
        words += [f"--gpus-per-node={request.gpus_per_node}"] * bool(request.gpus_per_node)
        words += [f"--signal=USR1@{request.warn}s"] * bool(request.warn)
        return " ".join([*words, "-o cpu-affinity=per-task -o exit-on-error"])

    def job(self, environ: Mapping[str, str] = os.environ) -> str | None:
        words = ask("flux", "getattr", "jobid").split() if environ.get("FLUX_URI") else []
        return _plain(words[0]) if words else None

    def nodes(self, environ: Mapping[str, str]) -> dict[str, int] | None:
        if not environ.get("FLUX_URI"):
            return None
        if not (names := (ask("flux", "hostlist", "instance") or ask("flux", "getattr", "hostlist")).split()):
            return None
        brokers = Counter(expand_hosts(",".join(names)))
        total = sum(
            map(int, re.findall(r"(?m)^ *(\d+) *$", ask("flux", "resource", "list", "-s", "up", "-no", "{ncores}")))
        )
        each = total // brokers.total() or len(own_cores(environ))
        return {host: each * times for host, times in brokers.items()}

    def threads_per_core(self, host: str, environ: Mapping[str, str]) -> int | None:
        return 1

    def end_time(self) -> float | None:
        left = re.match(r"[\d.]+$", ask("flux", "job", "timeleft").strip()) if os.environ.get("FLUX_URI") else None
        return time.time() + math.floor(float(left[0])) if left and float(left[0]) < UNLIMITED else None

    def submit(self, script: PathLike, *, folder: PathLike | None = None, after: str | None = None) -> str:
        wait = [f"--dependency=afterany:{after}"] if after else []
        return _plain(
            self._number(self._send([*self._queue(), "batch", *wait, os.path.abspath(script)], folder), r"^(\S+)$")
        )

    def state(self, job: str) -> State | None:
        reply = call([*self._queue(), "jobs", "-no", "{state}", job])
        if reply.status != 0 or not (word := reply.out.strip()):
            return "ended" if re.search("unknown|not found", reply.errors, re.IGNORECASE) else None
        return "running" if word in ("RUN", "CLEANUP") else "ended" if word == "INACTIVE" else "waiting"

    def cancel(self, job: str) -> bool:
        return call([*self._queue(), "cancel", job]).status == 0

    def cancelled(self, job: str) -> bool | None:
        words = ask(*self._queue(), "jobs", "-no", "{state} {exception.type}", job).split()
        return "cancel" in words if words else None

    def _queue(self) -> list[str]:
        return ["flux", "--parent"] if self.job() else ["flux"]


def _plain(job: str) -> str:
    """Flux begins a job's number with ƒ or with f, as the locale allows."""
    return job.replace("ƒ", "f")
