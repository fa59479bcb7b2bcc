"""The shipped job scripts and Command's srun lines, on a real Slurm."""

import json
import sys
import textwrap
from pathlib import Path

import numpy as np
import psutil
import pytest

import popas

pytestmark = pytest.mark.xdist_group("slurm")

ROOT = Path(__file__).parents[2]
SCRIPTS = ROOT / "jobscripts"
ONE_NODE = ("--nodes=1", "--ntasks-per-node=4", "--cpus-per-task=1")

# Notes where it runs, then waits until so many ranks have done so: only concurrent runs get past that.
MEET = """\
echo "$SLURMD_NODENAME $CUDA_VISIBLE_DEVICES" > "place-$SLURM_PROCID"
while [ "$(ls ../*/place-* | wc -l)" -lt "$1" ]; do sleep 0.1; done
echo 1
"""
SUM_OF_RANKS = r"""
#include <mpi.h>
#include <stdio.h>
#include <stdlib.h>
int main(int argc, char **argv) {
    int rank, one = 1, size;
    MPI_Init(&argc, &argv);
    MPI_Comm_rank(MPI_COMM_WORLD, &rank);
    MPI_Reduce(&one, &size, 1, MPI_INT, MPI_SUM, 0, MPI_COMM_WORLD);
    if (rank == 0 && system("sh ../../meet.sh 2") == 0) printf("%d\n", size);
    return MPI_Finalize();
}
"""


def write(folder, body):
    (folder / "optimize.py").write_text("import os, sys, time\nimport popas\n" + textwrap.dedent(body))
    (folder / "meet.sh").write_text(MEET)


def sample(folder, command, evaluations, workers):
    write(
        folder,
        f"""
        command = popas.Command({command})
        result = popas.minimize(
            command, bounds=[(0, 1)], method="sample", max_evals={evaluations}, workers={workers}, timeout=40, bank="run.h5"
        )
        sys.exit(result.exit_code)
        """,
    )


def places(folder):
    history = popas.open_bank(folder / "run.h5")
    assert set(history.status) == {"ok"}, history.reason
    return [sorted(file.read_text().strip() for file in Path(each).glob("place-*")) for each in history.folder]


@pytest.mark.mpiexec
def test_a_warned_job_drains_and_the_next_finishes_with_nothing_lost(slurm, tmp_path):
    write(
        tmp_path,
        """
        def simulate(x):
            with open("calls", "a") as calls:
                calls.write(f"{float(x[0])!r}\\n")
            while len(open("calls").readlines()) > 6 and not os.path.exists("warned"):
                time.sleep(0.05)
            time.sleep(0.5 if os.path.exists("warned") and not os.path.exists("ended") else 0)
            return (x[0] - 0.3) ** 2

        result = popas.minimize(simulate, bounds=[(0, 1)], method="sample", max_evals=100, bank="run.h5")
        sys.exit(result.exit_code)
        """,
    )
    calls = tmp_path / "calls"
    job = slurm.submit(SCRIPTS / "slurm-mpi-workers.sh", tmp_path, "--ntasks-per-node=3")
    job.until(lambda: calls.exists() and len(calls.read_text().split()) > 6)
    slurm.run("scontrol", "update", "PartitionName=all", "State=DOWN")  # the next job waits
    slurm.run("scancel", "--batch", "--signal=USR1", job.id)  # as --signal=B:USR1 does
    (tmp_path / "warned").touch()
    job.end("FAILED")
    before = popas.open_bank(tmp_path / "run.h5")
    assert 6 < len(before) == len(calls.read_text().split()) < 100
    (tmp_path / "ended").touch()
    slurm.run("scontrol", "update", "PartitionName=all", "State=UP")
    job.until(lambda: not slurm.queue())
    after = popas.open_bank(tmp_path / "run.h5")
    np.testing.assert_array_equal(after.x[: len(before)], before.x)
    assert sorted(after.x[:, 0]) == sorted(map(float, calls.read_text().split()))
    assert len(np.unique(after.x)) == 100
    assert set(after.launch) == {0, 1} and len(set(after.worker)) == 2


