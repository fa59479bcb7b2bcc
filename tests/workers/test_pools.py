"""Pools of other libraries as workers."""

import os
import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from jobs import BOX, SAMPLE, Calls, until

import popas
from popas.workers import executor, pools

TWO = {"bounds": BOX, "method": popas.Sample(points=[[0.25, 0], [0.5, 0]])}


@pytest.fixture(autouse=True)
def _prompt(monkeypatch, outside_any_job):
    monkeypatch.setattr(executor, "RESIZE", 0.05)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")


def killed_once(folder):
    """A simulation whose process is killed in the first call."""

    def simulate(x):
        if not (folder / "killed").exists():
            (folder / "killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return float(x[0])

    return simulate


@given(present=st.integers(0, 500), most=st.integers(0, 2000) | st.just(float("inf")))
def test_a_pool_gets_what_it_can_run_and_a_backlog_only_while_it_may_grow(present, most):
    offered = pools.offer(present, most)
    assert max(present, 1) <= offered <= max(present, most, 1) and (offered > present or most <= present)


def test_a_point_lost_with_its_worker_runs_again_and_one_that_is_always_lost_fails():
    class Lossy(ThreadPoolExecutor):
        def submit(self, function, task, *rest):
            seen.append(task.x[0])
            if task.x[0] == 0.5 or (task.x[0] == 0.75 and seen.count(0.75) < 4):
                return super().submit(lambda: exec("raise ConnectionError('node gone')"))
            return super().submit(function, task, *rest)

    seen, method = [], popas.Sample(points=[[0.25, 0], [0.5, 0], [0.75, 0]])
    with Lossy(1) as pool:
        history = popas.minimize(lambda x: x[0], bounds=BOX, method=method, workers=pool).history
    assert history.status.tolist() == ["ok", "failed", "ok"] and "node gone" in history.reason[1]


def test_dask_is_followed_from_no_worker_to_three_and_back(tmp_path):
    distributed = pytest.importorskip("distributed")
    path = tmp_path / "calls"

    def simulate(x):
        with open(path, "a") as file:
            file.write("\n")
        while 4 <= path.stat().st_size < 6:  # the fourth call ends only when three run at once
            time.sleep(0.01)
        time.sleep(0.02)
        return float(x[0])

    options = {"processes": False, "threads_per_worker": 1, "dashboard_address": None, "protocol": "inproc://"}
    with (
        distributed.LocalCluster(n_workers=0, scheduler_kwargs={"dashboard": False}, **options) as cluster,
        distributed.Client(cluster) as client,
        ThreadPoolExecutor(1) as thread,
    ):
        search = thread.submit(popas.minimize, simulate, **SAMPLE, max_evals=40, workers=client)
        for size, calls in ((1, 4), (3, 10), (1, 0)):
            cluster.scale(size)
            until(lambda calls=calls: len(Calls(path)) >= calls)
        history = search.result(60).history
    assert history.f.tolist() == history.x[:, 0].tolist() and len(history) == 40 and set(history.worker) == {0, 1, 2}


def test_parsl_runs_a_point_again_whose_worker_was_killed(tmp_path):
    parsl = pytest.importorskip("parsl")
    from parsl.executors import HighThroughputExecutor

    pool = HighThroughputExecutor(max_workers_per_node=1, address="127.0.0.1", heartbeat_period=1, encrypted=False)
    with parsl.load(parsl.Config(executors=[pool], initialize_logging=False)) as kernel:
        history = popas.minimize(killed_once(tmp_path), **TWO, workers=kernel).history
    assert sorted(history.f) == [0.25, 0.5] and (tmp_path / "killed").exists()


def test_executorlib_runs_a_point_again_whose_worker_was_killed(tmp_path):
    executorlib = pytest.importorskip("executorlib")
    with executorlib.SingleNodeExecutor(max_workers=1, hostname_localhost=True) as pool:
        history = popas.minimize(killed_once(tmp_path), **TWO, workers=pool).history
    assert sorted(history.f) == [0.25, 0.5] and history.launches[0]["workers"] == 1


def test_submitit_serves_as_workers(tmp_path):
    submitit = pytest.importorskip("submitit")
    pool = submitit.AutoExecutor(tmp_path, cluster="local")
    pool.num_workers = 2
    history = popas.minimize(lambda x: float(x[0]), **TWO, workers=pool).history
    assert sorted(history.f) == [0.25, 0.5] and history.launches[0]["workers"] == 2
