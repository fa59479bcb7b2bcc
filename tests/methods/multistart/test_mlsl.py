import math

import numpy as np
import pytest
from problems import CAMEL_BOUNDS, CAMEL_MINIMA, camel, drive
from scipy.spatial.distance import cdist

import popas
from popas.manager.engine import Engine
from popas.methods.multistart.distance import CriticalRadius, Space, textbook_radius


def test_the_textbook_radius_holds_sigma_log_n_samples():
    assert 1000 * math.pi * textbook_radius(2, 1000, 5) ** 2 == pytest.approx(5 * math.log(1000))
    assert 1000 * 4 / 3 * math.pi * textbook_radius(3, 1000, 2) ** 3 == pytest.approx(2 * math.log(1000))


@pytest.mark.parametrize("n", [1, 2, 10, 30])
def test_the_measured_radius_holds_that_many_in_the_box(n):
    context = Engine(bounds=[(0, 1)] * n).context
    radius = CriticalRadius(context, Space(context))(500, 1.5)
    z = np.random.default_rng(1).random((500, n))
    assert 0.5 < ((cdist(z, z) <= radius).sum(axis=1).mean() - 1) / (1.5 * math.log(500)) < 2


def test_categories_are_equally_far_apart():
    context = Engine(bounds={"c": popas.Categorical(list("abcd"))}).context
    corners = Space(context).embed(np.arange(4.0)[:, None])
    assert np.ptp(cdist(corners, corners)[np.triu_indices(4, 1)]) < 1e-12


def test_mlsl_finds_the_camels_minima():
    optimizer = popas.Optimizer(bounds=CAMEL_BOUNDS, seed=0, method=popas.MLSL(sigma=1, max_minima=6), max_evals=2000)
    drive(optimizer, camel, 4)
    assert cdist([minimum.x for minimum in optimizer.result().minima], CAMEL_MINIMA).min(axis=0).max() < 1e-5


def test_runs_wait_for_the_whole_batch():
    optimizer = popas.Optimizer(bounds=CAMEL_BOUNDS, seed=0, method=popas.MLSL(batch=12))
    *early, last = optimizer.ask(50)
    for trial in early:
        optimizer.tell(trial, camel(trial.x))
    assert len(early) == 11 and optimizer.ask(5) == []
    optimizer.tell(last, camel(last.x))
    optimizer.tell(optimizer.ask(1)[0], 0.0)
    assert optimizer.history.run[-1] >= 0


@pytest.mark.parametrize("seed", range(3))
def test_mipe_starts_no_more_runs_from_the_same_samples(seed):
    def runs(mipe):
        optimizer = popas.Optimizer(bounds=CAMEL_BOUNDS, seed=seed, method=popas.MLSL(mipe=mipe, sigma=2))
        while np.count_nonzero(optimizer.history.run < 0) <= 100:
            (trial,) = optimizer.ask(1)
            optimizer.tell(trial, camel(trial.x))
        return optimizer.history.run.max() + 1

    assert 0 < runs(True) <= runs(False)


def test_bad_options_are_named():
    for options in ({"batch": 0}, {"sigma": -1}, {"mipe": "yes"}):
        with pytest.raises(popas.InputError, match=next(iter(options))):
            popas.MLSL(**options)
