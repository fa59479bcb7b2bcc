"""Whole MPI jobs: how they start, stop and fail."""

import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest
from jobs import Calls, gone, mpi_job, run_mpi, until
from problems import CAMEL_MINIMA

import popas

pytestmark = pytest.mark.mpiexec

HEAD = """
import os, sys, time
import popas

def log(name, text):
    with open(name, "a") as file:
        file.write(f"{text}\\n")

def search(simulate, **options):
    options = {"bounds": [(-1, 1)], "method": "sample", "bank": "run.h5", "max_evals": 200, **options}
    return popas.minimize(simulate, **options)
"""


def test_the_demo_finds_the_camels_six_minima_on_four_ranks(tmp_path):
    code, log = run_mpi(tmp_path, 4, Path(__file__).parents[2] / "examples" / "camel.py")
    history = popas.open_bank(tmp_path / "camel.h5")
    distances = np.linalg.norm(history.x[history.minima][:, None] - CAMEL_MINIMA, axis=2)
    assert code == 0 and len(history) == 1500 and set(history.worker) == {0, 1, 2}
    assert sorted(distances.argmin(axis=1)) == list(range(6)) and distances.min(axis=1).max() < 1e-4
    assert log.count("6 minima in 1500 evaluations") == 1 and "1,500/1,500 done" in log


@pytest.mark.alone
@pytest.mark.timeout(900)
def test_65_ranks_all_work_at_once(tmp_path):
    script = """
def meet(x):
    log("calls", "")
    while os.path.getsize("calls") < 64:
        time.sleep(0.05)
    return x[0]

log("results", search(meet, max_evals=640).fun)
"""
    code, log = run_mpi(tmp_path, 65, HEAD + script, seconds=800)
    history = popas.open_bank(tmp_path / "run.h5")
    assert code == 0 and len(history) == 640 and len(set(history.worker)) == 64, log
    assert Calls(tmp_path / "results").lines == [str(history.f.min())] * 65


def test_sigusr1_drains_then_sigterm_leaves_at_once(tmp_path):
    script = """
def wait(x):
    log("calls", os.getpid())
    while not os.path.exists("go"):
        time.sleep(0.01)
    return 0.0

log("results", search(wait).exit_code)
result = search(lambda x: log("calls", os.getpid()) or time.sleep(600))
log("results", result.exit_code)
sys.exit(result.exit_code)
"""
    calls = Calls(tmp_path / "calls")
    with mpi_job(tmp_path, 3, HEAD + script) as job:
        until(lambda: len(calls) == 2, 150)
        job.send_signal(signal.SIGUSR1)
        until(lambda: "Asked to stop" in (tmp_path / "log").read_text())
        (tmp_path / "go").touch()
        until(lambda: len(calls) == 4)
        for pid in calls.lines[2:]:
            os.kill(int(pid), signal.SIGTERM)
        assert job.wait(100) == 75
    assert Calls(tmp_path / "results").lines == ["75"] * 6
    assert len(popas.open_bank(tmp_path / "run.h5")) == 2 and not (tmp_path / "run.h5.journal").exists()


def test_a_mistake_ends_every_rank_with_one_message(tmp_path):
    code, log = run_mpi(tmp_path, 3, HEAD + "search(abs, x0=[5.0])")
    assert code == 1 and log.count("InputError:") == log.count("Traceback") == 1


def test_an_error_on_the_manager_does_not_wait_for_a_busy_rank(tmp_path):
    script = """
method = popas.Sample(points=[[0], [1]])
search(lambda x: time.sleep(600 * x[0]) or 0.0, method=method, callback=lambda so_far: 1 / 0)
"""
    code, log = run_mpi(tmp_path, 3, HEAD + script)
    assert code != 0 and log.count("ZeroDivisionError") == 1 and len(popas.open_bank(tmp_path / "run.h5")) == 1


