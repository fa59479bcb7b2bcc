"""Noticing that the simulation is not the one that made a bank's rows."""

import contextlib
import functools
import importlib.metadata
import json
import platform
from typing import Any

from popas.command import Command
from popas.problem import fingerprint
from popas.problem.errors import PopasError
from popas.workers.simulation import stable_name

Record = dict[str, Any]
# How the parts of a Command begin that are files which it only mentions. It may be writing these, as a shared log.
MENTIONED = "the file "


def describe(simulation: Any, *, banked: bool) -> Record:
    """What a launch records of its simulation, which is a function, a Command, a name or None."""
    if isinstance(simulation, str | None):
        return {"simulation": simulation, "versions": versions()}
    name = simulation.name if isinstance(simulation, Command) else stable_name(simulation)
    return {
        "simulation": name,
        "versions": versions(),
        **({"fingerprint": _fingerprint(simulation)} if banked else {}),
    }


def _fingerprint(simulation: Any) -> dict[str, str]:
    if not isinstance(simulation, Command):
        return {"the kind of simulation": "function", **fingerprint.of_function(simulation)}
    parts = simulation.fingerprint()
    return {
        "the kind of simulation": "program",
        "the list of inputs": fingerprint.of_source(
            ascii(sorted(part for part in parts if not part.startswith(MENTIONED)))
        ),
        **parts,
    }


@functools.cache
def versions() -> dict[str, str]:
    try:
        own = importlib.metadata.version("popas")
    except importlib.metadata.PackageNotFoundError:
        own = "unknown"
    return {"popas": own, "python": platform.python_version()}


def note_working_state(launch: Record, simulation: Any) -> None:
    """As a launch ends. A value that the simulation itself has changed, such as a count of calls, is no setting."""
    if "fingerprint" not in launch:
        return
    with contextlib.suppress(PopasError, OSError):  # an input that has gone is for the next launch to report
        before, after = launch["fingerprint"], _fingerprint(simulation)
        own = MENTIONED if isinstance(simulation, Command) else ("the value of ", "the code of ")
        parts = before.keys() | after.keys()
        if moved := sorted(part for part in parts if part.startswith(own) and before.get(part) != after.get(part)):
            launch["volatile"] = moved


def compare(launches: list[Record], present: Record, on_change: str | None) -> bool:
    """Mark the launches whose simulation differs from the present one with `changed`. Gives whether any record changed.

    Those that do not say what made their rows are taken to be of the first simulation that follows them.
    """
    if not present["simulation"] and not on_change:
        return False
    before, volatile = json.dumps(launches), {part for launch in launches for part in launch.get("volatile", ())}
    for launch in launches:
        made_by = [launch, *launch.get("stands_for", ())]
        told = [each for each in made_by if each.get("fingerprint")] if present.get("fingerprint") else []
        found = [_differences(each, present, volatile) for each in told or made_by if each.get("simulation")]
        changed = min(found, key=len, default=[]) if present["simulation"] else launch.get("changed")
        unknown = not (told if present.get("fingerprint") else found)
        if present["simulation"] and (on_change == "keep" if changed else unknown):
            keys = ("simulation", "fingerprint", "versions")
            launch["stands_for"] = [*made_by[1:], {key: present[key] for key in keys if key in present}]
        launch.pop("changed", None)
        if changed and on_change != "keep":
            launch["changed"] = changed
    return json.dumps(launches) != before


def renaming(launches: list[Record], present: Record) -> str:
    """What to tell the user if the simulation has another name than last time."""
    earlier = next((launch["simulation"] for launch in launches[::-1] if launch.get("simulation")), None)
    if not earlier or present["simulation"] in (None, earlier):
        return ""
    return f"The bank was filled by the simulation {earlier!r}, but is resumed with {present['simulation']!r}."


def _differences(earlier: Record, present: Record, volatile: set[str]) -> list[str]:
    names = earlier["simulation"], present["simulation"]
    renamed = [f"it was {names[0]!r} and is {names[1]!r}"] * (names[0] != names[1])
    if not (earlier.get("fingerprint") and present.get("fingerprint")):
        return renamed
    pythons = {each["versions"]["python"].rpartition(".")[0] for each in (earlier, present)}
    parts = fingerprint.differences(earlier["fingerprint"], present["fingerprint"], same_python=len(pythons) == 1)
    parts = [f"a change in {part}" for part in parts if part not in volatile]
    # A Command's name is the user's to raise with its version; a function's says nothing that its code does not.
    return renamed + parts if parts or present["fingerprint"]["the kind of simulation"] == "program" else []
