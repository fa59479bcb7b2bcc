"""The command as real processes: watched, stopped, killed, and under mpiexec."""

import contextlib
import json
import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import popas

POPAS = [sys.executable, "-m", "popas"]
MPIEXEC = shutil.which("mpiexec", path=os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]))
SLOW = "import time\ndef slow(x):\n    time.sleep(0.05)\n    return x['a']"


@contextlib.contextmanager
def running(*argv):
    """A run that has recorded two more rows."""

    def rows():
        return len(popas.open_bank("study.h5")) if Path("study.h5").exists() else 0

    wanted, deadline = rows() + 2, time.monotonic() + 90
    with subprocess.Popen(argv) as process:
        try:
            while rows() < wanted:
                assert process.poll() is None and time.monotonic() < deadline
                time.sleep(0.2)
            yield process
        finally:
            process.kill()


@pytest.fixture
def endless(study):
    study('method = "sample"\nmax_evals = 100000', simulate="slow")
    Path("model.py").write_text(SLOW)


def test_a_run_is_watched_stopped_resumed_and_killed(endless, popas_cli):
    with running(*POPAS, "run") as process, ThreadPoolExecutor() as pool:
        assert f"running (process {process.pid}" in popas_cli("status")
        assert "in use" in popas_cli("exclude", "--rows", 0, status=2)
        pool.submit(subprocess.run, [*POPAS, "stop", "--wait"], timeout=90)
        looks = [json.loads(line) for line in popas_cli("status", "--watch", "--json", "--interval", 0.1).splitlines()]
        assert process.wait(60) == 0
    assert (looks[0]["state"], looks[-1]["state"]) == ("running", "stopped")
    with running(*POPAS, "run"):
        pass
    status = json.loads(popas_cli("status", "--json"))
    assert status["state"] == "crashed" and status["evaluations"] >= looks[-1]["evaluations"] + 2
    assert "Nothing is running" in popas_cli("stop") and not Path("study.h5.stop").exists()


def test_a_stopped_job_script_does_not_ask_to_run_again(endless, popas_cli):
    popas_cli("jobscript", "--no-mpi", "--tasks-per-node", 2, "-o", "job.sh")
    with running("./job.sh") as job:
        popas_cli("stop", "--wait")
        assert job.wait(60) == 0


def mpiexec(*words):
    if not MPIEXEC:
        pytest.skip("no mpiexec")
    return subprocess.run([MPIEXEC, "-n", "3", *POPAS, *words], capture_output=True, text=True, timeout=150)


@pytest.mark.mpiexec
def test_under_mpiexec_the_ranks_work_and_one_speaks(study):
    study('method = "sample"\nmax_evals = 12\nworkers = 8')
    done = mpiexec("run")
    assert done.returncode == 0 and done.stdout.count("Best f") == 1, done.stderr
    history = popas.open_bank("study.h5")
    assert len(history) == 12 and len(set(history.worker)) == 2


@pytest.mark.mpiexec
def test_a_model_that_one_rank_cannot_import_ends_all_with_one_message(study):
    study()
    with open("model.py", "a") as model:
        model.write("import popas\nassert popas.workers.launcher.rank() != 2, 'not on this node'")
    done = mpiexec("run")
    assert done.returncode == 2 and done.stderr.count("not on this node (on rank 2)") == 1, done.stderr


@pytest.mark.mpiexec
def test_doctor_tells_a_matching_launcher_from_one_that_starts_lone_processes():
    if not MPIEXEC:
        pytest.skip("no mpiexec")
    done = subprocess.run([*POPAS, "doctor", "--json"], capture_output=True, text=True, timeout=150)
    assert done.returncode == 0 and json.loads(done.stdout)["match"] is True, done.stdout
    Path("foreign").write_text(
        '#!/bin/sh\n[ "$1" = -n ] || exit 0\nshift 2\nSLURM_PROCID=0 SLURM_STEP_NUM_TASKS=2 exec "$@"'
    )
    Path("foreign").chmod(0o755)
    done = subprocess.run([*POPAS, "doctor", "--launcher", "./foreign"], capture_output=True, text=True, timeout=150)
    assert done.returncode == 1 and "different MPIs" in done.stdout, done.stdout
