import numpy as np
import openpyxl
import pytest
from banks import fill

import popas
from popas.exchange import import_evaluations

CLEAN = "length,width,f\n1.5,2,0.25\n2.125,-3,1230\n4,0.001,\n"
BOUNDS = {"length": (0, 5), "width": (-5, 5)}
SAVED = {
    "clean": CLEAN.encode(),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "semicolons and decimal points": CLEAN.replace(",", ";").encode(),
    "quoted decimal commas": b'length,width,f\n"1,5",2,"0,25"\n"2,125",-3,1230\n4,"0,001",\n',
    "empty rows": ("\n,,\n" + CLEAN.replace("\n", "\n\n,,\n")).encode(),
    "a title line": ("Lens scan, March, second try\n" + CLEAN).encode(),
    "a title with a year": ("Scan,2024,\n\n" + CLEAN).encode(),
    "a separator line": ("sep=;\n" + CLEAN.replace(",", ";")).encode(),
    "spaces": CLEAN.replace(",", " , ").encode(),
    "savetxt": b"# length width f\n1.5 2 2.5D-01\n2.125  -3 1.23e3\n# paused here\n4 1e-3 nan\n",
    "an index and notes": b",length,width,f,note\n0,1.5,2,0.25,first\n1,2.125,-3,1230,\n2,4,0.001,n/a,crashed\n",
    "typeset numbers": 'length,width,f\n1.5,2,0.25\n2.125,−3,"1,230.0"\n4,0.001,#N/A\n'.encode(),
    "a units row": CLEAN.replace("f\n", "f\nmm,1/s,-\n").encode(),
    "a title, units and Windows signs": ("Scan 3 at 20 °C\n" + CLEAN.replace("f\n", "f\nµm,1,[°]\n")).encode("cp1252"),
    "no dimensions": CLEAN.replace("f\n", "f\n-,-,-\n").encode(),
    "joined files": CLEAN.replace("\n4,", "\nlength,width,f\n4,").encode(),
}


def imported(tmp_path, content, **options):
    (tmp_path / "t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    import_evaluations(tmp_path / "b.h5", tmp_path / "t.csv", **options)
    return popas.open_bank(tmp_path / "b.h5")


def assert_clean(history):
    assert history.names == ("length", "width") and list(history.outputs) == ["f"]
    assert history.x.tolist() == [[1.5, 2], [2.125, -3], [4, 0.001]]
    np.testing.assert_array_equal(history.f, [0.25, 1230, np.nan])
    assert history.status.tolist() == ["ok", "ok", "failed"] and history.best == 0


@pytest.mark.parametrize("bounds", [None, BOUNDS], ids=["inferred", "given"])
@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, content, bounds):
    assert_clean(imported(tmp_path, content, bounds=bounds))


