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
from popas.cluster import chain

# A watcher rests this many times as long as a look took, so that a large bank does not load a login node.
PATIENCE = 10.0
STOP_POLL = 0.1


def status(
    path: BankPath = DEFAULT_STUDY,
    watch: Annotated[bool, typer.Option("--watch", help="Keep looking until the run ends.")] = False,
    interval: Annotated[float, typer.Option(min=0.1, max=86400, help="Seconds between looks.")] = 2.0,
    as_json: AsJson = False,
) -> None:
    """Show how a study stands, what its workers do and how long it still needs, without disturbing it."""
    if not (bank := _bank_of(path)).exists():
        if watch and study_at(path):
            note(f"waiting for the run to begin and make {brief(bank)}")
            while not bank.exists():
                time.sleep(interval)
        elif job := chain.waiting(bank):
            _show_first_job(bank, job, as_json)
            return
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


def _bank_of(path: Path) -> Path:
    """It need not exist yet."""
    study = study_at(path)
    return resolve(study.bank if study else path)


def _show_first_job(bank: Path, job: str, as_json: bool) -> None:
    detail = f"job {job} waits in the queue"
    if as_json:
        counts = dict.fromkeys(["evaluations", "ok", "failed", "timeout", "excluded"], 0)
        say_json({"bank": str(bank), "state": "queued", "detail": detail, **counts, "workers": [], "set_aside": []})
    else:
        say(f"{brief(bank)}: queued ({detail})")


def _render(look: dict[str, Any]) -> Any:
    from rich.console import Group
    from rich.text import Text

    return Group(summary.render(look), *map(Text, activity.lines(look)))


def _is_terminal() -> bool:
    from rich.console import Console

    return Console().is_terminal


def _looks(bank: Path, interval: float | None, *, always: bool) -> Iterator[dict[str, Any]]:
    """The bank's state; with an interval, again `always` or whenever it has changed, for as long as it runs or waits."""
    last = None
    while True:
        began, owner = time.monotonic(), lock.running(bank)
        history = open_bank(bank)
        look = summary.of(history, bank, owner or lock.running(bank))  # a job may begin or end meanwhile
        look |= activity.of(history, bank, look)
        if always or look | {"time_left": None} != last:
            yield look
        last = look | {"time_left": None}
        if interval is None or look["state"] not in ("running", "queued"):
            return
        time.sleep(max(interval, PATIENCE * (time.monotonic() - began)))


def stop(
    path: BankPath = DEFAULT_STUDY,
    wait: Annotated[bool, typer.Option("--wait", help="Return only when the run has ended.")] = False,
) -> None:
    """Stop a run gently: running evaluations finish and are kept, and no more start. No further job follows."""
    bank = _bank_of(path)
    cancelled = chain.stop(bank)
    if not (owner := lock.running(bank)):
        if not cancelled:
            existing_bank(path)
        say(f"Ended the chain of jobs on {brief(bank)}." if cancelled else f"Nothing is running on {brief(bank)}.")
        return
    request_stop(bank)
    say(f"Asked process {owner['pid']} on {owner['host']} to stop once its running evaluations end.")
    while wait and lock.running(bank) == owner:
        time.sleep(STOP_POLL)
