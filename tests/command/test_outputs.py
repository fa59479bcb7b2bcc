"""Outputs from what a program prints or writes."""

import re
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from popas.command import outputs, scanners
from popas.command.numerals import scan
from popas.command.outputs import Reader
from popas.problem.errors import Failure


def read(text, sources=None, file="stdout.txt"):
    Path(file).write_bytes(text if isinstance(text, bytes) else text.encode())
    return Reader(sources).read(Path())


@pytest.mark.parametrize(
    "text, expected",
    [
        ("step 1\n2.5\n\n  \n", 2.5),
        ("1.0D+03", 1000),
        (" 1.0-100 -0.5+101 1.q2", [1e-100, -0.5e101, 100]),
        ("-1.500E+00-2.500E+00", [-1.5, -2.5]),
        ("1.0-100.5", [1, -100.5]),
        ("chi2 = 4, x1=[.5; 6.]\r\n", [4, 0.5, 6]),
        ("information: the energy is 1.5.", 1.5),
        ("\x1b[32m7\x1b[0m", 7),
        ("10% done\r3", 3),
        ("NaN -Infinity", [np.nan, -np.inf]),
        (b"\xff\xfe junk\n8\n", 8),
    ],
)
def test_the_last_line_gives_the_outputs(text, expected):
    np.testing.assert_array_equal(read(text), expected)


@pytest.mark.parametrize(
    "text, message",
    [
        ("", "printed nothing"),
        ("1.5\ndone\n", "no number: 'done'"),
        ("*****", "did not fit"),
        ("1.0 ***** 3.0", "did not fit"),
        ("1.000*****", "did not fit"),
        ("1.5.2", "not a number"),
        ("1.5E", "not a number"),
        ("2024-01-02", "not a number"),
    ],
)
def test_anything_else_is_a_failure_and_never_zero(text, message):
    with pytest.raises(Failure, match=message):
        read(text)


@given(
    st.lists(st.floats(allow_nan=False), min_size=1), st.sampled_from([" ", ", ", "\t", ";"]), st.sampled_from("eEdD")
)
def test_printed_numbers_are_read_exactly(numbers, separator, letter):
    assert scan(separator.join(repr(number).replace("e", letter) for number in numbers)) == numbers


def test_too_many_numbers_are_a_failure():
    with pytest.raises(Failure, match="limit of 1,000,000"):
        read("1 " * 1_000_005)


def test_a_pattern_takes_its_last_match_or_all_of_them():
    log = "E = 1.0 n = 3\nE = 2.0D0 n = 4\nbye\n"
    assert read(log, re.compile(r"E = (\S+)")) == read(log, {"pattern": r"^E = (\S+)"}) == 2
    assert read(log, re.compile(r"E = (?P<e>\S+) n = (?P<n>\d+)")) == {"e": 2, "n": 4}
    assert read(log, {"e": {"pattern": r"E = (\S+)", "all": True}})["e"].tolist() == [1, 2]
    with pytest.raises(Failure, match="nothing matches"):
        read(log, re.compile("T = (.*)"))


@pytest.mark.parametrize("piece", [41, 64, 97])
def test_no_match_is_lost_or_cut_between_pieces(monkeypatch, piece):
    monkeypatch.setattr(outputs, "CHUNK", piece)
    monkeypatch.setattr(scanners, "PIECE", piece)
    monkeypatch.setattr(scanners, "OVERLAP", 16)
    log = "".join(f"E={i}.25\n{'x' * (i % 23)} E=-1\n" for i in range(200))
    np.testing.assert_array_equal(read(log, {"pattern": r"^E=(\S+)", "all": True}), np.arange(200) + 0.25)


def test_a_text_file_is_a_table():
    table = "Run 12\n# 0 1\nt, y\n0, 1.5\n\n1, 2.5D0 # last\n"
    assert read(table, "y.csv", "y.csv").tolist() == [[0, 1.5], [1, 2.5]]
    assert read(table.encode("utf-16"), {"y": {"file": "y.csv", "column": -1}}, "y.csv")["y"].tolist() == [1.5, 2.5]
    assert read("1 2 3\n4\n", "y", "y").tolist() == [1, 2, 3, 4]
    assert read("drag = 0.3\n", "y", "y") == 0.3
    with pytest.raises(Failure, match="did not fit"):
        read("1 2\n*** 4\n", "y", "y")
    with pytest.raises(Failure, match="no column 2"):
        read(table, {"file": "y", "column": 2}, "y")


def test_json():
    text = '{"f": 1, "note": "ok", "beam": {"size": [1, 2], "lost": null}}'
    np.testing.assert_equal(read(text, "o.json", "o.json"), {"f": 1, "beam/size": [1, 2], "beam/lost": np.nan})
    assert read(text, {"s": {"file": "o.json", "key": "beam/size/1"}}, "o.json") == {"s": 2}
    with pytest.raises(Failure, match="did you mean 'size'"):
        read(text, {"file": "o.json", "key": "beam/sise"}, "o.json")
    with pytest.raises(Failure, match="not JSON"):
        read(text[:-3], "o.json", "o.json")


def test_hdf5():
    with h5py.File("o.h5", "w") as file:
        file["f"], file["beam/size"], file["title"] = 1.5, [1, 2], "text"
        file["beam"].attrs["charge"] = 3.0
    np.testing.assert_equal(read("", "o.h5"), {"f": 1.5, "beam/size": [1, 2]})
    assert read("", {"q": {"file": "o.h5", "key": "/beam/charge"}}) == {"q": 3}
    with pytest.raises(Failure, match="did you mean 'beam/size'"):
        read("", {"file": "o.h5", "key": "beam/sise"})
    with h5py.File("o.h5", "a") as file:
        file.create_dataset("field", (10**5, 10**5), "f8", chunks=(10, 10))
    with pytest.raises(Failure, match="10,000,000,003 numbers"):
        read("", "o.h5")
    with pytest.raises(Failure, match="o.h5: "):
        read("half written", "o.h5", "o.h5")


def test_an_error_in_the_users_function_keeps_its_traceback():
    with pytest.raises(Failure, match="(?s)Traceback.*ZeroDivisionError"):
        read("", lambda folder: 1 / 0)


@pytest.mark.parametrize("sources", [None, re.compile(r"E = (\S+)")])
def test_a_huge_log_is_read_in_bounded_memory(sources):
    with open("stdout.txt", "wb") as file:
        file.seek(10**8)
        file.write(b"\nE = 2.5\n")
    tracemalloc.start()
    try:
        assert Reader(sources).read(Path()) == 2.5
        assert tracemalloc.get_traced_memory()[1] < 4 * 10**7
    finally:
        tracemalloc.stop()
