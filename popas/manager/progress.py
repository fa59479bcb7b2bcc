"""How a search is going: a bar on a terminal, plain lines in a batch log, and records of the logger "popas"."""

import logging
import sys
import time
from typing import Any, NamedTuple

log = logging.getLogger("popas")

# Unless progress was asked for, a search shorter than this many seconds shows none.
QUIET = 2.0
# The bar is redrawn this often. Lines come at doubling intervals, so that a day's log stays readable.
REDRAW = 0.2
FIRST_GAP, LONGEST_GAP = 2.0, 300.0


class Tally(NamedTuple):
    done: int
    best: float | None
    feasible: bool
    minima: int
    busy: int
    failures: int
    workers: int
    set_aside: int


class Progress:
    def __init__(self, wanted: bool | None, method: str, total: int | None, workers: int, earlier: int) -> None:
        """`wanted` is True to show it at once, None to show it if the search lasts, False only to log."""
        self._wanted, self._total = wanted, total
        self._began = time.monotonic()
        self._line_due, self._gap = self._began + FIRST_GAP, FIRST_GAP
        self._terminal = wanted is not False and _is_terminal(sys.stderr)
        self._bar: Any = None
        self._bar_due = self._began + (0.0 if wanted else REDRAW)
        self._shown = bool(wanted)
        #: What was said while it was too early to show anything.
        self._held: list[str] = []
        resumed = f", resuming after {earlier:,} evaluations" if earlier else ""
        self.say(f"{method} on {workers} worker{'s' * (workers != 1)}{resumed}.")

    @property
    def due(self) -> bool:
        now = time.monotonic()
        return now >= self._line_due or (self._terminal and now >= self._bar_due)

    def say(self, text: str, *, to_log: bool = True) -> None:
        if to_log:
            log.info("%s", text)
        if self._wanted is False or (log.isEnabledFor(logging.INFO) and _log_reaches_console()):
            return
        self._held.append(text)
        if self._shown:
            self._flush()

    def note_failure(self, row: int, reason: str) -> None:
        """The log has the whole of the first failure already; the display gets the line that sums it up."""
        lines = reason.strip().splitlines() or [""]
        self.say(f"Evaluation {row} failed: {lines[-1 if 'Traceback' in reason[:100] else 0][:500]}", to_log=False)

    def show(self, tally: Tally) -> None:
        now = time.monotonic()
        if not self._shown and now - self._began >= (REDRAW if self._terminal else QUIET):
            self._shown = True
            self._flush()
        if now >= self._line_due:
            self._line(tally)
            self._gap = min(2 * self._gap, LONGEST_GAP)
            self._line_due = now + self._gap
        if self._terminal:
            self._draw(tally)
            self._bar_due = now + REDRAW

    def finish(self, tally: Tally, message: str) -> None:
        if self._terminal and self._shown:
            self._draw(tally)
        self.close()
        self._line(tally)
        self.say(message)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.stop()
            self._bar = None

    def _flush(self) -> None:
        try:
            for text in self._held:
                print(f"popas: {text}", file=sys.stderr, flush=True)
        except (OSError, ValueError):  # a closed pipe or a full disk is no reason to stop a search
            self._wanted = False
        self._held.clear()

    def _line(self, tally: Tally) -> None:
        minutes, seconds = divmod(int(time.monotonic() - self._began), 60)
        text = f"{minutes // 60}:{minutes % 60:02}:{seconds:02}  {self._describe(tally)}"
        if self._terminal:
            log.info("%s", text)
        else:
            self.say(text)

    def _describe(self, tally: Tally) -> str:
        parts = [f"{tally.done:,}" + ("" if self._total is None else f"/{self._total:,}") + " done"]
        if tally.best is not None:
            parts.append(f"best {tally.best:.8g}" + ("" if tally.feasible else " (infeasible)"))
        parts += [f"minima {tally.minima}", f"busy {tally.busy}/{tally.workers}", f"failed {tally.failures:,}"]
        return ", ".join(parts + [f"set aside {tally.set_aside}"] * bool(tally.set_aside))

    def _draw(self, tally: Tally) -> None:
        if self._bar is None:
            self._bar = _make_bar()
            self._bar.add_task(self._describe(tally), total=self._total, completed=tally.done)
            self._bar.start()
            self._bar.console.show_cursor()  # a killed job could not give it back
        self._bar.update(self._bar.task_ids[0], description=self._describe(tally), completed=tally.done, refresh=True)


def _make_bar() -> Any:
    from rich import progress
    from rich.console import Console
    from rich.table import Column

    # Drawn by the manager, not by a thread, whose locks a forked worker would inherit.
    return progress.Progress(
        progress.BarColumn(bar_width=20),
        progress.TextColumn("{task.description}", markup=False, table_column=Column(no_wrap=True)),
        progress.TimeElapsedColumn(),
        console=Console(stderr=True),
        auto_refresh=False,
        redirect_stdout=_is_terminal(sys.stdout),
    )


def _is_terminal(stream: Any) -> bool:
    try:
        return bool(stream.isatty())
    except (AttributeError, ValueError):
        return False


def _log_reaches_console() -> bool:
    handlers = log.handlers + (logging.root.handlers if log.propagate else [])
    streams = (sys.stderr, sys.stdout, sys.__stderr__, sys.__stdout__)
    return any(getattr(each, "stream", 0) in streams and each.level <= logging.INFO for each in handlers)
