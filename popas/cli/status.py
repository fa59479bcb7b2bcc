"""`popas status` and `popas stop`."""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from popas.bank import lock, open_bank
from popas.bank.reader import resolve
from popas.bank.writer import request_stop
from popas.cli import activity, summary
from popas.cli.common import DEFAULT_STUDY, AsJson, BankPath, brief, existing_bank, note, say, say_json, study_at

# A watcher rests this many times as long as a look took, so that a large bank does not load a login node.
PATIENCE = 10.0
STOP_POLL = 0.1


def status(
    path: BankPath = DEFAULT_STUDY,
    watch: Annotated[bool, typer.Option("--watch", help="Keep looking until the run ends.")] = False,
    interval: Annotated[float, typer.Option(min=0.1, max=86400, help="Seconds between looks.")] = 2.0,
    as_json: AsJson = False,
) -> None:
    """Show a running, finished or crashed study, without disturbing it."""
    if watch and (study := study_at(path)) and not study.bank.exists():
        note(f"waiting for the run to begin and make {brief(study.bank)}")
        while not study.bank.exists():
            time.sleep(interval)
    redrawn = watch and not as_json and _is_terminal()
    looks = _looks(resolve(existing_bank(path)), interval if watch else None, always=redrawn)
    if redrawn:
        from rich.live import Live

        with Live(auto_refresh=False) as live:
            for look in looks:
                live.update(_render(look), refresh=True)
        return
    for look in looks:
        if as_json:
            say_json(look)
        else:
            summary.show(look)
            for line in activity.lines(look):
                say(line)


def _render(look: dict[str, Any]) -> Any:
    from rich.console import Group
    from rich.text import Text

    return Group(summary.render(look), *map(Text, activity.lines(look)))


def _is_terminal() -> bool:
    from rich.console import Console

    return Console().is_terminal


def _looks(bank: Path, interval: float | None, *, always: bool) -> Iterator[dict[str, Any]]:
    """The bank's state; with an interval, again `always` or whenever it has changed, for as long as it is running."""
    last = None
    while True:
        began, owner = time.monotonic(), lock.running(bank)
        history = open_bank(bank)
        look = summary.of(history, bank, owner or lock.running(bank))  # a job may begin or end meanwhile
        look |= activity.of(history, bank, look)
        if always or look | {"time_left": None} != last:
            yield look
        last = look | {"time_left": None}
        if interval is None or look["state"] != "running":
            return
        time.sleep(max(interval, PATIENCE * (time.monotonic() - began)))


def stop(
    path: BankPath = DEFAULT_STUDY,
    wait: Annotated[bool, typer.Option("--wait", help="Return only when the run has ended.")] = False,
) -> None:
    """Stop a run gently: running evaluations finish and are kept, and no more start."""
    bank = resolve(existing_bank(path))
    if not (owner := lock.running(bank)):
        say(f"Nothing is running on {brief(bank)}.")
        return
    request_stop(bank)
    say(f"Asked process {owner['pid']} on {owner['host']} to stop once its running evaluations end.")
    while wait and lock.running(bank) == owner:
        time.sleep(STOP_POLL)
