"""Formulas in a study, and what the commands say about the answer."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

import popas
from popas.cli import reference

SAMPLE = 'method = { name = "sample", points = [[1, 1], [2, 0], [0, 0.5]] }'
ECHO = """[command]
argv = ["echo", "lift = {{ a }} drag = {{ b + 3 }}"]
outputs.CL = { pattern = 'lift = (\\S+)' }
outputs.CD = { pattern = 'drag = (\\S+)' }
"""


def best(popas_cli):
    return json.loads(popas_cli("status", "--json"))["best"]


def test_editing_a_formula_reuses_every_row(study, popas_cli):
    study(f'objective = {{ maximize = "ratio" }}\n{SAMPLE}', f'[formulas]\nratio = "CL / CD"\n{ECHO}', simulate=None)
    assert "output CD = 4\n    from stdout.txt, line 1\n" in popas_cli("run", "--dry-run")
    assert "ratio = 0.6666667" in popas_cli("run")
    study(f'objective = "CL - CD / b0"\n{SAMPLE}', f"[formulas]\nb0 = 2\n{ECHO}", simulate=None)
    assert "changed" not in popas_cli("run")
    history = popas.open_bank("study.h5")
    assert history.f.tolist() == [-1, 0.5, -1.75] and list(history.outputs) == ["CD", "CL"]


def test_an_undefined_formula_fails_its_row_only_if_it_is_used(study, popas_cli):
    tables = '[formulas]\nunused = "1 / a"\n[[constraints]]\nformula = "f / b"\nupper = 9'
    study(SAMPLE, tables)
    assert "the formula 'f / b' is inf" in popas_cli("run")
    assert popas.open_bank("study.h5").status.tolist() == ["ok", "failed", "ok"]


def test_a_limit_on_a_maximum_is_met_at_its_kink_and_known_limits_always(study, popas_cli):
    tables = """[formulas]
        disc = "a^2 + b^2"
        [[constraints]]
        formula = "max(r[:2]) / 2"
        upper = 0.25
        [[constraints]]
        name = "disc"
        upper = 0.6
        [[constraints]]
        formula = "a - 2 * b + 1"
        upper = 1.5"""
    study('objective = "-a - 2 * b + 0 * f"\nx0 = [0, 0]\nmax_evals = 30', tables)
    assert re.search(r"max\(r\[:2\]\) / 2 = 0.25\d*, at most 0.25: binds", popas_cli("run"))
    assert best(popas_cli)["x"] == pytest.approx({"a": 0.5, "b": 0.5}, abs=1e-5)
    a, b = popas.open_bank("study.h5").x.T
    assert (a**2 + b**2 <= 0.6 + 1e-12).all() and (a - 2 * b <= 0.5 + 1e-12).all()


def test_a_fit_may_compare_a_formula_with_its_data(study, popas_cli):
    objective = 'objective = { type = "sum-of-squares", output = "twice", data = [2, 1, 3] }'
    study(f"{objective}\nx0 = [0, 0]\nmax_evals = 25", '[formulas]\ntwice = "2 * r"')
    popas_cli("run")
    np.testing.assert_allclose(best(popas_cli)["formulas"]["twice"], [2, 1, 3], atol=1e-6)


@pytest.mark.parametrize("name", ["beam/size", "v(out)", "T (K)", "a"])
def test_an_output_whose_name_looks_like_a_formula_is_that_output(study, popas_cli, name):
    study(f'objective = "{name}"\n{SAMPLE}', simulate="odd")
    Path("model.py").write_text(f"def odd(x):\n    return {{{name!r}: 7.0}}")
    assert "Best f = 7" in popas_cli("run")


@pytest.mark.parametrize(
    ("lines", "tables", "message"),
    [
        ('objective = "CL / Cd"', "", "unknown name 'Cd'"),
        ('objective = "lift"', "", "objective: there is no output or formula 'lift'"),
        ('objective = "CL"', '[formulas]\nunused = "CM * 2"', "'unused' uses the unknown name 'CM'"),
        ('objective = "CL"', '[formulas]\nCD = "CL * 2"', "has the name of one of the outputs"),
        ('objective = "p"', '[formulas]\np = "q"\nq = "CL"', "formulas.q: p uses q"),
        ("", '[formulas]\nobjective = "CL"', "move this line above"),
        ('objective = "CL"', '[[constraints]]\nformula = "CD > 1"\nlower = 0', r"constraints\[0\]: .*it compares"),
        ('objective = "CL"\nworkers = 2', "[jobs]\ncount = 2", "either workers or"),
        ('objective = "CL"', "[jobs]\ncount = 2\nacount = 'a'", "jobs.acount: .*'account'"),
    ],
)
def test_a_mistake_is_refused_before_the_program_runs(study, popas_cli, lines, tables, message):
    study(lines, f"{tables}\n{ECHO}", simulate=None)
    assert re.search(message, popas_cli("run", status=2)) and not Path("evaluations").exists()


def test_an_infeasible_study_shows_its_nearest_point_and_what_it_violates(study, popas_cli):
    study(SAMPLE, '[[constraints]]\nname = "r"\nupper = [9, 9, 0]')
    assert "r[2] = 0.5, at most 0: VIOLATED" in popas_cli("run")
    status = json.loads(popas_cli("status", "--json"))
    assert status["best"] is None and status["least_infeasible"]["row"] == 2


def test_noise_is_measured_for_a_formula_beside_a_limit_on_outputs(study, popas_cli):
    study('objective = "10 * f"\nx0 = [0, 0]\nseed = 1', '[[constraints]]\nname = "f"\nupper = 9', simulate="rough")
    Path("model.py").write_text("import random\nrough = lambda x: {'f': 1 + random.Random(str(x)).gauss(0, 1e-3)}")
    assert 4e-3 < json.loads(popas_cli("noise", "--json", "--points", 30))["level"] < 2.5e-2


def test_the_summary_says_what_binds_and_how_far_a_variable_may_move(study, popas_cli):
    study("x0 = [0, 0]\nmax_evals = 80", '[[constraints]]\nformula = "r[0]"\nupper = 0.5')
    assert "r[0] = 0.5" in popas_cli("run") and "f at most 1% worse from -0.55 to -0.45" in popas_cli("status")
    (limit,) = best(popas_cli)["constraints"]
    assert limit["state"] == "binding" and abs(limit["multiplier"]) == pytest.approx(1, rel=1e-2)


def test_an_edited_deck_is_reported_until_it_is_settled(study, popas_cli):
    study("x0 = [0, 0]\nmax_evals = 2", '[command]\nargv = ["cat", "deck"]\ntemplates = ["deck"]', simulate=None)
    for load in (1, 9):
        Path("deck").write_text(f"{{{{ {load} + a * a }}}}")
        output = popas_cli("run")
    assert "the template deck" in output and "the template deck" in popas_cli("status")
    assert "Best f = 9 " in popas_cli("run", "--on-change", "exclude")
    assert not json.loads(popas_cli("status", "--json"))["change"]


def test_the_references_describe_every_key_and_option():
    blank = [f"{title}.{key}" for title, table in reference.study_tables().items() for key in table if not table[key]]
    assert not blank and "| `after` | A regular expression" in reference.study_file()
    page = reference.command_line()
    assert "`--on-change keep\\|exclude`" in page and not re.findall(r"^\| `.*` \|  \|.*", page, re.MULTILINE)
