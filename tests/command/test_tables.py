"""Tables as programs write them: the right numbers or a failure, and never other numbers."""

import contextlib
import random
from pathlib import Path

import numpy as np
import pytest

from popas.command.outputs import Reader
from popas.problem.errors import Failure, InputError

STRUCTURE = """
 total mass for set ARM and time  0.1000000E+01

        4.250000E-04

 displacements (vx,vy,vz) for set TIP and time  0.1000000E+01

        11  1.000000E-03  2.000000E-04 -1.250000E+00
        12  3.000000E-03  5.000000E-04 -2.500000E+00

 forces (fx,fy,fz) for set WALL and time  0.1000000E+01

        21  7.000000E+00  8.000000E+00  9.000000E+00
        22 -7.000000E+00 -8.000000E+00 -9.500000E+00
"""
NO_DISPLACEMENTS = "\n".join(line for line in STRUCTURE.split("\n") if line.split()[:1] not in (["11"], ["12"]))
EMPTY_POLAR = """ Section solver   Release 3.5
 1 1 speed held   density held
 Mach = 0.100   Turbulence = 7.000

   angle     lift      drag
  ------ -------- ---------
"""
POLAR = EMPTY_POLAR + "   4.000   0.2800   0.00760\n   5.000   0.3500   0.00850\n"
PAGES = """Sweep of 3 points
Index   frequency       gain
--------------------------------
0\t1.0e+02\t-2.5e-01\t
1\t1.0e+03\t-3.0e+00\t
\f
Index   frequency       gain
--------------------------------
2\t1.0e+04\t-2.0e+01\t

Total time (seconds) = 0.004
"""
RUNS = "Step Temp PotEng\n0 1.5 -6.0\n10 1.2 -5.5\nLoop time of 0.1 on 1 procs\n\nStep Temp PotEng\n0 2.5 -4.0\n10 2.2 -3.5\n"
PARTS = "part        mass (kg)  stress\nleft arm      1.5      200\nalloy 7075    2.5      300\nTotal         4.0      500\n"
MODES = """     MODE    EIGENVALUE     FREQUENCY     FREQUENCY
                               REAL       IMAGINARY
                               (Hz)

        1     4.000E+02     3.183E+00     0.000E+00
        2     9.000E+02     4.775E+00     0.000E+00
"""


def read(text, file="out.txt", **source):
    Path(file).write_bytes(text if isinstance(text, bytes) else text.encode())
    return Reader({"y": {"file": file, **source}}).read(Path())["y"]


