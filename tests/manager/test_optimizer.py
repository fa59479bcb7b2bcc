import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import drive, sphere

import popas

BOX = [(-1, 1)] * 2


def test_ask_gives_at_most_what_is_asked_and_what_the_budget_allows():
    optimizer = popas.Optimizer(bounds=BOX, max_evals=5)
    assert optimizer.ask(0) == []
    trials = optimizer.ask(3) + optimizer.ask(8)
    assert len({trial.id for trial in trials}) == len(trials) == 5
    assert optimizer.ask(1) == []
    for trial in trials[::-1]:
        assert not optimizer.done
        optimizer.tell(trial, sphere(trial.x))
    assert optimizer.done
    assert optimizer.result().stop == "max_evals"


@pytest.mark.parametrize(
    "outputs", [None, ValueError("no beam"), np.nan, -np.inf, "text", 1j, {"f": np.nan}, [1.0, 2.0]]
)
def test_what_counts_as_a_failure(outputs):
    optimizer = popas.Optimizer(bounds=BOX)
    good, bad = optimizer.ask(2)
    optimizer.tell(good, 1)
    optimizer.tell(bad, outputs)
    assert optimizer.history.status.tolist() == ["ok", "failed"]
    assert optimizer.history.reason[1]
    assert optimizer.result().fun == 1


def test_a_trial_is_told_once():
    optimizer = popas.Optimizer(bounds=BOX)
    (trial,) = optimizer.ask()
    optimizer.tell(trial.id, 1.0)
    with pytest.raises(popas.InputError, match="not pending"):
        optimizer.tell(trial, 1.0)
    assert len(optimizer.history) == 1


def test_the_record_is_safe_from_arrays_that_the_user_reuses():
    buffer = np.zeros(2)

    def simulate(x):
        buffer[:] = x - 0.3
        x[:] = 99
        return buffer

    history = popas.minimize(simulate, [0, 0], objective=popas.SumOfSquares()).history
    assert history.outputs["y"] == pytest.approx(history.x - 0.3)


@given(st.integers(0, 10**6), st.sampled_from(["trust-region", "pattern", "nelder-mead", "aposmm", "mlsl", "spsa"]))
def test_any_order_of_results_spends_the_budget_without_a_stall(seed, method):
    rng, out = np.random.default_rng(seed), []
    optimizer = popas.Optimizer([0.9, -0.9], bounds=BOX, method=method, max_evals=20, seed=seed)
    while out or not optimizer.done:
        out += optimizer.ask(int(rng.integers(0 if out else 1, 4)))
        trial = out.pop(rng.integers(len(out)))
        optimizer.tell(trial, None if rng.random() < 0.1 else sphere(trial.x))
    assert len(optimizer.history) == 20


def test_maximize_keeps_its_sign_in_the_result_the_bank_and_the_target(tmp_path):
    result = popas.minimize(
        lambda x: {"energy": 5 - sphere(x), "spot": x}, [0, 0], objective=popas.Maximize("energy"), target=4.99,
        bank=tmp_path / "b.h5",
    )  # fmt: skip
    history = popas.open_bank(tmp_path / "b.h5")
    assert result.stop == "target"
    assert 4.99 <= result.fun == history.f.max() == history.f[history.best] == result.outputs["energy"]


def test_a_callable_objective_sees_the_users_own_forms():
    result = popas.minimize(
        lambda p: {"field": np.full((2, 3), p["a"])},
        {"a": 0},
        objective=lambda p, outputs: (outputs["field"][1, 2] - 2) ** 2 + p["a"] ** 2,
    )
    assert result.x["a"] == pytest.approx(1)
    assert result.history.outputs["field"].shape == (result.nfev, 2, 3)


def test_a_misspelt_output_costs_one_evaluation_which_is_kept(tmp_path):
    arguments = {"x0": [0, 0], "bank": tmp_path / "b.h5"}
    with pytest.raises(popas.InputError, match="did you mean 'energy'"):
        popas.minimize(lambda x: {"energy": sphere(x)}, objective="enrgy", **arguments)
    assert len(popas.open_bank(tmp_path / "b.h5")) == 1
    history = popas.minimize(lambda x: {"energy": sphere(x)}, objective="energy", **arguments).history
    assert (history.status == "ok").all()
    assert (history.x == 0).all(axis=1).sum() == 1


def test_an_objective_that_raises_loses_no_outputs(tmp_path):
    arguments = {"bounds": BOX, "method": "sample", "max_evals": 8, "bank": tmp_path / "b.h5"}
    with pytest.raises(popas.InputError, match="KeyError"):
        popas.minimize(lambda x: {"a": x[0]}, objective=lambda x, outputs: outputs["b"], **arguments)
    result = popas.minimize(lambda x: {"a": x[0]}, objective="a", **arguments)
    assert result.nfev == 8
    assert np.array_equal(result.history.f, result.history.x[:, 0])


def test_too_many_outputs_are_refused():
    with pytest.raises(popas.InputError, match="1,000,000"):
        popas.minimize(lambda x: np.zeros(10**6 + 1), [0.0], objective=popas.SumOfSquares())


def test_added_evaluations_inform_the_model_but_those_outside_are_never_the_answer():
    optimizer = popas.Optimizer([0, 0], bounds=[(-1, 0.1)] * 2, target=0.08 + 1e-9)
    for x in [[0.3, 0.3], *np.random.default_rng(0).uniform(-0.2, 0.05, (8, 2))]:
        optimizer.add(x, sphere(x))
    drive(optimizer, sphere)
    assert optimizer.result().x == pytest.approx([0.1, 0.1])
    assert len(optimizer.history) <= 9 + 3


def test_an_optimizer_releases_its_bank_when_closed_or_dropped(tmp_path):
    for launch in range(3):
        optimizer = popas.Optimizer(bounds=BOX, bank=tmp_path / "b.h5")
        drive_once = optimizer.ask(2)[0]
        optimizer.tell(drive_once, 1.0)
        if launch:
            optimizer.close()
        del optimizer
        assert [path.name for path in tmp_path.iterdir()] == ["b.h5"]
    assert len(np.unique(popas.open_bank(tmp_path / "b.h5").x, axis=0)) == 3


def test_a_loop_that_runs_until_done_leaves_the_bank_free(tmp_path):
    first = popas.Optimizer([1.0, 1.0], bank=tmp_path / "b.h5")
    with pytest.raises(popas.BankError, match="Close the other Optimizer"):
        popas.Optimizer([1.0, 1.0], bank=tmp_path / "b.h5")
    drive(first, sphere)
    second = popas.Optimizer([1.0, 1.0], bank=tmp_path / "b.h5")
    assert second.done
    assert second.result().fun == first.result().fun


def test_a_keyboard_interrupt_from_the_simulation_is_no_row(tmp_path):
    def simulate(x):
        if len(calls) == 3:
            raise KeyboardInterrupt
        calls.append(x)
        return sphere(x)

    calls = []
    with pytest.raises(KeyboardInterrupt):
        popas.minimize(simulate, bounds=BOX, bank=tmp_path / "b.h5")
    assert popas.open_bank(tmp_path / "b.h5").status.tolist() == ["ok"] * 3
