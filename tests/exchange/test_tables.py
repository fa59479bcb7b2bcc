import csv
import re

import numpy as np
import pytest
from banks import BOUNDS, assert_same_rows, fill
from hypothesis import given, settings
from hypothesis import strategies as st

import popas
from popas.bank.tables import guard, to_csv, to_numpy, to_pandas, unguard
from popas.exchange import exclude, import_evaluations

SQUARE = [(0, 1), (0, 1)]
STUDIES = {
    "mixed variables, named outputs, failures": {},
    "a bare number": {"simulate": lambda x: x.sum(), "bounds": SQUARE, "objective": None},
    "a bare number that is not f": {"simulate": lambda x: x.sum(), "bounds": SQUARE, "objective": lambda x, y: -y},
    "a bare array": {"simulate": lambda x: x / 3, "bounds": SQUARE, "objective": popas.SumOfSquares()},
    "only f, named": {"simulate": lambda x: {"f": x[0]}, "bounds": SQUARE, "objective": None},
    "only y, named": {"simulate": lambda x: {"y": x}, "bounds": SQUARE, "objective": popas.SumOfAbs()},
    "several objectives": {"simulate": lambda x: {"a": x[0], "b": x[1]}, "bounds": SQUARE, "objective": ["a", "b"]},
    "nothing worked": {"simulate": lambda x: 1 / 0, "bounds": SQUARE, "objective": None, "count": 5},
    "infinite outputs": {"simulate": lambda x: np.inf if x[0] > 0.5 else x[0], "bounds": SQUARE, "objective": None},
    "awkward names": {
        "simulate": lambda x: {"f": x["f"], "Seed": 1, "a": x["A"], "k": [1, 2], "t[0]": 3, "=x": 4, "outputs": 5},
        "bounds": dict.fromkeys(["f", "seed", "a", "A", "k[0]", "x.a", "+b", "c;d"], (0, 1)),
        "objective": "a",
    },
}


def export(history, path):
    to_csv(history, path) if path.suffix == ".csv" else np.save(path, to_numpy(history))
    return path


@pytest.mark.parametrize("suffix", [".csv", ".npy"])
@pytest.mark.parametrize("study", STUDIES.values(), ids=STUDIES)
def test_what_is_exported_is_imported_exactly_and_once(tmp_path, study, suffix):
    fill(tmp_path / "a.h5", **study)
    exclude(tmp_path / "a.h5", [2])
    history = popas.open_bank(tmp_path / "a.h5")
    table = export(history, tmp_path / f"a{suffix}")
    report = import_evaluations(tmp_path / "b.h5", table, bounds=None if study else BOUNDS)
    assert (report.added, report.ignored) == (len(history), ())
    assert_same_rows(history, popas.open_bank(tmp_path / "b.h5"))
    for bank in ("a.h5", "b.h5"):
        assert import_evaluations(tmp_path / bank, table).added == 0


def test_no_exported_cell_is_a_formula_under_any_delimiter(tmp_path):
    to_csv(fill(tmp_path / "a.h5"), tmp_path / "a.csv")
    text = (tmp_path / "a.csv").read_text()
    assert "HYPERLINK" in text and "'-Al" in text
    for delimiter in ",;\t":
        for row in csv.reader(text.splitlines(), delimiter=delimiter):
            assert not any(re.match(r'[ "]*([=+@]|-\D)', cell) for cell in row)


@settings(max_examples=300)
@given(st.text(alphabet="'=+-@;\t\n\r \"a"))
def test_guarding_text_can_be_undone(text):
    assert unguard(guard(text)) == text
    assert not guard(text).startswith(tuple("=+-@\t\r"))


def test_arrays_and_frames_show_the_users_values(tmp_path):
    history = fill(tmp_path / "a.h5")
    table, frame = to_numpy(history), to_pandas(history)
    assert table["field"].shape == (24, 2, 2) and table["turns"].dtype == np.int64
    assert not table.dtype.hasobject
    assert frame["metal"].tolist() == [str(history.point(row)["metal"]) for row in range(24)]
    np.testing.assert_array_equal(frame["field[1,0]"], history.outputs["field"][:, 1, 0])
    assert frame["f"].idxmin() == history.best


def test_an_empty_history_is_a_header(tmp_path):
    history = fill(tmp_path / "a.h5", count=0)
    to_csv(history, tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_text().startswith("row,length,turns,metal,f,status")
    assert len(to_numpy(history)) == len(to_pandas(history)) == 0
    assert import_evaluations(tmp_path / "a.h5", tmp_path / "a.csv").added == 0
