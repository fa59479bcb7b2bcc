"""Job scripts, their options, and the sites' presets. No centre is at hand: its launcher is a stand-in."""

import os
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from typer.testing import CliRunner

import popas
from popas import InputError
from popas.cli import app
from popas.cluster.allocation import Allocation
from popas.cluster.jobscript import quote, render, single
from popas.cluster.notation import read_ranges, write_ranges
from popas.cluster.options import JobOptions
from popas.cluster.schedulers import SCHEDULERS
from popas.cluster.sites import PRESETS

SCRIPTS = Path(__file__).parents[2] / "jobscripts"
BIN = os.path.dirname(sys.executable)
ODD = ["a b", "$(touch hit)", "`touch hit`", "it's", "~/x", "two\n#SBATCH --nodes=9\r", "back\\", "“é”", "*", ""]

pytestmark = pytest.mark.usefixtures("outside_any_job")


@pytest.fixture
def pbs(program, monkeypatch, tmp_path):
    """Runs a script as PBS would: in the home folder, with its variables."""
    program("qsub", "echo 6.pbs")
    program("qdel", "true")
    program("qstat", "exit 1")
    Path("home").mkdir()
    Path("nodes").write_text("localhost\n" * 2)
    variables = {"PBS_JOBID": "5.pbs", "PBS_O_WORKDIR": tmp_path, "PBS_NODEFILE": tmp_path / "nodes"}
    variables |= {"OMPI_ALLOW_RUN_AS_ROOT": 1, "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": 1}
    variables |= {"PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe"}
    variables["PATH"] = os.environ["PATH"].replace(os.pathsep, f"{os.pathsep}{BIN}{os.pathsep}", 1)
    for name, value in variables.items():
        monkeypatch.setenv(name, str(value))

    def run(text):
        Path("job.sh").write_text(text)
        return subprocess.run(["bash", tmp_path / "job.sh"], cwd="home", timeout=120).returncode

    return run


def jobscript(*flags, lines="", status=0):
    simulation = "" if "command." in lines else 'simulate = "model.py:simulate"'
    Path("model.py").write_text("def simulate(x): return 0")
    Path("study.toml").write_text(f"bounds = {{ a = [0, 1] }}\n{simulation}\n{lines}")
    done = CliRunner().invoke(app, ["jobscript", *map(str, flags)])
    assert done.exit_code == status, done.output
    return done.output


def directives(text):
    prefixes = tuple(f"{scheduler.prefix} " for scheduler in SCHEDULERS.values())
    return [line.removeprefix(prefix) for line in text.splitlines() for prefix in prefixes if line.startswith(prefix)]


def test_the_shipped_scripts_are_up_to_date():
    expected = runpy.run_path(str(SCRIPTS / "generate.py"))["scripts"]()
    assert {path.name: path.read_text() for path in SCRIPTS.glob("*.sh")} == expected


def test_scripts_pass_shellcheck(program):
    program("qconf", "exit 1")
    shellcheck = shutil.which("shellcheck", path=BIN) or shutil.which("shellcheck") or pytest.skip("no shellcheck")
    for where in [{"scheduler": name} for name in SCHEDULERS] + [{"site": name} for name in PRESETS]:
        options = JobOptions(
            **where, account="b", setup="source v/bin/activate", mpi=True, gpus_per_node=2, tasks_per_node=3
        )
        Path(f"{[*where.values()][0]}.sh").write_text(text := render(options.request(ODD[5]), ODD, directory=ODD[1]))
        assert "\n#SBATCH --nodes=9" not in text
    helpers = Path(popas.__file__).parent.glob("cluster/*.sh")
    subprocess.run([shellcheck, *SCRIPTS.glob("*.sh"), *Path().glob("*.sh"), *helpers], check=True, timeout=120)


def test_the_users_text_stays_text(pbs, program):
    program("show", r"""printf '%s\0' "$@" "$GREETING" > seen""")
    Path(ODD[1]).mkdir()
    Path("site.toml").write_text('environment = { GREETING = "$(touch hit)" }')
    options = JobOptions(scheduler="pbs", site="site.toml", directive="-M $(touch hit)")
    assert pbs(render(options.request(), ["show", *ODD], directory=ODD[1])) == 0
    assert Path(ODD[1], "seen").read_bytes().decode().split("\0")[:-1] == [*ODD, "$(touch hit)"]
    assert not list(Path().rglob("hit"))


