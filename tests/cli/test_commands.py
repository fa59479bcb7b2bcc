import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from banks import assert_same_rows

import popas
from popas.cli import summary

SAMPLE = 'method = "sample"\nseed = 1\nmax_evals = 6'


def test_the_first_study_runs_and_finds_its_minimum(popas_cli):
    popas_cli("init", "first", "--python")
    assert re.search(r"Best f = 1\b", popas_cli("run", "first", "--max-evals", 100))
    status = json.loads(popas_cli("status", "first", "--json"))
    assert (status["state"], status["evaluations"], status["max_evals"]) == ("finished", 100, 100)
    assert status["best"]["x"] == pytest.approx({"length": 4, "current": 1}, abs=1e-3)
    assert "would be overwritten" in popas_cli("init", "first", status=2)


def test_the_first_program_is_the_same_model_and_its_commented_lines_work(popas_cli):
    outputs = []
    for folder, *options in (["program"], ["function", "--python"]):
        popas_cli("init", folder, *options)
        text = Path(folder, "study.toml").read_text()
        wanted = "bank|workers|timeout|noise|seed|x0|name|upper|cost|formula"
        Path(folder, "study.toml").write_text(re.sub(rf"(?m)^# (?=({wanted}) =|\[)", "", text))
        outputs.append(re.findall("output .*", popas_cli("run", folder, "--dry-run", "--workers", 1)))
        assert not list(Path(folder).glob("*.h5*"))
    assert outputs[0] == outputs[1] and outputs[0][0] == "output heat = 1.75"


@pytest.mark.parametrize("keep", ["all", "none"])
def test_the_summary_names_the_best_folder_only_if_it_was_kept(study, popas_cli, keep):
    study('method = "sample"\nmax_evals = 1', f'[command]\nargv = ["echo", "1"]\nkeep = "{keep}"', simulate=None)
    assert ("(row 0, in evaluations/0-000000)" if keep == "all" else "(row 0)") in popas_cli("run")


def test_a_dry_run_checks_the_bank_and_leaves_it_alone(study, popas_cli):
    study(SAMPLE)
    popas_cli("run")
    before = Path("study.h5").read_bytes()
    assert "6 rows to go on from" in popas_cli("run", "--dry-run")
    study(SAMPLE, bounds="a = [0, 1]\nb = [0, 1]\nc = [0, 1]")
    assert "cannot resume" in popas_cli("run", "--dry-run", status=2)
    study('max_evals = -1\nobjective = "g"')
    assert "max_evals" in popas_cli("run", "--dry-run", status=2)
    study('objective = "g"')
    assert "needs an output 'g'" in popas_cli("run", "--dry-run", status=2)
    assert Path("study.h5").read_bytes() == before


def test_a_dry_run_evaluates_one_point_for_a_method_that_needs_many(study, popas_cli):
    study('method = "sample-average"\nx0 = { a = 1, b = 0 }\nmax_evals = 500')
    assert "objective = 0.25" in popas_cli("run", "--dry-run")


def test_exit_statuses_tell_finished_from_unfinished_and_failed(study, popas_cli):
    study(SAMPLE)
    assert "stopped (out of time" in popas_cli("run", "--max-time", 0, status=75)
    assert "6 of 6" in popas_cli("run", "--workers", 2)
    assert set(popas.open_bank("study.h5").worker) == {0, 1}
    study(SAMPLE + '\nbank = "broken.h5"', simulate="broken")
    assert "no licence" in popas_cli("run", "--dry-run", status=1)
    for output in (popas_cli("run", status=1), popas_cli("status")):
        assert "[bold]" in output and "\x1b[2J" not in output
    assert "failed (every evaluation failed)" in output and "6 × RuntimeError: no licence" in output


@pytest.mark.parametrize("command", ["status", "stop", "report", "export", "exclude"])
def test_a_missing_or_foreign_bank_is_one_line(study, popas_cli, command):
    assert "popas init" in popas_cli(command, status=2)
    study()
    assert "has not been run" in popas_cli(command, status=2)
    if command != "stop":
        assert "not a popas bank" in popas_cli(command, "model.py", *["--rows", 0] * (command == "exclude"), status=2)


def test_status_of_several_objectives_and_of_none_yet(study, popas_cli):
    study(SAMPLE + '\nobjective = ["f", { maximize = "model.py:shifted" }]')
    popas_cli("run", "--max-evals", 0)
    assert json.loads(popas_cli("status", "--json"))["pareto"] == []
    assert "Pareto front: 6 points" in popas_cli("run")
    assert len(json.loads(popas_cli("status", "--json", "--watch"))["pareto"]) == 6


def test_the_summary_of_a_run_gives_standard_errors(capsys):
    result = popas.minimize(lambda x: 1.0, [2.0], max_evals=1)
    result.update(stderr=np.array([0.25]))
    result.history._answer["uncertainty"] = 0.5
    summary.show(summary.of(result.history, Path("run.h5"), None), result=result)
    assert re.search(r"f = 1 ± 0.5 .*\n +x0 = 2 ± 0.25", capsys.readouterr().out)


