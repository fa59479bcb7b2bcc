"""The record of a study: each result goes to the journal, then the history, then the methods' points."""

import logging
import os
import time
import traceback
import warnings
from typing import Any, NamedTuple

import numpy as np

from popas.bank import Bank
from popas.bank.contents import Contents
from popas.bank.history import History
from popas.bank.row import STATUSES, Attempt, Row, storable
from popas.methods.points import Points
from popas.problem.arrays import Array, Column
from popas.problem.errors import BankError, Failure, InputError
from popas.problem.outputs import Layout, flatten
from popas.problem.problem import OBJECTIVE_FAILED, Assessment, Problem

log = logging.getLogger("popas")

GOOD, BAD = np.array([True]), np.array([False])


class Entry(NamedTuple):
    """An evaluation that is in the journal, and not yet in the history."""

    row: Row
    key: bytes
    judged: Assessment
    run: int
    seed: int
    status: str
    reason: str
    #: If the first outputs do not fit the declarations, they are recorded before this is raised.
    fault: InputError | None


class Ledger:
    def __init__(self, problem: Problem, path: str | os.PathLike[str] | None) -> None:
        self.problem = problem
        empty = History(problem.variables, (problem.signs < 0).tolist())
        self.bank = None if path is None else Bank(path, empty)
        self.contents = self.bank.contents if self.bank else Contents(empty)
        self.history = self.contents.history
        self.points = Points(problem.domain.n)
        self.contents.next_id = max(self.contents.next_id, len(self.history))
        self.launch = len(self.history.launches)
        #: Rows that cost budget; and this launch's successes and failures.
        self.counted = self.successes = self.failures = 0
        self.first_error = ""
        #: Whether the old rows have the f and violation that they had when the search was saved.
        self.same_values = True
        #: Whether this launch has seen the simulation return the bank's outputs.
        self._layout_confirmed = False
        self._rows: dict[bytes, int] = {}
        self._seeded_rows: dict[tuple[bytes, int], int] | None = None
        self._simulated = np.setdiff1d(np.arange(len(problem.variables)), problem.cheap)
        try:
            self._take_over()
        except BaseException:
            self.close(save=False)
            raise

    def _take_over(self) -> None:
        """Read the bank's rows under the present bounds, objective and constraints."""
        history, problem = self.history, self.problem
        if difference := problem.variables.mismatch(history._variables):
            raise self._refusal(difference)
        history._variables = problem.variables
        if history._layout is not None:
            problem.bind(history._layout)
        if len(history) or len(history.maximize) != len(problem.signs):
            self._reassess()
        history.maximize = (problem.signs < 0).tolist()

    def _reassess(self) -> None:
        history, problem = self.history, self.problem
        x, outputs, numbers = history._x.values, history._outputs.values, history._numbers.values
        good = np.asarray(np.isfinite(outputs).all(axis=1) & (history._layout is not None))
        with np.errstate(invalid="ignore"):
            judged = problem.assess(x, outputs, good)
        if good.any() and len(judged.errors) == good.sum() and problem.mistaken:
            raise InputError(f"{next(iter(judged.errors.values()))}\n(at every row of the bank)")
        self.same_values = (
            np.array_equal(judged.f, history._f.values, equal_nan=True)
            and np.array_equal(judged.violation, numbers["violation"], equal_nan=True)
            and history.maximize == (problem.signs < 0).tolist()
        )
        if not self.same_values:
            history._f, numbers["violation"], history.minima = Column.of(judged.f), judged.violation, []
            self.contents.search = {}
            for row in np.flatnonzero(good & (numbers["status"] != 0)).tolist():
                numbers["status"][row], history._texts["reason"][row] = 0, ""
            for row, reason in judged.errors.items():
                numbers["status"][row], history._texts["reason"][row] = 1, storable(reason)
            if self.bank:
                self.bank.touch()
        z, usable, inside = problem.locate(x)
        judged.values.violation[~inside] = np.inf
        # A launch in which nothing worked says that the simulation was broken, not where it fails.
        broken = [number for number, launch in enumerate(history.launches) if launch.get("stop") == "failures"]
        visible = usable & ~history.excluded & (good | ~np.isin(numbers["launch"], broken))
        self.points.extend(z, judged.values, numbers["run"], visible, numbers["seed"])
        self.counted = len(history) - len(history._excluded)
        for row in np.flatnonzero(visible)[::-1].tolist():
            self._rows[self.key(x[row])] = row

    def _refusal(self, difference: str) -> BankError:
        where = self.bank.path if self.bank else "in memory"
        return BankError(f"cannot resume the bank {where}: {difference}. It was left as it is; name another bank")

    def begin_launch(self, fields: dict[str, Any]) -> None:
        earlier = next((each["simulation"] for each in self.history.launches[::-1] if each.get("simulation")), None)
        if earlier and fields["simulation"] not in (None, earlier):
            message = (
                f"The bank was filled by the simulation {earlier!r}, but is resumed with {fields['simulation']!r}."
            )
            log.warning(message)
            warnings.warn(message, stacklevel=2)
        self.history.launches.append({**fields, "start": time.time(), "end": None, "stop": None})
        self.note("variables", "launches")

    def note(self, *keys: str, keep: bool = False) -> None:
        if self.bank:
            self.bank.note(*keys, keep=keep)

    def begin(self, x: Array, seed: int, origin: str, run: int, number: int | None) -> int:
        """Note a trial as it is issued, and give a new one an id that none on this bank has had."""
        contents = self.contents
        attempt = Attempt(contents.next_id if number is None else number, seed, int(run), x.tolist(), origin)
        if self.bank:
            self.bank.started(x.tobytes(), attempt)
        contents.attempt(attempt)
        return attempt.id

    def withdraw(self, rows: list[int]) -> None:
        """Exclude failed rows in the middle of a launch."""
        history = self.history
        if self.bank:
            self.bank.exclude(rows)
        history._excluded += rows
        self.points.visible[rows] = False
        self.counted -= len(rows)
        self.failures -= int((history.launch[rows] == self.launch).sum())
        self._seeded_rows = None
        for row in rows:
            if self._rows.get(key := self.key(history.x[row])) == row:
                del self._rows[key]

    def fails(self, outputs: Any) -> bool:
        if isinstance(outputs, Failure):
            return True
        return not all(
            np.isfinite(each).all() for each in (outputs.values() if isinstance(outputs, dict) else [outputs])
        )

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
        return self._layout_confirmed and self.problem.layout is not None and not self.problem.form.outer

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
        problem, key, asked = self.problem, self.key(x), x.tobytes()
        vector, status, reason = self._read(outputs)
        fault = None
        if vector is not None and problem.layout is None:
            assert self.history._layout is not None
            try:
                problem.bind(self.history._layout)
            except InputError as error:
                fault, status, reason = (
                    error,
                    "failed",
                    f"{OBJECTIVE_FAILED}or a constraint does not fit: {error}",
                )
        if status == "ok" and vector is not None and len(problem.cheap) and problem.form.outer:
            x = problem.form.outer.settle(x, vector)
        judged = self._assess(x, vector, status)
        if judged.errors:
            status, reason = "failed", judged.errors[0]
            if problem.mistaken and self.points.best is None:
                fault = InputError(reason)
        numbers = (STATUSES.index(status), float(judged.violation[0]), run, *timing, self.launch, seed)
        row = Row(x, judged.f[0], vector, numbers, (origin, storable(reason), storable(folder)))
        if self.bank:
            self.bank.record(row, asked, number)
        if number is not None:
            del self.contents.unfinished[number]
        return Entry(row, key, judged, run, seed, status, reason, fault)

    def enter(self, entry: Entry, *, foreign: bool = False) -> None:
        row, key, judged, run, seed, status, reason, fault = entry
        problem, x, index = self.problem, row.x, len(self.history)
        self.history._append(row)
        if self.bank:
            self.bank.entered()
        if foreign:
            z, usable, inside = problem.locate(x[None])
            judged.values.violation[~inside] = np.inf
            self.points.extend(z, judged.values, run, usable)
        else:
            self.points.extend(problem.scaling.encode(x[None]), judged.values, run, seed=seed)
        self._rows.setdefault(key, index)
        if self._seeded_rows is not None:
            self._seeded_rows[key, seed] = index
        self._count(status, reason, index)
        if fault:
            raise fault

    def _assess(self, x: Array, vector: Array | None, status: str) -> Assessment:
        if status == "ok" and vector is not None:
            return self.problem.assess(x[None], vector[None], GOOD)
        return self.problem.assess(x[None], x[None, :0], BAD)

    def _count(self, status: str, reason: str, row: int) -> None:
        self.counted += 1
        if status == "ok":
            self.successes += 1
            return
        self.failures += 1
        if self.failures == 1:
            self.first_error = reason
        log.log(logging.INFO if self.failures == 1 else logging.DEBUG, "Evaluation %d failed: %s", row, reason)

    def _read(self, outputs: Any) -> tuple[Array | None, str, str]:
        """The outputs as a vector, if they make one of the right shape; the status; the reason."""
        if isinstance(outputs, Failure):
            return None, outputs.status, outputs.reason
        if isinstance(outputs, BaseException):
            return None, "failed", "".join(traceback.format_exception(outputs)).rstrip()
        try:
            layout, vector = flatten(outputs)
        except Failure as failure:
            return None, "failed", failure.reason
        finite = bool(np.isfinite(vector).all())
        if not self._expects(layout, finite):
            known = self.history._layout
            return (
                None,
                "failed",
                f"expected {_brief(known, layout)}, got {layout}" if finite else layout.first_nonfinite(vector),
            )
        return (vector, "ok", "") if finite else (vector, "failed", layout.first_nonfinite(vector))

    def _expects(self, layout: Layout, finite: bool) -> bool:
        """Whether outputs have the bank's layout. The first finite ones set it: a bare NaN only says "failed"."""
        known = self.history._layout
        if known is None and finite:
            if self.bank and self.bank._rewrite:
                self.bank.snapshot()
            self.history._set_layout(known := layout)
            self.note("outputs")
        elif known and not self._layout_confirmed and known.shapes == layout.shapes and known.named != layout.named:
            self.history._layout = known = layout  # an imported table cannot tell a bare number from {"f": ...}
            self.problem.bind(layout)
            if self.bank:
                self.bank.touch()
        if layout is known or layout == known:
            self._layout_confirmed = True
            return True
        if finite and not self._layout_confirmed:
            self.close(save=bool(self.failures))
            raise self._refusal(f"its simulation returned {known}, but this one returns {layout}")
        return False

    def close(self, *, save: bool = True) -> None:
        if self.bank:
            self.bank.close(save=save)


def _brief(known: Layout | None, other: Layout) -> str:
    return str(known.size) if known and not known.named and not other.named else str(known)
