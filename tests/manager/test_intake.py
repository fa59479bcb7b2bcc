"""Outputs as simulations return them."""

import numpy as np
import pandas as pd
import pytest
from problems import sphere

import popas

T = np.linspace(0, 2, 12)
DATA = 2 * np.exp(-1.3 * T)


def decay(p):
    return p[0] * np.exp(-p[1] * T)


def solve(simulate, objective=None, x0=(1, 1), **options):
    return popas.minimize(simulate, x0, objective=objective, max_evals=300, seed=0, **options)


UNUSED = {
    "text": lambda x: "converged",
    "nan": lambda x: np.nan if x[0] < 0.6 else 1.0,
    "none": lambda x: None if x[0] > 0.6 else 1.0,
    "length": lambda x: np.ones(int(9 * abs(x[0]))),
    "complex": lambda x: 1j * x,
    "nested": lambda x: {"steps": 3},
}
OBJECTIVES = {
    "name": "loss",
    "function": lambda x, outputs: outputs["loss"],
    "composite": popas.Composite(lambda x, outputs: np.sum(outputs["r"] ** 2)),
    "fit": popas.SumOfSquares("r"),
}


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("unused", UNUSED)
def test_an_output_that_nothing_reads_fails_no_evaluation_also_on_resume(unused, objective, tmp_path):
    def simulate(x):
        return {"loss": sphere(x), "r": x - 0.3, "more": UNUSED[unused](x)}

    options = {"objective": OBJECTIVES[objective], "bank": tmp_path / "run.h5", "seed": 0, "retries": 1}
    popas.minimize(simulate, [1, 1], max_evals=7, **options)
    result = popas.minimize(simulate, [1, 1], max_evals=100, target=1e-9, **options)
    assert result.success and set(result.history.status) == {"ok"}


@pytest.mark.parametrize(
    ("value", "reason"),
    [
        (np.nan, "output g is nan"),
        ("n/a", "not a real number"),
        (None, "is None"),
        (np.ma.masked, "masked"),
        ([1, 2], "g[2]"),
    ],
)
@pytest.mark.parametrize(
    "how", [{"constraints": popas.OutputConstraint("g", upper=9)}, {"objective": lambda x, y: max(0, y["g"])}]
)
def test_an_output_that_is_needed_fails_the_evaluation_and_says_why(value, reason, how):
    optimizer = popas.Optimizer(bounds=[(0, 1)], **how)
    for trial, g in zip(optimizer.ask(2), (0.5, value), strict=True):
        optimizer.tell(trial, {"f": 1.5, "g": g})
    assert optimizer.history.status.tolist() == ["ok", "failed"] and reason in optimizer.history.reason[1]


@pytest.mark.parametrize("error", ["diverged", 1.0])
@pytest.mark.parametrize("sees", [lambda outputs: "error" in outputs, lambda outputs: bool(outputs.get("error"))])
def test_an_objective_is_never_misled_by_an_output_that_cannot_be_stored(sees, error, tmp_path):
    def simulate(x):
        return {"f": x[0]} if x[0] > 0.5 else {"f": 0.0, "error": error}

    options = {"bounds": [(0, 1)], "method": popas.Sample(points=[[0.9], [0.2]]), "bank": tmp_path / "run.h5"}
    for _ in range(2):
        result = popas.minimize(simulate, objective=lambda x, outputs: outputs["f"] + 99 * sees(outputs), **options)
        assert result.history.status.tolist() == ["ok", "failed"] and "error" in result.history.reason[1]


def test_a_row_serves_whichever_objective_it_has_the_outputs_for(tmp_path):
    options = {"bounds": [(0, 1)], "method": popas.Sample(points=[[0.2], [0.9]]), "bank": tmp_path / "run.h5"}
    for objective, status in (("b", "failed"), ("a", "ok"), ("b", "failed"), ("a", "ok")):
        result = popas.minimize(
            lambda x: {"a": x[0], "b": 1.0 if x[0] < 0.5 else np.nan}, objective=objective, **options
        )
        assert result.history.status.tolist() == ["ok", status]


@pytest.mark.parametrize("code", [-1, 0, 1e30])
@pytest.mark.parametrize(
    ("good", "objective"),
    [
        (lambda p: decay(p) - DATA, popas.SumOfSquares()),
        (decay, popas.SumOfSquares(data=DATA)),
        (lambda p: {"f": np.sum((p - [2, 1.3]) ** 2), "y": p}, None),
        (lambda p: {"y": p}, lambda x, outputs: np.sum((outputs["y"] - [2, 1.3]) ** 2)),
    ],
)
def test_an_error_code_at_the_start_is_one_failure_also_as_a_resumes_first_result(code, good, objective, tmp_path):
    calls = []

    def simulate(p):
        calls.append(p)
        return code if len(calls) in (1, 6) else good(p)

    popas.minimize(simulate, [1, 1], objective=objective, max_evals=5, seed=0, bank=tmp_path / "run.h5")
    result = solve(simulate, objective, bank=tmp_path / "run.h5")
    assert result.x == pytest.approx([2, 1.3], abs=1e-4)
    assert np.flatnonzero(popas.open_bank(tmp_path / "run.h5").status != "ok").tolist() == [0, 5]


