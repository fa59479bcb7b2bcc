import os

import numpy as np
import pytest
from jobs import BOX, SAMPLE, Calls
from problems import CAMEL_BOUNDS, camel, sphere

import popas
from popas.bank.row import Attempt


@pytest.fixture
def bank(tmp_path):
    return tmp_path / "run.h5"


def pair(x):
    return {"f": sphere(x), "g": float(x[0])}


def test_a_finished_job_run_again_leaves_the_file_as_it_is_and_still_knows_its_minima(bank):
    first = popas.minimize(camel, bounds=CAMEL_BOUNDS, bank=bank, max_evals=150, seed=0)
    before = bank.read_bytes()
    again = popas.minimize(camel, bounds=CAMEL_BOUNDS, bank=bank, max_evals=150, seed=0)
    assert bank.read_bytes() == before and os.listdir(bank.parent) == [bank.name]
    assert (
        [each.row for each in again.minima] == [each.row for each in first.minima] == popas.open_bank(bank).minima != []
    )


@pytest.mark.parametrize(
    ("bounds", "outputs", "words"),
    [(BOX * 2, {"f": 0, "g": 0}, "2 variables.*not the 4"), (BOX, {"f": 0, "g": [0, 0]}, r"returned \{f, g\}.*g\[2\]")],
)
@pytest.mark.parametrize("workers", [None, 2])
def test_other_variables_or_outputs_are_refused_and_the_file_is_untouched(bank, bounds, outputs, words, workers):
    popas.minimize(lambda x: pair(x), **SAMPLE, bank=bank, max_evals=5)
    before = bank.read_bytes()
    with pytest.raises(popas.BankError, match=words):
        popas.minimize(lambda x: outputs, bounds=bounds, method="sample", bank=bank, workers=workers)
    assert bank.read_bytes() == before and os.listdir(bank.parent) == [bank.name]


def test_another_simulation_warns(bank):
    popas.minimize(sphere, **SAMPLE, bank=bank, max_evals=2)
    with pytest.warns(UserWarning, match="'sphere'.*'camel'"):
        popas.minimize(camel, **SAMPLE, bank=bank, max_evals=2)


def test_other_bounds_and_another_objective_reuse_the_rows(bank):
    x = popas.minimize(pair, **SAMPLE, bank=bank, max_evals=16).history.x
    result = popas.minimize(pair, bounds=[(0, 1), (-1, 1)], objective="g", method="sample", bank=bank, max_evals=16)
    assert result.fun == x[x[:, 0] >= 0, 0].min() and np.array_equal(popas.open_bank(bank).f, x[:, 0])


def test_points_already_paid_for_near_the_start_save_evaluations(bank):
    def cost(**options):
        return popas.minimize(sphere, [0.5] * 4, bounds=BOX * 2, target=1e-8, **options).nfev

    popas.minimize(sphere, bounds=[(0.35, 0.65)] * 4, method="sample", bank=bank, max_evals=30, seed=0)
    assert cost(bank=bank) - 30 < cost()


def test_a_launch_in_which_everything_failed_does_not_spoil_the_next(bank):
    calls = Calls(bank.with_name("calls"))
    with pytest.raises(popas.SimulationError):
        popas.minimize(calls.counting(lambda x: None), [0.0, 0.0], bank=bank)
    assert popas.minimize(calls.counting(sphere), [0.0, 0.0], bank=bank).fun < 1e-10


def test_a_link_and_its_target_are_one_bank(bank):
    link = bank.parent / "link.h5"
    link.symlink_to(bank)
    popas.minimize(sphere, **SAMPLE, bank=link, max_evals=2)
    bank.chmod(0o600)
    popas.minimize(sphere, **SAMPLE, bank=link, max_evals=4)
    assert link.is_symlink() and len(popas.open_bank(bank)) == 4 and bank.stat().st_mode & 0o777 == 0o600


def test_replicates_that_die_together_are_one_strike(bank):
    opened = popas.bank.Bank(bank, popas.Optimizer(**SAMPLE).history)
    for number in range(8):
        opened.started(np.zeros(2).tobytes(), Attempt(number, 0, -1, [0.0, 0.0], "sample"))
    assert list(popas.bank.reader.load(bank).contents.strikes.values()) == [1]
    opened.close()


@pytest.mark.parametrize(("factor", "kept"), [(1 + 1e-14, True), (1 + 1e-6, False)])
def test_data_that_differ_only_in_their_last_bits_leave_the_stored_values(tmp_path, factor, kept):
    def values(data):
        objective = popas.SumOfSquares(data=data)
        result = popas.minimize(
            lambda x: x[0] * np.ones(3), [0.0], objective=objective, max_evals=3, bank=tmp_path / "bank.h5"
        )
        return result.history.f.copy()

    data = np.array([1.0, 2.0, 4.0])
    assert np.array_equal(values(data), values(data * factor)) == kept


def test_a_small_edit_to_an_objective_on_a_huge_offset_replaces_the_stored_values(bank):
    def search(centre):
        options = {"bounds": [(-1, 1)], "method": "sample", "max_evals": 8, "bank": bank}
        return popas.minimize(lambda x: {"y": x[0]}, objective=lambda x, y: 1e11 + (y["y"] - centre) ** 2, **options)

    search(-0.5)
    history = search(0.5).history
    assert history.f - 1e11 == pytest.approx((history.x[:, 0] - 0.5) ** 2, abs=1e-4)
