import numpy as np
import pytest
from problems import drive, sphere
from scipy.optimize import LinearConstraint
from scipy.stats import qmc

import popas

BOX = [(0, 1)] * 3


def sample(budget, method, **arguments):
    arguments = {"bounds": BOX, "seed": 1, **arguments}
    return popas.minimize(sphere, method=method, max_evals=budget, progress=False, **arguments)


def test_sobol_fills_the_box_more_evenly_than_chance():
    sobol, uniform = (sample(128, popas.Sample(design=design)).history.x for design in ("sobol", "uniform"))
    assert qmc.discrepancy(sobol) < qmc.discrepancy(uniform) / 5


def test_a_latin_hypercube_has_one_point_in_each_slice():
    x = sample(37, popas.Sample(design="latin")).history.x
    assert (np.sort((37 * x).astype(int), axis=0) == np.arange(37)[:, None]).all()


@pytest.mark.parametrize("design", ["sobol", "uniform"])
def test_a_resumed_sample_is_the_same_sample(design, tmp_path):
    method = popas.Sample(design=design)
    sample(20, method, bank=tmp_path / "run.h5")
    assert np.array_equal(sample(50, method, bank=tmp_path / "run.h5").history.x, sample(50, method).history.x)


def test_given_points_are_evaluated_exactly_and_once():
    points = [[0.1, 0.2, 0.3], [1.0, 0.0, 1 / 3], [0.1, 0.2, 0.3]]
    result = sample(None, popas.Sample(points=points))
    assert result.history.x.tolist() == points[:2] and result.success


def test_samples_meet_the_known_constraints():
    x = sample(100, "sample", constraints=LinearConstraint([[1, 1, 1]], ub=0.5)).history.x
    assert len(np.unique(x, axis=0)) == 100 and x.sum(axis=1).max() <= 0.5


@pytest.mark.parametrize("design", ["sobol", "latin", "uniform"])
def test_a_finite_space_is_sampled_to_its_last_point(design):
    bounds = {"a": popas.Integer(-3, 9), "b": popas.Integer(1, 7), "c": popas.Categorical(["x", "y", "z"])}
    optimizer = popas.Optimizer(bounds=bounds, method=popas.Sample(design=design), seed=0)
    drive(optimizer, lambda x: x["a"], 4)
    result = optimizer.result()
    assert result.stop == "completed" and len(np.unique(result.history.x, axis=0)) == result.nfev == 13 * 7 * 3


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"design": "sobel"}, "sobol"), ({"points": 3}, "list of points"), ({"points": [[2, 0, 0]]}, r"points\[0\]")],
)
def test_bad_options_are_named(options, cause):
    with pytest.raises(popas.InputError, match=cause):
        sample(5, popas.Sample(**options))
