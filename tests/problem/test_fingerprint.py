import functools
import sys
import types

import numpy as np
import pytest

from popas.problem import fingerprint

SCRIPT = """
import dataclasses, functools, math
import numpy as np
import helpers

LOAD, MESH, UNUSED = 100, np.arange(5.0), 1
SETTINGS = {"gap": 2.0}
FOLDER = "/scratch/a/mesh.dat"


@functools.cache
def stiffness(depth):
    return depth**3


@dataclasses.dataclass
class Beam:
    width: float

    def sag(self, x):
        return self.width / x

    def plot(self):
        return "red"


BEAM = Beam(4.0)


def simulate(x, order=2):
    "The sag."
    total = LOAD / stiffness(x[0]) + helpers.wind(x) + BEAM.sag(x[0])
    return math.sin(total) + sum(m**order for m in MESH) * SETTINGS["gap"] + len(FOLDER)
"""
HELPERS = "SPEED = 9\ndef wind(x):\n    return SPEED * x[0]\ndef rain(x):\n    return 0.5\n"


def parts(monkeypatch, old="\0", new=""):
    for name, text in (("helpers", HELPERS), ("script", SCRIPT)):
        monkeypatch.setitem(sys.modules, name, module := types.ModuleType(name))
        exec(compile(text.replace(old, new), f"/{len(new)}/{name}.py", "exec"), vars(module))
    return fingerprint.of_function(module.simulate)


@pytest.mark.parametrize(
    ("old", "new", "part"),
    [
        ("LOAD /", "LOAD *", "the code of the simulation"),
        ("math.sin", "math.cos", "the code of the simulation"),
        ("m**order", "m*order", "the code of the simulation"),
        ("= 100,", "= 900,", "the value of LOAD"),
        ("arange(5.0)", "arange(1.0, 6.0)", "the value of MESH"),
        ("2.0}", "2.5}", "the value of SETTINGS['gap']"),
        ("order=2", "order=3", "the value of order"),
        ("depth**3", "depth**4", "the code of stiffness"),
        ("width / x", "width * x", "the code of BEAM.sag"),
        ("Beam(4.0)", "Beam(5.0)", "the value of BEAM.width"),
        ("SPEED * x", "SPEED + x", "the code of helpers.wind"),
        ("SPEED = 9", "SPEED = 8", "the value of SPEED"),
        ("mesh.dat", "fine.dat", "the value of FOLDER"),
    ],
)
def test_an_edit_is_noticed_and_named(monkeypatch, old, new, part):
    assert fingerprint.differences(parts(monkeypatch), parts(monkeypatch, old, new), same_python=True) == [part]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("    total =", "\n    # by Euler\n\n    total ="),
        ("The sag.", "How far it bends."),
        ('    "The sag."\n', ""),
        ("total", "whole"),
        ("(5.0), 1", "(5.0), 2"),
        ('"red"', '"blue"'),
        ("return 0.5", "return 0.7"),
        ("/scratch/a/", "/home/b/"),
    ],
)
def test_what_cannot_affect_the_outputs_is_no_change(monkeypatch, old, new):
    assert parts(monkeypatch) == parts(monkeypatch, old, new)


def test_closures_partials_and_objects_count_with_their_values():
    class Model:
        def __init__(self, shift):
            self.shift = shift

        def __call__(self, x):
            return x - self.shift

    for make in (lambda shift: lambda x: x - shift, lambda shift: functools.partial(np.subtract, shift), Model):
        one, same, other = (fingerprint.of_function(make(shift)) for shift in (1.0, 1.0, 2.0))
        assert one == same and len(fingerprint.differences(one, other, same_python=True)) == 1


def test_under_another_python_the_text_decides():
    one, recompiled, edited = {"code": "a/x"}, {"code": "b/x"}, {"code": "b/y"}
    assert not fingerprint.differences(one, recompiled, same_python=False)
    assert fingerprint.differences(one, edited, same_python=False) == ["code"]


def test_data_that_holds_itself_is_no_obstacle():
    ring, table = [1.0], {}
    ring += [ring] * 9
    table.update(dict.fromkeys("abcdefgh", table))
    assert fingerprint.of_function(lambda x: (ring, table))
