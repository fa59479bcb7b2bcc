"""A week on a cluster, in minutes: one study in a chain of short jobs on a real Slurm, with nobody watching.

    python benchmarks/campaign.py [--jobs 25] [--seed 0]

APOSMM searches the six-hump camel function on MPI ranks over several nodes. Each job meets a mishap, in random order:
a random time limit, an overrun (an evaluation still running at the limit), a preemption, a killed rank or a failed
node. Requeueing is forbidden. One node fails every evaluation, and for a while so do all, as when a licence server is
down. The script is submitted once, and nothing here touches the chain. It needs root and Slurm's daemons (see docs/clusters.md).
"""

import argparse
import contextlib
import json
import os
import random
import signal
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
import psutil

import popas

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from clusters import Slurm  # noqa: E402

MISHAPS = ("time limit", "overrun", "preemption", "killed rank", "node failure")
# The function's six minima come in three pairs.
MINIMA = (-1.0316284535, -0.2154638244, 2.1042503103)
# Seconds: of an evaluation, on average; of a job after its first result, at least and at most; of the outage.
EVALUATION, LIFE, OUTAGE = 1.0, (5.0, 15.0), 6.0

STUDY = """
simulate = "model.py:simulate"
bounds = {{ x = [-3, 3], y = [-2, 2] }}
seed = {seed}
max_evals = {budget}
"""
MODEL = """
import json, os, random, re, time
from pathlib import Path

HERE, JOB, NODE = Path(__file__).parent, os.environ.get("SLURM_JOB_ID"), os.environ.get("SLURMD_NODENAME")
RANK = os.getpid()

def note(what):
    memory = sorted(set(re.findall("/dev/shm/(mpich_[a-z]+_[0-9a-f]+)_", Path(f"/proc/{{RANK}}/maps").read_text())))
    with open(HERE / "calls", "a") as calls:
        calls.write(json.dumps(dict(what=what, job=JOB, pid=RANK, memory=memory)) + "\\n")

def simulate(p):
    if NODE == {bad!r}:
        note("bad node")
        raise RuntimeError("the GPU has fallen off the bus")
    if (HERE / "outage").exists():
        note("outage")
        raise RuntimeError("cannot reach the licence server")
    try:
        (HERE / f"hang-{{JOB}}").unlink()
        time.sleep(3600)
    except FileNotFoundError:
        time.sleep(random.Random().uniform(0.5, 1.5) * {seconds})
    note("result")
    x, y = p["x"], p["y"]
    return (4 - 2.1 * x**2 + x**4 / 3) * x**2 + x * y + 4 * (y**2 - 1) * y**2
"""


class Campaign:
    def __init__(self, slurm, folder, mishaps, seed, life):
        self.slurm, self.folder, self.random, self.life = slurm, folder, random.Random(seed), life
        self.mishaps = list(mishaps)
        self.random.shuffle(self.mishaps)
        self.outage_before = len(self.mishaps) // 2
        self.happened, self.held, self.seen = Counter(), {}, set()

    def calls(self, job=None):
        lines = (self.folder / "calls").read_text().split("\n")[:-1] if (self.folder / "calls").exists() else []
        return [call for call in map(json.loads, lines) if job in (None, call["job"])]

    def watch(self):
        """Until the queue is empty."""
        while queue := self.slurm.queue():
            for job in [job for job, state in queue.items() if state == "RUNNING" and job not in self.seen]:
                self.seen.add(job)
                self.follow(job)
            time.sleep(0.3)

    def wait(self, job, seconds, condition=lambda: False):
        """Whether the job still runs afterwards."""
        end = time.monotonic() + seconds
        while (running := self.slurm.queue().get(job) == "RUNNING") and time.monotonic() < end and not condition():
            time.sleep(0.5)
        return running

    def follow(self, job):
        mishap = self.mishaps.pop() if self.mishaps else None
        if mishap == "time limit":  # before the search asks for it
            self.limit(job, 2 * self.life[1] + self.random.uniform(*self.life))
        working = self.wait(job, 300, lambda: any(call["what"] == "result" for call in self.calls(job)))
        if working and len(self.mishaps) <= self.outage_before and not self.happened["outage"]:
            (self.folder / "outage").touch()
            self.wait(job, OUTAGE)
            (self.folder / "outage").unlink()
            self.happened["outage"] += 1
        if mishap and not working:  # MPI itself now and then fails to start
            self.mishaps.append(mishap)
        elif mishap == "time limit":
            self.happened[mishap] += 1
        elif mishap and self.wait(job, self.random.uniform(*self.life)):
            self.strike(job, mishap)
            self.happened[mishap] += 1
        self.slurm.until(lambda: job not in self.slurm.queue(), self.folder / "log", seconds=3600)
        times = self.slurm.run("squeue", "-h", "-t", "all", "-j", job, "-o", "%S %e").split()
        self.held[job] = (float(times[0]), time.time())
        # As a site's epilog would: killed ranks leave their shared memory behind.
        for name in {name for call in self.calls(job) for name in call["memory"]}:
            for file in Path("/dev/shm").glob(f"{name}_*"):
                file.unlink(missing_ok=True)

    def limit(self, job, seconds):
        """Slurm counts limits in minutes, but an end may be set to the second."""
        self.slurm.run("scontrol", "update", f"JobId={job}", f"EndTime=now+{round(seconds)}", check=False)

    def strike(self, job, mishap):
        if mishap == "overrun":
            (self.folder / f"hang-{job}").touch()
            self.limit(job, 2)
        elif mishap == "preemption":
            self.seen.add(self.slurm.preempt())
        elif mishap == "node failure":
            self.slurm.fail_node(self.random.choice(self.slurm.nodes))
        else:
            with contextlib.suppress(ProcessLookupError):
                os.kill(self.random.choice(self.calls(job))["pid"], signal.SIGKILL)


