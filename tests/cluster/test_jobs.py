"""`popas.Jobs` on a real Slurm. A troubled scheduler is a script in front of the real command."""

import json
import os
import shutil
import sys
from pathlib import Path

import pytest
from jobs import Calls, forked, status, until
from typer.testing import CliRunner

import popas
from popas.bank.writer import request_stop
from popas.cli import app
from popas.workers import job_workers
from popas.workers.jobs import options_for

pytest.importorskip("pysqa")
pytestmark = pytest.mark.xdist_group("slurm")

WAITS = 'echo "$SLURM_JOB_ID" >>"$1/calls"; until [ -e "$1/go" ]; do sleep 0.1; done; echo "$2"'


@pytest.fixture
def login(slurm, outside_any_job, monkeypatch):
    """This process as a login node of the cluster."""
    monkeypatch.setenv("SLURM_CONF", slurm.env["SLURM_CONF"])
    monkeypatch.setattr(job_workers, "FIRST_GAP", 0.3)
    monkeypatch.setattr(job_workers, "LONGEST_GAP", 1.0)
    return slurm


def search(count, simulate=None, points=None, **options):
    simulate = simulate or popas.Command(["sh", "-c", WAITS, "solver", "{{ base }}", "{{ a }}"])
    method = popas.Sample(points=[{"a": i / 4} for i in range(1, 1 + (points or count))])
    timeout, jobs = options.pop("timeout", None), popas.Jobs(count, **{"memory": "100M", **options})
    return popas.minimize(simulate, bounds={"a": (0, 1)}, method=method, workers=jobs, bank="run.h5", timeout=timeout)


def queued(slurm):
    return slurm.run("squeue", "-h", "-o", "%A").split()


def look():
    return json.loads(CliRunner().invoke(app, ["status", "run.h5", "--json"]).stdout)


def test_a_studys_program_on_two_nodes_gets_a_job_of_its_size(login):
    Path("count.sh").write_text('echo "$SLURMD_NODENAME" >>nodes; echo "$SLURM_JOB_NUM_NODES"')
    Path("study.toml").write_text(
        """max_evals = 1
        bounds = { a = [0, 1] }
        command = { argv = ["sh", "count.sh"], resources = { ranks = 2, nodes = 2 } }
        jobs = { count = 1, time = "5m", memory = "100M" }"""
    )
    assert CliRunner().invoke(app, ["run"], catch_exceptions=False).exit_code == 0
    history = popas.open_bank("study.h5")
    assert history.f.tolist() == [2] and set(Path(history.folder[0], "nodes").read_text().split()) == set(login.nodes)


def test_jobs_outlive_a_killed_manager_and_none_is_submitted_twice(login):
    calls = Calls("calls")
    with forked(lambda: search(2).exit_code):
        until(lambda: len(calls) == 2 and [each["state"] for each in look()["workers"]] == ["running"] * 2, 120)
        assert {str(each["job"]) for each in look()["workers"]} == set(calls.lines)
    next(Path().glob("run.h5.jobs/*/*/job.id")).unlink()  # as if killed just after sbatch
    with forked(lambda: search(2).exit_code) as job:
        until(lambda: len(list(Path().glob("run.h5.jobs/*/*/job.id"))) == 2)
        Path("go").touch()
        assert status(job) == 0
    assert sorted(popas.open_bank("run.h5").f) == [0.25, 0.5] and len(calls) == 2


def test_a_cancelled_job_runs_again(login):
    calls = Calls("calls")
    with forked(lambda: search(1).exit_code) as job:
        until(lambda: len(calls), 120)
        login.run("scancel", calls.lines[0])
        until(lambda: len(calls) == 2, 120)
        Path("go").touch()
        assert status(job) == 0
    assert popas.open_bank("run.h5").status.tolist() == ["ok"]


def test_a_full_queue_a_silent_scheduler_and_a_lost_answer_are_waited_out(login, program, caplog):
    sbatch, squeue = shutil.which("sbatch"), shutil.which("squeue")
    program(
        "sbatch",
        f"""echo >>"$0.log"
case $(wc -l <"$0.log") in
    1) echo "sbatch: error: QOSMaxSubmitJobPerUserLimit" >&2; exit 1 ;;
    2) {sbatch} "$@" >/dev/null; echo "sbatch: error: Socket timed out on send/recv operation" >&2; exit 1 ;;
    *) exit 99 ;;
esac""",
    )
    program("squeue", f'echo >>"$0.log"; [ "$(wc -l <"$0.log")" -gt 3 ] && exec {squeue} "$@"; echo down >&2; exit 1')
    history = search(1, lambda x: 2 * x["a"], setup=["sleep 4"], timeout=3).history  # only the evaluation is timed
    assert history.f.tolist() == [0.5] and len(Calls("bin/sbatch.log")) == 2
    assert "QOSMaxSubmitJobPerUserLimit" in caplog.text and "does not answer" in caplog.text


def test_a_refused_or_broken_job_ends_the_launch_with_the_cause_and_can_be_put_right(login):
    Path("go").touch()
    with pytest.raises(popas.LaunchError, match="invalid partition"):
        search(1, queue="nowhere")
    with pytest.raises(popas.LaunchError, match="no module openfoam"):
        search(1, setup=["echo no module openfoam; exit 1"])
    assert search(1).history.f.tolist() == [0.25]


def test_a_gentle_stop_cancels_the_jobs_that_wait(login):
    until(lambda: not queued(login))
    with forked(lambda: search(2, directive=["--hold"]).exit_code) as job:
        until(lambda: len(queued(login)) == 2 and "wait in the queue" in look()["detail"])
        request_stop(Path("run.h5").resolve())
        assert status(job) == 0
    until(lambda: not queued(login))
    assert not len(popas.open_bank("run.h5")) and not os.path.exists("calls")


@pytest.mark.parametrize(
    ("options", "word"),
    [({"count": 0}, "count"), ({"count": 10**6}, "at most"), ({"time": "soon"}, "time"), ({"queue": "a\nb"}, "queue")],
)
def test_bad_options_are_named(options, word):
    with pytest.raises(popas.InputError, match=word):
        popas.Jobs(**{"count": 2, **options})


def test_the_size_follows_the_resources_and_one_too_small_is_refused():
    needs = [popas.Resources(ranks=8, threads=2, gpus=4, nodes=2)]
    options = options_for(popas.Jobs(1), needs)
    assert (options.nodes, options.tasks_per_node, options.threads, options.gpus_per_node) == (2, 4, 2, 2)
    assert options_for(popas.Jobs(1, tasks_per_node=2), [popas.Resources(ranks=8)]).nodes == 4
    with pytest.raises(popas.InputError, match="too few GPUs"):
        options_for(popas.Jobs(1, gpus_per_node=1), needs)


def test_a_missing_scheduler_or_library_is_named_before_a_bank_is_made(outside_any_job, monkeypatch):
    monkeypatch.setenv("PATH", "")
    with pytest.raises(popas.InputError, match="sbatch, which was not found"):
        search(1, lambda x: 0.0)
    monkeypatch.setitem(sys.modules, "pysqa.base.core", None)
    with pytest.raises(popas.InputError, match=r"popas\[jobs\]"):
        search(1, lambda x: 0.0)
    assert not os.listdir()
