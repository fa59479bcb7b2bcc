import dataclasses
import json
import re
from pathlib import Path

import numpy as np
import pytest

import popas
from popas.cli.study import Study
from popas.methods import choice as methods


def test_every_kind_of_variable(study):
    bounds = """a = [-inf, 2]
        b = { low = 1e-3, high = 1, log = true }
        n = { type = "Integer", low = 1, high = 5 }
        seed = { choices = ["Cu", 2, "x.py:y"] }"""
    assert Study(study(bounds=bounds)).argument("bounds") == {
        "a": popas.Real(-np.inf, 2),
        "b": popas.Real(1e-3, 1, log=True),
        "n": popas.Integer(1, 5),
        "seed": popas.Categorical(["Cu", 2, "x.py:y"]),
    }


@pytest.mark.parametrize(
    ("objective", "f"),
    [
        ('"f"', 2.25),
        ('"model.py:shifted"', 3.25),
        ('{ maximize = "model.py:shifted" }', 3.25),
        ('{ type = "SumOfSquares", output = "r", data = [0, 0, 1], sigma = 0.5 }', 12),
        ('{ type = "sum_of_abs", output = "r", data = { file = "data.csv", column = "Level" } }', 2.5),
        ('{ type = "max-of", output = "r", maximize = true }', 2),
        ('{ type = "composite", h = "model.py:shifted" }', 3.25),
        ('["f", { maximize = "model.py:shifted" }]', [2.25, 3.25]),
    ],
)
def test_every_kind_of_objective(study, popas_cli, objective, f):
    Path("data.csv").write_text("level\n0,5\n1\n4\n".replace("0,5", '"0,5"'), "utf-16")
    study(f'objective = {objective}\nmethod = {{ name = "sample", points = [{{ a = 1, b = 1 }}] }}')
    popas_cli("run")
    history = popas.open_bank("study.h5")
    assert history.f[0].tolist() == f and history.maximize[-1] == ("maximize" in objective)


def test_every_kind_of_constraint_is_honoured(study, popas_cli):
    tables = """[[constraints]]
        coefficients = { b = 1 }
        lower = 0
        [[constraints]]
        function = "model.py:disc"
        upper = 1
        [[constraints]]
        name = "r"
        upper = [0.5, 9, 9]"""
    study('method = "sample"\nmax_evals = 20\nseed = 1', tables)
    popas_cli("run")
    history = popas.open_bank("study.h5")
    a, b = history.x.T
    assert (b >= 0).all() and (a**2 + b**2 <= 1).all()
    assert ((history.violation > 0) == (a > 0.5)).all() and (a > 0.5).any()


@pytest.mark.parametrize("name", methods.NAMED)
def test_every_option_of_every_method_has_a_key(study, name):
    default = methods.named(name)()
    options = {field.name: getattr(default, field.name) for field in dataclasses.fields(default)}
    lines = [f"{key} = {json.dumps(value)}" for key, value in options.items() if isinstance(value, str | int | float)]
    assert Study(study("", "\n".join([f'[method]\nname = "{name}"', *lines]))).argument("method") == default
    for key in options:
        with pytest.raises(popas.InputError, match=f"method.{key}_: unknown key; did you mean '{key}'"):
            Study(study("", f'[method]\nname = "{name}"\n{key}_ = 1')).argument("method")


def test_methods_nest_and_python_can_supply_any_value(study):
    lines = 'callback = "model.py:enough"\npartials = { output = "gradient", variables = ["a", "b"] }'
    tables = '[method]\nname = "aposmm"\nmax_minima = 2\n[method.local]\nname = "nelder-mead"\ntolerance = 1e-3'
    arguments = Study(study(lines, tables)).arguments()
    assert arguments["method"] == popas.APOSMM(max_minima=2, local=popas.NelderMead(tolerance=1e-3))
    assert arguments["partials"] == popas.Partials("gradient", variables=["a", "b"])
    assert arguments["callback"].__globals__ is arguments["simulate"].__globals__
    Path("other.toml").write_text('bounds = "model.py:BOUNDS"')
    assert Study(Path("other.toml")).variables().names == ("a", "b")


