"""Logs that run away, and the line in which a program says what went wrong."""

from pathlib import Path

import pytest

from popas import Command, InputError, SimulationError
from popas.command.logs import cause

NOISE = "yes 'warning: step too small' | head -n 20000"


def test_a_long_log_keeps_its_ends_and_is_read_whole():
    script = f"echo E = 1; {NOISE}; echo E = 2; printf 't y\\n0 5\\n1 6\\n'; {NOISE}; {NOISE} >&2; echo 7"
    outputs = {"E": {"pattern": r"E = (\S+)"}, "y": {"column": "y"}, "last": {}}
    found = Command(["sh", "-c", script], outputs=outputs, log_limit=10_000)([0])
    assert (found["E"], found["y"].tolist(), found["last"]) == (2, [5, 6], 7)
    log = Path("evaluations/0-000000/stdout.txt").read_text()
    assert log.startswith("E = 1\n") and log.endswith("\n7\n") and "popas left out 9" in log
    assert all(9000 < path.stat().st_size <= 10_000 for path in Path("evaluations/0-000000").glob("std*.txt"))


def test_a_log_within_its_limit_is_whole():
    Command(["sh", "-c", f"{NOISE}; echo 7"], log_limit=480_002)([0])
    assert Path("evaluations/0-000000/stdout.txt").read_text() == "warning: step too small\n" * 20000 + "7\n"


def test_a_program_that_prints_for_ever_times_out_with_a_small_log():
    with pytest.raises(SimulationError, match="timed out"):
        Command("yes", log_limit=1000)([0], timeout=0.2)
    assert Path("evaluations/0-000000/stdout.txt").stat().st_size <= 1000
    with pytest.raises(InputError, match="log_limit"):
        Command("yes", log_limit="1 MB")


@pytest.mark.parametrize(
    "stderr, stdout, expected",
    [
        (
            "STOP 201\n",
            " *ERROR in e_c3d: bad\n        element 12\n\n The job ends.\n",
            "*ERROR in e_c3d: bad element 12",
        ),
        ("srun: error: n1: task 0: Exited with exit code 1\n", "ERROR: Lost atoms\nbye\n", "ERROR: Lost atoms"),
        ("\n--> FOAM FATAL ERROR: \nNo such patch\n\n", "", "--> FOAM FATAL ERROR: No such patch"),
        ("Traceback (most recent call last):\n  File 'a'\n    raise E\nKeyError: 'w'\n", "", "KeyError: 'w'"),
        (
            "At line 3\nFortran runtime error: End of file\n\nError termination.\n",
            "",
            "Fortran runtime error: End of file",
        ),
        ("", "relative error: 1e-5\nERROR = 0.25\n0 errors\nsolver did not converge\nbye\n", "solver did not converge"),
        ("starting\nthe wall is too thin\n", "step 1\n", "the wall is too thin"),
        ("", "step 1\n", ""),
    ],
)
def test_the_programs_own_error_line_is_found(stderr, stdout, expected):
    Path("err").write_text(stderr)
    Path("out").write_text(stdout)
    assert cause(Path("err"), Path("out"), crashed=True) == expected


def test_a_missing_output_comes_with_what_the_program_said():
    with pytest.raises(SimulationError, match="did not write out.txt; echo said: Error: no licence"):
        Command(["echo", "Error: no licence"], outputs="out.txt")([0])
