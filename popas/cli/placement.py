"""The placement test of `popas doctor`: a short program on every slot at once, which says where it really runs."""

import itertools
import json
import os
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from popas.cluster.allocation import GPU_VARIABLES, Allocation
from popas.cluster.notation import write_ranges
from popas.cluster.processes import describe_exit, run_guarded
from popas.cluster.resources import Footprint, Resources, Slot, capacity, cut
from popas.command.steps import CommandStep, PlacedStep

# No more slots are tried than this, unless every node needs one.
MAX_SLOTS = 16
# Seconds for which a rank waits for all the others, and for which a launcher may take on top of that.
MEETING, PATIENCE = 30, 60.0
# Each rank leaves a file that says where it is, and stays until all have: else a slot could get another's cores.
# A batch node's view of a shared folder may lag, so it need not be the slots' fault if they do not meet.
PROBE = """
import json, os, socket, sys, time
folder, slot, total, seconds, *variables = sys.argv[1:]
cpus = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
place = dict(slot=int(slot), host=os.environ.get("SLURMD_NODENAME") or socket.gethostname(), cpus=cpus)
place["gpus"] = next((os.environ[name] for name in variables if name in os.environ), None)
# Where Slurm hides the other GPUs from a rank, its own are numbered from 0. This variable has the step's true ones.
true = os.environ.get("SLURM_STEP_GPUS", "").split(",")
seen = (place["gpus"] or "").split(",")
place["renumbered"] = bool(true[0]) and seen == list(map(str, range(len(seen)))) and len(seen) < len(true)
if true[0] and seen == list(map(str, range(len(true)))):
    place["gpus"] = ",".join(true)
open(os.path.join(folder, os.urandom(8).hex() + ".rank"), "w").close()
end = time.time() + int(seconds)
while not (met := sum(name.endswith(".rank") for name in os.listdir(folder)) >= int(total)) and time.time() < end:
    time.sleep(0.1)
sys.stdout.write("placed " + json.dumps(place | dict(met=met)) + "\\n")
"""


def usual_resources(allocation: Allocation) -> Resources:
    """A rank for each GPU or, without GPUs, up to four on a node."""
    threads = max(1, min(allocation.cores.values()) // (len(allocation.gpus) or 4))
    return Resources(ranks=1, threads=threads, gpus=int(bool(allocation.gpus)))


def try_placement(resources: Resources, allocation: Allocation, base: Path) -> dict[str, Any]:
    """`ranks`, with the slot, host, cores and GPUs of each; `faults`; and `notes` on what could not be told."""
    footprint = Footprint.of(resources, allocation)
    workers = min(capacity(footprint, allocation), max(MAX_SLOTS, len(allocation.cores) // footprint.nodes))
    slots, each = cut(footprint, allocation, workers), footprint.ranks * footprint.nodes
    variables = dict.fromkeys([allocation.gpu_variable, *GPU_VARIABLES])
    # The working directory is more likely to be shared by all nodes than the temporary one.
    with tempfile.TemporaryDirectory(prefix=".popas-doctor-", dir="." if os.access(".", os.W_OK) else None) as name:
        folder = Path(name).absolute()
        (folder / "probe.py").write_text(PROBE)
        argv = [
            sys.executable,
            "-I",
            "-S",
            "{{ probe }}",
            "{{ folder }}",
            "{{ slot }}",
            workers * each,
            MEETING,
            *variables,
        ]
        if not resources.launch:
            argv = ["sh", "-c", '$POPAS_LAUNCHER "$@"', "driver", *argv]
        placed = PlacedStep.of(CommandStep.of("", {"argv": argv, "resources": resources}, base, {}), allocation)
        with ThreadPoolExecutor(workers) as pool:
            runs = list(pool.map(lambda number: _probe(placed, folder, number, slots[number]), range(workers)))
    ranks, faults = [], []
    for number, (status, lines) in enumerate(runs):
        found = [
            json.loads(line.partition("placed ")[2]) for line in lines if "placed {" in line and line.endswith("}")
        ]
        ranks += sorted(found, key=lambda rank: (rank["host"], rank["cpus"], rank["gpus"] or ""))
        if status != 0 or len(found) != each:
            how = "did not end" if status is None else describe_exit(status)
            last = [line for line in lines if "placed {" not in line][-3:]
            faults.append(" ".join([f"Slot {number} started {len(found)} of {each} ranks, and {how}.", *last]))
    report = _judge(ranks, slots, resources, allocation)
    shown = [
        {key: rank[key] for key in ("slot", "host", "gpus")} | {"cores": write_ranges(rank["cpus"])} for rank in ranks
    ]
    return {"ranks": shown, "faults": faults + report[0], "notes": report[1]}


def _probe(placed: PlacedStep, shared: Path, number: int, slot: Slot) -> tuple[int | None, list[str]]:
    (folder := shared / str(number)).mkdir()
    argv, env = placed.start({"probe": str(shared / "probe.py"), "folder": str(shared), "slot": number}, folder, slot)
    with open(os.devnull, "rb") as nothing, open(folder / "log", "ab") as log:
        streams = (nothing.fileno(), log.fileno(), log.fileno())
        status = run_guarded(argv, folder=str(folder), env=env, streams=streams, timeout=MEETING + PATIENCE)
    return status, (folder / "log").read_text(errors="replace").splitlines()


def _judge(
    ranks: list[dict[str, Any]], slots: list[Slot], resources: Resources, allocation: Allocation
) -> tuple[list[str], list[str]]:
    """What is wrong, and what is only not certain."""
    faults, notes = [], []
    if not all(rank["met"] for rank in ranks):
        faults.append("The slots did not all run at once, or the nodes do not share this folder.")
    for rank in ranks:
        hosts = slots[rank["slot"]].hosts
        if len(allocation.cores) > 1 and _short(rank["host"]) not in map(_short, hosts):
            faults.append(f"Slot {rank['slot']} ran on {rank['host']}, not on {','.join(hosts)}.")
        if resources.gpus and not rank["gpus"]:
            faults.append(f"Slot {rank['slot']} got no GPU.")
    by_host = sorted(ranks, key=lambda rank: rank["host"])
    for host, group in itertools.groupby(by_host, lambda rank: rank["host"]):
        here = list(group)
        everything = {cpu for rank in here for cpu in rank["cpus"]}
        pairs = list(itertools.combinations(here, 2))
        sharing = [(a, b) for a, b in pairs if set(a["cpus"]) & set(b["cpus"]) and not resources.oversubscribe]
        if (
            sharing
            and len(everything) >= min(len(here), os.cpu_count() or 1)
            and all(set(r["cpus"]) == everything for r in here)
        ):
            notes.append("Ranks are not pinned, so the operating system spreads them over the cores shown.")
        elif sharing:
            faults.append(f"Slots {sharing[0][0]['slot']} and {sharing[0][1]['slot']} share cores on {host}.")
        for a, b in pairs if resources.gpus else ():
            apart = a["slot"] != b["slot"] or resources.gpus_per_rank
            if apart and a["gpus"] and set(a["gpus"].split(",")) & set((b["gpus"] or "").split(",")):
                if a["renumbered"] and b["renumbered"]:
                    notes.append("Slurm hides the other GPUs from each rank here, so each one's are numbered from 0.")
                else:
                    faults.append(f"Slots {a['slot']} and {b['slot']} share a GPU on {host}.")
    return list(dict.fromkeys(faults)), list(dict.fromkeys(notes))


def _short(host: str) -> str:
    return host.partition(".")[0]
