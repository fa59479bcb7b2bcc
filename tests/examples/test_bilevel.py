import runpy
from pathlib import Path

from jobs import run_mpi

import popas

EXAMPLE = Path(__file__).parents[2] / "examples" / "bilevel.py"
THEORY = "leader 4.500, follower 2.250, profit 10.125"


def test_in_one_process(capsys, monkeypatch):
    monkeypatch.setattr("sys.argv", ["bilevel.py"])
    runpy.run_path(str(EXAMPLE), run_name="__main__")
    assert THEORY in capsys.readouterr().out


def test_on_sub_communicators_with_only_the_outer_search_in_the_bank(tmp_path):
    script = f"import runpy, sys; sys.argv[1:] = ['2']; runpy.run_path({str(EXAMPLE)!r}, run_name='__main__')"
    code, log = run_mpi(tmp_path, 5, script)
    assert code == 0 and log.count(THEORY) == 1, log
    (bank,) = tmp_path.glob("*.h5")
    history = popas.open_bank(bank)
    assert set(history.outputs) == {"profit", "reply"} and (history.status == "ok").all()
    assert len(set(history.worker)) == 2