@given(st.text(st.characters(exclude_characters="\0", exclude_categories=["Cs"]), max_size=8))
def test_a_quoted_word_is_one_line_and_comes_back_whole(word):
    assert "\n" not in quote(word)
    assert subprocess.run(["bash", "-c", f"printf %s {quote(word)}"], capture_output=True).stdout == word.encode()


@given(st.lists(st.integers(0, 20), min_size=1, unique=True))
def test_ranges_keep_their_order(numbers):
    assert read_ranges("cores", write_ranges(numbers)) == tuple(numbers)


@pytest.mark.mpiexec
def test_the_pbs_script_runs_mpi_workers(pbs):
    Path("optimize.py").write_text(
        "import sys, popas\nfrom mpi4py import MPI\n"
        "result = popas.minimize(lambda x: MPI.COMM_WORLD.rank, [0.0], max_evals=3, bank='run.h5')\n"
        "sys.exit(result.exit_code)"
    )
    assert pbs((SCRIPTS / "pbs-mpi-workers.sh").read_text()) == 0
    assert popas.open_bank("run.h5").f.tolist() == [1, 1, 1]
    assert not list(Path().glob("*chain*"))


@pytest.mark.parametrize(
    "options, message",
    [
        ({"time": "90"}, "duration"),
        ({"queue": "a\nrm x"}, "queue may hold"),
        ({"constraint": 'a" --nodes="9'}, "constraint may hold"),
        ({"directive": "--comment=a\nrm x"}, "one line"),
        ({"directive": "rm x"}, "one line of options"),
        ({"directive": "--comment='a"}, "not complete"),
        ({"memory": "64 apples"}, "memory must be"),
        ({"nodes": 0}, "nodes"),
        ({"warn": 3600}, "less than"),
        ({"scheduler": "pbs", "qos": "high"}, "PBS has no qos"),
        ({"scheduler": "flux", "memory": "1G"}, "Flux has no memory"),
        ({"site": "perlmuter"}, "did you mean 'perlmutter'"),
        ({"site": "perlmutter"}, "give --account"),
        ({"site": "aurora", "scheduler": "slurm", "account": "a"}, "aurora runs pbs"),
        ({"site": "lumi", "account": "a", "gpus_per_node": 8, "tasks_per_node": 8, "threads": 8}, "has 56 cores"),
        ({"site": "polaris", "account": "a", "gpus_per_node": 5}, "has 4 GPUs"),
        ({"site": "frontier", "account": "a", "nodes": 91, "time": "3h"}, "at most 02:00:00"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        JobOptions(**options).request()


@pytest.mark.parametrize(
    "text",
    ["cores = '3-1'", "core = 4", "gpu = 4", "time = 5", "environment = { 'a;b' = 1 }", "required = ['x']", "a b"],
)
def test_a_bad_site_file_is_refused(text):
    Path("site.toml").write_text(text)
    with pytest.raises(InputError, match="site.toml"):
        JobOptions(site="site.toml").request()


@pytest.mark.parametrize(
    "scheduler, expected",
    [
        ("slurm", ["--time=36:00:00", "--mem=1536M", '--constraint="a=b&c"', "--signal=B:USR1@90", "--gres=gpu:2"]),
        ("pbs", ["-l select=2:ncpus=6:mpiprocs=3:ompthreads=2:ngpus=2:mem=1536mb:a=b", "-l walltime=36:00:00"]),
        (
            "lsf",
            ["-n 6", "-W 36:00", "-wt 2", '-R "select[a=b] span[ptile=3] rusage[mem=1536MB/host] affinity[core(2)]"'],
        ),
        ("sge", ["-pe mpi 12", "-l mem_free=256M", "-l a=b", "-l h_rt=36:00:00", "-l s_rt=35:59:00"]),
        ("flux", ["--nodes=2", "--cores-per-slot=6", "--gpus-per-slot=2", "--time-limit=129600s", "--requires=a=b"]),
    ],
)
def test_each_scheduler_has_its_own_words(scheduler, expected, program):
    program("qconf", "exit 1")
    flags = ["--scheduler", scheduler, "--nodes", 2, "--tasks-per-node", 3, "--threads", 2, "--gpus-per-node", 2]
    flags += ["--time", "1-12:00:00", "--warn", 90, "--constraint", "a=b" + "&c" * (scheduler == "slurm")]
    assert set(expected) <= set(directives(jobscript(*flags, *["--memory", "1.5G"] * (scheduler != "flux"))))


@pytest.mark.parametrize(
    "flags, expected, launcher",
    [
        (
            ["perlmutter"],
            ["--constraint=cpu", "--qos=regular", "--ntasks-per-node=128", "--cpus-per-task=2"],
            "--cpu-bind=cores",
        ),
        (
            ["perlmutter", "--gpus-per-node", 4, "--constraint", "hbm80g"],
            ['--constraint="gpu&hbm80g"', "--cpus-per-task=32"],
            "--gpus-per-task=1",
        ),
        (
            ["perlmutter", "--constraint", "gpu&hbm40g"],
            ['--constraint="gpu&hbm40g"', "--gpus-per-node=4"],
            "--gpus-per-task=1",
        ),
        (
            ["frontier", "--nodes", 92, "--time", "6h"],
            ["--partition=batch", "--cpus-per-task=7"],
            "--gpus-per-task=1 --gpu-bind=closest",
        ),
        (["lumi"], ["--partition=standard", "--ntasks-per-node=128"], "--cpu-bind=cores"),
        (
            ["lumi", "--queue", "standard-g"],
            ["--gpus-per-node=8", "--cpus-per-task=7"],
            "mask_cpu:0xfe000000000000,0xfe00000000000000,0xfe0000,",
        ),
        (
            ["aurora", "--nodes", 2],
            ["-l select=2", "-l filesystems=home:flare", "-A p1"],
            "-n 24 --ppn 12 --cpu-bind=list:1-8:9-17:18-25:26-34:35-42:43-51:53-60:",
        ),
        (
            ["polaris", "--nodes", 10],
            ["-l filesystems=home:eagle", "-q prod", "-r y"],
            "-n 40 --ppn 4 --depth=8 --cpu-bind depth",
        ),
    ],
)
def test_a_preset_gives_what_its_centre_asks_for(flags, expected, launcher):
    text = jobscript("--account", "p1", "--site", *flags)
    assert set(expected) <= set(directives(text)) and launcher in text


@pytest.mark.parametrize("site, gpus", [("polaris", "3 2 1 0"), ("aurora", "0.0 0.1 1.0 1.1")])
def test_each_rank_at_a_site_gets_its_gpu(pbs, program, site, gpus):
    program("mpiexec", 'until [ "$1" = bash ]; do shift; done; for i in 0 1 2 3; do PALS_LOCAL_RANKID=$i "$@"; done')
    request = JobOptions(site=site, account="a", mpi=True).request(chain=False)
    assert pbs(render(request, ["sh", "-c", "echo $CUDA_VISIBLE_DEVICES$ZE_AFFINITY_MASK >> seen"])) == 0
    assert Path("seen").read_text().split() == gpus.split()


def test_a_job_at_a_site_counts_the_cores_that_it_may_use(pbs):
    assert pbs(single(JobOptions(site="aurora", account="a"), ["sh", "-c", "env -0 > variables"])) == 0
    allocation = Allocation.read(dict(entry.split("=", 1) for entry in Path("variables").read_text().split("\0")[:-1]))
    assert allocation.cores == {"localhost": 102} and len(allocation.gpus) == 12
    assert (0,) not in allocation.core_ids and (52,) not in allocation.core_ids


def test_a_program_that_needs_gpus_gets_a_sites_gpu_nodes_and_enough_of_them():
    lines = 'command.argv = "true"\ncommand.resources = { ranks = 16, gpus_per_rank = 1, threads = 7 }'
    text = jobscript("--site", "lumi", "--account", "a", lines=lines)
    assert {"--nodes=2", "--partition=standard-g", "--gpus-per-node=8", "--ntasks-per-node=8"} <= set(directives(text))


def test_flags_come_before_the_study_and_the_study_before_its_site():
    Path("ours.toml").write_text(
        'scheduler = "pbs"\nqueue = "a"\naccount = "a"\ntime = "1h"\ndirective = ["-l filesystems=a"]'
    )
    lines = '[jobscript]\nsite = "ours.toml"\naccount = "b"\ntime = "2h"\ndirective = ["-m e", "#PBS -l filesystems=b"]'
    found = directives(jobscript("--time", "3h", "--directive", "-M me", lines=lines))
    assert {"-q a", "-A b", "-l walltime=03:00:00", "-m e", "-M me", "-l filesystems=b"} <= set(found)
    assert "-l filesystems=a" not in found
    assert "did you mean 'qos'" in jobscript(lines="[jobscript]\nqoss = 1", status=2)


def test_a_study_that_may_never_finish_gets_a_short_chain():
    assert "--max-jobs 21 " in jobscript(lines="max_time = 60")
    assert "--max-jobs 500 " in jobscript(lines="max_time = 60\nmax_evals = 9")
