import copy
import json
import pickle
import subprocess
import sys

import numpy as np
import pytest

import popas

pytest.importorskip("gest_api")
from gest_api.vocs import VOCS, ContinuousVariable  # noqa: E402

from popas.interop.gest import Generator  # noqa: E402

START = {"a": 0.0, "b": 0.0}


def vocs(**fields):
    return VOCS(**{"variables": {"a": [-2, 2], "b": [-1, 3]}, "objectives": {"f": "MINIMIZE"}} | fields)


def evaluated(point):
    return point | {"f": (point["a"] - 1) ** 2 + (point["b"] - 2) ** 2, "sum": point["a"] + point["b"]}


def run(generator, rounds, size, simulate=evaluated):
    for _ in range(rounds):
        points = generator.suggest(size)
        assert len(points) == size
        generator.ingest([simulate(point) for point in reversed(points)])
    return generator.result()


@pytest.mark.parametrize("method", [None, "trust-region", "pattern", "nelder-mead"])
def test_every_request_is_met_in_full_with_new_points(method):
    result = run(Generator(vocs(), method=method, seed=0), 50, 5)
    assert result.fun < 1e-5
    assert len(np.unique(result.history.x, axis=0)) == 250


def test_points_hold_the_inputs_and_an_integer_id_and_nothing_else():
    variables = {"a": [0, 1], "n": {1, 2, 3}, "gas": {"He", "Ar"}, "k": ContinuousVariable(domain=[0, 9], dtype=int)}
    points = Generator(vocs(variables=variables, constants={"c": 2.5}), method="sample").suggest(8)
    for point in points:
        types = {name: type(value) for name, value in point.items()}
        assert types == {"a": float, "n": int, "gas": str, "k": int, "c": float, "_id": int}
    assert len({point["_id"] for point in points}) == 8


def test_left_to_itself_it_suggests_until_the_method_has_finished():
    generator = Generator(vocs(), x0=START)
    while points := generator.suggest():
        generator.ingest(map(evaluated, points))
    assert generator.result().success and generator.result().nfev < 60


def test_maximizing_under_a_constraint():
    problem = vocs(objectives={"gain": "MAXIMIZE"}, constraints={"sum": ["LESS_THAN", 2]})
    result = run(Generator(problem, x0=START), 40, 1, lambda x: evaluated(x) | {"gain": -evaluated(x)["f"]})
    assert result.x == pytest.approx({"a": 0.5, "b": 1.5}, abs=1e-4)


def test_several_objectives_give_a_front():
    result = run(Generator(vocs(objectives={"f": "MINIMIZE", "sum": "MINIMIZE"}), seed=0), 20, 3)
    assert len(result.pareto) > 20


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda generator: pickle.loads(pickle.dumps(generator))])
def test_a_copy_goes_on_alone_and_alike(clone):
    original = Generator(vocs(), seed=1)
    run(original, 5, 3)
    twin = clone(original)
    assert twin.vocs == original.vocs
    assert np.array_equal(run(twin, 5, 3).history.x, run(original, 5, 3).history.x)


def test_a_copy_made_before_use_gets_the_bank_and_a_later_generator_resumes_it(tmp_path):
    generator = copy.deepcopy(Generator(vocs(), seed=0, bank=tmp_path / "run.h5"))
    run(generator, 4, 3)
    late = generator.suggest(1)
    generator.finalize()
    assert len(popas.open_bank(tmp_path / "run.h5")) == 12
    generator.ingest(map(evaluated, late))
    generator.finalize()
    resumed = Generator(vocs(), seed=0, bank=tmp_path / "run.h5")
    assert len(np.unique(run(resumed, 4, 3).history.x, axis=0)) == 25
    resumed.finalize()


def test_results_as_optimas_and_xopt_send_them():
    generator = Generator(vocs(), method="sample", seed=0)
    first, second, third, fourth = generator.suggest(4)
    generator.ingest(
        [
            evaluated({"a": 0.5, "b": 0.5, "_id": None, "_ignored": False, "_ignored_reason": None}),
            first,  # a failure has no objective
            evaluated(second) | {"_id": None},
            evaluated(third) | {"_id": float(third["_id"]), "xopt_runtime": 0.1, "xopt_error": False},
            fourth | {"f": np.nan, "xopt_error": True, "xopt_error_str": "the magnet tripped"},
        ]
    )
    history = generator.result().history
    assert history.status.tolist() == ["ok", "failed", "ok", "ok", "failed"]
    assert history.origin.tolist() == ["imported"] + ["sample"] * 4
    assert history.reason[4] == "the magnet tripped"


