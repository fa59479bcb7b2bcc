"""Groups and communicators, from inside `mpiexec -n 5 python -m pytest --only-mpi`."""

import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from jobs import BOX, SAMPLE, launcher
from problems import sphere

import popas

pytestmark = pytest.mark.mpi(min_size=5)


@pytest.fixture
def world(tmp_path, monkeypatch):
    from mpi4py.MPI import COMM_WORLD

    monkeypatch.chdir(COMM_WORLD.bcast(tmp_path))
    return COMM_WORLD


def history_of(world, simulate, **options):
    return world.bcast(popas.minimize(simulate, **{**SAMPLE, "progress": False, **options}).history)


def test_each_evaluation_gets_a_communicator_of_its_own_ranks(world):
    def simulate(x, comm):
        assert all(np.array_equal(x, each) for each in comm.allgather(x))
        ranks = comm.gather(world.rank)
        return {"f": sphere(x), "ranks": ranks} if comm.rank == 0 else object()

    history = history_of(world, simulate, ranks_per_eval=2, max_evals=12)
    assert np.array_equal(history.outputs["ranks"], 1 + 2 * history.worker[:, None] + [0, 1])
    assert {0, 1} <= set(history.worker)


def test_with_one_rank_an_evaluation_is_alone_in_its_communicator(world):
    assert set(history_of(world, lambda x, comm: comm.size, max_evals=4).f) == {1}


def test_spare_ranks_wait_and_get_the_result(world, caplog):
    result = popas.minimize(lambda x, comm: comm.size, **SAMPLE, ranks_per_eval=world.size - 2, max_evals=3)
    assert result.fun == world.size - 2 and (world.rank > 0 or "1 of" in caplog.text)


def test_a_failure_on_any_rank_of_a_group_fails_the_row(world):
    def simulate(x, comm):
        return 1 / (comm.rank == 0 or bool(x[0] < 0))

    history = history_of(world, simulate, ranks_per_eval=2, max_evals=8)
    assert np.array_equal(history.status == "ok", history.x[:, 0] < 0)
    assert all("On rank" in reason and "ZeroDivisionError" in reason for reason in history.reason if reason)


@pytest.mark.parametrize(
    ("options", "word"),
    [
        ({"simulate": lambda x, comm: 0, "ranks_per_eval": 99}, "at least 100 ranks"),
        ({"simulate": lambda x: 0, "ranks_per_eval": 2}, "comm"),
        ({"simulate": lambda x, comm: 0, "timeout": 1}, "Command"),
    ],
)
def test_an_impossible_request_is_refused_on_every_rank(world, options, word):
    with pytest.raises(popas.InputError, match=word):
        popas.minimize(**SAMPLE, **options)
    assert not os.listdir()


def test_a_mistake_on_one_worker_is_raised_on_every_rank(world):
    with pytest.raises(popas.InputError, match="simulate must be") as caught:
        popas.minimize(None if world.rank == 2 else sphere, **SAMPLE)
    assert caught.value.__notes__ == ["(on rank 2)"] and not os.listdir()


def test_two_communicators_run_two_studies(world):
    half = world.Split(side := world.rank % 2)
    result = popas.minimize(lambda x: side, **SAMPLE, workers=half, max_evals=5 + side, bank=f"{side}.h5")
    assert (result.fun, result.nfev, result.history is not None) == (side, 5 + side, half.rank == 0)
    half.Free()


def test_the_users_own_messages_are_left_alone(world):
    requests = [world.isend(tag, 0, tag) for tag in range(8) if world.rank == 1]
    assert len(history_of(world, sphere, max_evals=6)) == 6
    assert world.rank or [world.recv(source=1, tag=tag) for tag in range(8)] == list(range(8))
    for request in requests:
        request.wait()


def test_without_a_bank_one_is_made_and_named(world, caplog):
    popas.minimize(sphere, **SAMPLE, max_evals=5)
    (name,) = os.listdir()
    assert len(popas.open_bank(name)) == 5 and (world.rank > 0 or name in caplog.text)


def test_a_group_may_run_a_search_on_its_communicator(world):
    grid = {"bounds": BOX, "method": popas.Sample(points=[[0, 0], [0.5, 0], [1, 0]])}

    def outer(x, comm):
        return popas.minimize(lambda y: x[0] - y[0] * comm.rank, **grid, workers=comm).fun

    history = history_of(world, outer, ranks_per_eval=2, max_evals=5)
    assert np.array_equal(history.f, history.x[:, 0] - 1) and len(os.listdir()) == 1
    assert popas.is_manager() == (world.rank == 0)


def test_a_search_in_a_simulations_thread_stays_on_its_rank(world):
    def outer(x):
        with ThreadPoolExecutor(1) as thread:
            return len(thread.submit(popas.minimize, sphere, **SAMPLE, max_evals=3).result().history)

    assert set(history_of(world, outer, max_evals=4).f) == {3}


def test_a_simulation_may_start_an_mpi_job(world):
    program = [sys.executable, "-c", "from mpi4py.MPI import COMM_WORLD as c; c.rank or print(c.size)"]

    def simulate(x):
        commands = [program, [*launcher(), "-n", "2", *program]]
        return [float(subprocess.check_output(each, timeout=100, stdin=subprocess.DEVNULL)) for each in commands]

    before = dict(os.environ)
    history = history_of(world, simulate, objective=popas.SumOfAbs(), max_evals=1)
    assert history.outputs["y"].tolist() == [[1, 2]] and dict(os.environ) == before


def test_waiting_ranks_sleep(world):
    popas.minimize(sphere, **SAMPLE, max_evals=1)  # the imports
    began = time.process_time()
    popas.minimize(lambda x: time.sleep(3) or 0.0, **SAMPLE, max_evals=1)
    assert max(world.allgather(time.process_time() - began)) < 0.5