@pytest.mark.parametrize("file", ["out.txt", "stdout.txt"])
@pytest.mark.parametrize(
    "text, source, expected",
    [
        (STRUCTURE, {"after": "displacements", "column": 3}, [-1.25, -2.5]),
        (STRUCTURE, {"after": "total mass"}, 4.25e-4),
        (STRUCTURE, {"after": "forces", "column": -1, "reduce": "absmax"}, 9.5),
        (STRUCTURE, {"after": "forces", "row": 0}, [21, 7, 8, 9]),
        (STRUCTURE + STRUCTURE.replace("-2.5", "-3.5"), {"after": "displacements", "column": 3, "row": -1}, -3.5),
        (POLAR, {"column": "lift"}, [0.28, 0.35]),
        (POLAR, {"column": 2, "row": -1}, 0.0085),
        (POLAR, {"after": "Section solver", "column": "Lift", "reduce": "sum"}, 0.63),
        (POLAR.rstrip(), {"column": "drag"}, [0.0076, 0.0085]),
        (PAGES, {"column": "gain"}, [-0.25, -3, -20]),
        (PAGES, {"column": -1}, [-0.25, -3, -20]),
        (PAGES, {"after": "^Index", "column": 0}, [0, 1, 2]),
        (RUNS, {"after": "^Step", "column": "Temp", "reduce": "mean"}, 2.35),
        (PARTS, {"column": "mass"}, [1.5, 2.5]),
        (PARTS, {"column": -1, "reduce": "min"}, 200),
        (MODES, {"column": "FREQUENCY REAL"}, [3.183, 4.775]),
        ("t y\n0 1\nWARNING: 3 atoms lost (run.cpp:12)\n1 2\n", {"column": "y"}, [1, 2]),
        ("t y\n0 1\n# restarted at 1\n1 2\n", {"column": "y"}, [1, 2]),
        ("# t [s] y [m]\n0 1\n1 2\n", {"column": "y"}, [1, 2]),
        ("n k y\n- 1 m\n0 3 1\n1 4 2\n", {"column": "y"}, [1, 2]),
        ("t rate\ns 1/s\n0 1\n1 2\n2 rows\n", {"column": "rate"}, [1, 2]),
        ("t,T (°C)\r\n0,1\r\n1,2\r\n".encode("cp1252"), {"column": "T (°C)"}, [1, 2]),
        ("a,b,c\n1,,3\n4,,6\n", {"column": 2}, [3, 6]),
        (",a,b\n0,1,2\n1,3,4\n", {"column": "a"}, [1, 3]),
        ("     a    b\n0  1.0  2.0\n1  3.0  4.0\n", {"column": "a"}, [1, 3]),
        ("+---+---+\n| a | b |\n+===+===+\n| 1 | 2 |\n+---+---+\n| 3 | 4 |\n+---+---+\n", {"column": "b"}, [2, 4]),
        ("2\n1 2 3\n4 5 6\n", {"column": 0}, [1, 4]),
        ("ITEM: ATOMS id x\n1 0.5\n2 0.75\n", {"column": "x"}, [0.5, 0.75]),
        ("n  clock  y\n1  0:00:01  5\n2  0:00:02  6\n", {"column": "y"}, [5, 6]),
        ("n a b\n1 ***** 5\n2 1.0 6\n", {"column": "b"}, [5, 6]),
        ("n a b\n1 1.0 5\n2 1.0 6 converged\n", {"column": "b", "row": -1}, 6),
        ("n y\n1 3\n2 -4\n-----\nsum -1\n", {"column": "y", "reduce": "rms"}, 12.5**0.5),
        ("  t     tilt  sense   gain\n  s      deg           dB\n1.0  -90.0 LINEAR  8.5\n", {"column": "gain"}, 8.5),
        (
            " stresses for set A\n\n 1 1 2.5 _shell_1\n 1 2 3.5 _shell_1\n",
            {"after": "stresses", "column": 2},
            [2.5, 3.5],
        ),
        ("x y z\n1 2 3 <- best\n> 3 4 5\n2 of 2\n", {"column": 0}, [1, 3]),
        ('"t [s]","T, inner [K]"\n1,2\n3,4\n', {"column": "T, inner"}, [2, 4]),
        ("name value\nmass 3.5\ndrag 1.5\n", {"column": "value"}, [3.5, 1.5]),
        ("step 1 energy 2.5\nstep 2 energy 2.4\n", {"column": 1, "reduce": "max"}, 2.5),
        ("starting\ndrag = 0.3 lift = 0.5\n", {"column": 1}, 0.5),
    ],
)
def test_the_right_numbers_are_read(file, text, source, expected):
    np.testing.assert_allclose(read(text, file, **source), expected, rtol=1e-14, strict=False)


