import subprocess
import sys

import numpy as np
import pytest
from problems import drive

import popas

pytest.importorskip("gest_api")
from gest_api.vocs import VOCS  # noqa: E402

from popas.interop.gest import Generator  # noqa: E402

BOUNDS = {"a": (-2, 2), "b": (-1, 3)}


def vocs(**fields):
    return VOCS(**{"variables": {"a": [-2, 2], "b": [-1, 3]}, "objectives": {"f": "MINIMIZE"}} | fields)


def simulate(x):
    return {"f": (x["a"] - 1) ** 2 + (x["b"] - 2) ** 2, "sum": x["a"] + x["b"], "trace": [x["a"], x["b"]]}


class Random:
    """Keeps what it hears."""

    def __init__(self, vocs):
        self.vocs, self.rng, self.given, self.heard, self.finalized = vocs, np.random.default_rng(0), 0, [], 0

    def suggest(self, num_points):
        self.given += num_points
        return [
            {"a": self.rng.uniform(-2, 2), "b": self.rng.uniform(-1, 3), "_id": number}
            for number in range(self.given - num_points, self.given)
        ]

    def ingest(self, results):
        self.heard += results

    def finalize(self):
        self.finalized += 1


class Generations(Random):
    """Gives a whole population of six, and only once it has heard of the last."""

    def suggest(self, num_points):
        if num_points not in (None, 6) or len(self.heard) < self.given:
            raise ValueError("not that many")
        return super().suggest(6)


def test_it_hears_of_every_result_in_its_own_terms_and_is_finalized():
    def flaky(x):
        return None if x["a"] < -1 else simulate(x)

    fields = {"constraints": {"sum": ["LESS_THAN", 2]}, "observables": ["trace"], "constants": {"c": 7}}
    generator = Random(vocs(objectives={"gain": "MAXIMIZE"}, **fields))
    result = popas.minimize(
        flaky,
        bounds=BOUNDS,
        objective=popas.Maximize(lambda x, outputs: -outputs["f"]),
        constraints=popas.OutputConstraint("sum", upper=2),
        method=generator,
        max_evals=20,
    )
    assert generator.finalized == 1 and [point["_id"] for point in generator.heard] == list(range(20))
    assert np.array_equal([point["gain"] for point in generator.heard], result.history.f, equal_nan=True)
    assert (result.history.status == "failed").any() and result.outputs["sum"] <= 2
    point = generator.heard[result.row]
    assert (point["c"], point["sum"], point["trace"]) == (7, point["a"] + point["b"], [point["a"], point["b"]])


@pytest.mark.parametrize("workers", [1, 4, 16])
@pytest.mark.parametrize("batch", [None, 6])
def test_a_generator_of_whole_populations_runs_on_any_number_of_workers(workers, batch):
    generator = Generations(vocs())
    with popas.Optimizer(bounds=BOUNDS, method=popas.External(generator, batch=batch), max_evals=20) as optimizer:
        drive(optimizer, simulate, workers)
    assert len(optimizer.history) == len(generator.heard) == 20


def test_on_resuming_it_hears_of_the_bank_and_nothing_is_paid_twice(tmp_path):
    for budget in (8, 8, 12):
        generator = Random(vocs())
        result = popas.minimize(simulate, bounds=BOUNDS, method=generator, max_evals=budget, bank=tmp_path / "run.h5")
    assert len(np.unique(result.history.x, axis=0)) == result.nfev == 12
    assert not any("_id" in point for point in generator.heard[:8])


def test_a_start_point_comes_first_and_unnamed_variables_are_x0_and_x1():
    generator = Generator(vocs(variables={"x0": [-2, 2], "x1": [-1, 3]}), method="trust-region")
    result = popas.minimize(
        lambda x: (x - 1) @ (x - 1), [0.5, 0], bounds=[*BOUNDS.values()], method=generator, max_evals=30
    )
    assert result.history.x[0].tolist() == [0.5, 0] and result.fun < 1e-10
    assert generator.result().nfev == 30


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"variables": {"a": [-2, 2], "B": [-1, 3]}}, r"lack \['b'\]"),
        ({"variables": {"a": [-2, 9], "b": [-1, 3]}}, "exceeds its bounds"),
        ({"objectives": {"f": "MAXIMIZE"}}, "maximized"),
        ({"objectives": {"f": "MINIMIZE", "sum": "MINIMIZE"}}, "objective= gives 1"),
        ({"constraints": {"sum": ["LESS_THAN", 2]}}, "must agree"),
    ],
)
def test_a_generator_made_for_another_problem_is_refused(fields, message):
    with pytest.raises(popas.InputError, match=message):
        popas.Optimizer(bounds=BOUNDS, method=Random(vocs(**fields)))


def test_a_point_outside_the_bounds_is_never_evaluated():
    generator = Random(vocs(variables={"a": [5, 6], "b": [-1, 3]}))
    trials = popas.Optimizer(bounds=BOUNDS | {"a": (5, 6)}, method=generator).ask(3)
    assert [trial.x["a"] for trial in trials] == [5, 5, 5]


def test_the_generators_own_error_is_not_hidden():
    generator = Random(vocs())
    generator.rng = None
    with pytest.raises(AttributeError, match="uniform"):
        popas.Optimizer(bounds=BOUNDS, method=generator).ask()


APOSMM = """
import libensemble.gen_funcs
libensemble.gen_funcs.rc.aposmm_optimizers = "scipy"
from gest_api.vocs import VOCS
from libensemble.gen_classes import APOSMM
import popas

if __name__ == "__main__":
    vocs = VOCS(variables={"a": [-2, 2], "b": [-1, 3], "u": [0, 1], "v": [0, 1]}, objectives={"y": "MINIMIZE"})
    mapping = {"x": ["a", "b"], "x_on_cube": ["u", "v"], "f": ["y"]}
    generator = APOSMM(vocs, max_active_runs=2, initial_sample_size=10, variables_mapping=mapping)
    result = popas.minimize(
        lambda x: (x["a"] - 1) ** 2 + (x["b"] - 2) ** 2,
        bounds={"a": (-2, 2), "b": (-1, 3)},
        method=popas.External(generator, batch=10),
        max_evals=300,
    )
    print(result.nfev, result.fun)
"""


def test_libensembles_aposmm_as_the_method(tmp_path):
    pytest.importorskip("libensemble")
    pytest.importorskip("mpmath")
    (tmp_path / "study.py").write_text(APOSMM)
    done = subprocess.run([sys.executable, "study.py"], cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    nfev, fun = done.stdout.split()[-2:]
    assert int(nfev) == 300 and float(fun) < 1e-4