def left_running(folder):
    found = []
    for process in psutil.process_iter():
        with contextlib.suppress(psutil.Error):
            found += [process.cmdline()] * (process.cwd() == str(folder) and process.pid != os.getpid())
    return found


def run(mishaps, budget, *, nodes=3, tasks=2, seed=0, life=LIFE, seconds=EVALUATION, folder=None):
    """The campaign's figures. The last of the nodes is the bad one."""
    with Slurm(nodes=nodes) as slurm, contextlib.ExitStack() as stack:
        folder = Path(folder or stack.enter_context(tempfile.TemporaryDirectory(prefix="campaign-"))).resolve()
        slurm.env["SLURM_TIME_FORMAT"] = "%s"
        (folder / "study.toml").write_text(STUDY.format(seed=seed, budget=budget))
        (folder / "model.py").write_text(MODEL.format(bad=slurm.nodes[-1], seconds=seconds))
        size = ["--nodes", nodes, "--tasks-per-node", tasks, "--warn", 5, "--directive=--no-requeue"]
        slurm.run(sys.executable, "-m", "popas", "jobscript", *size, "-o", "job.sh", cwd=folder)
        slurm.submit("job.sh", folder)
        (campaign := Campaign(slurm, folder, mishaps, seed, life)).watch()
        history = popas.open_bank(folder / "study.h5")
        counted, good = ~history.excluded, history.status == "ok"
        status = json.loads(slurm.run(sys.executable, "-m", "popas", "status", "--json", cwd=folder))
        busy = float((history.end - history.start)[good & counted].sum())
        held = sum(end - start for start, end in campaign.held.values())
        first = [history.start[history.launch == launch].min() for launch in np.unique(history.launch)]
        starting = sum(
            min([t for t in first if start <= t <= end], default=end) - start for start, end in campaign.held.values()
        )
        return {
            "jobs": len(campaign.held),
            "mishaps": dict(campaign.happened),
            "calls": dict(Counter(call["what"] for call in campaign.calls())),
            "state": status["state"],
            "budget": budget,
            "results": int((good & counted).sum()),
            "false failures": int((~good & counted).sum()),
            "error of the best value": float(np.nanmin(history.f[counted]) - MINIMA[0]),
            "minima": sorted(round(float(f), 6) for f in history.f[history.minima]),
            "left running": left_running(folder) + [path.name for path in folder.glob("*chain*")],
            "seconds held": round(held),
            "share of that time spent starting": round(starting / held, 3),
            "share of the allocation in results": round(busy / (held * nodes * tasks), 3),
            "share of the healthy workers' time in results": round(busy / (held * ((nodes - 1) * tasks - 1)), 3),
        }


def faults(figures):
    wanted = {"state": "finished", "results": figures["budget"], "false failures": 0, "left running": []}
    return [f"{key} is {figures[key]}, not {value}" for key, value in wanted.items() if figures[key] != value]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--jobs", type=int, default=25, help="how many meet a mishap")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--folder", help="an empty folder in which to keep the study and its log")
    options = parser.parse_args()
    if obstacle := Slurm().obstacle():
        sys.exit(obstacle)
    mishaps = [MISHAPS[i % len(MISHAPS)] for i in range(options.jobs)]
    figures = run(
        mishaps, 55 * options.jobs, nodes=4, seed=options.seed, folder=options.folder, seconds=1.5 * EVALUATION
    )
    for key, value in figures.items():
        print(f"{key}: {value}")
    wrong = faults(figures) + ["the best value is wrong"] * (abs(figures["error of the best value"]) > 1e-6)
    wrong += ["the minima are wrong"] * (
        len(figures["minima"]) != 6 or not np.allclose(figures["minima"], np.repeat(MINIMA, 2), atol=1e-4)
    )
    sys.exit("\n".join(wrong) or None)


if __name__ == "__main__":
    main()
