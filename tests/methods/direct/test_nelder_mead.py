import numpy as np
import pytest
from problems import drive, rosenbrock

import popas
from popas.manager.engine import Engine
from popas.methods.direct.nelder_mead import SimplexRun


def solve(simulate, x0, **arguments):
    optimizer = popas.Optimizer(x0, method="nelder-mead", seed=0, max_evals=3000, **arguments)
    drive(optimizer, simulate)
    return optimizer.result()


def test_follows_rosenbrocks_valley():
    result = solve(rosenbrock, [-1.2, 1.0])
    assert result.success and result.x == pytest.approx([1, 1], abs=1e-6) and result.nfev < 300


def test_only_the_order_of_values_matters():
    plain, bent = (solve(lambda x, g=g: g(rosenbrock(x)), [-1.2, 1.0]).history.x for g in (float, np.cbrt))
    assert np.array_equal(plain[:150], bent[:150])


def test_leaves_a_face_of_the_box_onto_which_it_collapsed():
    result = solve(rosenbrock, [-1.9, 1.05], bounds=[(-2, 1.02), (-0.01, 1.05)])
    assert result.success and result.x == pytest.approx([1, 1], abs=1e-6)


def test_escapes_mckinnons_false_minimum():
    """From this simplex the textbook method contracts for ever onto the origin, where f still falls."""

    def mckinnon(x):
        return (360 if x[0] <= 0 else 6) * x[0] ** 2 + x[1] + x[1] ** 2

    optimizer = Engine([0.0, 0.0], method="nelder-mead", max_evals=2000)
    for x in ([0, 0], [(1 + 33**0.5) / 8, (1 - 33**0.5) / 8], [1, 1]):
        optimizer.add(x, mckinnon(x))
    optimizer.search.run = run = SimplexRun(optimizer.context, 0, 1.0, 0, 1e-4)
    run.center, run.simplex = 0, [0, 1, 2]
    drive(optimizer, mckinnon)
    assert np.abs(optimizer.history.x[50]).max() < 0.05
    assert optimizer.result().x == pytest.approx([0, -0.5], abs=1e-3)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"constraints": popas.OutputConstraint("c", upper=0)}, "output constraints"),
        ({"bounds": [popas.Integer(0, 5), (0, 2)]}, "discrete variables"),
        ({"partials": "g"}, "partials"),
    ],
)
def test_refuses_what_it_cannot_honour(arguments, cause):
    with pytest.raises(popas.InputError, match=cause):
        popas.Optimizer([1, 1], method="nelder-mead", **arguments)
