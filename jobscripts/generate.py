"""Writes the scripts in this folder from the template that `popas jobscript` uses. Run it after changing that."""

from pathlib import Path

from popas.cluster.jobscript import SCHEDULERS, render

JOBS = {
    "mpi-workers": {"tasks_per_node": 4},
    "multi-node": {"mpi": False, "nodes": 8, "tasks_per_node": 32},
    "gpu": {"mpi": False, "nodes": 2, "tasks_per_node": 4, "threads": 4, "gpus_per_node": 4},
}


def scripts() -> dict[str, str]:
    return {
        f"{scheduler}-{job}.sh": render(scheduler, ["python", "optimize.py"], **options)
        for scheduler in SCHEDULERS
        for job, options in JOBS.items()
    }


if __name__ == "__main__":
    for name, text in scripts().items():
        Path(__file__).with_name(name).write_text(text)