@pytest.mark.parametrize(
    "text, source, message",
    [
        (STRUCTURE, {"column": 3}, "several tables, at lines 8, 13"),
        (STRUCTURE, {"after": "stresses"}, "no line matches"),
        (STRUCTURE, {"after": "mass", "column": 3}, "line 4: there is no column 3"),
        (STRUCTURE, {"after": "forces", "row": 2}, "no row 2"),
        (NO_DISPLACEMENTS, {"after": "displacements", "column": 3}, "no row of numbers follows line 6"),
        (STRUCTURE[:-5], {"after": "forces", "column": 3}, "line 14.*cut off"),
        (STRUCTURE[:-16], {"after": "forces", "column": 0}, "line 14.* 3 entries"),
        (EMPTY_POLAR, {"column": 1}, "no row of numbers stands under line 5"),
        (EMPTY_POLAR, {"column": "lift"}, "under line 5"),
        (EMPTY_POLAR, {}, "under line 5"),
        ("Run 7 at Mach 0.1\nangle lift\n", {"column": 1}, "under line 2"),
        ("Run 7 at Mach 0.1\nangle lift\n", {}, "under line 2"),
        (POLAR + "\n" + EMPTY_POLAR, {"column": "lift"}, "several tables"),
        (POLAR[:-3], {}, "line 8.*cut off"),
        (POLAR, {"column": "lfit"}, "did you mean 'lift'"),
        (RUNS, {"column": "Temp"}, "several tables, at lines 2, 7"),
        (MODES, {"column": "FREQUENCY"}, "2 columns are headed"),
        (PARTS, {"column": 1}, "may or may not count the words"),
        ("Upper\nx y\n\nLower\nx y\n1 2\n", {"after": "Upper", "column": "y"}, "follows line 1"),
        ("t y\n0 1\nremeshing\n1 2\n", {"column": "y"}, "line 3.*interrupts"),
        ("t y\n0 1\n1 *****\n", {"column": "y"}, "line 3.*did not fit"),
        ("t y\n0 1\n1 n/a\n", {"column": "y", "row": -1}, "line 3.*not a number"),
        ("t y z\n0 1 2\n1 not converged\n", {"column": "y"}, "line 3"),
        ("t y\n0 1\n1 2\n---\n1 3\n", {"column": "y"}, "line 5.*total"),
        ("Case 1\nx y\nCase 2\nx y\n5 6\n", {"after": "Case 1", "column": "y"}, "follows line 1"),
        ("Sag\nnode u\n\nStress\nelement s\n5 6\n", {"after": "Sag", "column": 1}, "follows line 1"),
        ("x y\n1 2\n\nx y\n", {"column": 1}, r"lines 2, 4 \(with no row"),
        ("x y\n2 abc\n3 4\n", {"column": 1}, "line 2.*first row"),
        ("x y\nDone in 12 steps\n", {"column": 0}, "no table.*line 2"),
        ("  a    b    c\n1.0       3.0\n", {"column": 1}, "fewer numbers than there are headings in line 1"),
        ("1,234.5 2.0\n", {"column": 1}, "line 1.*thousands"),
        ("t;y\n0,5;1,5\n", {"column": 1}, "line 2.*decimal commas"),
        ("E = 1.5E-03\n", {"pattern": r"E = ([\d.]+)"}, "line 1: the match ends inside a number"),
    ],
)
def test_what_is_missing_or_ambiguous_fails_and_says_where(text, source, message):
    with pytest.raises(Failure, match=f"out.txt: .*{message}"):
        read(text, **source)


def test_row_and_reduce_serve_patterns_and_json_too():
    assert read("E = 1\nE = -3\nE = 2\n", pattern=r"E = (\S+)", reduce="absmax") == 3
    assert read("E = 1\nE = -3\nE = 2\n", pattern=r"E = (\S+)", all=True, row=0) == 1
    assert read('{"s": [[1, 2], [3, 4]]}', "o.json", key="s", column=0, reduce="sum") == 4


@pytest.mark.parametrize(
    "source", [{"reduce": "median"}, {"row": "last"}, {"after": "(", "column": 1}, {"after": "a", "pattern": "b"}]
)
def test_a_wrong_source_is_refused_at_once(source):
    with pytest.raises(InputError):
        Reader({"y": source})


def test_outputs_may_be_called_like_the_keys_of_a_source():
    assert Reader({"row": "a.txt", "after": "b.txt"}).names == ["row", "after"]


