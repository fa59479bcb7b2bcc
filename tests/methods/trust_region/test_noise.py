from types import SimpleNamespace

import numpy as np
import pytest
from problems import drive, rosenbrock, sphere

import popas
from popas.methods.protocol import Noise
from popas.methods.trust_region.noise import NoiseTracker

START = [2.0, -1.0, 1.0]


def noisy(function, level, seed=0):
    rng = np.random.default_rng(seed)
    return lambda x: function(x) + level * rng.standard_normal(np.shape(function(x)))


@pytest.mark.parametrize("noise", [0.01, "auto"])
@pytest.mark.parametrize("workers", [1, 6])
def test_stops_at_the_noise_and_reports_an_estimate_not_the_luckiest_draw(noise, workers):
    optimizer = popas.Optimizer(START, noise=noise, seed=0, max_evals=1000)
    drive(optimizer, noisy(lambda x: 1 + sphere(x), 0.01), workers)
    result = optimizer.result()
    assert result.success
    assert "noise" in result.message
    assert result.nfev < 250
    assert sphere(result.x) < 0.003
    assert 0 < result.uncertainty < 0.01
    assert abs(result.fun - 1 - sphere(result.x)) < 4 * result.uncertainty
    assert result.fun > result.history.f.min()


def test_the_uncertainty_is_about_the_true_error():
    errors = []
    for seed in range(8):
        result = popas.minimize(noisy(sphere, 0.01, seed), [1.0, 1.0], noise=0.01, seed=seed)
        errors.append((result.fun - sphere(result.x)) / result.uncertainty)
    assert 0.3 < np.sqrt(np.mean(np.square(errors))) < 2.5


@pytest.mark.parametrize(("auto", "level", "error"), [(True, 0.1, 0.5**0.5), (True, 3.0, 1.5), (False, 0.1, 0.05)])
def test_replicates_correct_a_measured_level_that_is_too_low(auto, level, error):
    """Two points have replicates, each 2 apart: a pooled standard deviation of √2."""
    points = SimpleNamespace(z=np.array([[0.0], [1.0], [0.0], [2.0], [1.0]]), f=np.array([1.0, 7.0, 3.0, 50.0, 5.0]))
    tracker = NoiseTracker(SimpleNamespace(points=points, noise=Noise(level, auto), undeclared=None))
    trial = SimpleNamespace(base=0, level=level, model=SimpleNamespace(leverage=0.25), step=SimpleNamespace(f=2.0))
    tracker.fitted(trial, np.arange(5))
    assert tracker.estimate.error == pytest.approx(error)


def test_the_level_follows_f_down():
    rng = np.random.default_rng(0)
    result = popas.minimize(
        lambda x: (1e-6 + rosenbrock(x)) * (1 + 0.01 * rng.standard_normal()), [-1.2, 1], noise="auto", seed=0
    )
    assert rosenbrock(result.x) < 1e-7
    assert 1e-9 < result.noise < 1e-7
    assert result.nfev < 500


def test_noise_that_nobody_declared_is_found_out():
    result = popas.minimize(noisy(sphere, 0.3), START, seed=0)
    assert sphere(result.minima[0].x) < 0.3
    assert "noise" in result.message


def test_noisy_residuals_give_sound_parameters_and_errors():
    basis = np.vander(np.linspace(-1, 1, 20), 3)
    data = basis @ [1, 2, 3] + 0.1 * np.random.default_rng(1).standard_normal(20)
    objective = popas.SumOfSquares(data=data, sigma=0.1)
    result = popas.minimize(noisy(lambda x: basis @ x, 0.003), START, objective=objective, noise="auto", seed=0)
    errors = 0.1 * np.sqrt(np.diag(np.linalg.inv(basis.T @ basis)))
    assert result.x == pytest.approx(np.linalg.lstsq(basis, data)[0], abs=0.01)
    assert result.stderr == pytest.approx(errors, rel=0.1)


def test_a_deterministic_simulation_is_replicated_once_at_most():
    result = popas.minimize(lambda x: sphere(x) + 1e-3 * np.sin(1e7 * x.sum()), START, noise=1e-3, seed=0)
    assert result.nfev - len(np.unique(result.history.x, axis=0)) <= 1
    assert sphere(result.x) < 1e-3
