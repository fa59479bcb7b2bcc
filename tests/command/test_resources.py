"""Allocations, slots and launch lines. The schedulers here are their variables; tests/cluster has a real Slurm."""

import os
import shlex
import socket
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
from popas.cluster.machine import own_cores
from popas.cluster.notation import expand_hosts, read_ranges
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
        ({"ranks": 2, "gpus": 3, "gpus_per_rank": 1}, 1, "give only one"),
        ({"launch": "no"}, 1, "true or false"),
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


@pytest.mark.parametrize(
    "hosts, cores",
    [("a/0*32+b/0*16\n\t+b/1*16", [32, 32]), ("a/0-7,16+b/0+b/1", [9, 2]), ("", [8, 8])],
    ids=["PBS", "Torque", "no answer"],
)
def test_a_pbs_chunk_has_more_cores_than_lines_or_threads(program, hosts, cores):
    Path("nodes").write_text("a.site\n" * 4 + "b.site\n" * 4)
    program("qstat", f"echo '    exec_host = {hosts}'")
    job = {"PBS_JOBID": "7", "PBS_NODEFILE": "nodes", "NCPUS": "8"}
    assert list(Allocation.read(job, gpus=False).cores.values()) == cores


def test_the_nodes_of_lsf_and_grid_engine():
    Path("lines").write_text("a\nb\na\n")
    Path("table").write_text("a 1 x@a UNDEFINED\nb 1 x@b UNDEFINED\na 1 y@a UNDEFINED\n")
    for job in (
        {"LSB_HOSTS": "a b a"},
        {"LSB_MCPU_HOSTS": "a 2 b 1 "},
        {"LSB_DJOB_HOSTFILE": "lines"},
        {"PE_HOSTFILE": "table"},
    ):
        assert Allocation.read(job, gpus=False).cores == {"a": 2, "b": 1}


def test_hardware_threads_are_used_only_when_asked_for(monkeypatch):
    monkeypatch.setattr("popas.cluster.allocation.own_cores", lambda environ: [(0, 2), (1, 3)])
    one = Footprint.of(Resources(threads=1), machine := Allocation.read(gpus=False))
    assert capacity(one, machine) == 2
    assert [slot.cores for slot in cut(one, machine, 2)] == [((0, 2),), ((1, 3),)]
    assert [slot.cores for slot in cut(one, machine, 4)] == [((0,),), ((2,),), ((1,),), ((3,),)]
    with pytest.raises(InputError, match=r"2 cores \(4 hardware threads\)"):
        cut(one, machine, 5)


@given(st.integers(1, 40), st.integers(1, 4), st.integers(0, 2), st.data())
def test_slots_have_cores_of_their_own(cores, threads, gpus, data):
    allocation = Allocation("PBS", dict.fromkeys("ab", cores + 3), tuple("wxyz"), core_ids=tuple(zip(range(cores + 3))))
    footprint = Footprint.of(Resources(threads=threads, gpus=gpus), allocation)
    slots = cut(footprint, allocation, data.draw(st.integers(1, capacity(footprint, allocation))))
    used = [(slot.hosts, core) for slot in slots for core in slot.cores]
    assert len(used) == len(set(used)) and all(len(slot.cores) >= threads for slot in slots)


def test_on_slingshot_only_programs_of_several_nodes_use_the_network_and_three_fit(program, monkeypatch):
    program("srun", "true")
    program("scontrol", "echo 'SwitchType = switch/hpe_slingshot'")
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    monkeypatch.setenv("SLURM_JOB_NODELIST", "n[1-2]")
    monkeypatch.setenv("SLURM_JOB_CPUS_PER_NODE", "16(x2)")
    within, across = (Command("true", resources={"ranks": 2, "nodes": nodes}) for nodes in (1, 2))
    assert within.capacity() == 16 and "--network=no_vni" in within.placement()
    assert across.capacity() == 3 and "no_vni" not in across.placement()
    with pytest.raises(InputError, match="network carries 3"):
        across.placement(4)


def test_a_flux_job_is_sized_for_its_slot_and_cancelled_on_a_timeout(program, monkeypatch, tmp_path):
    program(
        "flux",
        f'case $1 in hostlist) echo "n[1-2]";; resource) echo 8;; '
        f'*) echo "$*" >> {tmp_path}/calls; [ $1 != run ] || sleep 60;; esac',
    )
    monkeypatch.setenv("FLUX_URI", "local://here")
    with pytest.raises(popas.SimulationError, match="timed out"):
        Command("true", resources={"ranks": 2, "threads": 2, "gpus_per_rank": 1})([0], timeout=3)
    run, cancel = Path("calls").read_text().splitlines()
    assert (
        "--requires=host:n1 --nodes=1 --ntasks=2 --cores-per-task=2 --gpus-per-task=1 -o gpu-affinity=per-task" in run
    )
    assert cancel == f"pkill name:^{run.split()[1].removeprefix('--job-name=')}$"


needs_two_cores = pytest.mark.skipif(len(own_cores()) < 2, reason="needs two cores")
WHERE = "echo $(grep Cpus_allowed_list /proc/self/status | cut -f2) $CUDA_VISIBLE_DEVICES > place-$$; echo 1"


def places(history):
    return [file.read_text().split() for folder in history.folder for file in Path(folder).glob("place-*")]


def disjoint(lists):
    numbers = [number for each in lists for number in read_ranges("cores", each)]
    return len(numbers) == len(set(numbers))


@needs_two_cores
def test_concurrent_programs_are_pinned_apart():
    command = Command(["sh", "-c", WHERE], resources={"threads": 1})
    found = places(popas.minimize(command, bounds=[(0, 1)], method="sample", max_evals=2, workers=2).history)
    assert len(found) == 2 and disjoint(cores for (cores,) in found)


@needs_two_cores
@pytest.mark.mpiexec
@pytest.mark.parametrize(
    "launcher", [None, str(MPIEXEC), "my mpi/mpiexec"], ids=["by popas", "by a driver", "odd path"]
)
def test_each_rank_has_its_own_cores_and_gpus(real_mpi, monkeypatch, launcher):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "4,5,6,7")
    Path("my mpi").mkdir()
    Path("my mpi/mpiexec").write_text(f'#!/bin/sh\nexec "{MPIEXEC}" "$@"')
    Path("my mpi/mpiexec").chmod(0o755)
    Path("where.sh").write_text(WHERE)
    Path("run.sh").write_text("echo $POPAS_RANKS $POPAS_HOSTS >> driver; $POPAS_LAUNCHER sh ../../where.sh")
    resources = Resources(ranks=2, gpus_per_rank=2, launcher=launcher or MPIEXEC, launch=not launcher)
    command = Command("sh run.sh" if launcher else "sh where.sh", resources=resources)
    history = popas.minimize(command, [0.0], max_evals=1, timeout=120).history
    cores, gpus = zip(*places(history), strict=True)
    assert sorted(gpus) == ["4,5", "6,7"] and disjoint(cores)
    assert not launcher or Path(history.folder[0], "driver").read_text() == f"2 {socket.gethostname()}\n"
