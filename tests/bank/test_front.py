import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import popas
from popas.bank.front import hypervolume
from popas.problem import dominance


@given(st.integers(1, 5), st.integers(0, 10**6), st.booleans())
def test_the_volume_is_that_of_inclusion_and_exclusion(m, seed, ties):
    f = np.random.default_rng(seed).random((7, m)) * 1.1
    f = f.round(1) if ties else f
    subsets = (list(rows) for size in range(1, 8) for rows in itertools.combinations(range(7), size))
    expected = sum(-((-1) ** len(rows)) * np.maximum(1 - f[rows].max(axis=0), 0).prod() for rows in subsets)
    assert dominance.hypervolume(f, np.ones(m)) == pytest.approx(expected, abs=1e-12)


def test_the_estimate_for_many_objectives_is_close(monkeypatch):
    f = np.abs(np.random.default_rng(0).normal(size=(25, 5)))
    units = np.logspace(-6, 6, 5)
    f *= units / np.linalg.norm(f, axis=1)[:, None]
    exact = dominance.hypervolume(f, 1.1 * units)
    monkeypatch.setattr(dominance, "EXACT_STEPS", 0)
    assert dominance.hypervolume(f, 1.1 * units) == pytest.approx(exact, rel=0.01)


def test_a_history_counts_its_feasible_rows_in_the_users_signs():
    optimizer = popas.Optimizer(
        bounds=[(0, 9)],
        objective=["cost", popas.Maximize("gain")],
        constraints=popas.OutputConstraint("cost", lower=0.5),
        method="sample",
    )
    history = optimizer.history
    assert hypervolume(history) == 0
    for cost, gain in [(1, 1), (0, 9), (2, 3), (3, 2), (4, np.nan)]:
        optimizer.add([cost], {"cost": cost, "gain": gain})
    assert [hypervolume(history, [4, 0], after=count) for count in range(6)] == [0, 3, 3, 7, 7, 7]
    assert hypervolume(history) == pytest.approx(1 * 0.2 + 0.1 * 2.2)
    with pytest.raises(popas.InputError, match="2 finite numbers"):
        hypervolume(history, [1, 2, 3])
