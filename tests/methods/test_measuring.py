import copy
from dataclasses import dataclass

import numpy as np
import pytest
from problems import drive, hostile, sphere
from scipy.optimize import LinearConstraint, NonlinearConstraint

import popas
from popas.methods.measuring import Measuring
from popas.methods.protocol import FEATURES, Method, Search


@dataclass(frozen=True, kw_only=True)
class Stalled(Method):
    """Evaluates the start, then waits for the noise there to be measured `times` times."""

    name = "stalled"
    supports = FEATURES
    radius: float = 0.01
    times: int = 1

    def start(self, context, state):
        return Measuring(Waiting(self, context), context)


class Waiting(Search):
    succeeded = finished = False

    def __init__(self, method, context):
        self.method, self.context, self.asked, self.row = method, context, False, None

    def propose(self, count):
        noise = self.context.noise
        if not self.asked:
            self.asked = True
            return [self.context.start_request()]
        if self.row is not None and not noise.wanted:
            self.finished = len(noise.measured) == self.method.times
            noise.wanted += [] if self.finished else [(self.row, self.method.radius)]
        return []

    def observe(self, request, row):
        assert request.origin == "start"
        self.row = row

    def report(self):
        return {"measured": self.context.noise.measured}


def measure(simulate, x0=(1.0, 2.0, 3.0), workers=1, seed=0, method=Stalled, **options):
    optimizer = popas.Optimizer(x0, method=method, seed=seed, **options)
    drive(optimizer, simulate, workers)
    return optimizer.result()


def noisy(function, level, seed=0):
    rng = np.random.default_rng(seed)
    return lambda x: function(x) + level * rng.standard_normal(np.shape(level))


def test_six_evaluations_give_the_level():
    results = [measure(noisy(sphere, 1e-3, seed), seed=seed, workers=1 + seed % 4) for seed in range(40)]
    levels = np.array([result.noise for result in results])
    assert np.sqrt(np.mean(levels**2)) == pytest.approx(1e-3, rel=0.2)
    assert np.mean([result.nfev for result in results]) < 7.5
    assert set(results[0].history.origin[1:]) == {"noise"}


def test_a_level_that_is_confirmed_costs_less():
    assert measure(noisy(sphere, 0.1), method=Stalled(times=21)).nfev < 7 + 20 * 5


def test_the_stencil_is_offered_at_once_and_survives_copying():
    optimizer = popas.Optimizer([1.0, 2.0], method=Stalled(), seed=0)
    optimizer.tell(optimizer.ask(1)[0], 1.0)
    twin = copy.deepcopy(optimizer)
    points = [trial.x for trial in optimizer.ask(8)]
    assert len(points) == 6
    assert np.array_equal(points, [trial.x for trial in twin.ask(8)])


@pytest.mark.parametrize("function", [sphere, lambda x: 2.0, lambda x: np.exp(3 * x[0])])
def test_without_noise_the_level_is_rounding_error(function):
    result = measure(function, method=Stalled(radius=0.2))
    assert 0 < result.noise < 1e-13 * abs(result.fun)
    assert result.nfev <= 19


def test_outputs_printed_to_few_digits_get_a_wider_line():
    result = measure(lambda x: round(sphere(x), 3), method=Stalled(radius=1e-4))
    assert 1e-4 < result.noise < 1e-3


def test_failed_and_wild_points_are_left_out():
    x0 = np.array([1.0, 2.0, 3.0])
    for salt in range(30):
        simulate = hostile(sphere, salt)
        result = measure(lambda x, f=simulate: sphere(x) if (x == x0).all() else f(x), x0, workers=3, seed=salt)
        assert 1 / 5 < result.noise / (sphere(x0) * 0.2 / np.sqrt(3)) < 4


def test_a_measurement_ends_even_if_every_point_fails():
    result = measure(lambda x: 1.0 if x[0] == 1 else None)
    assert result.noise < 1e-15
    assert result.nfev <= 19


def test_noise_that_grows_with_f_is_measured_where_the_row_is():
    rng = np.random.default_rng(0)
    result = measure(lambda x: (sphere(x) + 1e-8) * (1 + 0.01 * rng.normal()), [0.3, 0.3], method=Stalled(radius=0.2))
    assert 2e-11 < result.noise < 1e-9


def test_each_residual_and_constraint_gets_its_level():
    outputs = noisy(lambda x: x, np.array([1e-2, 1e-5, 1e-8]))
    result = measure(
        lambda x: {"r": (y := outputs(x))[:2], "c": y[2]},
        objective=popas.SumOfSquares("r"),
        constraints=popas.OutputConstraint("c", upper=5),
    )
    assert np.abs(np.log(np.array(result.measured[0][2]) / [1e-2, 1e-5, 1e-8])).max() < np.log(4)


def test_a_kink_is_not_noise():
    for seed in range(6):
        assert measure(lambda x: x - [1.0005, 1.9995, 3], objective=popas.SumOfAbs(), seed=seed).noise < 1e-14


@pytest.mark.parametrize(
    "constraint", [LinearConstraint([[1, 1, 0]], ub=3), NonlinearConstraint(lambda x: x[0] ** 2 + x[1] ** 2, 5, 5)]
)
def test_lines_stay_in_the_domain_and_leave_integers_alone(constraint):
    bounds = [(1, 2), (0, 2), popas.Integer(0, 5)]
    result = measure(noisy(sphere, 1e-3), bounds=bounds, constraints=constraint)
    assert 2.5e-4 < result.noise < 4e-3
    assert (result.history.x[:, 2] == 3).all()
