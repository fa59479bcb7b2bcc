"""Quick versions of benchmarks/noise_paper.py."""

import runpy
from pathlib import Path

import pytest
from scipy.sparse.linalg import bicgstab, minres

import popas

PAPER = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "noise_paper.py"))


def test_table_3_1():
    found = PAPER["table"]()
    assert found["order"] == 2
    assert found["levels"] == pytest.approx([6.65e-3, 8.69e-4, 7.39e-4, 7.34e-4, 7.97e-4, 8.20e-4], rel=3e-3)


def test_table_5_1():
    ((rms, failed),) = PAPER["quadratic"](sizes=[6]).values()
    assert rms == pytest.approx(1e-3, rel=0.02)
    assert failed < 1


def test_the_monte_carlo_integral():
    assert PAPER["integral"](count=60)["relative"] == pytest.approx(4.8e-4, rel=0.15)


def test_kahans_function_at_every_spacing():
    found = PAPER["kahan"]()
    assert found["within a factor 4 of 2e-14"] == found["of"]


def test_krylov_noise_is_consistent_and_depends_on_the_solver():
    found = PAPER["krylov"](solvers=[bicgstab, minres], powers=[11, 13])
    assert all(most < 16 * least for name, (least, most) in found.items() if "minres" in name)
    assert found["plate, bicgstab"][0] > 1e3 * found["plate, minres"][1]


def test_the_chosen_step_beats_those_100_times_off():
    found = PAPER["steps"](count=10)
    for scheme in ("forward", "central", "second"):
        smaller, chosen, larger = found[scheme]
        assert 10 * chosen < min(smaller, larger)


def test_the_noise_test_saves_evaluations_on_alpha_pinene():
    (found,) = PAPER["pinene"](methods=[popas.NelderMead]).values()
    assert found["evaluations"][1] < 0.9 * found["evaluations"][0]
    assert found["f given up"] < 1e-9
    assert "noise" in found["message"]
