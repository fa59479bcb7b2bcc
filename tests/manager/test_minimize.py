import os
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from time import sleep

import numpy as np
import pytest
import threadpoolctl
from jobs import BOX, SAMPLE, Calls, forked, segfault, status
from problems import CAMEL_BOUNDS, CAMEL_MINIMA, camel, sphere

import popas
from popas.methods.protocol import Method, Request, Search

FIVE = {"bounds": BOX, "method": popas.Sample(points=[[i / 4, 0] for i in range(5)])}


@dataclass(frozen=True, kw_only=True)
class Fitting(Method):
    """Random points. Each proposal calls `fit` first; a filler needs none."""

    name = "fitting"
    fit: object

    def start(self, context, state):
        return Fits(self.fit, context)


class Fits(Search):
    succeeded = True

    def __init__(self, fit, context):
        self.fit, self.context = fit, context

    def propose(self, count):
        self.fit()
        return self.filler(count, "step")

    def filler(self, count, origin="sample"):
        domain = self.context.domain
        return [Request(self.context.rng.uniform(domain.lower, domain.upper), origin) for _ in range(count)]

    def observe(self, request, row):
        pass


def test_a_serial_search_repeats_exactly_however_long_it_takes():
    quick = popas.minimize(camel, bounds=CAMEL_BOUNDS, max_evals=80, seed=3)
    slow = popas.minimize(lambda x: sleep(0.003) or camel(x), bounds=CAMEL_BOUNDS, max_evals=80, seed=3, workers=1)
    assert np.array_equal(quick.history.x, slow.history.x) and np.array_equal(quick.history.seed, slow.history.seed)


def test_workers_go_on_sampling_during_a_slow_fit():
    started, waited = [], []

    def fit():
        count = len(started)
        sleep(0.1)
        if threading.current_thread() is not threading.main_thread():
            waited.append(len(started) - count)

    def simulate(x):
        started.append(x)
        sleep(0.01)
        return 0.0

    with ThreadPoolExecutor(3) as executor:
        history = popas.minimize(simulate, bounds=BOX, method=Fitting(fit=fit), workers=executor, max_evals=90).history
    assert max(waited) > 3 and len(started) == len(np.unique(history.x, axis=0)) == 90
    assert set(history.origin[10:]) == {"sample", "step"}


@pytest.mark.parametrize("end", ["kill", "error"])
def test_results_that_arrive_during_a_fit_are_recorded_at_once(tmp_path, end):
    calls, bank = Calls(tmp_path / "calls"), tmp_path / "run.h5"

    def fit():
        sleep(0.1)
        if threading.current_thread() is not threading.main_thread():
            before = len(calls)
            sleep(0.3)
            if len(calls) > before + 6:
                os._exit(7) if end == "kill" else 1 / 0

    simulate = calls.counting(lambda x: sleep(0.03) or 0.5)
    options = {"bounds": BOX, "method": Fitting(fit=fit), "bank": bank, "max_evals": 2000}
    with forked(lambda: popas.minimize(simulate, workers=ThreadPoolExecutor(3), **options)) as job:
        assert status(job) == (7 if end == "kill" else 1)
    history = popas.open_bank(bank)
    assert len(calls) - 3 <= len(history) == len(np.unique(history.x, axis=0))


def test_an_error_in_a_fit_made_ahead_reaches_the_caller():
    def fit():
        sleep(0.05)
        assert threading.current_thread() is threading.main_thread(), "in the background"

    with pytest.raises(AssertionError, match="in the background"):
        popas.minimize(lambda x: sleep(0.01) or 0.0, bounds=BOX, method=Fitting(fit=fit), workers=2)


def test_fits_get_one_blas_thread_and_the_simulation_keeps_its_own():
    blas, seen = threadpoolctl.ThreadpoolController().select(user_api="blas"), set()

    def threads():
        return max(library.num_threads for library in blas.lib_controllers)

    with blas.limit(limits=2):
        result = popas.minimize(
            lambda x: threads(), bounds=BOX, method=Fitting(fit=lambda: seen.add(threads())), max_evals=3
        )
        assert seen == {1} and set(result.history.f) == {threads()} == {2}


