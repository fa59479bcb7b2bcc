import numpy as np
import pytest
from problems import CAMEL_BOUNDS, camel, drive, hostile, sphere

import popas


def shift(seed, n=2):
    return np.random.default_rng(seed).normal(size=n)


def scattered(x, seed):
    return float(np.sum((x - shift(seed)) ** 2))


def shifts(result):
    return np.array([shift(seed) for seed in np.unique(result.history.seed)])


def test_it_finds_the_minimum_of_the_mean_with_its_standard_error():
    result = popas.minimize(scattered, [2.0, 2.0], method=popas.SampleAverage(samples=8), seed=0)
    values = ((result.x - shifts(result)) ** 2).sum(axis=1)
    assert (len(values), result.success, len(result.minima)) == (8, True, 1)
    assert result.x == pytest.approx(shifts(result).mean(axis=0), abs=1e-6)
    assert (result.fun, result.uncertainty) == pytest.approx((values.mean(), values.std(ddof=1) / np.sqrt(8)))
    assert result.nfev <= 8 * 40


def test_the_scenarios_of_a_point_are_offered_together():
    trials = popas.Optimizer([2.0, 2.0], method=popas.SampleAverage(samples=4)).ask(8)
    assert len({trial.x.tobytes() for trial in trials}) == 2
    assert [trial.seed for trial in trials[:4]] == [trial.seed for trial in trials[4:]]


@pytest.mark.parametrize(("objective", "centre"), [(popas.SumOfSquares(), np.mean), (popas.SumOfAbs(), np.median)])
def test_residuals_keep_their_structure(objective, centre):
    method = popas.SampleAverage(samples=5)
    result = popas.minimize(lambda x, seed: x - shift(seed), [2.0, 2.0], objective=objective, method=method, seed=0)
    assert result.x == pytest.approx(centre(shifts(result), axis=0), abs=1e-6)
    assert result.nfev <= 5 * 40


def test_an_output_constraint_holds_for_the_mean():
    def simulate(x, seed):
        return {"f": sphere(x), "c": x[0] + shift(seed)[0]}

    limit = popas.OutputConstraint("c", lower=2)
    result = popas.minimize(simulate, [1.0, 1.0], constraints=limit, method=popas.SampleAverage(samples=4), seed=0)
    assert result.success
    assert result.x == pytest.approx([2 - shifts(result)[:, 0].mean(), 0.3], abs=1e-5)


def test_partials_and_maximizing_reach_the_inner_method():
    def simulate(x, seed):
        return {"f": -scattered(x, seed), "g": -2 * (x - shift(seed))}

    method = popas.SampleAverage(samples=3, terms=3, method=popas.CoordinateDescent())
    result = popas.minimize(simulate, [2.0, 2.0], objective=popas.Maximize(), partials="g", method=method, seed=0)
    assert set(result.history.seed) == {0, 1, 2}
    assert result.x == pytest.approx(shifts(result).mean(axis=0), abs=1e-6)
    assert result.fun < 0 == result.uncertainty


def test_without_a_start_it_lists_the_minima_of_the_mean():
    method = popas.SampleAverage(samples=2)
    result = popas.minimize(
        lambda x, seed: camel(x) + shift(seed)[0], bounds=CAMEL_BOUNDS, method=method, seed=0, max_evals=400
    )
    assert result.minima[0].fun == pytest.approx(-1.0316285 + shifts(result)[:, 0].mean(), abs=1e-6)


def test_a_resume_repeats_nothing_and_more_samples_reuse_the_old(tmp_path):
    def run(samples, budget):
        method = popas.SampleAverage(samples=samples)
        return popas.minimize(scattered, [2.0, 2.0], method=method, bank=tmp_path / "run.h5", max_evals=budget)

    cut, ended, again, wider = run(4, 18), run(4, 900), run(4, 900), run(6, 900)
    assert (cut.nfev, ended.success, again.nfev, again.fun) == (18, True, ended.nfev, ended.fun)
    assert len(shifts(wider)) == 6
    assert wider.x == pytest.approx(shifts(wider).mean(axis=0), abs=1e-6)
    assert len(np.unique(np.column_stack([wider.history.x, wider.history.seed]), axis=0)) == wider.nfev


def test_a_scenario_that_fails_now_and_then_does_not_move_the_mean():
    def simulate(x, seed):
        return np.nan if hash((*x.tolist(), seed)) % 8 == 0 and x[0] != 2 else sphere(x) + 100 * shift(seed)[0]

    result = popas.minimize(simulate, [2.0, 2.0], method=popas.SampleAverage(samples=6), seed=0, max_evals=300)
    assert (result.history.status == "failed").any()
    assert sphere(result.x) < 1e-8


def test_a_scenario_that_always_fails_around_the_answer_is_no_success():
    def simulate(x, seed):
        return np.nan if seed == 2 and x[0] < 1 else sphere(x) + seed

    result = popas.minimize(simulate, [2.0, 2.0], method=popas.SampleAverage(samples=3, terms=3), seed=0)
    assert not result.success and not result.minima and "seeds [2]" in result.message


def test_the_hard_test_on_eight_workers():
    """150 averages are few for it: about one run in three is still on its way, and must say so."""
    distances = []
    for seed in range(5):
        search = popas.Optimizer(
            [2.0, -1.0], method=popas.SampleAverage(samples=3), noise="auto", seed=seed, max_evals=450
        )
        time = drive(search, hostile(sphere, seed), 8)
        result = search.result()
        assert time < result.nfev / 2
        assert result.success <= (sphere(result.x) < 0.05)
        distances.append(sphere(result.x))
    assert np.median(distances) < 0.1 * sphere([2.0, -1.0])


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: popas.SampleAverage(samples=0), "samples must be"),
        (lambda: popas.SampleAverage(terms=5), "number of terms"),
        (lambda: popas.SampleAverage(method="pattern"), "settings such as"),
        (lambda: popas.SampleAverage(method=popas.SPSA(terms=5)), "chooses the seeds"),
        (lambda: popas.Optimizer([1.0], method="sample-average", max_evals=5), "too few"),
        (lambda: popas.Optimizer([1.0], method="sample-average", objective=["a", "b"]), "several objectives"),
        (lambda: popas.Optimizer([1.0], method=popas.SampleAverage(method=popas.APOSMM())), "finite bounds"),
    ],
)
def test_what_cannot_be_honoured_is_refused(make, words):
    with pytest.raises(popas.InputError, match=words):
        make()