def test_an_uncaught_error_on_one_rank_between_searches_ends_the_job(tmp_path):
    script = """
search(lambda x: 0.0, max_evals=1)
assert popas.is_manager(), "only this rank"
search(lambda x: 0.0, max_evals=2)
"""
    code, log = run_mpi(tmp_path, 2, HEAD + script)
    assert code != 0 and "AssertionError: only this rank" in log


def test_an_uncaught_error_on_one_rank_before_the_first_search_ends_the_job(tmp_path):
    code, log = run_mpi(tmp_path, 2, HEAD + "assert popas.is_manager(), 'only this rank'; search(abs)")
    assert "AssertionError: only this rank" in log
    assert "PMIX ERROR" not in log and code == 1, log  # or mpiexec killed a rank that was still connecting


def test_an_uncaught_error_ends_the_job_though_the_other_ranks_never_start_mpi(tmp_path):
    script = """
popas.workers.uncaught.JOIN_PATIENCE = 0.5
assert popas.is_manager(), "only this rank"
time.sleep(600)
"""
    code, log = run_mpi(tmp_path, 2, HEAD + script)
    assert code != 0 and "AssertionError: only this rank" in log


def test_a_group_that_hangs_on_a_failed_rank_ends_the_job_and_records_the_point(tmp_path):
    script = """
popas.workers.mpi.GROUP_PATIENCE = popas.workers.ranks.BUSY_PATIENCE = 0.5
search(lambda x, comm: comm.allreduce(1 / (1 - comm.rank)), ranks_per_eval=2)
"""
    code, log = run_mpi(tmp_path, 3, HEAD + script)
    (reason,) = popas.open_bank(tmp_path / "run.h5").reason
    assert code != 0 and "others have not returned" in log and "ZeroDivisionError" in reason


def test_a_point_that_kills_its_rank_is_isolated_in_the_next_launch(tmp_path):
    script = "search(lambda x: os.abort() if x[0] == 0.5 else 0.0, method=popas.Sample(points=[[0], [0.5], [1]]))"
    assert run_mpi(tmp_path, 2, HEAD + script)[0] != 0
    assert run_mpi(tmp_path, 2, HEAD + script)[0] == 0
    assert popas.open_bank(tmp_path / "run.h5").status.tolist() == ["ok", "failed", "ok"]


def test_a_killed_rank_leaves_no_process(tmp_path):
    script = "search(lambda x: log('calls', os.getpid()) or os.system('sleep 600'), isolate=True)"
    with mpi_job(tmp_path, 2, HEAD + script) as job:
        until(lambda: len(Calls(tmp_path / "calls")), 150)
        worker = psutil.Process(int(Calls(tmp_path / "calls").lines[0]))
        until(worker.children)
        family = psutil.Process(job.pid).children(recursive=True)
        worker.parent().parent().kill()
        assert job.wait(100) != 0
    until(lambda: all(gone(process.pid) for process in family))


def test_an_mpi_pool_executor_serves_as_workers(tmp_path):
    script = """
from mpi4py.futures import MPICommExecutor

with MPICommExecutor() as executor:
    if executor:
        search(lambda x: float(os.getpid()), workers=executor, max_evals=8)
"""
    code, log = run_mpi(tmp_path, 3, HEAD + script)
    history = popas.open_bank(tmp_path / "run.h5")
    assert code == 0 and set(history.status) == {"ok"} and history.launches[0]["workers"] == 2, log


def test_a_launcher_that_the_library_does_not_understand_is_refused(tmp_path):
    """As under `srun --mpi=none`, which starts N processes that each take themselves for the whole job."""
    script = "import json; print(json.dumps(popas.workers.launcher.describe())); search(abs)"
    env = {**os.environ, "SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "2"}
    command = [sys.executable, "-c", HEAD + script]
    done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True, timeout=150)
    report = json.loads(done.stdout)
    assert re.search("LaunchError: srun started 4 processes.*different MPIs", done.stderr) and not os.listdir(tmp_path)
    assert (report["match"], report["launcher_size"], report["library_size"]) == (False, 4, 1)
