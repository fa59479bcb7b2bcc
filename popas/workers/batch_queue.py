"""A scheduler's queue, seen from a login node. pysqa knows each scheduler's commands and reads their answers."""

import os
import re
import shutil
import subprocess
from pathlib import Path
from typing import Any

from popas.problem.errors import InputError

PYSQA_NAMES = {"slurm": "SLURM", "pbs": "TORQUE", "lsf": "LSF", "sge": "SGE", "flux": "FLUX"}
# A scheduler under load answers slowly, and one that is down not at all.
TIMEOUT = 60.0
# A refusal with these words is about the number of jobs or about reaching the scheduler, and not about the job.
PASSING = re.compile(
    r"submit_?job|would exceed .*limit|max(imum)? number of jobs|jobs are allowed|pending job threshold|too many"
    r"|temporarily|try again|timed out|unable to (contact|connect)|cannot connect|connection refused|not responding",
    re.IGNORECASE,
)
# The states in which pysqa lists a job that will do nothing more.
OVER = {"finished", "error", "f", "to", "done", "exit"}
# A new job must not take these from a job that the manager runs in, nor squeue the user's filters.
DROPPED, KEPT = ("SLURM_", "SQUEUE_", "POPAS_CHAIN"), ("SLURM_CONF", "SLURM_MPI_TYPE", "SLURM_CLUSTERS", "SLURM_JWT")


class QueueError(Exception):
    """A command that failed, in the scheduler's own words."""

    @property
    def passing(self) -> bool:
        return bool(PASSING.search(str(self)))


class BatchQueue:
    def __init__(self, scheduler: str) -> None:
        self._scheduler = scheduler
        try:
            from pysqa.base.core import get_queue_commands

            self._commands: Any = get_queue_commands(PYSQA_NAMES[scheduler])
        except ImportError as error:
            advice = "Flux's Python bindings" if error.name == "flux" else "pysqa: pip install 'popas[jobs]'"
            raise InputError(f"popas.Jobs needs {advice}") from error
        if not shutil.which(program := self._commands.submit_job_command[0]):
            raise InputError(f"popas.Jobs submits to {scheduler} with {program}, which was not found on PATH")

    def submit(self, script: Path, avoid: tuple[str, ...] = ()) -> int | None:
        """The job's number, unless the answer cannot be read. Slurm is told to avoid these nodes."""
        words = list(self._commands.submit_job_command)
        words += [f"--exclude={','.join(avoid)}"] if avoid and self._scheduler == "slurm" else []
        if self._scheduler == "lsf":  # it reads directives from its input only
            answer = self._run(words, script.parent, script.read_bytes())
        else:
            answer = self._run([*words, script.name], script.parent)
        try:
            return int(self._commands.get_job_id_from_output(answer))
        except (ValueError, IndexError):
            return None

    def alive(self, words: list[str]) -> dict[int, str]:
        """The names of the jobs that wait or run, by number. `words` are the numbers and names that matter."""
        command = list(self._commands.get_queue_status_command)
        if self._scheduler == "slurm":  # this user's alone, and without folders, whose names could hold a |
            command += ["--all", f"--user={os.getuid()}", "--format=%A|%u|%t|%.15j|"]
        try:
            answer = self._run(command)
        except QueueError as error:
            if "No unfinished job" not in str(error):  # LSF's empty queue
                raise
            return {}
        if self._scheduler == "slurm":
            answer = "".join(line for line in answer.splitlines(keepends=True) if line.count("|") == 4)
        if not any(word in answer for word in words):  # pysqa cannot read every empty queue
            return {}
        try:
            table = self._commands.convert_queue_status(answer)
            rows = zip(table["jobid"], table["jobname"], table["status"], strict=True)
            return {int(job): str(name).strip() for job, name, state in rows if str(state).lower() not in OVER}
        except Exception as error:
            raise QueueError(f"the answer of {command[0]} cannot be read: {error!r}") from error

    def cancel(self, job: int) -> None:
        self._run([*self._commands.delete_job_command, str(job)])

    def _run(self, words: list[str], folder: Path | None = None, text: bytes = b"") -> str:
        env = {
            name: value for name, value in os.environ.items() if name.startswith(KEPT) or not name.startswith(DROPPED)
        }
        try:
            done = subprocess.run(
                words, cwd=folder, env=env, input=text, capture_output=True, timeout=TIMEOUT, start_new_session=True
            )
        except subprocess.TimeoutExpired:
            raise QueueError(f"{words[0]} timed out after {TIMEOUT:g} s") from None
        except OSError as error:
            raise QueueError(f"cannot run {words[0]}: {error.strerror}") from None
        if done.returncode:
            said = " ".join((done.stderr + done.stdout).decode(errors="replace").split())
            raise QueueError(said[:600] or f"{words[0]} exited with status {done.returncode}")
        return done.stdout.decode(errors="replace")
