import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from popas import Categorical, InputError
from popas.problem.formulas import Formulas
from popas.problem.outputs import flatten
from popas.problem.variables import Variables

VARIABLES = Variables.read({"a": (0, 9), "lambda": (0, 9), "wall µ": (0, 9), "metal": Categorical(["Cu"])})
OUTPUTS = {"CL": 1.5, "CD": 0.25, "s": [1.0, -5.0, 2.0], "yield": 4.0, "µ": 3.0, "beam/size": 7.0, "a": 8.0}


def value(formulas, name, outputs=OUTPUTS):
    derived = formulas.bind(flatten(outputs)[0], VARIABLES, [name])
    return derived.values(np.array([2.0, 3.0, 4.0, 0.0]), outputs)[name]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("CL / CD", 6),
        ("1 + 2 * lambda^2 - -yield", 23),
        ("absmax(s) + max(s) + min(s, 0)[1] + mean(s[::2]) + s[-1]", 5.5),
        ("rms(s) / norm(s)", 3**-0.5),
        ("sum([CL, s, 1])", 0.5),
        ("sqrt(abs(-µ)) * sin(pi / 2) * log(e)", math.sqrt(3)),
        ("x['a'] * outputs['a'] + x['wall µ'] + outputs['beam/size']", 27),
        ("9^9^9^9", math.inf),
        ("log(-CL) + 1 / 0", math.nan),
    ],
)
def test_formulas_compute_what_they_say(text, expected):
    np.testing.assert_allclose(value(Formulas({"q": text}), "q"), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("CL / CDD", "unknown name 'CDD'; did you mean 'CD'"),
        ("sqr(CL)", "did you mean 'sqrt'"),
        ("sqrt(s, s)", "takes one argument"),
        ("q + 1", "only those above it"),
        ("a + 1", "a variable and an output"),
        ("metal * 2", "not all numbers"),
        ("s[3]", "does not fit"),
        ("s + s[1:]", "does not fit"),
        ("CL < 2", "as lower or upper"),
        ("CL.real", "neither arithmetic"),
        ("open('notes')", "no function 'open'"),
        ("'a' * 3", "neither arithmetic"),
        ("CL +", "not a formula"),
        ("CL # note", "not a formula"),
        ("-" * 5000 + "1", "not a formula"),
    ],
    ids=lambda text: text[:20],
)
def test_anything_else_is_refused_with_its_cause(text, message):
    with pytest.raises(InputError, match=message):
        value(Formulas({"q": text}), "q")


@given(
    st.sampled_from(
        ["max(s)", "min(s)", "absmax(s)", "max(abs(s))", "max(CL, max(s))", "min(abs(s))", "max(min(s), 0)"]
    ),
    st.lists(
        st.sampled_from(["-({})", "({}) / k", "-3 * ({})", "2 - ({})", "({}) + 1", "1 / ({})", "({}) * CL"]), max_size=3
    ),
    st.lists(st.floats(-9, 9), min_size=1, max_size=4),
    st.sampled_from([1, 100]),
)
def test_the_elements_of_an_extreme_have_that_extreme(text, wrappers, numbers, repeats):
    for wrapper in wrappers:
        text = wrapper.format(text)
    formulas, outputs = Formulas({"k": "2 * pi", "q": text}), {"s": np.repeat(numbers, repeats), "CL": -1.5}
    for sign, extreme in ((1, np.max), (-1, np.min)):
        if name := formulas.by_element("q", sign):
            elements = value(formulas, name, outputs)
            assert extreme(elements) == value(formulas, "q", outputs) and len(elements) <= 200


def test_an_affine_formula_gives_its_coefficients():
    formulas, variables = (
        Formulas({"k": "2^3", "q": "1e9 + 1e-9 * a - b / k", "r": "a * b"}),
        Variables.read({"a": (0, 1), "b": (0, 1)}),
    )
    row, offset = formulas.coefficients("q", variables)
    assert (row.tolist(), offset) == ([1e-9, -0.125], 1e9) and formulas.coefficients("r", variables) is None
