import numpy as np
import pytest
from banks import BOUNDS, assert_same_rows, coil, fill
from problems import CAMEL_BOUNDS, camel

import popas
from popas.bank import Bank
from popas.exchange import exclude, import_evaluations, merge_banks


def test_an_excluded_launch_stays_costs_no_budget_and_can_be_taken_back(tmp_path):
    bank = tmp_path / "a.h5"
    good = fill(bank, count=8)
    fill(bank, lambda x: coil({**x, "turns": -30}), 12)
    assert popas.open_bank(bank).best >= 8
    assert exclude(bank, launch=1) == 4 and exclude(bank, launch=1) == 0
    assert popas.open_bank(bank).best == good.best
    history = fill(bank, count=12)
    assert len(history) == 16 and history.f[history.best] > 0
    assert exclude(bank, range(16), undo=True) == 4
    assert not popas.open_bank(bank).excluded.any()


def test_an_excluded_minimum_comes_back_with_its_row(tmp_path):
    fill(bank := tmp_path / "a.h5")
    opened = Bank(bank)
    opened.contents.history.minima = [3, 5]
    opened.touch()
    opened.close()
    exclude(bank, 3)
    assert popas.open_bank(bank).minima == [5]
    exclude(bank, 3, undo=True)
    assert popas.open_bank(bank).minima == [3, 5]


@pytest.mark.parametrize("choice", [{"rows": [1, 24]}, {"rows": [-1]}, {"rows": [True]}, {"launch": 1}])
def test_a_row_or_launch_that_is_not_there_changes_nothing(tmp_path, choice):
    fill(bank := tmp_path / "a.h5")
    before = bank.read_bytes()
    with pytest.raises(popas.InputError, match="Nothing was changed"):
        exclude(bank, **choice)
    assert bank.read_bytes() == before and list(tmp_path.iterdir()) == [bank]


def test_a_bank_in_use_is_not_edited_but_can_be_read(tmp_path):
    fill(tmp_path / "a.h5")
    fill(tmp_path / "b.h5", seed=2)
    with popas.Optimizer(bounds=BOUNDS, objective="loss", method="sample", bank=tmp_path / "a.h5"):
        with pytest.raises(popas.BankError, match="in use"):
            exclude(tmp_path / "a.h5", [0])
        with pytest.raises(popas.BankError, match="in use"):
            merge_banks(tmp_path / "a.h5", tmp_path / "b.h5")
        assert merge_banks(tmp_path / "b.h5", tmp_path / "a.h5").added == 24


def test_a_bank_merged_into_a_new_one_is_the_same(tmp_path):
    history = fill(tmp_path / "a.h5")
    assert import_evaluations(tmp_path / "b.h5", tmp_path / "a.h5").added == 24
    assert_same_rows(history, popas.open_bank(tmp_path / "b.h5"))


def test_merging_matches_variables_and_choices_by_name_and_adds_each_row_once(tmp_path):
    other = {"metal": popas.Categorical(["Ag", "Cu"]), "turns": popas.Integer(5, 12), "length": (0, 2)}
    a, b = fill(tmp_path / "a.h5"), fill(tmp_path / "b.h5", count=8, bounds=other)
    fill(tmp_path / "c.h5", count=10)  # the first ten of a
    sources = [tmp_path / name for name in ("a.h5", "b.h5", "c.h5")]
    report = merge_banks(tmp_path / "m.h5", *sources)
    merged = popas.open_bank(tmp_path / "m.h5")
    assert (report.added, report.duplicates) == (32, 10)
    assert [merged.point(24 + row) for row in range(8)] == [b.point(row) for row in range(8)]
    assert merged.feasible.sum() == a.feasible.sum() + 8 and merged.launch.tolist() == [0] * 24 + [1] * 8
    assert merge_banks(tmp_path / "m.h5", *sources).added == 0


def test_a_search_goes_on_after_a_merge_and_never_returns_an_excluded_row(tmp_path):
    def search(name, budget, seed):
        return popas.minimize(camel, bounds=CAMEL_BOUNDS, bank=tmp_path / name, max_evals=budget, seed=seed)

    search("a.h5", 60, 1)
    search("b.h5", 60, 2)
    added = merge_banks(tmp_path / "a.h5", tmp_path / "b.h5").added
    merged = search("a.h5", 150, 1)
    assert (merged.history.launch == 2).sum() == 90 - added and merged.fun == pytest.approx(-1.0316, abs=1e-3)
    exclude(tmp_path / "a.h5", merged.row)
    again = search("a.h5", 150, 1)
    assert len(again.history) == 151 and merged.row not in [again.row, *again.history.minima]


def test_equal_outputs_under_other_seeds_are_replicates_only_where_outputs_vary(tmp_path):
    def count_after(name, *tables):
        for table in tables:
            (tmp_path / "t.csv").write_text("a,f,seed\n" + table)
            import_evaluations(tmp_path / name, tmp_path / "t.csv")
        return len(popas.open_bank(tmp_path / name))

    assert count_after("steady.h5", "1,5,11\n", "1,5,12\n") == 1
    assert count_after("noisy.h5", "1,5,11\n1,6,12\n", "1,5,13\n", "1,5,13\n", "1,6,\n") == 3


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ({"bounds": {"length": (0, 1)}, "simulate": lambda x: {"loss": 1}}, "has the variables"),
        ({"simulate": lambda x: {"loss": 1}}, "has the outputs"),
        ({"bounds": {**BOUNDS, "metal": popas.Categorical(["Ag"])}}, "'metal' is 'Ag'"),
    ],
)
def test_a_merge_that_does_not_fit_adds_nothing(tmp_path, other, message):
    fill(bank := tmp_path / "a.h5")
    fill(tmp_path / "fits.h5", seed=2)
    fill(tmp_path / "other.h5", **other)
    before = bank.read_bytes()
    with pytest.raises(popas.InputError, match=message):
        merge_banks(bank, tmp_path / "fits.h5", tmp_path / "other.h5")
    assert bank.read_bytes() == before


def test_rows_of_another_objective_wait_for_their_f(tmp_path):
    fill(tmp_path / "a.h5", count=4)
    fill(tmp_path / "b.h5", count=4, seed=2, objective=popas.Maximize("loss"))
    merge_banks(tmp_path / "a.h5", tmp_path / "b.h5")
    assert np.isnan(popas.open_bank(tmp_path / "a.h5").f[4:]).all()
    history = fill(tmp_path / "a.h5", count=8)
    np.testing.assert_array_equal(history.f, history.outputs["loss"])
