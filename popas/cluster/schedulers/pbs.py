"""PBS Professional and OpenPBS. A job of Torque is read too, but Torque takes other directives."""

import os
import re
import time
from collections import Counter
from collections.abc import Mapping

from popas.cluster.machine import own_cpus
from popas.cluster.notation import write_duration, write_memory
from popas.cluster.query import ask, call
from popas.cluster.request import JobRequest
from popas.cluster.schedulers.base import PathLike, Scheduler, State, node_file, option, seconds
from popas.problem.errors import InputError


class PBS(Scheduler):
    name, title, prefix, submitter = "pbs", "PBS", "#PBS", "qsub"

    def check(self, request: JobRequest) -> None:
        super().check(request)
        if request.constraint and not re.fullmatch(r"\w+=[\w.+-]+(:\w+=[\w.+-]+)*", request.constraint):
            raise InputError(
                f"a constraint for PBS names a node's resources, as model=rome, not {request.constraint!r}"
            )

    def _directives(self, request: JobRequest) -> list[str | None]:
        ranks, threads = (request.tasks_per_node, request.threads) if request.mpi else (request.cores_per_node, 1)
        size = [f"ncpus={request.cores_per_node * request.site.threads_per_core}", f"mpiprocs={ranks}"]
        size += [f"ompthreads={threads}"] + [f"ngpus={request.gpus_per_node}"] * bool(request.gpus_per_node)
        memory = request.memory and f"mem={write_memory(request.memory).lower()}b"
        chunk = [str(request.nodes), *([] if request.site.whole_nodes else size), memory or None, request.constraint]
        return [
            f"-N {request.name}",
            f"-l select={':'.join(filter(None, chunk))}",
            "-l place=scatter",
            f"-l walltime={write_duration(request.seconds)}",
            option("-q {}", request.queue),
            option("-A {}", request.account),
            "-r y" if request.warn else "-r n",
            "-j oe",
        ]

    def launcher(self, request: JobRequest) -> str:
        return super().launcher(request) if request.site.whole_nodes else 'mpiexec -n "$(grep -c . "$PBS_NODEFILE")"'

    def job(self, environ: Mapping[str, str] = os.environ) -> str | None:
        return environ.get("PBS_JOBID") or None

    def nodes(self, environ: Mapping[str, str]) -> dict[str, int] | None:
        """The node file has a line for each MPI process, and NCPUS is one's threads. Only qstat knows the cores."""
        if not environ.get("PBS_NODEFILE"):
            return None
        lines = Counter(word for line in node_file("PBS_NODEFILE", environ) for word in line)
        given = _cpus(_record(job)) if (job := self.job(environ)) else Counter()
        stated = environ.get("NCPUS") or environ.get("PBS_NUM_PPN") or ""
        least = int(stated) if stated.isdecimal() else len(own_cpus(environ)) if max(lines.values()) == 1 else 1
        return {host: given[_short(host)] or max(times, least) for host, times in lines.items()}

    def end_time(self) -> float | None:
        record = _record(job) if (job := self.job()) else {}
        try:
            start = record.get("stime") or record["start_time"]  # PBS Professional, or Torque
            began = float(start.split()[0]) if start[:1].isdigit() else time.mktime(time.strptime(start))
            return began + seconds(record["Resource_List.walltime"])
        except (KeyError, ValueError):
            return None

    def submit(self, script: PathLike, *, folder: PathLike | None = None, after: str | None = None) -> str:
        wait = ["-W", f"depend=afterany:{after}"] if after else []
        return self._number(self._send(["qsub", *wait, os.path.abspath(script)], folder), r"^(\d\S*)$")

    def state(self, job: str) -> State | None:
        reply = call(["qstat", "-f", job])
        if not (letter := _attributes(reply.out).get("job_state")):
            return "ended" if re.search("Unknown Job|has finished", reply.errors) else None
        return "waiting" if letter in "QHWT" else "ended" if letter in "FCX" else "running"

    def cancel(self, job: str) -> bool:
        return call(["qdel", job]).status == 0

    def cancelled(self, job: str) -> bool | None:
        """PBS tells only afterwards, and only where it keeps a history."""
        record = _attributes(ask("qstat", "-x", "-f", job))
        if record.get("job_state") != "F":
            return None
        return bool(re.search(r"terminated(?! by Scheduler)", record.get("comment", "")))


def _record(job: str) -> dict[str, str]:
    return _attributes(ask("qstat", "-f", job))


def _attributes(text: str) -> dict[str, str]:
    return dict(re.findall(r"(?m)^\s*(\S+) = (.*?)\s*$", text.replace("\n\t", "")))  # a tab continues a line


def _cpus(record: Mapping[str, str]) -> Counter[str]:
    """By host, from `a/0*32+b/0*32`; Torque writes `a/0-3,8` or `a/0+a/1`."""
    cpus: Counter[str] = Counter()
    for host, which, times in re.findall(r"([^+/:]+)(?::\d+)?/([\d,-]+)(?:\*(\d+))?", record.get("exec_host", "")):
        spans = [(int(low), int(high or low)) for low, high in re.findall(r"(\d+)(?:-(\d+))?", which)]
        cpus[_short(host)] += int(times) if times else sum(high - low + 1 for low, high in spans)
    return cpus


def _short(host: str) -> str:
    return host.partition(".")[0]