def test_stopping_after_six_minima_gives_the_camels_six():
    result = popas.minimize(camel, bounds=CAMEL_BOUNDS, method=popas.APOSMM(max_minima=6), workers=3, seed=0)
    distances = np.linalg.norm(np.array([each.x for each in result.minima])[:, None] - CAMEL_MINIMA, axis=2)
    assert sorted(distances.argmin(axis=1)) == list(range(6)) and distances.min(axis=1).max() < 1e-4


def test_runs_that_the_budget_cut_short_are_no_minima():
    result = popas.minimize(camel, bounds=CAMEL_BOUNDS, max_evals=20, seed=0)
    assert (result.history.run >= 0).any() and result.minima == [] and not result.success


def test_one_failure_in_seven_does_not_stop_the_search():
    calls = []

    def simulate(x):
        calls.append(x)
        return sphere(x) / (len(calls) % 7 != 1)

    result = popas.minimize(simulate, [0.9, 0.9], bounds=BOX)
    assert result.fun < 1e-10 and result.history.status[0] == "failed"
    assert all("Traceback" in reason for reason in result.history.reason[::7])


def crashing(x):
    return segfault() if x[0] in (0.25, 0.75) else float(os.getpid())


def test_after_a_crash_the_point_and_all_that_follow_are_isolated(tmp_path):
    def launch():
        return popas.minimize(crashing, **FIVE, bank=tmp_path / "run.h5").exit_code

    with forked(launch) as job:
        assert status(job) < 0
    with forked(launch) as job:
        assert status(job) == 0
    assert popas.open_bank(tmp_path / "run.h5").status.tolist() == ["ok", "failed", "ok", "failed", "ok"]


def test_a_point_that_was_only_a_bystander_leaves_the_rest_in_process(tmp_path):
    with forked(lambda: popas.minimize(lambda x: os._exit(1), **FIVE, bank=tmp_path / "run.h5")) as job:
        status(job)
    pids = popas.minimize(lambda x: float(os.getpid()), **FIVE, bank=tmp_path / "run.h5").history.f
    assert (pids == os.getpid()).tolist() == [False, True, True, True, True]


def test_without_isolation_a_point_is_given_up_after_three_dead_launches(tmp_path):
    codes = []
    for _ in range(7):
        with forked(lambda: popas.minimize(crashing, **FIVE, bank=tmp_path / "run.h5", isolate=False).exit_code) as job:
            codes.append(status(job))
    history = popas.open_bank(tmp_path / "run.h5")
    assert [code == 0 for code in codes] == [False] * 6 + [True]
    assert len(history) == 5 and "3 launches died" in history.reason[1]


async def coroutine(x):
    return 0.0


@pytest.mark.parametrize(
    ("options", "word"),
    [
        ({"simulate": "model.py"}, "simulate must be"),
        ({"simulate": coroutine}, "async"),
        ({"simulate": lambda x, mesh: 0}, "mesh"),
        ({"x0": [2, 0]}, "x0"),
        ({"bounds": [(0, 1)] * 1001}, "1,000"),
        ({"max_evals": 1.5}, "max_evals"),
        ({"max_time": -1}, "max_time"),
        ({"max_time": "1h"}, "max_time"),
        ({"timeout": 0}, "timeout"),
        ({"timeout": 1, "isolate": False}, "isolat"),
        ({"isolate": "yes"}, "isolate"),
        ({"progress": "bar"}, "progress"),
        ({"callback": 3}, "callback"),
        ({"workers": 0}, "workers"),
        ({"workers": True}, "workers"),
        ({"workers": "mpi"}, "workers"),
        ({"workers": 10**9}, "workers"),
        ({"ranks_per_eval": 2}, "mpiexec -n 3"),
        ({"ranks_per_eval": 2, "simulate": popas.Command(["true"])}, "Resources"),
        ({"bank": 7}, "bank"),
    ],
)
def test_bad_input_is_named_before_anything_is_paid_for_or_written(tmp_path, options, word):
    simulate = Calls(tmp_path / "calls").counting(sphere)
    with pytest.raises(popas.InputError, match=word):
        popas.minimize(**{"simulate": simulate, "bounds": BOX, "bank": tmp_path / "run.h5", **options})
    assert not os.listdir(tmp_path)


def test_a_misspelt_option_is_named():
    with pytest.raises(TypeError, match="max_eval"):
        popas.minimize(sphere, **SAMPLE, max_eval=3)
