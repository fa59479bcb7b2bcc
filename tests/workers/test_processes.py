import ctypes
import functools
import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import psutil
import pytest
from jobs import BOX, SAMPLE, Calls, forked, gone, segfault, until
from problems import sphere

import popas
from popas.workers import launcher

FORK = multiprocessing.get_context("fork")
THREE = {"bounds": BOX, "method": popas.Sample(points=[[0, 0], [0.5, 0], [1, 0]])}


def test_workers_are_other_processes_and_end_with_the_search():
    history = popas.minimize(
        lambda x: [os.getpid(), popas.is_manager()], **THREE, objective=lambda x, y: 0, workers=3
    ).history
    pids, managers = history.outputs["y"].T
    assert len({*pids, os.getpid()}) == 4 and all(map(gone, pids)) and not managers.any() and popas.is_manager()


def test_workers_draw_different_random_numbers():
    assert len(set(popas.minimize(lambda x: np.random.random(), **THREE, workers=3).history.f)) == 3


def test_a_killed_manager_takes_its_workers_and_their_programs_along(tmp_path):
    calls = Calls(tmp_path / "calls")

    def simulate(x):
        stubborn = subprocess.Popen(["sh", "-c", "trap '' TERM; sleep 300"], start_new_session=True)
        calls.add(f"{os.getpid()}\n{stubborn.pid}")
        time.sleep(300)

    with forked(lambda: popas.minimize(simulate, **SAMPLE, workers=2)):
        until(lambda: len(calls) == 4)
    until(lambda: all(map(gone, calls.lines)))


def test_a_worker_that_died_while_idle_costs_no_row():
    def kill_it(so_far):
        os.kill(pid := int(so_far.history.f[-1]), signal.SIGKILL)
        until(lambda: gone(pid))

    history = popas.minimize(lambda x: float(os.getpid()), **THREE, workers=1, callback=kill_it).history
    assert set(history.status) == {"ok"} and len(set(history.f)) == 3


@pytest.mark.parametrize("whom", [os.getpid, os.getppid], ids=["worker", "keeper"])
def test_a_worker_killed_from_outside_costs_one_row(whom):
    def simulate(x):
        if x[0] == 0.5:
            os.kill(whom(), signal.SIGKILL)
            time.sleep(300)
        return 0.0

    history = popas.minimize(simulate, **THREE, workers=1).history
    assert history.status.tolist() == ["ok", "failed", "ok"] and "SIGKILL" in history.reason[1]


def test_a_result_that_came_in_time_is_no_timeout_when_the_manager_is_late():
    def dawdle(so_far):
        time.sleep(3.2 * (so_far.nfev == 1))

    history = popas.minimize(
        lambda x: time.sleep(x[0] / 3) or 0.0, **THREE, workers=3, timeout=3, callback=dawdle
    ).history
    assert set(history.status) == {"ok"}


def test_what_workers_print_appears_once(capfd):
    print("before", end="")
    popas.minimize(lambda x: print("<inside>") or 0.0, **THREE, workers=2)
    out = capfd.readouterr().out
    assert (out.count("before"), out.count("<inside>")) == (1, 3)


def test_an_openmp_simulation_that_has_run_in_the_manager_runs_in_workers(tmp_path):
    source = "int team(void) { int n = 0;\n#pragma omp parallel num_threads(2) reduction(+:n)\n n++; return n; }"
    command = ["gcc", "-fopenmp", "-shared", "-fPIC", "-xc", "-", "-o", tmp_path / "team.so"]
    if not shutil.which("gcc") or subprocess.run(command, input=source, text=True, timeout=100).returncode:
        pytest.skip("no gcc with OpenMP")
    team = ctypes.CDLL(tmp_path / "team.so").team
    assert team() == 2
    assert popas.minimize(lambda x: team(), **THREE, workers=2, timeout=30).history.f.tolist() == [2, 2, 2]


