import pytest
from clusters import Slurm


def running(cluster):
    if obstacle := cluster.obstacle():
        pytest.skip(obstacle)
    with cluster:
        yield cluster


@pytest.fixture(scope="module")
def slurm():
    yield from running(Slurm())


@pytest.fixture(scope="module")
def threaded_slurm():
    """One node of 4 cores, which Slurm counts as 8 CPUs and gives to steps whole."""
    yield from running(Slurm(nodes=1, node="CPUs=8 Sockets=1 CoresPerSocket=4 ThreadsPerCore=2"))