@pytest.mark.mpiexec
def test_ranks_on_two_nodes_start_whatever_their_memory_holds(slurm, tmp_path):
    """MPICH sends unset bytes with its address, and Slurm takes only short lines."""
    if "HYDRA" not in slurm.run("mpiexec", "--version"):
        pytest.skip("only MPICH starts through PMI-1")
    write(tmp_path, 'popas.minimize(sum, bounds=[(0, 1)], method="sample", max_evals=6, bank="run.h5")')
    options = ("--nodes=2", "--ntasks-per-node=2", "--export=ALL,MALLOC_PERTURB_=77")
    slurm.submit(SCRIPTS / "slurm-mpi-workers.sh", tmp_path, *options).end()
    assert len(popas.open_bank(tmp_path / "run.h5")) == 6
    assert "not properly terminated" not in (tmp_path / "log").read_text()


@pytest.mark.mpiexec
@pytest.mark.parametrize("script, workers", [("slurm-multi-node.sh", 2), ("slurm-mpi-workers.sh", None)])
def test_mpi_steps_run_concurrently_from_the_batch_shell_and_from_ranks(slurm, tmp_path, script, workers):
    (tmp_path / "count.c").write_text(SUM_OF_RANKS)
    slurm.run("mpicc", "count.c", "-o", "count", cwd=tmp_path)
    sample(tmp_path, "'./count', resources=popas.Resources(ranks=2)", 2, workers)
    slurm.submit(SCRIPTS / script, tmp_path, *(ONE_NODE if workers else ("--ntasks-per-node=3", "-c2"))).end()
    assert popas.open_bank(tmp_path / "run.h5").f.tolist() == [2, 2]


@pytest.mark.parametrize("oversubscribe", [False, True], ids=["divided by Slurm", "divided by popas"])
def test_eight_one_gpu_programs_on_two_nodes_run_at_once_on_disjoint_gpus(slurm, tmp_path, oversubscribe):
    resources = f"popas.Resources(gpus=1, threads=4, oversubscribe={oversubscribe})"
    sample(tmp_path, f"'sh meet.sh 8', resources={resources}", 8, "command.capacity()")
    slurm.submit(SCRIPTS / "slurm-gpu.sh", tmp_path).end()
    assert sorted(places(tmp_path)) == sorted([f"{node} {gpu}"] for node in slurm.nodes for gpu in range(4))


def test_programs_of_two_nodes_each_run_at_once(slurm, tmp_path):
    sample(tmp_path, "'sh meet.sh 8', resources=popas.Resources(ranks=4, nodes=2)", 2, "command.capacity()")
    slurm.submit(SCRIPTS / "slurm-multi-node.sh", tmp_path, "--nodes=2", "--ntasks-per-node=4").end()
    assert places(tmp_path) == [sorted(slurm.nodes * 2)] * 2


def test_a_hung_step_is_ended_and_its_cpus_are_free_again(slurm, tmp_path):
    write(
        tmp_path,
        """
        import json
        from popas.cluster.allocation import end_time

        script = "trap '' TERM; echo $$ >> ../../pids; sleep {{ x0 }}; echo 7"
        command = popas.Command(["sh", "-c", script], resources=popas.Resources(ranks=4))
        report = {"left": end_time() - time.time()}
        try:
            command([1000], timeout=2)
        except popas.SimulationError as error:
            report["error"] = str(error)
        report["then"] = command([0], timeout=60)
        json.dump(report, open("report", "w"))
        """,
    )
    slurm.submit(SCRIPTS / "slurm-multi-node.sh", tmp_path, *ONE_NODE, "--time=60").end()
    report = json.loads((tmp_path / "report").read_text())
    assert "timed out" in report["error"] and report["then"] == 7
    assert 3400 < report["left"] <= 3600
    assert not any(psutil.pid_exists(int(pid)) for pid in (tmp_path / "pids").read_text().split())


