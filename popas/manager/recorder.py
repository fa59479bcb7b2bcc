"""The record of a study: each result goes to the journal, then the history, then the methods' points."""

import logging
import os
import time
import warnings
from typing import Any, NamedTuple

import numpy as np

from popas.bank import Bank, assess, verdict
from popas.bank.contents import Contents
from popas.bank.history import History
from popas.bank.row import STATUSES, Attempt, Row, storable
from popas.manager import changes
from popas.manager.intake import Intake, OtherOutputs, Received
from popas.methods.points import Points
from popas.problem.arrays import Array
from popas.problem.errors import BankError, InputError
from popas.problem.problem import Assessment, Problem

log = logging.getLogger("popas")


class Entry(NamedTuple):
    """An evaluation that is in the journal, and not yet in the history."""

    row: Row
    key: bytes
    reading: Received
    run: int
    seed: int
    #: Whether the earlier rows must be read anew, since it has changed what the outputs are.
    upsets: bool


class Recorder:
    def __init__(
        self, problem: Problem, path: str | os.PathLike[str] | None, fields: dict[str, Any], on_change: str | None
    ) -> None:
        """Open the bank, and read its rows under the present problem. `fields` begin this launch's record."""
        self.problem, self._timeout = problem, fields["timeout"]
        empty = History(problem.variables, (problem.signs < 0).tolist())
        self.bank = None if path is None else Bank(path, empty)
        self.contents = self.bank.contents if self.bank else Contents(empty)
        self.history = self.contents.history
        self.contents.next_id = max(self.contents.next_id, len(self.history))
        self.launch = len(self.history.launches)
        #: Whether this is a measurement beside a study, whose f, bounds and search it leaves alone.
        self.aside = bool(fields.get("aside")) and not all(each.get("aside") for each in self.history.launches)
        #: Rows that cost budget; and this launch's successes and failures.
        self.counted = self.successes = self.failures = 0
        self.first_error = ""
        self._simulated = np.setdiff1d(np.arange(len(problem.variables)), problem.cheap)
        try:
            self._take_over(fields, on_change)
        except BaseException:
            self.close(save=False)
            raise

    def _take_over(self, fields: dict[str, Any], on_change: str | None) -> None:
        history, problem = self.history, self.problem
        if difference := problem.variables.mismatch(history._variables):
            raise self._refusal(difference)
        before = history._variables.to_json(), history._outside
        if not self.aside or history._variables.mismatch(problem.variables):
            history._variables = problem.variables
        noted = changes.compare(history.launches, fields, on_change)
        #: Whether the launch before this one ran the same simulation, so that its unfinished trials are of use.
        self.continues = not (history.launches and history.launches[-1].get("changed"))
        same = False if not self.continues else True if "fingerprint" in fields and not noted else None
        if on_change == "exclude" and (rows := np.flatnonzero(verdict.stale(history)).tolist()):
            log.warning("popas: %d rows of an earlier simulation are set aside.", len(rows))
            self._exclude(rows)
        self._intake = Intake(problem, history, same_simulation=same, accepted=bool(on_change))
        if history._layout is not None:
            try:
                problem.bind(history._layout)
            except InputError:
                if self._intake.fixed:
                    raise
        self._load()
        notice = verdict.change(history) or ("" if on_change else changes.renaming(history.launches, fields))
        history.launches.append({**fields, "start": time.time(), "end": None, "stop": None})
        self._keep = noted or before != (history._variables.to_json(), history._outside)
        if notice:
            log.warning(notice)
            warnings.warn(notice, stacklevel=2)

    def begin_launch(self, **fields: Any) -> None:
        self.history.launches[-1].update(fields)
        self.note("variables", "launches", "outside", "minima", "answer", keep=self._keep)

    def _load(self) -> None:
        """Make the methods' points from the history."""
        history, problem = self.history, self.problem
        searched = verdict.searched(history, self._timeout)
        judged = assess.assess(history, problem, searched)
        worked = np.isfinite(judged.values.f)
        if judged.errors and problem.mistaken and not worked.any() and self._intake.fixed:
            raise InputError(f"{next(iter(judged.errors.values()))}\n(at every row of the bank)")
        if len(problem.cheap) and worked.any() and self._settle(judged):
            judged = assess.assess(history, problem, searched)
        z, usable, inside = problem.locate(history.x)
        if not self.aside:
            history._outside = []
            history._outside = np.flatnonzero(verdict.inside(history) & ~inside).tolist()
            if problem.layout is not None or history._layout is None:
                self._adopt(judged)
        judged.values.violation[~inside] = np.inf
        # Outputs that the declarations do not fit say nothing about where the simulation fails.
        visible = usable & searched & ((problem.layout is not None) | (history._number("status") != 0))
        self.points = Points(problem.domain.n)
        self.points.extend(z, judged.values, history.run, visible, history.seed)
        self.counted = int(verdict.counted(history).sum())
        self._rows = {self.key(history.x[row]): row for row in np.flatnonzero(visible)[::-1].tolist()}
        self._seeded_rows: dict[tuple[bytes, int], int] | None = None

    def _adopt(self, judged: Assessment) -> None:
        history, maximize = self.history, self.history.maximize
        same = assess.adopt(history, self.problem, judged)
        if same < self.contents.search.get("rows", len(history)):
            self.contents.search, history.minima, history._answer = {}, [], None
        if self.bank and (same < len(history) or maximize != history.maximize):
            self.bank.touch()

    def _settle(self, judged: Assessment) -> bool:
        """Fit the cheap variables anew in the rows for which they may no longer be the best."""
        history, problem = self.history, self.problem
        mark, f = problem.cheap_limits, judged.f
        settled = np.array([launch.get("cheap") == mark for launch in history.launches])[history.launch]
        settled &= history._f.values[:, 0] == f[:, 0]
        rows = np.flatnonzero(np.isfinite(f[:, 0]) & ~settled)
        for row in rows[np.argsort(judged.values.f[rows])]:
            history._x.values[row] = problem.settle(history.x[row], history._outputs.vectors([row])[0])
        for launch in history.launches:
            launch["cheap"] = mark
        if len(rows) and self.bank:
            self.bank.touch()
        return bool(len(rows))

    def _refusal(self, difference: str) -> BankError:
        where = self.bank.path if self.bank else "in memory"
        return BankError(f"cannot resume the bank {where}: {difference}. It was left as it is; name another bank")

    def note(self, *keys: str, keep: bool = False) -> None:
        if self.bank:
            self.bank.note(*keys, keep=keep)

    def begin(self, x: Array, seed: int, origin: str, run: int, number: int | None) -> int:
        """Note a trial as it is issued, and give a new one an id that none on this bank has had."""
        contents = self.contents
        attempt = Attempt(contents.next_id if number is None else number, int(seed), int(run), x.tolist(), origin)
        if self.bank:
            self.bank.started(x.tobytes(), attempt)
        contents.attempt(attempt)
        return attempt.id

    def _exclude(self, rows: list[int]) -> None:
        if self.bank:
            self.bank.exclude(rows)
        self.history._excluded += rows

    def withdraw(self, rows: list[int]) -> None:
        """Exclude failed rows in the middle of a launch."""
        history = self.history
        self._exclude(rows)
        self.points.hide(rows)
        self.counted -= len(rows)
        self.failures -= int((history.launch[rows] == self.launch).sum())
        self._seeded_rows = None
        for row in rows:
            if self._rows.get(key := self.key(history.x[row])) == row:
                del self._rows[key]

    def fails(self, outputs: Any) -> bool:
        return self._intake.fails(outputs)

    def key(self, x: Array) -> bytes:
        """What identifies a coded point to the simulation."""
        return ((x[self._simulated] if len(self.problem.cheap) else x) + 0.0).tobytes()

    def find(self, key: bytes, seed: int | None) -> int | None:
        if seed is None:
            return self._rows.get(key)
        if self._seeded_rows is None:
            x, seeds = self.history.x, self.history.seed.tolist()
            self._seeded_rows = {
                (self.key(x[row]), seeds[row]): row for row in np.flatnonzero(self.points.visible).tolist()
            }
        return self._seeded_rows.get((key, seed))

    @property
    def may_write_beside_fit(self) -> bool:
        """Whether `write` changes nothing that a method reads, and calls no function of the user's that it calls too."""
        return self._intake.settled and not self.problem.form.outer

    def write(
        self,
        x: Array,
        outputs: Any,
        origin: str,
        run: int,
        seed: int,
        timing: tuple[int, float, float],
        folder: str,
        number: int | None = None,
    ) -> Entry:
        """Journal one evaluation. `timing` is (worker, start, end). Entries are entered in the order of writing."""
        history, outer = self.history, self.problem.form.outer
        layout, bound, modelled = history._layout, self.problem.layout, outer and outer.layout
        try:
            reading = self._intake.read(x, outputs)
        except OtherOutputs as other:
            self.close(save=bool(self.failures))
            raise self._refusal(str(other)) from None
        upsets = layout is not None and (history._layout is not layout or self.problem.layout is not bound)
        upsets |= bound is not None and modelled != (outer and outer.layout)
        if self.bank and history._layout is not layout:
            if layout is None:
                self.note("outputs")
            else:
                self.bank.touch()
        f, violation = reading.judged.f[0], reading.judged.values.violation[0] if reading.status == "ok" else np.nan
        if self.aside:  # the study's next launch gives it its f
            f, violation = np.full(len(history.maximize), np.nan), np.nan
        numbers = (STATUSES.index(reading.status), float(violation), run, *timing, self.launch, seed)
        row = Row(reading.x, f, reading.vector, numbers, (origin, storable(reading.reason), storable(folder)))
        if self.bank:
            self.bank.record(row, x.tobytes(), number)
        if number is not None:
            del self.contents.unfinished[number]
        return Entry(row, self.key(x), reading, run, seed, upsets)

    def enter(self, entry: Entry, *, foreign: bool = False) -> None:
        row, key, reading, run, seed, upsets = entry
        history, index = self.history, len(self.history)
        history._append(row)
        if self.bank:
            self.bank.entered()
        self._count(reading, index)
        if upsets:
            self._load()
            own = history._number("status")[(history.launch == self.launch) & verdict.counted(history)]
            self.successes, self.failures = int((own == 0).sum()), int((own != 0).sum())
        else:
            self._extend(reading, run, seed, foreign)
            self._rows.setdefault(key, index)
            if self._seeded_rows is not None:
                self._seeded_rows[key, seed] = index
        if reading.fault:
            raise reading.fault

    def _extend(self, reading: Received, run: int, seed: int, foreign: bool) -> None:
        problem, x, values = self.problem, reading.x[None], reading.judged.values
        z, usable, inside = problem.locate(x) if foreign else (problem.scaling.encode(x), True, True)
        if values.c is not None and reading.status == "ok":
            if not problem.tolerances.settled and problem.tolerances.observe(z[0], values.c[0]):
                self._apply_tolerances()
            values.violation = problem.violation(values.c)
            self._store_violation([len(self.points)], values.violation)
        if not inside:
            values.violation[:] = np.inf
            self.history._outside.append(len(self.points))
            self.note("outside")
        self.points.extend(z, values, run, usable, seed)

    def _apply_tolerances(self) -> None:
        """To the earlier rows."""
        points = self.points
        if len(rows := np.flatnonzero(self.history.status[:-1] == "ok")) and points.c.shape[1]:
            violation, new = points.violation.copy(), self.problem.violation(points.c[rows])
            violation[rows] = np.where(np.isfinite(violation[rows]), new, np.inf)
            points.revise(violation)
            self._store_violation(rows, new)

    def _store_violation(self, rows: Any, violation: Array) -> None:
        column = self.history._numbers.values["violation"]
        if not self.aside and (column[rows] != violation).any():
            column[rows] = violation
            if self.bank:
                self.bank.touch()

    def _count(self, reading: Received, row: int) -> None:
        self.counted += 1
        if reading.status == "ok":
            self.successes += 1
            return
        self.failures += 1
        if self.failures == 1:
            self.first_error = reading.reason
        log.log(logging.INFO if self.failures == 1 else logging.DEBUG, "Evaluation %d failed: %s", row, reading.reason)

    def close(self, *, save: bool = True) -> None:
        if self.bank:
            self.bank.close(save=save)