def test_paths_and_imports_start_from_the_file(popas_cli):
    (folder := Path("a folder")).mkdir()
    (folder / "helper_of_json.py").write_text("OFFSET = 7")
    (folder / "json.py").write_text("from helper_of_json import OFFSET\ndef f(x): return x[0] + OFFSET")
    (folder / "s.toml").write_text(
        'simulate = "json.py:f"\nbounds = [[0, 1]]\nx0 = [0]\nbank = "out/b.h5"\nmax_evals = 1'
    )
    popas_cli("run", folder / "s.toml")
    assert popas.open_bank(folder / "out/b.h5").f.tolist() == [7]
    assert __import__("json") is json


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_study_saved_on_windows_is_the_same(study, encoding):
    clean = Study(path := study("max_evals = 5  # é")).table
    path.write_bytes(path.read_text().replace("\n", "\r\n").encode(encoding))
    assert Study(path).table == clean


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"lines": "max_eval = 5"}, "study.toml: max_eval: unknown key; did you mean 'max_evals'"),
        ({"tables": "[METHOD]"}, "METHOD: unknown key; did you mean 'method'"),
        ({"tables": "max_evals = 5"}, "bounds.max_evals: move this line above the first"),
        ({"lines": 'max_evals = "5"'}, "max_evals must be a whole number"),
        ({"lines": "timeout = 0,5"}, r"line 2.*decimal point\n +timeout = 0,5"),
        ({"lines": "method = aposmm"}, "put text in quotes"),
        ({"lines": "method = “aposmm”"}, "straight quotes"),
        ({"lines": "My first study"}, "must begin with #"),
        ({"lines": 'method = "aposm"'}, "did you mean 'aposmm'"),
        ({"lines": 'method = { name = "aposmm", local = { name = "pounders", radius = -1 } }'}, "method.local: radius"),
        ({"lines": 'workers = "many"'}, "workers must be a number"),
        ({"lines": "bank = 3"}, "bank: must be a file's path"),
        ({"lines": "x0 = { a = 9, b = 0 }"}, "outside its bounds"),
        ({"lines": 'objective = { type = "sum-of-square" }'}, "objective.type.*did you mean 'sum-of-squares'"),
        ({"lines": 'objective = { maximise = "f" }'}, "did you mean 'maximize'"),
        (
            {"lines": 'objective = { type = "max-of", data = { file = "no.csv", column = "y" } }'},
            "objective.data: .*no.csv",
        ),
        ({"lines": "constraints = [{ coefficients = { c = 1 }, upper = 1 }]"}, r"constraints\[0\]: .*'c'"),
        ({"lines": 'constraints = [{ name = "r", uper = 1 }]'}, r"constraints\[0\].uper: .*'upper'"),
        ({"lines": "constraints = [{ coefficients = [1, 1] }]"}, "needs a finite lower or upper"),
        ({"lines": "x0 = " + "[" * 5000}, "nested too deeply"),
        ({"lines": "#" * 10**6}, "limit of 1 MB"),
        ({"bounds": "a = [2, 1]"}, "bounds.a: the low bound"),
        ({"bounds": "a = [0,5, 1,5]"}, "bounds.a: .*decimal points"),
        ({"bounds": 'a = { low = 1, high = 2, log = "no" }'}, "bounds.a.log: must be true or false"),
        ({"bounds": 'a = { type = "integer", low = 1 }'}, "bounds.a: the key high is missing"),
        ({"simulate": "simulat"}, "simulate: model.py defines no 'simulat'; did you mean 'simulate'"),
        ({"simulate": None}, "give either simulate"),
        ({"simulate": None, "lines": 'simulate = "./a.out"'}, r"a program goes in a \[command\] table"),
        ({"simulate": None, "lines": 'simulate = "none.py:f"'}, "simulate: there is no file"),
        ({"simulate": None, "tables": '[command]\nargv = ["true"]\ntemplate = "x"'}, "command.template: .*'templates'"),
        ({"simulate": None, "tables": '[command]\nargv = ["./absent"]'}, "absent"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_mistake_is_named_before_anything_runs(study, popas_cli, parts, message):
    study(**parts)
    output = popas_cli("run", status=2)
    assert re.search(message, output) and "Traceback" not in output
    assert not list(Path().glob("*.h5*"))


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("x = (", "line 1: SyntaxError"),
        ("\nimport absent", "line 2: ModuleNotFoundError"),
        ("raise SystemExit", "exits"),
    ],
)
def test_a_model_that_cannot_be_imported_is_named_with_its_line(study, popas_cli, code, message):
    study()
    Path("model.py").write_text(code)
    assert message in popas_cli("run", status=2)