@pytest.mark.parametrize("workers", [None, 2])
def test_a_simulation_may_have_processes_of_its_own(workers):
    def simulate(x):
        with FORK.Pool(1) as pool:
            pool.apply_async(time.sleep, [300])  # leaving the block terminates it
        return popas.minimize(sphere, **THREE, workers=2).fun

    before = psutil.Process().children()
    assert popas.minimize(simulate, **SAMPLE, max_evals=2, workers=workers).history.f.tolist() == [sphere([0.5, 0])] * 2
    assert psutil.Process().children() == before


def test_a_point_that_breaks_an_executor_is_isolated_in_the_next_launch(tmp_path):
    def launch():
        with ProcessPoolExecutor(1, FORK) as executor:
            return popas.minimize(
                lambda x: segfault() if x[0] == 0.5 else 0.0, **THREE, workers=executor, bank=tmp_path / "run.h5"
            )

    with pytest.raises(popas.LaunchError, match="isolate=True"):
        launch()
    assert launch().history.status.tolist() == ["ok", "failed", "ok"]


def test_a_simulation_that_cannot_reach_an_executors_processes_is_refused():
    lock = threading.Lock()
    with ProcessPoolExecutor(1, FORK) as executor, pytest.raises(popas.InputError, match="cannot be sent"):
        popas.minimize(lambda x: float(lock.locked()), **THREE, workers=executor)


def test_an_executor_stays_usable_and_a_closed_one_is_reported():
    with ThreadPoolExecutor(2) as executor:
        assert popas.minimize(sphere, **THREE, workers=executor).nfev == executor.submit(abs, -3).result()
    with pytest.raises(popas.LaunchError, match="takes no work"):
        popas.minimize(sphere, **THREE, workers=executor)


def test_seed_goes_only_to_a_function_that_requires_it():
    def noisy(x, scale, seed):
        return scale * seed

    @functools.wraps(noisy)
    def decorated(*arguments, **options):
        return noisy(*arguments, **options)

    assert set(popas.minimize(lambda x, seed=7: seed, **THREE).history.f) == {7}
    assert set(popas.minimize(functools.partial(noisy, scale=1, seed=7), **THREE).history.f) == {7}
    history = popas.minimize(functools.partial(decorated, scale=2), **THREE).history
    assert history.f.tolist() == (2 * history.seed).tolist()


def test_a_lone_process_loads_no_mpi_and_a_missing_library_is_explained(tmp_path):
    script = """
import os, sys, popas
popas.minimize(lambda x: x[0] ** 2, [1.0], max_evals=2)
assert popas.is_manager() and not {"mpi4py", "matplotlib", "typer", "jinja2", "pandas"} & set(sys.modules)
os.environ.update(MPI4PY_LIBMPI="/no/libmpi.so", PMI_RANK="0", PMI_SIZE="2")
assert "cannot load" in popas.workers.launcher.describe()["problem"]
popas.minimize(abs, [1.0])
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, timeout=150)
    assert "LaunchError: mpi4py cannot load an MPI library" in done.stderr


@pytest.mark.parametrize(
    ("environment", "expected"),
    [
        ({"SLURM_NTASKS": "8", "SLURM_PROCID": "0"}, None),  # a batch script is no rank
        ({"SLURM_STEP_NUM_TASKS": "8", "SLURM_PROCID": "3"}, (3, 8)),
        ({"SLURM_STEP_NUM_TASKS": "2", "SLURM_PROCID": "1", "PMI_RANK": "5", "PMI_SIZE": "9"}, (5, 9)),
        ({"OMPI_COMM_WORLD_RANK": "1", "OMPI_COMM_WORLD_SIZE": "4", "PMIX_RANK": "1"}, (1, 4)),
        ({"PALS_RANKID": "6"}, (6, None)),
    ],
)
def test_the_innermost_launcher_gives_rank_and_size(monkeypatch, environment, expected):
    monkeypatch.setattr(os, "environ", environment)
    found = launcher.launch()
    assert (found and (found.rank, found.size)) == expected
