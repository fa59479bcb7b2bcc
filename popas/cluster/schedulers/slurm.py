"""Slurm."""

import os
import re
import shutil
from collections.abc import Mapping
from pathlib import Path

from popas.cluster.machine import own_cpus
from popas.cluster.notation import expand_hosts, write_duration, write_memory
from popas.cluster.query import ask, call
from popas.cluster.request import JobRequest
from popas.cluster.schedulers.base import PathLike, Scheduler, State, option, quoted
from popas.problem.errors import InputError

WAITING = ("PENDING", "REQUEUED", "REQUEUE_HOLD", "REQUEUE_FED", "RESV_DEL_HOLD")
RUNNING = ("RUNNING", "CONFIGURING", "COMPLETING", "SUSPENDED", "STOPPED", "SIGNALING", "RESIZING", "STAGE_OUT")
# The user's and the site's settings among the variables that otherwise describe one job.
SETTINGS = ("SLURM_CONF", "SLURM_MPI_TYPE", "SLURM_CLUSTERS", "SLURM_HINT", "SLURM_NETWORK", "SLURM_JWT")
# What the next job of a chain takes over, since it may have been given on sbatch's command line.
CARRIED = {
    "JobName": "job-name",
    "Account": "account",
    "TimeLimit": "time",
    "Reservation": "reservation",
    "Features": "constraint",
    "Licenses": "licenses",
    "MinMemoryNode": "mem",
    "MinMemoryCPU": "mem-per-cpu",
    "ReqNodeList": "nodelist",
    "ExcNodeList": "exclude",
    "CPUs/Task": "cpus-per-task",
    "StdOut": "output",
    "StdErr": "error",
    "MailUser": "mail-user",
    "MailType": "mail-type",
    "ArrayTaskId": "array",
}
# Some sites replace these at submission by names that a user may not give.
REWRITTEN = {"Partition": "partition", "QOS": "qos"}
UNSET = ("", "(null)", "None", "N/A", "0", "*", "Partition_Limit")


