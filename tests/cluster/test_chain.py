"""When the next job follows. The search is a shell line that writes to the chain's log as the manager would."""

import argparse
import os
import subprocess
import sys
from pathlib import Path

import pytest
from jobs import until

from popas import LaunchError
from popas.cluster import chain
from popas.cluster.jobscript import render
from popas.cluster.options import JobOptions
from popas.cluster.schedulers import SCHEDULERS
from popas.cluster.supervisor import ChainLink

pytestmark = [pytest.mark.xdist_group("chain"), pytest.mark.usefixtures("outside_any_job")]

# The first job waits for what is done to it; a later one finishes.
SEARCH = 'echo "$SLURM_JOB_ID" >> runs; mkdir first 2>/dev/null || exit 0; echo begun /bank >> "$POPAS_CHAIN"; exec sleep 100'


class Queue:
    """A scheduler that takes notes."""

    name = "pbs"

    def __init__(self, monkeypatch, refuses=False):
        self.waiting, self.refuses, self.was_cancelled = set(), refuses, None
        monkeypatch.setitem(SCHEDULERS, self.name, self)

    def submit(self, script, *, folder, after):
        if self.refuses:
            raise LaunchError("not from here")
        self.waiting.add(job := str(int(after) + 1))
        return job

    def state(self, job):
        return "waiting" if job in self.waiting else "ended"

    def cancel(self, job):
        self.waiting.discard(job)
        return True

    def cancelled(self, job):
        return self.was_cancelled

    def requeue(self, job):
        return None

    def queued_scripts(self):
        return {}

    def run(self, job, events="", status=None):
        """One job; without a status it dies with its node. Gives its exit status, or why it did not run."""
        self.waiting.discard(str(job))
        link = ChainLink(self, str(job), argparse.Namespace(script="job.sh", folder=".", max_jobs=9, max_idle_jobs=4))
        if obstacle := link.obstacle():
            link.end(obstacle)
            return obstacle
        link.log.add("start", f"{self.name} {job}")
        link.queue_next()
        for event in events.split():
            link.log.add(event)
        return None if status is None else link.conclude(status, False)


@pytest.mark.parametrize(
    "events, status, follows",
    [
        ("begun done", 0, False),
        ("begun again", 75, True),
        ("begun again", 137, True),  # the launcher killed the other ranks when the first left with 75
        ("begun", 1, True),  # the manager died
        ("begun done", 137, False),
        ("begun done", 1, False),
        ("", 2, False),  # a mistake in the study
        ("", 137, True),
        ("", 75, True),
        ("begun done begun", 9, True),  # a script's second search
    ],
)
def test_what_the_manager_reported_decides(monkeypatch, events, status, follows):
    queue = Queue(monkeypatch)
    assert queue.run(1, events, status) == status
    assert queue.waiting == ({"2"} if follows else set())
    assert bool(os.listdir()) == follows


@pytest.mark.parametrize("status", [75, 137, None])
def test_four_jobs_without_progress_end_the_chain(monkeypatch, status):
    queue, job = Queue(monkeypatch), 1
    queue.run(job, "begun progress", status)
    while queue.waiting:
        said = queue.run(job := job + 1, "begun again", status)
    assert (job, said) == ((5, status) if status else (6, "4 jobs in a row have recorded no result"))


def test_a_job_that_cannot_start_the_search_is_followed_if_earlier_ones_could(monkeypatch):
    queue = Queue(monkeypatch)
    queue.run(1, "begun progress again", 75)
    queue.run(2, "", 1)
    assert queue.waiting == {"3"}


def test_no_chain_is_endless(monkeypatch):
    queue, job = Queue(monkeypatch), 0
    while not job or queue.waiting:
        queue.run(job := job + 1, "", 75)
    assert job == 9


def test_a_job_that_was_killed_outright_by_its_owner_is_not_followed(monkeypatch):
    queue = Queue(monkeypatch)
    queue.run(1, "begun progress")
    queue.was_cancelled = True
    assert queue.run(2) == "job 1 was cancelled" and not queue.waiting


def test_a_stop_reaches_a_job_that_cannot_be_cancelled_from_here(monkeypatch):
    queue = Queue(monkeypatch)
    queue.run(1, "", 75)
    monkeypatch.setenv(chain.VARIABLE, os.path.abspath(f"{chain.PREFIX}1"))
    chain.begun("run.h5")
    assert chain.waiting("run.h5") == "2"
    queue.cancel = lambda job: False
    assert chain.stop("run.h5")
    assert "popas stop" in queue.run(2) and not os.listdir()


