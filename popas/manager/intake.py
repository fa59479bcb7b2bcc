"""From what a simulation returned to a vector in the bank's layout, which the first good result sets."""

import logging
import traceback
from typing import Any, NamedTuple

import numpy as np

from popas.bank.history import History
from popas.bank.row import storable
from popas.bank.store import OutputStore
from popas.problem.arrays import Array
from popas.problem.errors import Failure, InputError
from popas.problem.objectives import OfResiduals
from popas.problem.outputs import SCALAR, Layout, Parsed, parse
from popas.problem.problem import OBJECTIVE_FAILED, Assessment, Problem
from popas.problem.reading import EVERY

log = logging.getLogger("popas")

GOOD, BAD = np.array([True]), np.array([False])
# The first results may have been error codes, which give way to fuller outputs, while they have this many values.
CODES = 2
# After this many in one launch they are taken for what they seem.
CODE_RESULTS = 50


class OtherOutputs(Exception):
    """The simulation does not return what the bank holds."""


class Received(NamedTuple):
    x: Array
    vector: Array | None
    judged: Assessment
    status: str = "ok"
    reason: str = ""
    #: If the first outputs do not fit the declarations, they are recorded before this is raised.
    fault: InputError | None = None


class Intake:
    def __init__(self, problem: Problem, history: History, *, same_simulation: bool | None, accepted: bool) -> None:
        """`same_simulation` says whether this one made the rows, if that is known; `accepted`, that it need not have."""
        self._problem, self._history, self._same, self._accepted = problem, history, same_simulation, accepted
        self._fit = problem.objectives[0] if isinstance(problem.objectives[0], OfResiduals) else None
        #: Whether this launch has seen the simulation return the bank's outputs.
        self.confirmed = False
        #: The values of the rows, while they might all be error codes.
        self._codes: set[float] | None = set()
        self._results = 0
        self._note_codes(history._outputs.small if history._layout else None, history._outputs.table.values)

    @property
    def settled(self) -> bool:
        """Whether the layout can no longer change."""
        return self.confirmed and self._codes is None and self._problem.layout is not None

    @property
    def fixed(self) -> bool:
        """Whether rows that count rely on the layout, so that the declarations must fit it."""
        return self._codes is None and bool(((self._history._number("status") == 0) & ~self._history.excluded).any())

    def _note_codes(self, layout: Layout | None, rows: Array) -> None:
        """A bare whole number may be one; and where residuals are wanted, any number alone or repeated."""
        if self._codes is None or layout is None:
            return
        values = rows[:, self._fitted(layout)] if self._fit else rows
        values = values[np.isfinite(values).all(axis=1)]
        alike = (values == values[:, :1]).all() if self._fit else layout == SCALAR and not (values % 1).any()
        self._codes |= set(values[:, :1].ravel().tolist())
        if not (alike and layout.size and len(self._codes) <= CODES) or self._history._outputs.large.size:
            self._codes = None

    def _fitted(self, layout: Layout) -> slice:
        """Where the residuals' output lies, or the whole vector."""
        name = self._fit and self._fit.output
        return layout.places[name][0] if name and name in layout.places else slice(0, layout.size)

    def _is_fuller(self, own: Layout, known: Layout) -> bool:
        ours, theirs = self._fitted(own), self._fitted(known)
        return ours.stop - ours.start > theirs.stop - theirs.start or (known == SCALAR and own.shapes != known.shapes)

    def fails(self, outputs: Any) -> bool:
        try:
            parsed, layout = _parse(outputs), self._problem.layout
        except Failure:
            return True
        if layout is not None and (self.settled or parsed.layout == layout):
            return self._problem.lacks(parsed.conform(layout))
        needed = parsed.layout.only(self._problem.named_outputs if parsed.layout.named else parsed.layout.places)[1]
        return not (np.isfinite(parsed.vector).any() and np.isfinite(parsed.vector[needed]).all())

    def read(self, x: Array, outputs: Any) -> Received:
        """Raises OtherOutputs, or InputError for outputs that could never serve."""
        try:
            parsed = _parse(outputs)
            reading = self._read(x, parsed)
        except Failure as failure:
            return self._failed(x, None, failure.reason, failure.status)
        if reading.vector is not None:
            self._note_codes(self._history._layout, reading.vector[None])
            self._results += 1
            self._codes = self._codes if self._results < CODE_RESULTS else None
        return reading

    def _read(self, x: Array, parsed: Parsed) -> Received:
        problem, known = self._problem, self._history._layout
        if self.confirmed and parsed.layout is known is problem.layout:
            return self._judge(x, parsed, known)
        if (layout := self._proposed(parsed)) is not None:
            try:
                return self._adopt(x, parsed, layout)
            except Failure:
                if problem.layout is None:
                    raise
        if not np.isfinite(parsed.vector).any() and parsed.layout != known:
            raise Failure(_why(parsed))
        assert known is not None
        if not self.confirmed and parsed.layout != known and self._is_another(parsed, known):
            advice = ' (with on_change="exclude", outputs can be added)' * (known.named and not self._accepted)
            raise OtherOutputs(f"its simulation returned {known}, but this one returns {parsed.layout}{advice}")
        if problem.layout is None:
            raise Failure(f"expected {known}, got {parsed.layout}")
        reading = self._judge(x, parsed, known)
        if reading.status == "ok":
            self.confirmed = True
            self._note_irregular(parsed, known)
        return reading

    def _proposed(self, parsed: Parsed) -> Layout | None:
        """The layout that this result calls for, if the bank's is not yet fixed and loses nothing by it."""
        history, own, known = self._history, parsed.layout, self._history._layout
        if known is None or (self._codes is not None and self._is_fuller(own, known)):
            return own
        if self.confirmed and self._problem.layout is not None:
            return None
        if own.shapes == known.shapes:  # an imported table has no labels, and cannot tell a number from {"f": ...}
            new = own.named != known.named or (own.labels and not known.labels) or self._problem.layout is None
            return Layout(own.shapes, own.named, known.labels or own.labels) if new else None
        worked, shapes = history._number("status") == 0, dict(known.shapes) | dict(own.shapes)
        if history._outputs.bulky or self.fixed:
            return None
        if own.named and known.named and not (worked.any() and set(known.shapes) - set(shapes.items())):
            return Layout(tuple(sorted(shapes.items())), True, known.labels | own.labels)
        return None if worked.any() else own

    def _adopt(self, x: Array, parsed: Parsed, layout: Layout) -> Received:
        """Make this the bank's layout. Raises Failure if the result is no good example of the outputs."""
        problem, known, bound = self._problem, self._history._layout, self._problem.layout
        try:
            reading = self._try(x, parsed, layout)
            if reading.fault and known is not None and bound is not None:
                raise Failure(reading.reason)
        except Failure:
            problem.layout = None
            if bound is not None:
                problem.bind(bound)
            raise
        if known is not None and known.shapes != layout.shapes:
            self._dismiss(known, layout)
            self._codes = set()
        self._history._set_layout(layout)
        self.confirmed = reading.fault is None
        return reading

    def _try(self, x: Array, parsed: Parsed, layout: Layout) -> Received:
        problem = self._problem
        needed = sorted(parsed.faults.keys() & problem.named_outputs) or list(parsed.faults) * (not parsed.vector.size)
        lacking = needed
        if not needed and np.isfinite(parsed.vector).any():
            try:
                problem.bind(layout)
                reading = self._judge(x, parsed, layout)
            except InputError as error:
                reason = f"{OBJECTIVE_FAILED}or a constraint does not fit: {error}"
                reading = self._failed(x, parsed.conform(layout), reason)._replace(fault=error)
                lacking = [name for name in parsed.complex if repr(name) in str(error)]
            else:
                lacking = [
                    name for name in reading.judged.lacking.get(0, ()) if name in {*parsed.faults, *layout.places}
                ]
            if reading.fault and parsed.is_code:
                texts = [*(f"{code:g}" for code in parsed.vector), *parsed.faults.values()]
                raise Failure(f"the simulation returned an error code ({'; '.join(texts)}), and {reading.reason}")
            if not lacking and (layout.named or np.isfinite(parsed.vector).all() or not reading.fault):
                return reading
        for name in set(lacking) & set(parsed.complex):
            raise InputError(parsed.faults[name])
        raise Failure(next((parsed.faults[name] for name in lacking if name in parsed.faults), _why(parsed)))

    def _dismiss(self, known: Layout, layout: Layout) -> None:
        """Rows whose outputs have no place in the new layout fail, and keep their numbers in the reason."""
        history = self._history
        lost, index = known.only(dict(set(known.shapes) - set(layout.shapes if known.named else ())))
        for row in range(len(history)) if lost.size else ():
            if np.isfinite(values := history._outputs.vectors([row])[0, index]).any():
                history._numbers.values["status"][row] = 1
                history._texts["reason"][row] = storable(f"expected {layout}, got {known}: {values.tolist()}")
        if not known.named:
            history._outputs = OutputStore(None, len(history))

    def _is_another(self, parsed: Parsed, known: Layout) -> bool:
        """Whether a launch's first outputs, which differ from the bank's, are those of another simulation."""
        if self._same or (parsed.is_code and known != SCALAR):
            return False
        if self._problem.layout is None:
            return True
        if not np.isfinite(parsed.vector).all() and self._problem.lacks(parsed.conform(known)):
            return False
        if self._accepted:
            return self._problem.lacks(parsed.conform(known))
        ours, theirs = dict(known.shapes), dict(parsed.layout.shapes)
        irregular = {name for launch in self._history.launches for name in launch.get("irregular", ())}
        differing = {name for name in ours.keys() | theirs.keys() if ours.get(name) != theirs.get(name)}
        differing -= irregular | parsed.faults.keys() - ours.keys()
        if self._same is None and known.named and not self._problem.lacks(parsed.conform(known)):
            differing = {name for name in differing if not (ours.get(name) and theirs.get(name))}  # but for a length
        return bool(differing) or known.named != parsed.layout.named

    def _note_irregular(self, parsed: Parsed, known: Layout) -> None:
        launch = self._history.launches[-1]
        if parsed.layout != known:
            for name in sorted(
                dict(set(parsed.layout.shapes) ^ set(known.shapes)).keys() - launch.get("irregular", [])
            ):
                launch.setdefault("irregular", []).append(name)
                log.warning(
                    "Output %r is stored only where it has the form that it had at first. f does not need it.", name
                )

    def _judge(self, x: Array, parsed: Parsed, layout: Layout) -> Received:
        problem, vector = self._problem, parsed.conform(layout)
        judged = problem.assess(x[None], vector[None], GOOD)
        if len(problem.cheap) and not judged.errors:
            x = problem.settle(x, vector)
            judged = problem.assess(x[None], vector[None], GOOD)
        asked = judged.lacking.get(0, [])
        extra = [name for name in parsed.layout.places if name not in layout.places] if asked else []
        dropped = [name for name in extra if name in asked or EVERY in asked]
        dropped += [name for name in asked if name in parsed.faults and name not in layout.places]
        if dropped and dropped[0] in parsed.complex and not self.confirmed:
            raise InputError(parsed.faults[dropped[0]])
        if dropped:
            # The objective would have seen what cannot be stored, so the rest must not pass for a result later.
            raise Failure(parsed.faults.get(dropped[0], f"expected {layout}, got {parsed.layout}"))
        if not judged.errors:
            return Received(x, vector, judged)
        why = next((parsed.faults[name] for name in judged.lacking.get(0, ()) if name in parsed.faults), None)
        mistaken = problem.mistaken and not why and judged.errors[0].startswith(f"{OBJECTIVE_FAILED}raised")
        fault = InputError(judged.errors[0]) if mistaken and not (self._history._number("status") == 0).any() else None
        return Received(x, vector, judged, "failed", why or judged.errors[0], fault)

    def _failed(self, x: Array, vector: Array | None, reason: str, status: str = "failed") -> Received:
        return Received(x, vector, self._problem.assess(x[None], x[None, :0], BAD), status, reason)


def _parse(outputs: Any) -> Parsed:
    if isinstance(outputs, Failure):
        raise Failure(outputs.reason, outputs.status)
    if isinstance(outputs, BaseException):
        raise Failure("".join(traceback.format_exception(outputs)).rstrip())
    return parse(outputs)


def _why(parsed: Parsed) -> str:
    if np.isfinite(parsed.vector).all():
        return next(iter(parsed.faults.values()), f"the outputs are {parsed.layout}")
    name = parsed.layout.name_at(int(np.argmin(np.isfinite(parsed.vector))))
    return parsed.faults.get(name) or parsed.layout.first_nonfinite(parsed.vector)
