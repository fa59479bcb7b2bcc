"""Job scripts. PBS has no server here, so its scripts run with a node file, its variables and a recording qsub."""

import os
import runpy
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import popas
from popas.cluster.jobscript import render

SCRIPTS = Path(__file__).parents[2] / "jobscripts"
BIN = os.path.dirname(sys.executable)
ODD = ["a b", "$(touch hit)", "`touch hit`", "it's", "~/x", "two\n#SBATCH --nodes=9\r", "back\\", "“é”", "*", ""]

pytestmark = pytest.mark.usefixtures("outside_any_job")


@pytest.fixture
def pbs(program, monkeypatch, tmp_path):
    """Starts a script as PBS would: in the home folder, with its variables."""
    program("qsub", f'echo "$PWD $*" >> {tmp_path}/submitted')
    program("qstat", "exit 1")
    Path("home").mkdir()
    Path("nodes").write_text("localhost\n" * 2)
    variables = {"PBS_JOBID": "5.pbs", "PBS_O_WORKDIR": tmp_path, "PBS_NODEFILE": tmp_path / "nodes"}
    variables |= {"OMPI_ALLOW_RUN_AS_ROOT": 1, "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": 1}
    variables |= {"PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe"}
    variables["PATH"] = os.environ["PATH"].replace(os.pathsep, f"{os.pathsep}{BIN}{os.pathsep}", 1)
    for name, value in variables.items():
        monkeypatch.setenv(name, str(value))

    def start(text):
        Path("job.sh").write_text(text)
        return subprocess.Popen(["bash", tmp_path / "job.sh"], cwd="home", start_new_session=True)

    return start


def test_the_shipped_scripts_are_up_to_date():
    expected = runpy.run_path(str(SCRIPTS / "generate.py"))["scripts"]()
    assert {path.name: path.read_text() for path in SCRIPTS.glob("*.sh")} == expected


def test_scripts_pass_shellcheck():
    shellcheck = shutil.which("shellcheck", path=BIN) or shutil.which("shellcheck") or pytest.skip("no shellcheck")
    for scheduler in ("slurm", "pbs"):
        text = render(
            scheduler, ODD, name=ODD[5], directory=ODD[1], queue="a", account="b", setup=["source v/bin/activate"]
        )
        Path(f"{scheduler}.sh").write_text(text)
        assert "\n#SBATCH --nodes=9" not in text
    subprocess.run([shellcheck, *SCRIPTS.glob("*.sh"), *Path().glob("*.sh")], check=True, timeout=120)


def test_the_users_text_stays_text(pbs, program):
    program("show", r"""printf '%s\0' "$@" > seen""")
    Path(ODD[1]).mkdir()
    assert pbs(render("pbs", ["show", *ODD], mpi=False, directory=ODD[1])).wait(60) == 0
    assert Path(ODD[1], "seen").read_bytes().decode().split("\0")[:-1] == ODD
    assert not list(Path().rglob("hit"))


@pytest.mark.parametrize("status, requeues, again", [(0, 0, False), (1, 0, False), (75, 19, True), (75, 20, False)])
def test_only_run_me_again_resubmits_and_not_for_ever(pbs, monkeypatch, status, requeues, again):
    monkeypatch.setenv("POPAS_REQUEUES", str(requeues))
    assert pbs(render("pbs", ["sh", "-c", f"exit {status}"], mpi=False)).wait(60) == status
    assert Path("submitted").exists() == again


def test_a_deleted_job_is_not_resubmitted(pbs):
    job = pbs(render("pbs", ["sh", "-c", "trap 'exit 75' TERM; sleep 0.5; touch up; sleep 60 & wait"], mpi=False))
    while not Path("up").exists() and job.poll() is None:
        time.sleep(0.05)
    os.killpg(job.pid, signal.SIGTERM)
    assert job.wait(60) == 75 and not Path("submitted").exists()


@pytest.mark.parametrize(
    "body", ["trap 'kill $!; exit 75' USR1; sleep 60 & wait", "exec sleep 60"], ids=["drains", "dies"]
)
def test_the_script_warns_before_the_walltime(pbs, tmp_path, body):
    waits = ["sh", "-c", body]
    assert pbs(render("pbs", waits, mpi=False, time="10s", warning=8)).wait(50) == 75
    assert (
        Path("submitted").read_text() == f"{tmp_path} -W depend=afterany:5.pbs -v POPAS_REQUEUES=1 {tmp_path}/job.sh\n"
    )


@pytest.mark.mpiexec
def test_the_pbs_script_runs_mpi_workers(pbs):
    Path("optimize.py").write_text(
        "import sys, popas\nfrom mpi4py import MPI\n"
        "result = popas.minimize(lambda x: MPI.COMM_WORLD.rank, [0.0], max_evals=3, bank='run.h5')\n"
        "sys.exit(result.exit_code)"
    )
    assert pbs((SCRIPTS / "pbs-mpi-workers.sh").read_text()).wait(120) == 0
    assert popas.open_bank("run.h5").f.tolist() == [1, 1, 1]


def test_the_pbs_script_places_programs_on_gpus(pbs, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3,4")
    Path("optimize.py").write_text(
        "import popas\n"
        "command = popas.Command('printenv CUDA_VISIBLE_DEVICES', resources=popas.Resources(gpus=1))\n"
        "popas.minimize(command, bounds=[(0, 1)], method='sample', max_evals=2, workers=command.capacity(), bank='run.h5')"
    )
    assert pbs((SCRIPTS / "pbs-gpu.sh").read_text()).wait(120) == 0
    assert sorted(popas.open_bank("run.h5").f) == [3, 4]


@pytest.mark.parametrize(
    "options, message",
    [
        ({"time": "90"}, "duration"),
        ({"queue": "a\nrm x"}, "queue may hold"),
        ({"nodes": 0}, "nodes"),
        ({"warning": 3600}, "less than"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(popas.InputError, match=message):
        render("slurm", ["true"], **options)


@pytest.mark.parametrize("given, written", [("1-12:00:00", "36:00:00"), ("90m", "01:30:00"), ("1.5h", "01:30:00")])
def test_durations(given, written):
    assert f"--time={written}\n" in render("slurm", ["true"], time=given)
