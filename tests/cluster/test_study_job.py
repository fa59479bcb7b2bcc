import shutil

import pytest
from typer.testing import CliRunner

import popas
from popas.cli import app


@pytest.mark.parametrize("kind", [[], pytest.param(["--python"], marks=pytest.mark.mpiexec)], ids=["program", "ranks"])
def test_from_init_to_a_finished_slurm_job(slurm, tmp_path, kind):
    if kind and not shutil.which("mpiexec", path=slurm.env["PATH"]):
        pytest.skip("no mpiexec")
    folder, script = tmp_path / "my study's $HOME", tmp_path / "job.sh"
    assert CliRunner().invoke(app, ["init", str(folder), *kind]).exit_code == 0
    study = folder / "study.toml"
    study.write_text(study.read_text().replace("max_evals = 200", "max_evals = 10"))
    assert CliRunner().invoke(app, ["jobscript", str(study), "--tasks-per-node", "3", "-o", str(script)]).exit_code == 0
    assert "10 of 10 evaluations" in slurm.submit(script, tmp_path).end()
    history = popas.open_bank(folder / "study.h5")
    assert (history.status == "ok").all() and len(set(history.worker)) == (2 if kind else 3)
