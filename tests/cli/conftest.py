import sys
from pathlib import Path

import pytest
from typer.testing import CliRunner

from popas.cli import app

MODEL = """
import numpy as np

def simulate(x):
    a, b = x["a"], x["b"]
    return {"f": (a - 1) ** 2 + (b + 0.5) ** 2, "r": np.array([a, b, a + b]), "gradient": [2 * (a - 1), 2 * (b + 0.5)]}

def broken(x):
    raise RuntimeError("no licence \\x1b[2J [bold]")

def shifted(x, outputs):
    return outputs["f"] + 1

def disc(x):
    return x["a"] ** 2 + x["b"] ** 2

def enough(result):
    return result.nfev >= 3

BOUNDS = {"a": (0, 1), "b": (0, 1)}
"""


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))


@pytest.fixture
def popas_cli():
    """Runs the command in this process, checks its exit status, and gives its output."""

    def invoke(*words, status=0):
        result = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result.stdout if status == 0 else result.output

    return invoke


@pytest.fixture
def study():
    """Writes study.toml from its top-level lines and its tables, beside MODEL."""

    def write(lines="", tables="", *, simulate="simulate", bounds="a = [-2, 2]\nb = [-2, 2]"):
        Path("model.py").write_text(MODEL)
        first = f'simulate = "model.py:{simulate}"' if simulate else ""
        Path("study.toml").write_text(f"{first}\n{lines}\n[bounds]\n{bounds}\n{tables}\n")
        return Path("study.toml")

    return write
