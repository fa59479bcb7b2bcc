"""Allocations, slots and launch lines. The schedulers here are their variables; tests/cluster has a real Slurm."""

import os
import shlex
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import popas
from popas import Command, InputError, Resources
from popas.cluster.allocation import Allocation, end_time
from popas.cluster.notation import expand_hosts
from popas.cluster.resources import Footprint, capacity, cut

MPIEXEC = Path(sys.executable).with_name("mpiexec")
WORLD_SIZE = [sys.executable, "-c", "from mpi4py import MPI; w = MPI.COMM_WORLD; n = w.reduce(1); w.rank or print(n)"]


@pytest.fixture
def pbs(monkeypatch):
    Path("nodes").write_text("".join(f"{host}\n" * 8 for host in "abcd"))
    monkeypatch.setenv("PBS_NODEFILE", "nodes")
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "4,5,6,7")


@pytest.fixture
def real_mpi(monkeypatch):
    if not MPIEXEC.exists():
        pytest.skip("no mpiexec beside Python")
    monkeypatch.setenv("OMPI_ALLOW_RUN_AS_ROOT", "1")
    monkeypatch.setenv("OMPI_ALLOW_RUN_AS_ROOT_CONFIRM", "1")
    monkeypatch.setenv("PRTE_MCA_rmaps_default_mapping_policy", ":oversubscribe")


def test_slurm_node_lists():
    assert expand_hosts("a[08-10,7],b,r[1-2]n[1,3].x") == [
        "a08",
        "a09",
        "a10",
        "a7",
        "b",
        "r1n1.x",
        "r1n3.x",
        "r2n1.x",
        "r2n3.x",
    ]
    job = {"SLURM_JOB_NODELIST": "n[1-3]", "SLURM_JOB_CPUS_PER_NODE": "64(x2),8", "SLURM_GPUS_ON_NODE": "2"}
    assert Allocation.read(job) == Allocation("Slurm", {"n1": 64, "n2": 64, "n3": 8}, ("0", "1"))
    for bad in ("a[1-", "a[x]", "a[1-999999999999]"):
        with pytest.raises(InputError, match="node list"):
            expand_hosts(bad)


def test_a_pbs_node_file_of_one_line_a_node_takes_its_cores_from_ncpus():
    Path("nodes").write_text("a.site\nb.site\n")
    assert Allocation.read({"PBS_NODEFILE": "nodes", "NCPUS": "64"}, gpus=False).cores == {"a.site": 64, "b.site": 64}


def test_the_end_of_a_job(program, monkeypatch):
    assert end_time() is None
    monkeypatch.setenv("PBS_JOBID", "1.server")
    program("qstat", "echo '    Resource_List.walltime = 25:00:30'; echo '    stime = Tue Mar  3 10:00:00 2026'")
    assert end_time() == time.mktime((2026, 3, 3, 10, 0, 0, 0, 0, -1)) + 90030
    program("qstat", "exit 1")
    assert end_time() is None
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    program("squeue", "echo 8 100; echo 7 200")
    assert end_time() == 200
    program("squeue", "echo 7 NONE")
    assert end_time() is None
    monkeypatch.setenv("SLURM_JOB_END_TIME", "300")
    assert end_time() == 300


@given(st.lists(st.integers(4, 24), min_size=2, max_size=6), st.integers(1, 2), st.integers(1, 4), st.integers(0, 2))
def test_slots_are_disjoint_and_one_more_is_refused(cores, nodes, ranks, gpus):
    allocation = Allocation("PBS", {f"n{i}": each for i, each in enumerate(cores)}, tuple("abcd"))
    footprint = Footprint.of(Resources(ranks=ranks * nodes, nodes=nodes, gpus=gpus * nodes), allocation)
    slots = cut(footprint, allocation, fit := capacity(footprint, allocation))
    assert len(slots) == fit and all(len(set(slot.hosts)) == nodes and len(slot.gpus) == gpus for slot in slots)
    used = Counter(host for slot in slots for host in slot.hosts)
    assert all(used[host] * ranks <= each for host, each in allocation.cores.items())
    devices = [(host, gpu) for slot in slots for host in slot.hosts for gpu in slot.gpus]
    assert len(devices) == len(set(devices))
    with pytest.raises(InputError, match=f"use workers={fit}"):
        cut(footprint, allocation, fit + 1)