def test_a_cancelled_job_is_not_followed_and_records_no_failure(slurm, tmp_path):
    sample(tmp_path, "'sh meet.sh 99', resources=popas.Resources(ranks=2)", 5, 2)
    job = slurm.submit(SCRIPTS / "slurm-multi-node.sh", tmp_path, *ONE_NODE)
    job.until(lambda: len(list(tmp_path.glob("evaluations/*/place-*"))) == 4)
    slurm.run("scancel", job.id)
    job.end("CANCELLED")
    job.until(lambda: not slurm.queue())
    assert len(popas.open_bank(tmp_path / "run.h5")) == 0


def test_each_rank_gets_its_own_gpus(slurm, tmp_path):
    sample(tmp_path, "'sh meet.sh 8', resources=popas.Resources(ranks=2, gpus_per_rank=1)", 4, "command.capacity()")
    slurm.submit(SCRIPTS / "slurm-gpu.sh", tmp_path).end()
    assert sorted(sum(places(tmp_path), [])) == sorted(f"{node} {gpu}" for node in slurm.nodes for gpu in range(4))


@pytest.mark.parametrize("resources, workers", [("ranks=2, gpus_per_rank=1", 4), ("ranks=4, nodes=2", 2)])
def test_driver_scripts_start_once_on_their_first_node_and_launch_on_their_share(slurm, tmp_path, resources, workers):
    (tmp_path / "run.sh").write_text(
        'echo "$SLURMD_NODENAME $POPAS_HOSTS $POPAS_RANKS $CUDA_VISIBLE_DEVICES" >> driver\n'
        "$POPAS_LAUNCHER sh ../../meet.sh 8"
    )
    sample(tmp_path, f"'sh run.sh', resources=popas.Resources({resources}, launch=False)", workers, workers)
    slurm.submit(SCRIPTS / "slurm-gpu.sh", tmp_path, "--cpus-per-task=1").end()
    for ranks, folder in zip(places(tmp_path), popas.open_bank(tmp_path / "run.h5").folder, strict=True):
        node, hosts, number, gpus = Path(folder, "driver").read_text().split()
        assert node == hosts.split(",")[0] and int(number) == len(ranks)
        assert {rank.split()[0] for rank in ranks} == set(hosts.split(","))
        assert "gpus" not in resources or ranks == [f"{node} {gpu}" for gpu in gpus.split(",")]
    assert "gpus" not in resources or len(set(sum(places(tmp_path), []))) == 8


@pytest.mark.parametrize(
    "options, fit", [(["--exclusive"], 4), (["--threads-per-core=1"], 4), ([], 2)], ids=["node", "cores", "threads"]
)
def test_as_many_steps_as_are_said_to_fit_run_at_once_where_a_core_has_two_threads(
    threaded_slurm, tmp_path, options, fit
):
    write(
        tmp_path,
        """
        def run(ranks, workers):
            command = popas.Command(f"sh meet.sh {ranks * workers}", resources={"ranks": ranks}, folder=f"{ranks}x{workers}")
            result = popas.minimize(command, bounds=[(0, 1)], method="sample", max_evals=workers, workers=workers, timeout=40)
            assert set(result.history.status) == {"ok"}

        print("fit", fit := popas.Command("true", resources={"ranks": 1}).capacity())
        run(1, fit)
        if "SLURM_THREADS_PER_CORE" not in os.environ:  # a user who asks for more gets the hardware threads
            run(1, 2 * fit), run(2 * fit, 1)
        """,
    )
    assert f"fit {fit}" in threaded_slurm.submit(SCRIPTS / "slurm-multi-node.sh", tmp_path, *ONE_NODE, *options).end()


def test_the_doctor_shows_where_each_slot_ran(slurm, tmp_path):
    (tmp_path / "job.sh").write_text(
        f"#!/bin/sh\n{sys.executable} -m popas doctor --json --launcher true > report; true"
    )
    slurm.submit("job.sh", tmp_path, "--nodes=2", "--ntasks-per-node=4", "--gres=gpu:2").end()
    placement = json.loads((tmp_path / "report").read_text())["placement"]
    assert not placement["faults"]
    assert sorted((rank["host"], rank["gpus"]) for rank in placement["ranks"]) == sorted(
        (node, gpu) for node in slurm.nodes for gpu in "01"
    )
