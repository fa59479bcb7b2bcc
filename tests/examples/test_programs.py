"""The studies that drive real programs. SciPy finds the same optima: COBYQA on the programs, SLSQP on the filter's formula."""

import shutil
from pathlib import Path

import pytest

import popas
from popas.cli.study import Study


@pytest.mark.parametrize(
    ("example", "program", "budget", "optimum"),
    [("filter", "ngspice", 30, 1.146), ("flywheel", "ccx", 30, 84.02), ("antenna", "nec2c", 45, 8.85)],
)
def test_a_short_run_comes_close_to_the_optimum(tmp_path, outside_any_job, example, program, budget, optimum):
    if not shutil.which(program):
        pytest.skip(f"{program} is not installed")
    source = Path(__file__).parents[2] / "examples" / example
    folder = shutil.copytree(source, tmp_path / example, ignore=shutil.ignore_patterns("*.h5*", "evaluations"))
    result = popas.minimize(**Study(folder).arguments() | {"max_evals": budget})
    assert set(result.history.status) == {"ok"} and result.history.feasible[result.row]
    assert result.fun == pytest.approx(optimum, rel=0.02)