def test_a_malformed_batch_is_refused_whole_and_can_be_sent_again():
    generator = Generator(vocs(constraints={"sum": ["BOUNDS", 0, 2]}), method="sample")
    good, other = map(evaluated, generator.suggest(2))
    unconstrained = {name: value for name, value in other.items() if name != "sum"}
    for bad, message in [(other | {"_id": 99}, "99"), (good, "not awaited"), ({"a": 1}, "'b'"), (unconstrained, "sum")]:
        with pytest.raises(ValueError, match=message):
            generator.ingest([good, bad])
    generator.ingest([good, other])
    assert generator.result().nfev == 2


def test_a_finite_space_is_given_out_once():
    generator = Generator(vocs(variables={"a": {0, 1, 2}, "b": {0.5, 4.0}}), method="sample")
    assert len({(point["a"], point["b"]) for point in generator.suggest(6)}) == 6
    with pytest.raises(ValueError, match="every point"):
        generator.suggest(1)


@pytest.mark.parametrize("method", [None, "sample", "pattern"])
@pytest.mark.parametrize("answer", [True, False])
def test_a_request_that_cannot_be_met_in_full_is_refused_and_uses_up_nothing(method, answer):
    generator = Generator(vocs(variables={"a": set(range(5)), "b": set(range(3))}), method=method, seed=0)
    points = []
    for count in (4, 7, 5, 9, 3, 2, 1):
        if len(points) + count > 15:
            with pytest.raises(ValueError, match=f"only {15 - len(points)} left"):
                generator.suggest(count)
        else:
            points += (new := generator.suggest(count))
            generator.ingest(map(evaluated, new[: answer * 3]))
    assert len({(point["a"], point["b"]) for point in points}) == len(points) == 15


@pytest.mark.parametrize(
    ("fields", "method", "message"),
    [
        ({"objectives": {}}, None, "no objective"),
        ({"objectives": {"f": "EXPLORE"}}, None, "EXPLORE"),
        ({"variables": {"a": [0, 1], "t": "CONTEXTUAL"}}, None, "'t' is contextual"),
        ({"objectives": {"f": "MINIMIZE", "g": "MINIMIZE"}}, "trust-region", "several objectives"),
    ],
)
def test_a_vocs_that_cannot_be_honoured_is_a_value_error(fields, method, message):
    with pytest.raises(ValueError, match=message):
        Generator(vocs(**fields), method=method)


LIBENSEMBLE = """
import json
from gest_api.vocs import VOCS
from libensemble import Ensemble
from libensemble.alloc_funcs.start_only_persistent import only_persistent_gens
from libensemble.specs import AllocSpecs, ExitCriteria, GenSpecs, LibeSpecs, SimSpecs
from popas.interop.gest import Generator

def simulate(x):
    return {"f": float("nan") if x["a"] < -1.5 else (x["a"] - 1) ** 2 + (x["b"] - x["c"]) ** 2}

if __name__ == "__main__":
    vocs = VOCS(variables={"a": [-2, 2], "b": [-1, 3]}, constants={"c": 2.0}, objectives={"f": "MINIMIZE"})
    ensemble = Ensemble(
        libE_specs=LibeSpecs(comms="local", nworkers=3, gen_on_manager=True),
        sim_specs=SimSpecs(simulator=simulate, vocs=vocs),
        gen_specs=GenSpecs(generator=Generator(vocs, seed=0, bank="run.h5"), vocs=vocs, initial_batch_size=3),
        alloc_specs=AllocSpecs(alloc_f=only_persistent_gens, user={"async_return": True}),
        exit_criteria=ExitCriteria(sim_max=90),
    )
    rows, _, flag = ensemble.run()
    print(json.dumps([flag, rows["f"][rows["sim_ended"]].tolist()]))
"""


def test_under_real_libensemble(tmp_path):
    pytest.importorskip("libensemble")
    (tmp_path / "study.py").write_text(LIBENSEMBLE)
    done = subprocess.run([sys.executable, "study.py"], cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    flag, f = json.loads(done.stdout.splitlines()[-1])
    assert flag == 0 and len(f) == 90 and np.nanmin(f) < 1e-8
    history = popas.open_bank(tmp_path / "run.h5")
    assert len(history) > 45 and set(history.f[history.status == "ok"]) <= set(f)