def test_a_workbook_reads_like_its_csv_and_an_ambiguous_sheet_is_asked_for(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes", "by", "hand"])
    page = book.create_sheet("March")
    for row in (["Scan"], [], ["length", "width", "f"], ["mm", "µm"], [1.5, 2, 0.25], [2.125, "-3", 1230], [4, 1e-3]):
        page.append(row)
    book.save(tmp_path / "t.xlsx")
    assert_clean(imported(tmp_path, (tmp_path / "t.xlsx").read_bytes(), bounds=BOUNDS))
    book.copy_worksheet(page).title = "April"
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(popas.InputError, match="the sheets March, April could each be meant"):
        import_evaluations(tmp_path / "b.h5", tmp_path / "t.xlsx")
    assert import_evaluations(tmp_path / "b.h5", tmp_path / "t.xlsx", sheet="April").duplicates == 3
    page["XFD1000000"] = 1
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(popas.InputError, match="1,000,000 rows by 16,384 columns"):
        import_evaluations(tmp_path / "b.h5", tmp_path / "t.xlsx")


def test_optunas_pruned_and_unfinished_trials_are_no_results(tmp_path):
    trials = "0.25,1.5,2,COMPLETE|-9,1,1,PRUNED|1230,2.125,-3,COMPLETE|,4,0.001,FAIL|,3,,FAIL|,2,2,RUNNING|,,,WAITING"
    rows = (f"{number},{trial}\n" for number, trial in enumerate(trials.split("|")))
    (tmp_path / "t.csv").write_text("number,value,params_length,params_width,state\n" + "".join(rows))
    done = import_evaluations(tmp_path / "b.h5", tmp_path / "t.csv", bounds=BOUNDS, rename={"value": "f"})
    assert (done.added, done.unfinished) == (3, 4)
    assert_clean(popas.open_bank(tmp_path / "b.h5"))


def test_titles_match_in_any_case_and_order(tmp_path):
    assert_clean(imported(tmp_path, "F,WIDTH,Length\n0.25,2,1.5\n1230,-3,2.125\n,0.001,4\n", bounds=BOUNDS))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("length;width;f\n1;2;1.230\n", "line 2: 'f' is '1.230', which may mean 1.230 or 1230"),
        ('length,width,f\n1.5,2,3\n1,2,"1,230"\n', "line 3.*may mean 1.230 or 1230"),
        ("length,width,f\n1,5,2,0,25\n", "line 2 has 5 cells, but the header has 3"),
        ("length,width,f\n1,2,3\n1,2", "line 3 ends before the column 'f'"),
        ("length,width,f\n1,2,3\n1,2,3 mm\n", "line 3: 'f' is '3 mm', which is not a number"),
        ("length,width,f\n1,,3\n", "line 2: 'width' is '', but this column needs a finite number"),
        ("lenght,width,f\n1,2,3\n", "no column for the variable 'length'; did you mean 'lenght'"),
        ("length,width,width,f\n1,2,3,4\n", "2 columns called 'width'"),
        ("length,width,f,status\n1,2,3,fine\n", "'status' is 'fine', which is no status"),
        ("length,width,note\n1,2,good\n", "no column of numbers for an output"),
        ("1,2,3\n4,5,6\n", "no header"),
        ("", "no header"),
        ("length,width,f,длина\n1,2,3,4\n".encode("cp1251"), "which code page.*save it as UTF-8"),
        ("length,width,f\n1,oops,1\n1,2,3\n", "line 2: 'width' is 'oops'"),
        (b"PK\x03\x04 a workbook", "save the table as CSV"),
    ],
)
def test_a_doubtful_table_is_refused_and_no_bank_is_made(tmp_path, content, message):
    with pytest.raises(popas.InputError, match=message):
        imported(tmp_path, content, bounds=BOUNDS)
    assert [path.name for path in tmp_path.iterdir()] == ["t.csv"]


@pytest.mark.parametrize(("decimal", "f"), [(".", 1.23), (",", 1230)])
def test_the_decimal_mark_can_be_stated(tmp_path, decimal, f):
    assert imported(tmp_path, "a;b;f\n1;2;1.230\n", decimal=decimal).f[0] == f


def test_columns_can_be_renamed_and_chosen(tmp_path):
    content = "L,width,cost,hours\n1.5,2,0.25,1\n2.125,-3,1230,2\n4,0.001,,3\n"
    assert_clean(imported(tmp_path, content, rename={"L": "length", "cost": "f"}, outputs=["f"]))


def test_the_value_of_a_row_marked_failed_is_never_a_result(tmp_path):
    imported(tmp_path, "length,width,f,status\n1,1,-1e30,FAILED\n2,2,5,ok\n", bounds=BOUNDS)
    with popas.Optimizer(bounds=BOUNDS, method="sample", bank=tmp_path / "b.h5", max_evals=2) as optimizer:
        assert optimizer.result().fun == 5


def test_raw_outputs_get_their_f_from_the_declarations(tmp_path):
    content = "length,width,R[0],R[1],Heat\n1,1,1,2,9\n2,2,3,4,1\n"
    objective, constraints = popas.SumOfSquares("r"), [popas.OutputConstraint("heat", upper=5)]
    history = imported(tmp_path, content, bounds=BOUNDS, objective=objective, constraints=constraints)
    assert (history.f.tolist(), history.violation.tolist(), history.best) == ([5, 25], [4, 0], 1)


def test_a_study_goes_on_from_imported_rows(tmp_path):
    history = imported(tmp_path, "length,width,loss\n1,1,-3\n2,2,7\n", outputs=["loss"])
    assert history.best is None
    history = fill(tmp_path / "b.h5", lambda x: {"loss": x["length"]}, 5, bounds=BOUNDS)
    assert (len(history), history.best, history.launch.tolist()) == (5, 0, [0, 0, 1, 1, 1])


