"""Writes the scripts in this folder from the template that `popas jobscript` uses. Run it after changing that."""

from pathlib import Path

from popas.cluster.jobscript import render
from popas.cluster.options import JobOptions

JOBS = {
    "mpi-workers": {"mpi": True, "tasks_per_node": 4},
    "multi-node": {"nodes": 8, "tasks_per_node": 32},
    "gpu": {"nodes": 2, "tasks_per_node": 4, "threads": 4, "gpus_per_node": 4},
}
# These need no more than the size and the queue changed. For the others, see `popas jobscript --scheduler`.
SCHEDULERS = ("slurm", "pbs")


def scripts() -> dict[str, str]:
    return {
        f"{scheduler}-{job}.sh": render(JobOptions(scheduler=scheduler, **options).request(), ["python", "optimize.py"])
        for scheduler in SCHEDULERS
        for job, options in JOBS.items()
    }


if __name__ == "__main__":
    for name, text in scripts().items():
        Path(__file__).with_name(name).write_text(text)
