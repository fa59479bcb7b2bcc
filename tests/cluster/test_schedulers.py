"""What every scheduler must do. Slurm and Grid Engine are real; PBS, LSF and Flux are stand_in.sh."""

import os
import sys
import time
from pathlib import Path

import pytest
from clusters import GridEngine, Slurm
from jobs import until

from popas import LaunchError
from popas.cluster import chain
from popas.cluster.allocation import Allocation, end_time
from popas.cluster.jobscript import render, single
from popas.cluster.options import JobOptions
from popas.cluster.schedulers import SCHEDULERS

pytestmark = pytest.mark.xdist_group("schedulers")

REAL = {"slurm": Slurm, "sge": GridEngine}
COMMANDS = ("serve", "qsub", "qstat", "qdel", "bsub", "bjobs", "bkill", "flux")
WAIT = "env -0 > starting; mv starting started; until [ -e go ]; do sleep 0.1; done"


@pytest.fixture(scope="module", params=SCHEDULERS)
def cluster(request, tmp_path_factory):
    """A scheduler's name, and the variables that reach it."""
    if request.param in REAL:
        daemons = REAL[request.param]()
        if obstacle := daemons.obstacle():
            pytest.skip(obstacle)
        with daemons:
            yield request.param, daemons.env
        return
    queue, commands = tmp_path_factory.mktemp("queue"), tmp_path_factory.mktemp("commands")
    for name in COMMANDS:
        (commands / name).symlink_to(Path(__file__).with_name("stand_in.sh"))
    yield request.param, {"QUEUE": str(queue), "PATH": f"{commands}{os.pathsep}{os.environ['PATH']}"}


@pytest.fixture
def scheduler(cluster, outside_any_job, monkeypatch, tmp_path):
    for name, value in cluster[1].items():
        monkeypatch.setenv(name, value)
    yield SCHEDULERS[cluster[0]]
    (tmp_path / "go").touch()


def script(scheduler, line, *, chained=False, **options):
    options, argv = JobOptions(scheduler=scheduler.name, tasks_per_node=3, **options), ["sh", "-c", line]
    Path("job.sh").write_text(
        render(options.request(), argv, python=sys.executable) if chained else single(options, argv)
    )
    return "job.sh"


def chain_log():
    (path,) = Path().glob(f"{chain.PREFIX}*")
    return chain.ChainLog(path)


def test_a_job_knows_itself_and_the_next_waits_for_it(scheduler, monkeypatch):
    first = scheduler.submit(script(scheduler, WAIT))
    second, third = (scheduler.submit(script(scheduler, f"touch {name}"), after=first) for name in ("second", "third"))
    until(Path("started").exists)
    until(lambda: scheduler.state(first) == "running")
    assert scheduler.state(second) == "waiting" and not scheduler.cancelled(first) and not scheduler.preempted(first)
    assert scheduler.job() is None and end_time() is None
    with monkeypatch.context() as inside:
        for entry in filter(None, Path("started").read_text().split("\0")):
            inside.setenv(*entry.split("=", 1))
        allocation = Allocation.read(gpus=False)
        assert (scheduler.job(), allocation.scheduler, list(allocation.cores.values())) == (first, scheduler.title, [3])
        assert 3400 < end_time() - time.time() <= 3601
        assert scheduler.cancel(second)
    Path("go").touch()
    until(lambda: {scheduler.state(job) for job in (first, second, third)} == {"ended"})
    assert Path("third").exists() and not Path("second").exists()
    assert scheduler.state("999") == "ended"


def test_a_refusal_is_told_in_the_schedulers_words(scheduler):
    with pytest.raises(LaunchError, match="no-such-queue"):
        scheduler.submit(script(scheduler, "true", queue="no-such-queue"))


def test_no_answer_is_not_taken_for_an_answer(scheduler, program):
    for name in (*COMMANDS, "sbatch", "squeue", "scontrol", "scancel", "sacct", "bhist"):
        program(name, "echo cannot reach the server >&2; exit 1")
    assert (scheduler.state("1"), scheduler.cancelled("1"), scheduler.cancel("1")) == (None, None, False)


def test_a_chain_goes_on_until_a_job_is_cancelled(scheduler):
    scheduler.submit(script(scheduler, f"mkdir first && exit 75; echo >> runs; {WAIT}", chained=True))
    until(Path("started").exists)
    until(lambda: len(chain_log().all("next")) == 2)
    (_, second), (_, third) = chain_log().jobs()
    assert scheduler.cancel(second)
    until(lambda: scheduler.state(second) == scheduler.state(third) == "ended")
    assert Path("runs").read_text() == "\n" and not list(Path().glob(f"{chain.PREFIX}*"))
