import copy
import pickle
import shutil
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
from jobs import SAMPLE
from problems import sphere

import popas
from popas.bank import snapshot, store, writer
from popas.exchange import import_evaluations, merge_banks

GRID = np.arange(600.0).reshape(20, 30)


def simulate(x):
    return None if x[0] > 0.8 else {"f": sphere(x), "field": x[0] * GRID, "wave": x[1] + GRID[:5].ravel(), "x": x}


def expected(history):
    return np.where(history.x[:, 0] > 0.8, np.nan, history.x[:, 0])[:, None, None] * GRID


@pytest.fixture
def bank(tmp_path):
    return tmp_path / "run.h5"


@pytest.fixture
def tight(monkeypatch):
    """Room in memory for five rows."""
    for module in (store, snapshot, writer):
        monkeypatch.setattr(module, "HELD_BYTES", 30_000)
    monkeypatch.setattr(store, "BLOCK_BYTES", 20_000)


def fill(bank, count, **options):
    return popas.minimize(simulate, **{**SAMPLE, "seed": 0, "bank": bank, "max_evals": count, **options})


def version(bank):
    with h5py.File(bank) as file:
        return file.attrs["format_version"]


def test_a_stored_output_acts_as_an_array(bank, tight):
    history = fill(bank, 20).history
    field, whole = popas.open_bank(bank).outputs["field"], expected(history)
    assert isinstance(field, store.StoredArray) and field.shape == whole.shape
    keys = [
        3,
        -1,
        (3, 2),
        np.s_[2:9, 1],
        np.s_[::-2],
        np.s_[..., 4],
        np.s_[:0],
        [4, 1],
        history.feasible,
        np.s_[:, [1, 2]],
    ]
    for key in [*keys, ([1, 2], [3, 4]), np.s_[[1, 2], :, 0], np.s_[:, None], None, (), whole > 9, np.s_[2, ..., 1]]:
        np.testing.assert_array_equal(field[key], whole[key], strict=True)
    for use in (
        np.asarray,
        list,
        np.sqrt,
        lambda a: a.mean(axis=0),
        lambda a: 2 * a,
        lambda a: pickle.loads(pickle.dumps(a)),
    ):
        with np.errstate(invalid="ignore"):
            np.testing.assert_array_equal(use(field), use(whole))
    np.testing.assert_array_equal(copy.deepcopy(history).outputs["field"], whole)


def test_neither_a_run_nor_a_reader_holds_the_outputs(bank, tight):
    def peak(work):
        tracemalloc.start()
        work()
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    def run(objective, count):
        popas.minimize(
            lambda x: {"f": x[0], "field": np.ones(50_000)}, **SAMPLE, objective=objective, bank=bank, max_evals=count
        )

    whole = 60 * 8 * 50_000
    assert peak(lambda: run("f", 60)) < whole / 4
    assert peak(lambda: run(popas.Composite(lambda x, outputs: -outputs["f"]), 62)) < whole / 4
    assert peak(lambda: popas.open_bank(bank).outputs["field"][7]) < whole / 10


def test_a_resume_adds_to_the_file_and_a_new_objective_reads_from_it(bank, tight):
    fill(bank, 20)
    file = bank.with_suffix(".h5.outputs")
    before, inode = file.read_bytes(), file.stat().st_ino
    result = fill(bank, 30, objective=lambda x, outputs: outputs["field"][0, 1])
    assert file.read_bytes().startswith(before) and file.stat().st_ino == inode
    np.testing.assert_array_equal(result.history.f, expected(result.history)[:, 0, 1])
    np.testing.assert_array_equal(result.outputs["field"], result.x[0] * GRID)


def test_a_composite_models_a_large_output_once_it_reads_it():
    def h(x, outputs):
        return (outputs["field"][0, 1] - 0.2) ** 2 + outputs["x"][1] ** 2 if x[0] < 0.5 else outputs["f"] + 0.1

    assert popas.minimize(simulate, [0.7, 0.5], objective=popas.Composite(h)).x == pytest.approx([0.2, 0], abs=1e-5)


def test_a_version_1_bank_is_read_on_demand_and_migrates_when_it_is_written(bank, request):
    fill(bank, 20)
    assert version(bank) == 1 and len(list(bank.parent.iterdir())) == 1
    request.getfixturevalue("tight")
    old = popas.open_bank(bank)
    assert isinstance(old.outputs["field"], store.StoredArray)
    fill(bank, 22)
    assert version(bank) == 2
    for history in (old, popas.open_bank(bank)):
        np.testing.assert_array_equal(history.outputs["field"], expected(history))


def test_the_version_2_fixture_opens_whole_as_documented_and_resumes(bank):
    for suffix in ("", ".journal", ".outputs"):
        shutil.copy(Path(__file__).parents[1] / f"fixtures/bank-v2.h5{suffix}", f"{bank}{suffix}")
    history = popas.open_bank(bank)
    np.testing.assert_array_equal(history.outputs["field"], expected(history))
    filed = np.fromfile(f"{bank}.outputs", "<f8", offset=64).reshape(-1, 750)
    assert len(history) == 9 > len(filed) > 0
    np.testing.assert_array_equal(filed[:, :600], expected(history).reshape(9, -1)[: len(filed)])
    fill(bank, 12)
    np.testing.assert_array_equal((history := popas.open_bank(bank)).outputs["field"], expected(history))


def test_large_outputs_survive_merging_and_exporting(bank, tight):
    history, merged, imported = fill(bank, 12).history, bank.with_name("merged.h5"), bank.with_name("imported.h5")
    assert [merge_banks(merged, bank).added for _ in range(2)] == [12, 0]
    history.to_csv(bank.with_name("rows.csv"))
    import_evaluations(imported, bank.with_name("rows.csv"))
    for copied in (merged, imported):
        np.testing.assert_array_equal(popas.open_bank(copied).outputs["field"], expected(history))


def test_a_damaged_or_missing_file_is_named_and_another_banks_is_kept(bank, tight):
    fill(bank, 12)
    file = bank.with_suffix(".h5.outputs")
    file.write_bytes(damaged := file.read_bytes()[:80] + b"?" + file.read_bytes()[81:])
    with pytest.raises(popas.BankError, match="row 0 is damaged"):
        popas.open_bank(bank).outputs["field"][0]
    moved = bank.rename(bank.with_name("moved.h5"))
    assert len(popas.open_bank(moved).outputs["f"]) == 12
    with pytest.raises(popas.BankError, match="moved.h5.outputs, which is missing"):
        fill(moved, 13)
    fill(bank, 12)
    assert bank.with_suffix(".h5.outputs.1").read_bytes() == damaged
