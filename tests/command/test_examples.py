import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import popas

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")


def run(name, bank):
    subprocess.run([sys.executable, Path(__file__).parents[2] / "examples" / name / "run.py"], check=True, timeout=170)
    history = popas.open_bank(bank)
    assert set(history.status) == {"ok"}, history.reason
    return history


@pytest.mark.mpiexec
def test_the_best_fin_is_parabolic(monkeypatch):
    monkeypatch.setenv("OMPI_ALLOW_RUN_AS_ROOT", "1")
    monkeypatch.setenv("OMPI_ALLOW_RUN_AS_ROOT_CONFIRM", "1")
    history = run("mpi_program", "fin.h5")
    length = (3 * 200 * 1e-4 / 50) ** (1 / 3)
    assert history.f[history.best] == pytest.approx(50 * length, rel=2e-3)
    assert "on 2 ranks" in Path(history.folder[history.best], "stdout.txt").read_text()


def test_autotuning_compiles_and_times_each_variant_once():
    history = run("autotune", "autotune.h5")
    assert len({tuple(x) for x in history.x}) == len(history) > 10
    assert history.point(history.best)["level"] != "-O0"
    assert Path("evaluations/best/kernel").exists()