class Slurm(Scheduler):
    name, title, prefix, submitter = "slurm", "Slurm", "#SBATCH", "sbatch"
    lacks, keeps_reasons = (), True
    job_variables = ("SLURM", "SRUN_", "CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES", "GPU_DEVICE_ORDINAL")

    def _directives(self, request: JobRequest) -> list[str | None]:
        return [
            f"--job-name={request.name}",
            f"--nodes={request.nodes}",
            f"--ntasks-per-node={request.tasks_per_node}",
            f"--cpus-per-task={request.threads * request.site.threads_per_core}",
            option("--gpus-per-node={}" if request.site.gpus else "--gres=gpu:{}", request.gpus_per_node or None),
            option("--mem={}", request.memory and write_memory(request.memory)),
            f"--time={write_duration(request.seconds)}",
            option("--partition={}", request.queue),
            option("--qos={}", request.qos),
            option("--constraint={}", quoted(request.constraint)),
            option("--account={}", request.account),
            option("--signal=B:USR1@{}", request.warn),
            "--requeue" if request.warn else "--no-requeue",
            "--open-mode=append",
        ]

    def launcher(self, request: JobRequest) -> str:
        return 'srun --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" --kill-on-bad-exit=1'

    def job(self, environ: Mapping[str, str] = os.environ) -> str | None:
        return environ.get("SLURM_JOB_ID") or None

    def nodes(self, environ: Mapping[str, str]) -> dict[str, int] | None:
        if not (names := environ.get("SLURM_JOB_NODELIST") or environ.get("SLURM_NODELIST")):
            return None
        hosts = expand_hosts(names)
        text = environ.get("SLURM_JOB_CPUS_PER_NODE") or f"{len(own_cpus(environ))}(x{len(hosts)})"
        runs = [(int(cpus), int(times or 1)) for cpus, times in re.findall(r"(\d+)(?:\(x(\d+)\))?", text)]
        if sum(times for _, times in runs) != len(hosts):
            raise InputError(
                f"SLURM_JOB_CPUS_PER_NODE={text} does not match the {len(hosts)} nodes of SLURM_JOB_NODELIST"
            )
        return dict(zip(hosts, (cpus for cpus, times in runs for _ in range(times)), strict=True))

    def threads_per_core(self, host: str, environ: Mapping[str, str]) -> int | None:
        """A job that asks for so many threads a core is told of no more. Else it is as the node is configured."""
        if (asked := environ.get("SLURM_THREADS_PER_CORE", "")).isdecimal():
            return max(1, int(asked))
        if not (job := self.job(environ)):
            return None
        node = _fields(ask("scontrol", "show", "node", host))
        try:
            cores = int(node["Sockets"]) * int(node["CoresPerSocket"])
            threads = max(1, min(int(node["ThreadsPerCore"]), int(node["CPUTot"]) // cores))
        except (KeyError, ValueError, ZeroDivisionError):
            return None
        asked = self._record(job).get("ReqB:S:C:T", "").rpartition(":")[2] if threads > 1 else ""
        return min(threads, int(asked) or threads) if asked.isdecimal() else threads

    def end_time(self) -> float | None:
        if not (job := self.job()):
            return None
        # The variable came with Slurm 23.02. For an array's last task, squeue lists the whole array.
        lines = f"{job} {os.environ['SLURM_JOB_END_TIME']}" if "SLURM_JOB_END_TIME" in os.environ else None
        lines = lines or ask("squeue", "-h", "-j", job, "-o", "%A %e", SLURM_TIME_FORMAT="%s")
        end = re.search(rf"^{re.escape(job)} (\d+)$", lines, re.MULTILINE)
        return float(end[1]) if end else None

    def preempted(self, job: str) -> bool:
        return self._record(job).get("PreemptTime", "") not in UNSET

    def requeue(self, job: str) -> int | None:
        return 75 if call(["scontrol", "requeue", job]).status == 0 else None

    def submit(self, script: PathLike, *, folder: PathLike | None = None, after: str | None = None) -> str:
        first = ["sbatch", "--parsable", *([f"--dependency=afterany:{after}"] if after else [])]
        for options in self._carried(after, Path(script)) if after and after == self.job() else [[]]:
            reply = self._send([*first, *options, os.path.abspath(script)], folder)
            if not reply.status or "timed out" in reply.errors:  # with no answer, the job may be in the queue
                break
        return self._number(reply, r"^(?:Submitted batch job )?(\d+)(?:;.*)?$")

    def _carried(self, job: str, script: Path) -> list[list[str]]:
        """The options that make the next job like this one; then fewer of them, in case those are refused."""
        record = self._record(job)
        written = " ".join(re.findall(r"(?m)^#SBATCH(.*)", script.read_text(errors="replace")))
        if record.get("TimeMin", "") not in UNSET:
            record.pop("TimeLimit", None)  # it is what this job got, not what it asked for
        same = [f"--{name}={record[key]}" for key, name in CARRIED.items() if record.get(key, "") not in UNSET]
        sizes = {"nodes": record.get("NumNodes"), "ntasks-per-node": os.environ.get("SLURM_NTASKS_PER_NODE")}
        sizes |= {"threads-per-core": os.environ.get("SLURM_THREADS_PER_CORE")}
        sizes |= {"gpus-per-node": os.environ.get("SLURM_GPUS_PER_NODE")}
        if not sizes["gpus-per-node"] and record.get("TresPerNode"):
            sizes["gres"] = re.sub("gres[:/]", "", record["TresPerNode"])
        same += [f"--{name}={value}" for name, value in sizes.items() if value]
        same += ["--exclusive"] * (record.get("OverSubscribe") == "NO") + ["--no-requeue"] * (
            record.get("Requeue") == "0"
        )
        named = re.split(r"[\s=,]+", written)  # a script may name several partitions, of which this job got one
        moved = [
            f"--{name}={record[key]}" for key, name in REWRITTEN.items() if record.get(key, "") not in (*UNSET, *named)
        ]
        return [same + moved, same, []] if moved else [same, []] if same else [[]]

    def _describes_job(self, variable: str) -> bool:
        return super()._describes_job(variable) and not variable.startswith(SETTINGS)

    def state(self, job: str) -> State | None:
        reply = call(["squeue", "-h", "-t", "all", "-j", job, "-o", "%A %T"])
        if reply.status != 0:
            return "ended" if "Invalid job id" in reply.errors else None
        word = dict(re.findall(r"(?m)^(\d+) (\w+)", reply.out)).get(job)
        return "waiting" if word in WAITING else "running" if word in RUNNING else "ended"

    def cancel(self, job: str) -> bool:
        return call(["scancel", job]).status == 0

    def cancelled(self, job: str) -> bool | None:
        record = self._record(job)
        if record.get("JobState") == "COMPLETING":
            # That hides how it ended. But a limit or a failure leaves a reason, a preemption its time, and
            # a requeued job has lost its end.
            marks = (record.get("Reason", ""), record.get("PreemptTime", ""))
            return all(mark in UNSET for mark in marks) and record.get("EndTime") != "Unknown"
        state = record.get("JobState") or ask("sacct", "-n", "-X", "-P", "-j", job, "-o", "State").strip()
        return state.splitlines()[-1].startswith("CANCELLED") if state else None

    def queued_scripts(self) -> dict[str, Path]:
        if not _configured():  # squeue would search the network for a controller, and a laptop may well have it
            return {}
        lines = ask("squeue", "-h", "-u", str(os.getuid()), "-o", "%A %o")
        return {job: Path(script) for job, script in re.findall(r"(?m)^(\d+) (/.*)$", lines)}

    def _record(self, job: str) -> dict[str, str]:
        records = map(_fields, re.split(r"(?m)^(?=JobId=)", ask("scontrol", "show", "job", job)))
        return next((record for record in records if record.get("JobId") == job), {})


def configuration() -> dict[str, str]:
    return dict(re.findall(r"(?m)^(\w+) *= *(.*?) *$", ask("scontrol", "show", "config")))


def _configured() -> bool:
    if not (squeue := shutil.which("squeue")):
        return False
    folders = ("/etc/slurm", "/etc/slurm-llnl", "/run/slurm/conf", Path(squeue).resolve().parents[1] / "etc")
    named = any(name in os.environ for name in ("SLURM_CONF", "SLURM_CONF_SERVER"))
    return named or any(os.path.exists(os.path.join(folder, "slurm.conf")) for folder in folders)


def _fields(text: str) -> dict[str, str]:
    """Of `scontrol show`. Paths and the job's name run to the end of their lines."""
    words = dict(re.findall(r"(?<!\S)([\w:/]+)=(\S*)", text)[::-1])
    return words | dict(re.findall(r"(?m)(?<!\S)(JobName|StdOut|StdErr)=(.*)$", text))