@pytest.mark.parametrize(
    "version, options",
    [
        ("HYDRA build details:", "-n 8 -ppn 4 -hosts c,d"),
        ("mpiexec (Open MPI) 5.0.1", "-n 8 --host c:4,d:4 --oversubscribe --bind-to none -x PATH"),
        ("mpiexec version 1.8.0", "-n 8 --ppn 4 --hosts c,d --depth 2 --cpu-bind none"),
    ],
)
def test_each_mpiexec_is_sent_to_its_slots_nodes(pbs, program, version, options):
    program(
        "mpiexec", f'[ "$1" = --version ] && echo "{version}" && exit; echo "$CUDA_VISIBLE_DEVICES $*" > line; echo 1'
    )
    command = Command("echo {{ x0 }}", resources=Resources(ranks=8, threads=2, gpus=4, launcher_args=["-v"]))
    assert command.capacity() == 2  # two nodes each, as one has too few cores
    assert options in command.placement().split("worker 1: c,d")[1]
    history = popas.minimize(command, bounds=[(0, 1)], method="sample", max_evals=2, workers=2).history
    line = Path(history.folder[history.worker.tolist().index(1)], "line").read_text()
    assert line.startswith(f"4,5 {options} ") and shlex.split(line)[-3] == "-v"


def test_a_chains_slot_holds_its_largest_step(pbs, program):
    program("mpiexec", "echo HYDRA")
    command = Command("true", resources={"threads": 2}, then=[{"argv": "true", "resources": {"ranks": 16}}])
    assert command.capacity() == 2
    first, second = command.placement().splitlines()[-2:]
    assert "-n 1 -ppn 1 -hosts c true" in first and "-n 16 -ppn 8 -hosts c,d true" in second


def test_four_one_gpu_programs_run_at_once_on_their_own_gpus(monkeypatch):
    monkeypatch.setenv("ROCR_VISIBLE_DEVICES", "2,3,5,7")
    meet = "touch here; until [ $(ls ../*/here | wc -l) = 4 ]; do sleep 0.05; done; "
    command = Command(
        ["sh", "-c", meet + "echo $ROCR_VISIBLE_DEVICES$CUDA_VISIBLE_DEVICES"], resources=Resources(gpus=1)
    )
    result = popas.minimize(command, bounds=[(0, 1)], method="sample", max_evals=4, workers=4, timeout=60)
    assert sorted(result.history.f) == [2, 3, 5, 7]


@pytest.mark.parametrize(
    "resources, workers, message",
    [
        ({"nodes": 5}, 1, "each of 5 nodes, but the PBS job has 4 nodes of 8 cores$"),
        ({"nodes": 2}, 3, "room for 2"),
        ({"threads": 9}, 1, "9 cores on one node.*oversubscribe"),
        ({"ranks": 10**12}, 1, "the PBS job has 4 nodes"),
        ({"gpus": 5, "oversubscribe": True}, 1, "5 GPUs on one node"),
        ({"gpus": 2}, 9, "use workers=8 or a larger job$"),
        ({"ranks": 3, "nodes": 2}, 1, "evenly"),
        ({"ranks": 0}, 1, "at least 1"),
        ({"ranks": 2, "launcher": "absent"}, 1, "absent was not found"),
        ({"ranks": 2, "launcher": "true"}, 1, "cannot tell .* which nodes"),
    ],
)
def test_an_impossible_request_is_refused_at_once(pbs, resources, workers, message):
    with pytest.raises(InputError, match=message):
        popas.minimize(Command("echo 1", resources=resources), [0.0], workers=workers)
    assert os.listdir() == ["nodes"]


@pytest.mark.mpiexec
def test_an_mpi_program_gets_its_ranks(real_mpi):
    assert (
        Command(WORLD_SIZE, resources=Resources(ranks=3, launcher=MPIEXEC, oversubscribe=True))([0], timeout=120) == 3
    )


@pytest.mark.mpiexec
def test_a_worker_rank_can_start_mpiexec(real_mpi):
    Path("optimize.py").write_text(
        f"""
import popas
resources = popas.Resources(ranks=2, launcher={str(MPIEXEC)!r}, oversubscribe=True)
outputs = {{"f": "stdout-1.txt", "g": "stdout.txt"}}
own_launcher = [{str(MPIEXEC)!r}, "-n", 2, *{WORLD_SIZE}]
command = popas.Command({WORLD_SIZE}, resources=resources, then=[own_launcher], outputs=outputs)
popas.minimize(command, [0.0], max_evals=1, bank="run.h5", timeout=100)
"""
    )
    subprocess.run([MPIEXEC, "-n", "2", sys.executable, "optimize.py"], check=True, timeout=150)
    history = popas.open_bank("run.h5")
    assert history.status.tolist() == ["ok"], history.reason
    assert history.outputs["f"] == history.outputs["g"] == 2
