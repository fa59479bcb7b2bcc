"""Evaluations that go on from their program's checkpoint, and what identifies a command."""

import json
import shutil
import sys
from pathlib import Path

import pytest

from popas import Command, InputError
from popas.command import bound
from popas.problem.variables import Variables

# Ended from outside the first time, as at a job's end.
TWICE = "echo {{ id }} {{ restart }} >> attempts; test -e saved || { touch saved; kill -TERM $$; }; echo {{ x0 }}"


@pytest.fixture(autouse=True)
def _no_waiting(monkeypatch):
    monkeypatch.setattr(bound, "LINGER", 0)


def run(command, x=0.5, id=0, timeout=None):
    prepared = command.prepare(Variables.read([(0, 1)]), workers=1, timeout=timeout)
    return *prepared.run([x], id=id, launch=0, seed=7, slot=0), prepared


def test_a_point_that_was_cut_short_goes_on_in_its_folder_until_it_is_recorded():
    command = Command(["sh", "-c", "echo 1 >> meshed"], then=[["sh", "-c", TWICE]], restart=True)
    failure, folder, _ = run(command)
    assert "SIGTERM" in failure.reason and run(command, x=0.25, id=1)[1] != folder
    outputs, again, prepared = run(command, id=2)
    assert (outputs, again) == (0.5, folder) == run(command, id=3)[:2]
    assert Path(folder, "attempts").read_text() == "0 False\n0 True\n" and Path(folder, "meshed").read_text() == "1\n"
    prepared.tidy(folder, ok=True, best=False)
    assert run(command, id=4)[1] != folder


def test_another_argv_goes_on_and_the_timeout_counts_both_attempts():
    command = Command(["sh", "-c", TWICE], restart=["sh", "-c", "touch resumed; sleep 100"])
    progress = Path(folder := run(command, timeout=1000)[1], ".progress.json")
    assert (saved := json.loads(progress.read_text()))["used"] > 0
    progress.write_text(json.dumps(saved | {"used": 999.9}))
    failure, again, _ = run(command, id=1, timeout=1000)
    assert (failure.status, again) == ("timeout", folder) and not progress.exists()


def test_a_checkpoint_of_another_deck_is_not_used():
    Path("deck").write_text("1")
    command = Command(["sh", "-c", TWICE], templates="deck", restart=True)
    folder = run(command)[1]
    Path("deck").write_text("2")
    assert run(command, id=1)[1] != folder
    with pytest.raises(InputError, match="not found on PATH"):
        run(Command("true", restart="no-such-program"))


FILES = {
    "model.py": "import helper\nprint(helper.A)\n",
    "helper.py": "A = 1\n",
    "deck.j2": "load = 1 {{ x0 }}\n",
    "mesh/nodes": "1 2 3\n",
    "table.dat": "4\n",
}


def fingerprint(base, **options):
    argv = [sys.executable, str(Path(base, "model.py").absolute()), "{{ base }}/table.dat"]
    return Command(argv, templates="deck.j2", link="mesh", base=base, **options).fingerprint()


@pytest.mark.parametrize(
    "edits, options, changed",
    [
        ({}, {"keep": "none", "folder": "runs", "name": "b", "restart": True}, []),
        ({"helper.py": "# why\n\nA = 1\n", "deck.j2": "{# why #}\r\nload = 1 {{ x0 }}\r\n"}, {}, []),
        ({"helper.py": "A = 2\n"}, {}, ["the script helper.py"]),
        ({"deck.j2": "load = 9 {{ x0 }}\n"}, {}, ["the template deck"]),
        ({"mesh/nodes": "1 2 4\n", "table.dat": "5\n"}, {}, ["the file table.dat", "the input mesh"]),
        ({}, {"env": {"STEPS": 3}}, ["the command line"]),
        ({}, {"outputs": {"column": 1}}, ["the reading of the outputs"]),
    ],
)
def test_a_fingerprint_names_what_changed_in_a_moved_study(edits, options, changed):
    Path("a/mesh").mkdir(parents=True)
    for name, text in FILES.items():
        Path("a", name).write_text(text)
    shutil.copytree("a", "b")
    for name, text in edits.items():
        Path("b", name).write_bytes(text.encode())
    before, after = fingerprint("a"), fingerprint("b", **options)
    assert sorted(part for part in before | after if before.get(part) != after.get(part)) == changed
