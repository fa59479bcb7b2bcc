"""The placement test must find what a launcher that does not do as it is told gets wrong."""

from pathlib import Path

import pytest

from popas import Resources
from popas.cli import placement
from popas.cluster.allocation import Allocation

pytestmark = pytest.mark.usefixtures("outside_any_job")

START = '[ "$1" = --version ] && echo HYDRA && exit; host=$6; shift 6; export SLURMD_NODENAME=$host; '


@pytest.mark.parametrize(
    "mpiexec, fault",
    [
        ('exec "$@"', None),
        ('SLURMD_NODENAME=a exec "$@"', "Slot 1 ran on a, not on b."),
        ('CUDA_VISIBLE_DEVICES=0 exec "$@"', "Slots 0 and 2 share a GPU on a."),
        (
            'exec taskset -c "$(grep Cpus_allowed_list /proc/self/status | grep -o "[0-9]*" | head -1)" "$@"',
            "share cores on a.",
        ),
        ('exec flock ../lock "$@"', "did not all run at once"),
        (
            '[ $host = a ] || { echo "no route to $host"; exit 3; }; exec "$@"',
            "0 of 1 ranks, and exited with status 3. no route to b",
        ),
    ],
)
def test_faults_are_found(program, monkeypatch, mpiexec, fault):
    program("mpiexec", START + mpiexec)
    monkeypatch.setattr(placement, "MEETING", 1 if "flock" in mpiexec or "route" in mpiexec else 60)
    allocation = Allocation("PBS", {"a": 2, "b": 2}, ("0", "1"))
    found = placement.try_placement(Resources(ranks=1, gpus=1), allocation, Path.cwd())
    assert fault in " ".join(found["faults"]) if fault else not found["faults"] and len(found["ranks"]) == 4
    assert not list(Path().glob(".popas*"))
