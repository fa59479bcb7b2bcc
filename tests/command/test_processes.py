"""However an evaluation ends, none of its processes is left."""

import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest

import popas
from popas import Command, SimulationError
from popas.cluster.processes import child_environment, kill_tree

# A child, and an orphan in a session of its own; then the program itself and its guardian.
FAMILY = "sleep 600 & a=$!; b=$(setsid sleep 600 >/dev/null & echo $!); echo $a $b $$ $PPID > {0}.new; mv {0}.new {0}; "


def family(before="", after="wait"):
    return ["sh", "-c", before + FAMILY.format(Path("pids").absolute()) + after]


def wait_for(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def pids():
    wait_for(Path("pids").exists)
    return [int(pid) for pid in Path("pids").read_text().split()]


def living(pids):
    return [
        p.pid for p in psutil.process_iter(["status"]) if p.pid in pids and p.info["status"] != psutil.STATUS_ZOMBIE
    ]


def test_a_hang_that_ignores_sigterm_is_timed_out_with_all_its_descendants():
    hang = Command(family("test {{ id }} = 0 && echo 1 && exit; trap '' TERM; "))
    history = popas.minimize(hang, bounds=[(0, 1)], method="sample", max_evals=2, timeout=2).history
    assert history.status.tolist() == ["ok", "timeout"]
    assert not living(pids())


def test_what_a_finished_program_leaves_running_is_ended():
    assert Command(family(after="echo 1"))([0]) == 1
    assert not living(pids())


def test_an_interrupted_worker_leaves_nothing():
    with ThreadPoolExecutor(1) as pool, pytest.raises(KeyboardInterrupt):
        pool.submit(lambda: pids() and os.kill(os.getpid(), signal.SIGUSR2))
        earlier = signal.signal(signal.SIGUSR2, signal.default_int_handler)
        try:
            Command(family())([0], timeout=60)
        finally:
            signal.signal(signal.SIGUSR2, earlier)
    assert not living(pids())


def test_a_killed_worker_leaves_nothing():
    with subprocess.Popen(
        [sys.executable, "-c", f"import popas; popas.Command({family()})([0], timeout=60)"]
    ) as worker:
        started = pids()
        worker.kill()
    wait_for(lambda: not living(started))


def test_a_killed_guardian_costs_one_evaluation_and_leaves_nothing():
    with pytest.raises(SimulationError, match="SIGKILL"):
        Command(family(after="kill -KILL $PPID; wait"))([0], timeout=60)
    assert not living(pids())


def test_a_crash_is_named():
    with pytest.raises(SimulationError, match="sh was killed by SIGSEGV"):
        Command(["sh", "-c", "kill -SEGV $$"])([0])


def test_the_schedulers_warning_does_not_kill_a_program():
    assert Command(["sh", "-c", "kill -USR1 0; echo 1"])([0]) == 1


def test_a_program_that_cannot_start_fails_with_the_cause():
    Path("junk").write_bytes(b"\1\2\3")
    Path("junk").chmod(0o755)
    with pytest.raises(SimulationError, match="cannot start .*junk: Exec format error"):
        Command("./junk")([0])


def test_kill_tree_ends_a_family_that_keeps_forking():
    with subprocess.Popen(["sh", "-c", "while :; do sleep 600 & echo $! >> pids; sleep 0.01; done"]) as parent:
        wait_for(lambda: len(pids()) > 3)
        kill_tree(parent.pid)
    assert not living(pids())


def test_a_child_loses_the_ranks_identity_but_keeps_the_users_settings():
    settings = dict.fromkeys(["HOME", "OMPI_MCA_btl", "OMPI_ALLOW_RUN_AS_ROOT", "SLURM_JOB_ID", "SLURM_MPI_TYPE"], "1")
    identity = dict.fromkeys(["PMI_FD", "PMIX_RANK", "OMPI_COMM_WORLD_SIZE", "OMPI_MCA_ess", "SLURM_STEP_ID"], "1")
    assert child_environment(settings | identity) == settings | {"SLURM_OVERLAP": "1"}
