import os

import pytest
from hypothesis import Phase, settings
from threadpoolctl import threadpool_limits

from popas.cluster.allocation import GPU_VARIABLES

threadpool_limits(1, "blas")  # tests run side by side, and the matrices are small

settings.register_profile(
    "quick", max_examples=25, deadline=None, derandomize=True, database=None, phases=[Phase.explicit, Phase.generate]
)
settings.load_profile("quick")


@pytest.fixture
def outside_any_job(tmp_path, monkeypatch):
    """Each test runs in its own folder, and sees no scheduler or GPU that it has not set up itself."""
    monkeypatch.chdir(tmp_path)
    for name in list(os.environ):
        if name.startswith(
            ("SLURM", "PBS_", "NCPUS", "LSB_", "SGE_", "PE_HOSTFILE", "FLUX_", "POPAS_", *GPU_VARIABLES)
        ):
            monkeypatch.delenv(name)


@pytest.fixture
def program(tmp_path, monkeypatch):
    """Writes a shell script into a folder at the front of PATH."""
    folder = tmp_path / "bin"
    folder.mkdir()
    monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{os.environ['PATH']}")

    def write(name, body):
        (folder / name).write_text(f"#!/bin/sh\n{body}\n")
        (folder / name).chmod(0o755)
        return folder / name

    return write