def report(rng):
    """A file of tables in a random style, and for each its title, headings and numbers."""
    gap, form = rng.choice(["  ", "\t", ",", " | ", ";"]), rng.choice(["{:13.5E}", "{:12.4f}", "{:.6e}"])
    ruled, units, footer = (
        rng.random() < 0.5,
        rng.random() < 0.5,
        rng.choice(["", "Done in 12 steps", "Total  1.5", "3 rows"]),
    )
    lines, tables = [rng.choice(["Solver 2.1, build 1234", "Run of 2031-04-05 10:11:12", "Re = 1.0 e 6"])], []
    for title in rng.sample(["Heat flux at step 12", "Load case 3 (2 supports)", "3D spectrum"], rng.randint(1, 3)):
        names = rng.sample(["t", "CL", "CD", "u_x", "S11", "v(out)", "E1"], rng.randint(2, 5))
        rows = [[form.format(rng.uniform(-99, 99)) for _ in names] for _ in range(rng.choice([0, 1, 2, 5]))]
        lines += ["", title, *[""] * rng.randint(0, 1), gap.join(f"{name:>12}" for name in names)]
        lines += [gap.join(f"{rng.choice(['[m]', '(1/s)', 'K']):>12}" for _ in names)] * units + ["-" * 40] * ruled
        lines += [gap.join(row) for row in rows] + ["=" * 40] * (ruled and bool(footer)) + [footer] * bool(footer)
        tables.append((title, names, np.array(rows, float).reshape(-1, len(names))))
    return rng.choice(["\n", "\r\n"]).join([*lines, ""]), tables


@pytest.mark.parametrize("seed", range(4))
def test_random_reports_are_read_right_and_cut_ones_never_wrong(seed):
    rng = random.Random(seed)
    for _ in range(60):
        text, tables = report(rng)
        title, names, numbers = rng.choice(tables)
        column, file = rng.randrange(len(names)), rng.choice(["out.txt", "stdout.txt"])
        after = "^" + title.split(" (")[0]
        for key in (column, names[column]):
            if len(numbers):
                assert np.ravel(read(text, file, after=after, column=key)).tolist() == numbers[:, column].tolist(), text
            else:
                with pytest.raises(Failure):
                    pytest.fail(f"{read(text, file, after=after, column=key)} from {after} {key} in {text}")
            # Without `after`, only this table may be read, if it has the column.
            with contextlib.suppress(Failure):
                assert np.ravel(read(text, file, column=key)).tolist() == numbers[:, column].tolist(), (key, text)
        # A file that ends anywhere gives whole rows. One row alone cannot show that it was cut.
        with contextlib.suppress(Failure):
            found = np.ravel(read(cut := text[: rng.randrange(len(text))], file, after=after, column=names[column]))
            assert len(found) == 1 or found.tolist() == numbers[: len(found), column].tolist(), cut


@pytest.mark.parametrize("seed", range(2))
def test_damaged_files_fail_or_are_read_but_crash_nothing(seed):
    rng = random.Random(seed)
    for _ in range(300):
        data = bytearray(rng.choice([STRUCTURE, POLAR, PAGES, RUNS, PARTS, MODES]).encode())
        for _ in range(rng.randint(1, 8)):
            at = rng.randrange(len(data) + 1)
            data[at : at + rng.choice([0, 1, 9, 60])] = bytes(
                rng.choices(b"\n\n ,;|*#-.eE09a\xb0\0\f\r", k=rng.randint(0, 3))
            )
        keys = {
            "after": rng.choice(["^Step", "forces", "a"]),
            "column": rng.choice([0, -1, 2, "lift", "mass"]),
            "row": -1,
        }
        source = {key: value for key, value in keys.items() if rng.random() < 0.5}
        with contextlib.suppress(Failure):
            assert np.size(read(bytes(data), rng.choice(["out.txt", "stdout.txt"]), **source))


def test_an_output_called_column_is_still_read_from_its_file():
    Path("stdout.txt").write_text("alpha  CL\n0  0.25\n4  0.69\n")
    reader = Reader({"column": "CL"})
    assert reader.read(Path()).tolist() == [0.25, 0.69]
    Path("CL").write_text("7.5\n")
    assert reader.read(Path()) == {"column": 7.5}