@pytest.mark.parametrize(
    "first", [{"r": -999.9}, {"r": np.zeros(2), "time": 0.5}, {"error": "no mesh", "code": 3}, -999.9]
)
def test_a_stand_in_for_the_first_residuals_gives_way_to_real_ones(first):
    def simulate(p):
        return first if p[0] == p[1] == 1 else {"r": decay(p) - DATA} if isinstance(first, dict) else decay(p) - DATA

    result = solve(simulate, popas.SumOfSquares("r" if isinstance(first, dict) else None))
    assert result.x == pytest.approx([2, 1.3], abs=1e-4) and result.history.status[0] == "failed"


@pytest.mark.filterwarnings("ignore:The simulation has changed")
@pytest.mark.parametrize("bad", [0.5, np.ones(11), {"error": 3}])
def test_a_bank_whose_only_result_did_not_fit_serves_the_repaired_simulation(bad, tmp_path):
    fit = popas.SumOfSquares(data=DATA)
    with pytest.raises(popas.InputError, match="for 12 values"):
        solve(lambda p: bad, fit, bank=tmp_path / "run.h5")
    assert solve(decay, fit, bank=tmp_path / "run.h5").x == pytest.approx([2, 1.3], abs=1e-4)


def test_masked_measurements_are_left_out_of_the_fit_and_its_error_bars():
    mask, data = np.arange(12) % 5 == 0, DATA + 0.01 * np.cos(9 * T)
    masked = solve(lambda p: np.where(mask, np.nan, decay(p)), popas.SumOfSquares(data=np.ma.array(data, mask=mask)))
    without = solve(lambda p: decay(p)[~mask], popas.SumOfSquares(data=data[~mask]))
    assert masked.x == pytest.approx(without.x) and masked.stderr == pytest.approx(without.stderr)


@pytest.mark.parametrize("workers", [None, 2])
def test_labelled_measurements_are_matched_by_label(workers):
    def flows(p):
        table = pd.DataFrame([[p[0], p[1]], [p[0] + p[1], 0]], ["in", "out"], ["water", "steam"])
        return table.iloc[::-1] if p[0] > 2 else table

    data = pd.DataFrame([[0, 2], [7, 5]], ["steam", "water"], ["out", "in"])
    assert solve(flows, popas.SumOfSquares(data=data), workers=workers).x == pytest.approx([5, 2])


@pytest.mark.parametrize(
    ("outputs", "data", "words"),
    [
        (np.ones((3, 4)), np.ones((4, 3)), r"\(4, 3\).*\(3, 4\)"),
        (pd.Series({"a": 1, "b": 2}), pd.Series({"b": 1, "c": 2}), "labels"),
        (np.ones(3) * 1j, 0, "complex"),
        ({"z": np.ones(3) * 1j}, 0, "complex"),
        (np.ones(3), np.ones(3) * 1j, "complex"),
    ],
)
def test_what_cannot_be_matched_is_refused_after_one_evaluation_at_most(outputs, data, words):
    calls = []
    with pytest.raises(popas.InputError, match=words):
        solve(lambda p: calls.append(p) or outputs, popas.SumOfSquares(data=data))
    assert len(calls) <= 1


def test_a_steep_wall_at_the_start_does_not_loosen_a_constraint():
    limit = popas.OutputConstraint("g", upper=0)
    result = solve(lambda x: {"f": (x[0] - 0.3) ** 2, "g": np.expm1(10 * x[0])}, x0=[3.1], constraints=limit)
    assert result.success and result.x == pytest.approx([0], abs=1e-6)


def test_a_stated_sigma_of_one_counts_as_stated():
    design = np.column_stack([np.ones(12), T])
    result = solve(lambda p: design @ p, popas.SumOfSquares(data=DATA, sigma=1))
    assert result.stderr == pytest.approx(np.sqrt(np.diag(np.linalg.inv(design.T @ design))), rel=1e-3)


@pytest.mark.parametrize("unit", [1e-19, 1e-9, 1e-4, 1, 1e5, 1e9, 1e15])
@pytest.mark.parametrize("lower", [0, -np.inf])
def test_an_output_constraints_units_do_not_matter_and_a_resume_judges_alike(unit, lower, tmp_path):
    def simulate(x):
        return {"f": x[0] + x[1], "g": unit * (x @ x - 2)}

    options = {
        "x0": [1, -0.5],
        "constraints": popas.OutputConstraint("g", lower=lower, upper=0),
        "bank": tmp_path / "run.h5",
    }
    result = solve(simulate, **options)
    assert result.success and result.fun == pytest.approx(-2, abs=1e-5)
    before = options["bank"].read_bytes()
    assert solve(simulate, **options).row == result.row and options["bank"].read_bytes() == before


@pytest.mark.parametrize("penalty", [1e30, 9.99e19])
def test_neither_a_penalty_value_nor_rounding_sets_the_tolerance(penalty):
    def simulate(x):
        return {"f": sphere(x), "g": penalty if x[0] > 0.9 else max(0.5 - x[0], 0), "zero": (x[0] + x[1]) - x[1] - x[0]}

    limits = [popas.OutputConstraint("g", lower=0, upper=0), popas.OutputConstraint("zero", lower=0, upper=0)]
    optimizer = popas.Optimizer(bounds=[(0, 1)] * 2, constraints=limits)
    rng = np.random.default_rng(0)
    for x in np.hstack([rng.uniform(0.91, 1, (20, 2)), rng.uniform(0, 0.9, (20, 2))]).reshape(-1, 2):
        optimizer.add(x, simulate(x))
    x = optimizer.history.x[:, 0]
    assert np.array_equal(optimizer.history.feasible, (x >= 0.5) & (x <= 0.9))