def test_export_and_import_move_a_study_to_a_new_bank(study, popas_cli):
    study(SAMPLE)
    popas_cli("run")
    Path("piped.csv").write_text(popas_cli("export"))
    popas_cli("export", "-o", "rows.npy")
    assert np.load("rows.npy")["r"].shape == (6, 3)
    assert "must end in .csv or .npy" in popas_cli("export", "-o", "study.h5", status=2)
    assert "No such file" in popas_cli("export", "-o", "absent/rows.csv", status=2)
    os.rename("study.h5", "old.h5")
    output = popas_cli("import", "piped.csv", "rows.npy", "old.h5")
    assert output.count("added 6 rows") == 1 and output.count("6 in the bank already") == 2
    assert_same_rows(popas.open_bank("old.h5"), popas.open_bank("study.h5"))
    assert "added 6 rows; 6 in the bank" in popas_cli("import", "old.h5", "study.h5", "--into", "both.h5")
    popas_cli("run", "--max-evals", 8)
    assert len(popas.open_bank("study.h5")) == 8


def test_a_programs_named_outputs_choose_the_columns(popas_cli):
    popas_cli("init")
    Path("old.csv").write_text("L;Current;Loss;Heat;hours\n4;1;1;5;0,5\n")
    assert "Outputs: heat, loss." in popas_cli("import", "old.csv", "--rename", "L=length")
    assert "Best f = 1 (row 0)" in popas_cli("run", "--max-evals", 2)


def test_exclude_and_undo(study, popas_cli):
    study(SAMPLE)
    popas_cli("run", "--max-evals", 4)
    popas_cli("run")
    assert "Excluded 5 rows" in popas_cli("exclude", "--rows", "0, 2-3", "--launch", 1)
    assert popas.open_bank("study.h5").best == 1
    assert "5 more excluded" in popas_cli("status")
    for wrong in ("3-1", "x", "0-99999999999999"):
        popas_cli("exclude", "--rows", wrong, status=2)
    popas_cli("exclude", status=2)
    assert "Took back 5 rows" in popas_cli("exclude", "--undo")


def test_noise_is_measured_without_spending_the_budget(study, popas_cli):
    study("seed = 1", simulate="noisy")
    Path("model.py").write_text("import random\ndef noisy(x, seed): return x['a'] + random.Random(seed).gauss(0, 1e-3)")
    found = json.loads(popas_cli("noise", "--json", "--at", "b=1.5", "--points", 30))
    assert found["x"] == {"a": 0, "b": 1.5} and 5e-4 < found["level"] < 2e-3
    assert re.search(r"noise of f: 0\.00", popas_cli("noise"))
    assert "did you mean 'a'" in popas_cli("noise", "--at", "aa=1", status=2)
    assert not list(Path().glob("*.h5*"))


def test_the_report_of_a_study_shows_residuals_against_its_data(study, popas_cli):
    study(SAMPLE + '\nobjective = { type = "sum-of-squares", output = "r", data = [1, 2, 3] }')
    popas_cli("run")
    popas_cli("report", "--title", "A <fit>")
    page = Path("study.html").read_text()
    assert 'id="residuals"' in page and "<h1>A &lt;fit&gt;</h1>" in page


PROGRAM = {"simulate": None, "tables": '[command]\nargv = ["true"]'}
MPI_PROGRAM = {
    "simulate": None,
    "lines": "workers = 4",
    "tables": PROGRAM["tables"] + "\nresources = { ranks = 8, gpus = 2 }",
}


@pytest.mark.parametrize(
    ("parts", "options", "expected"),
    [
        ({}, [], ["--ntasks-per-node=5", "search=(srun"]),
        ({"lines": "ranks_per_eval = 4\nworkers = 3"}, ["--nodes", 2], ["--ntasks-per-node=7"]),
        (
            {},
            ["--scheduler", "PBS", "--time", "90m", "--setup", "module load x"],
            ["walltime=01:30:00", "\nmodule load x\n"],
        ),
        (PROGRAM, ["--tasks-per-node", 16], ["--workers 16 "]),
        (PROGRAM, ["--nodes", 3], ["search=(srun"]),
        (MPI_PROGRAM, ["--nodes", 2], ["--ntasks-per-node=16", "--gres=gpu:4", "--workers auto "]),
    ],
)
def test_a_job_is_sized_for_its_study(study, popas_cli, parts, options, expected):
    study(**parts)
    script = popas_cli("jobscript", *options)
    assert all(text in script for text in expected), script
    assert not ("--workers" in script and "search=(srun" in script)


def test_a_job_that_cannot_work_is_refused_and_no_other_file_is_overwritten(study, popas_cli):
    study(**MPI_PROGRAM)
    assert "too few cores: 4" in popas_cli("jobscript", "--tasks-per-node", 4, status=2)
    assert "too few GPUs" in popas_cli("jobscript", "--gpus-per-node", 1, status=2)
    assert "did you mean 'slurm'" in popas_cli("jobscript", "--scheduler", "slrum", status=2)
    assert "not a job script" in popas_cli("jobscript", "-o", "study.toml", status=2)
    for _ in range(2):
        popas_cli("jobscript", "-o", "job.sh")
    study('method = "pounders"')
    assert "SumOfSquares" in popas_cli("jobscript", status=2)


def test_the_example_recovers_its_parameters():
    script = Path(__file__).parents[2] / "examples/study/run.py"
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=170, check=True)
    history = popas.open_bank("cooling/study.h5")
    assert history.point(history.best) == pytest.approx({"start": 92, "room": 21, "time_constant": 18}, abs=0.1)
    assert "by pounders" in done.stdout and Path("cooling/study.html").exists()