def test_it_is_said_when_no_job_can_be_queued(monkeypatch, capsys):
    assert Queue(monkeypatch, refuses=True).run(1, "begun again", 75) == 75
    assert "not from here" in (said := capsys.readouterr().err) and "Submit the script again" in said


def write(line=SEARCH, **options):
    request = JobOptions(**{"nodes": 2, "tasks_per_node": 1, "time": "1h"} | options).request()
    Path("job.sh").write_text(render(request, ["sh", "-c", line], python=sys.executable, bank="run.h5"))
    return "job.sh"


@pytest.mark.parametrize(
    "line", ["trap 'kill $!; exit 75' USR1; sleep 60 & wait", "exec sleep 60"], ids=["drains", "dies"]
)
def test_the_search_is_warned_where_the_scheduler_gives_no_warning(line):
    script = write(line, scheduler="pbs", time="10s", warn=8)
    assert subprocess.run(["bash", script], env=os.environ | {"PBS_O_WORKDIR": "."}, timeout=50).returncode == 75


def begin(slurm, tmp_path, *options):
    job = slurm.submit(write(), tmp_path, *options)
    job.until(lambda: any({"begun", "next"} <= set(log.read_text().split()) for log in Path().glob(".popas-chain-*")))
    return job


def runs(job):
    job.until(lambda: not job.slurm.queue())
    assert not list(Path().glob(".popas-chain-*")), job.log.read_text()
    return Path("runs").read_text().split()


@pytest.mark.parametrize(
    "options, mishap, state",
    [
        (["--no-requeue"], lambda job: job.slurm.run("scontrol", "update", f"JobId={job.id}", "EndTime=now"), "TIMEOUT"),
        (["--no-requeue"], lambda job: job.slurm.preempt(), "PREEMPTED"),
        (["--no-requeue"], lambda job: job.slurm.fail_node(job.slurm.nodes[1]), "NODE_FAIL"),
        (["--partition=requeued"], lambda job: job.slurm.preempt(), "COMPLETED"),
        ([], lambda job: job.slurm.fail_node(job.slurm.nodes[0]), "COMPLETED"),
    ],
    ids=["time limit", "preemption", "node failure", "preemption with requeue", "failure of the first node"],
)  # fmt: skip
def test_one_more_job_follows(slurm, tmp_path, options, mishap, state):
    slurm.until(slurm.idle)
    mishap(job := begin(slurm, tmp_path, *options))
    first, second = runs(job)
    assert job["JobState"] == state and (first == second) == (state == "COMPLETED"), job.log.read_text()


def test_the_next_job_has_the_options_of_the_command_line(slurm, tmp_path):
    slurm.until(slurm.idle)
    given = ["--nodes=1", "--ntasks-per-node=3", "-c2", "--time=7", "--partition=requeued", "--job-name=my study"]
    job = begin(slurm, tmp_path, *given, "--gres=gpu:2", "--mem=300", "--exclusive", "--no-requeue", "--account=a")
    (after,) = set(slurm.queue()) - {job.id}
    fields = ("%j", "%l", "%P", "%D", "%b", "%m", "%h", "%a", "%c", "%Z")
    assert len({slurm.run("squeue", "-h", "-j", each, "-o", " ".join(fields)) for each in (job.id, after)}) == 1
    slurm.run("scancel", job.id)
    assert runs(job) == [job.id]


def test_a_job_requeues_itself_where_it_may_submit_none(slurm, tmp_path):
    Path("sbatch").write_text("#!/bin/sh\necho 'QOSMaxSubmitJobPerUserLimit' >&2; exit 1\n")
    Path("sbatch").chmod(0o755)
    line = 'echo "$SLURM_JOB_ID" >> runs; mkdir first 2>/dev/null || exit 0; exit 75'
    job = slurm.submit(write(line, setup=["PATH=$PWD:$PATH"]), tmp_path)
    assert runs(job) == [job.id] * 2


def test_a_first_job_is_known_in_the_queue_and_can_be_stopped(slurm, tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_CONF", slurm.env["SLURM_CONF"])
    job = slurm.submit(write(), tmp_path, "--hold")
    assert (chain.waiting("run.h5"), chain.waiting("other.h5"), chain.stop("other.h5")) == (job.id, None, False)
    assert chain.stop("run.h5")
    until(lambda: not slurm.queue())
    assert chain.waiting("run.h5") is None and not Path("runs").exists()


def test_a_job_that_dies_without_a_word_is_followed(slurm, tmp_path):
    die = 'until grep -q next "$POPAS_CHAIN"; do sleep 0.1; done; kill -KILL $PPID; exec'
    assert len(set(runs(slurm.submit(write(SEARCH.replace("exec", die)), tmp_path, "--no-requeue")))) == 2
