import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from popas.models.quadratic import Quadratic, Slopes, fit_quadratic
from popas.models.radial import KERNELS, fit_radial

SEEDS = st.integers(0, 10**6)


def random_quadratic(rng, n, m=2):
    h = rng.normal(size=(m, n, n))
    return Quadratic(rng.normal(size=m), rng.normal(size=(m, n)), h + h.transpose(0, 2, 1))


def cloud(rng, count, n):
    return np.vstack([np.zeros(n), rng.uniform(-1, 1, (count, n))])


@given(SEEDS, st.integers(1, 5))
def test_enough_points_recover_a_quadratic(seed, n):
    rng = np.random.default_rng(seed)
    truth, s = random_quadratic(rng, n), cloud(rng, (n + 1) * (n + 2), n)
    model = fit_quadratic(s, truth.values(s))
    assert model.g == pytest.approx(truth.g, abs=0.02)
    assert model.h == pytest.approx(truth.h, abs=0.1)


@given(SEEDS)
def test_a_prior_of_the_wrong_size_is_rescaled_from_a_few_points(seed):
    rng = np.random.default_rng(seed)
    root, s = rng.normal(size=(6, 6)), cloud(rng, 13, 6)
    truth = Quadratic(np.zeros(1), rng.normal(size=(1, 6)), (root @ root.T)[None])
    assert np.abs(fit_quadratic(s, truth.values(s), 5 * truth.h).h - truth.h).max() < 0.2 * np.abs(truth.h).max()


def test_gradients_at_few_points_fix_the_hessian():
    rng = np.random.default_rng(0)
    truth, s = random_quadratic(rng, 4), np.vstack([np.zeros(4), np.eye(4)])
    slopes = Slopes(s, np.eye(4), np.array([truth.jacobian(point).T for point in s]))
    assert fit_quadratic(s, truth.values(s), slopes=slopes).h == pytest.approx(truth.h, abs=0.05)


def test_regression_averages_noise_away():
    rng = np.random.default_rng(0)
    truth, s = random_quadratic(rng, 2, 1), cloud(rng, 200, 2)
    model = fit_quadratic(s, truth.values(s) + 0.1 * rng.normal(size=(201, 1)), noise=np.full(201, 0.1))
    assert model.leverage < 0.05
    assert abs(model.c - truth.c) < 4 * 0.1 * np.sqrt(model.leverage)


@pytest.mark.parametrize("kernel", KERNELS)
def test_a_radial_model_interpolates_skips_a_twin_and_has_the_right_derivatives(kernel):
    s = cloud(np.random.default_rng(0), 9, 3)
    s = np.vstack([s, s[3] + 1e-12])
    y = np.column_stack([np.sin(s).sum(axis=1), np.exp(s[:, 0])])
    model, at, h = fit_radial(s, y, kernel), np.array([0.1, 0.2, -0.3]), 1e-5 * np.eye(3)
    assert len(model.centers) == 10
    assert model.values(s) == pytest.approx(y, abs=1e-8)
    assert model.jacobian(at) == pytest.approx((model.values(at + h) - model.values(at - h)).T / 2e-5, abs=1e-6)
    bend = np.array([(model.jacobian(at + d) - model.jacobian(at - d))[1] for d in h]) / 2e-5
    assert model.hessian(at, np.array([0.0, 1.0])) == pytest.approx(bend, abs=1e-5)


@pytest.mark.parametrize("bend", [np.sqrt, np.square, lambda q: np.exp(3 * q)], ids=["cone", "quartic", "wall"])
def test_a_transform_finds_the_minimum_of_a_transformed_quadratic(bend):
    errors = {False: [], True: []}
    for seed in range(10):
        rng = np.random.default_rng(seed)
        s, least = cloud(rng, 15, 3), rng.uniform(-0.3, 0.3, 3)
        y = bend(((s - least) ** 2 @ [0.5, 1.0, 2.0])[:, None])
        for transform, found in errors.items():
            model = fit_quadratic(s, y, transform=transform)
            found.append(np.linalg.norm(np.linalg.solve(model.h[0], -model.g[0]) - least))
    assert np.median(errors[True]) < 0.5 * np.median(errors[False])


@given(SEEDS, st.integers(1, 5))
def test_a_transform_leaves_a_quadratic_alone(seed, n):
    rng = np.random.default_rng(seed)
    truth, s = random_quadratic(rng, n, 1), cloud(rng, (n + 2) * (n + 3), n)
    assert fit_quadratic(s, truth.values(s), transform=True).h == pytest.approx(truth.h, abs=0.1)
