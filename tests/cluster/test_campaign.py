"""A short version of benchmarks/campaign.py."""

import runpy
from pathlib import Path

import pytest
from clusters import Slurm


@pytest.mark.xdist_group("schedulers")
@pytest.mark.timeout(400)
def test_a_chain_of_jobs_finishes_through_mishaps_an_outage_and_a_bad_node():
    if obstacle := Slurm().obstacle():
        pytest.skip(obstacle)
    campaign = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "campaign.py"))
    figures = campaign["run"](["killed rank", "preemption"], 80, tasks=1, life=(0.5, 1.0), seconds=0.15)
    assert not campaign["faults"](figures)
    assert figures["mishaps"] == {"killed rank": 1, "preemption": 1, "outage": 1} and figures["jobs"] >= 3
    assert figures["calls"]["bad node"] and figures["calls"]["outage"]