def test_a_column_f_suits_a_simulation_that_names_it(tmp_path):
    imported(tmp_path, CLEAN)
    assert len(fill(tmp_path / "b.h5", lambda x: {"f": 1.0}, 5, bounds=BOUNDS, objective=None)) == 5


def test_choices_match_in_any_case_and_either_spelling_of_an_accent(tmp_path):
    content = "metal,f\nétain,1\nE\u0301tain ,2\nCu,3\n"
    assert imported(tmp_path, content).x[:, 0].tolist() == [0, 0, 1]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,f,status,origin,launch\n1,1,ok,,0\nn/a,1,ok,,0\n3,1,ok,,0\n", "line 3: 'a' is 'n/a'"),
        ("launch,origin,status,heat,f,a\n0,,ok,1,1,1\n", "cannot tell which columns"),
    ],
)
def test_variables_are_not_guessed_from_a_damaged_or_shuffled_export(tmp_path, content, message):
    with pytest.raises(popas.InputError, match=message):
        imported(tmp_path, content)


def test_start_is_a_variable_before_f_and_a_time_after_it_only_if_it_can_be(tmp_path):
    history = imported(tmp_path, "run,start,f,end\n7,80,1,inf\n")
    assert history.point(0) == {"start": 80} and np.isfinite(history.end).all()


def test_replicates_are_kept_and_a_longer_file_adds_only_its_new_rows(tmp_path):
    assert len(imported(tmp_path, "a,b,f\n1,1,2\n1,1,2\n1,1,3\n")) == 3
    assert imported(tmp_path, "a,b,f\n1,1,2\n1,1,2\n1,1,3\n1,1,2\n").f.tolist() == [2, 2, 3, 2]


def libensemble_history(ended):
    fields = [("x", float, 2), ("x_on_cube", float, 2), ("f", float), ("fvec", float, 3), ("sim_id", int)]
    table = np.zeros(4, [*fields, ("sim_worker", int), ("local_pt", bool), (ended, bool), ("kill_sent", bool)])
    table["x"], table["f"], table["sim_worker"] = [[1, 2], [3, 4], [5, 6], [7, 8]], [5, 0, 6, 0], [1, 2, 3, 4]
    table[ended], table["kill_sent"] = [True, False, True, True], [False, False, False, True]
    return table


@pytest.mark.parametrize("ended", ["sim_ended", "returned"])
def test_only_the_ended_rows_of_a_libensemble_history_are_read(tmp_path, ended):
    np.save(tmp_path / "H.npy", libensemble_history(ended))
    report = import_evaluations(tmp_path / "b.h5", tmp_path / "H.npy")
    history = popas.open_bank(tmp_path / "b.h5")
    assert (report.added, report.unfinished, list(history.outputs)) == (2, 2, ["f", "fvec"])
    assert (history.x.tolist(), history.f.tolist(), history.worker.tolist()) == ([[1, 2], [5, 6]], [5, 6], [1, 3])
    report = import_evaluations(tmp_path / "c.h5", tmp_path / "H.npy", bounds=BOUNDS, outputs=["f"])
    assert report.ignored == ("fvec",)
    assert popas.open_bank(tmp_path / "c.h5").point(1) == {"length": 5, "width": 6}


def test_an_x_of_another_length_is_refused(tmp_path):
    np.save(tmp_path / "H.npy", libensemble_history("sim_ended"))
    with pytest.raises(popas.InputError, match=r"x\[1\]"):
        import_evaluations(tmp_path / "b.h5", tmp_path / "H.npy", bounds=[(0, 1)])


@pytest.mark.parametrize(
    ("table", "cut", "message"),
    [
        (np.array([({}, True)], [("x", object), ("sim_ended", bool)]), 0, "Python objects"),
        (np.zeros((3, 3)), 0, "plain array"),
        (libensemble_history("sim_ended"), 20, "truncated"),
    ],
)
def test_pickles_plain_arrays_and_torn_files_are_refused(tmp_path, table, cut, message):
    np.save(path := tmp_path / "H.npy", table)
    path.write_bytes(path.read_bytes()[: -cut or None])
    with pytest.raises(popas.InputError, match=message):
        import_evaluations(tmp_path / "b.h5", path)
