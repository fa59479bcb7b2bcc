"""Another library's gest-api generator as a method."""

import logging
import math
from collections import deque
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np

from popas.methods.protocol.context import Context
from popas.methods.protocol.method import Method
from popas.methods.protocol.search import Request, Search
from popas.problem.errors import InputError, check_count

log = logging.getLogger("popas")

Point = dict[str, Any]
SIGNS = {"MinimizeObjective": 1.0, "MaximizeObjective": -1.0}


def is_generator(candidate: Any) -> bool:
    verbs = (getattr(candidate, verb, None) for verb in ("suggest", "ingest"))
    return not isinstance(candidate, type) and all(map(callable, verbs))


@dataclass(frozen=True)
class External(Method):
    """Let another library's gest-api generator choose the points. It holds the search's state, so it serves one run.

    Args:
        generator: An object with `suggest` and `ingest`. If it has a `vocs`, its names must be the problem's.
        batch: Ask it for this many points at a time, and tell it of them together.

    Example:
        >>> import popas
        >>> class Counter:
        ...     last = 0
        ...     def suggest(self, count):
        ...         self.last += 1
        ...         return [{"a": self.last}]
        ...     def ingest(self, results):
        ...         pass
        >>> popas.minimize(lambda x: -x["a"], bounds={"a": (0, 9)}, method=popas.External(Counter()), max_evals=3).fun
        -3.0
    """

    name: ClassVar[str] = "external"
    supports: ClassVar[frozenset[str]] = frozenset({"output constraints", "discrete variables", "several objectives"})

    generator: Any
    _: KW_ONLY
    batch: int | None = None

    def __post_init__(self) -> None:
        if not is_generator(self.generator):
            raise InputError(f"External takes an object with suggest and ingest methods, not {self.generator!r}")
        if self.batch is not None:
            check_count("batch", self.batch)

    def check(self, context: Context) -> None:
        super().check(context)
        Vocabulary(self.generator, context)

    def start(self, context: Context, state: dict[str, Any] | None) -> Search:
        return ExternalSearch(self, context)


class Vocabulary:
    """The generator's names for things, checked against the problem. Without a `vocs`, they are the problem's own."""

    def __init__(self, generator: Any, context: Context) -> None:
        problem, vocs = context.problem, getattr(generator, "vocs", None)
        assert problem is not None
        names, count = problem.variables.names, len(problem.signs)
        free = [names[i] for i in problem.scaling.free]
        #: Its variables that the simulation does not take. They go back to it as they came.
        self.own = [name for name in vocs.variables if name not in names] if vocs else []
        self.constants = {name: constant.value for name, constant in vocs.constants.items()} if vocs else {}
        self.outputs = [*vocs.constraints, *vocs.observables] if vocs else []
        self.objectives = [
            each if isinstance(each, str) else "f" if count == 1 else f"f{i + 1}"
            for i, each in enumerate(problem.objectives)
        ]
        if vocs is None:
            return
        if missing := [name for name in free if name not in vocs.variables]:
            raise InputError(f"the generator's variables {list(vocs.variables)} lack {missing}; name the bounds alike")
        for name, kind in zip(names, problem.variables.kinds, strict=True):
            low, high = getattr(vocs.variables.get(name), "domain", kind.limits)
            if low < kind.limits[0] or high > kind.limits[1]:
                raise InputError(f"the generator's range for {name!r}, [{low}, {high}], exceeds its bounds")
        if len(vocs.objectives) != count:
            raise InputError(f"the generator has the objectives {list(vocs.objectives)}, but objective= gives {count}")
        if set(self.objectives) != set(vocs.objectives):
            self.objectives = list(vocs.objectives)
        for name, sign in zip(self.objectives, problem.signs, strict=True):
            if SIGNS.get(type(vocs.objectives[name]).__name__, sign) != sign:
                raise InputError(
                    f"the generator and objective= disagree on whether {name!r} is maximized; see popas.Maximize"
                )
        declared = {constraint.name for constraint in problem.constraints}
        if declared != set(vocs.constraints):
            raise InputError(
                f"the generator constrains the outputs {sorted(vocs.constraints)}, but constraints= has "
                f"OutputConstraints on {sorted(declared)}; they must agree"
            )


class ExternalSearch(Search):
    def __init__(self, method: External, context: Context) -> None:
        assert context.problem is not None
        self._generator, self._batch = method.generator, method.batch
        self._problem, self._history = context.problem, context.history
        self._names = Vocabulary(method.generator, context)
        self._points, self._seen = context.points, 0
        self._queue = deque([context.start_request()] if context.has_x0 else [])
        self._out = len(self._queue)
        #: The rows that it has yet to hear of, each with the suggestion that it answers.
        self._news: list[tuple[int, Point]] = []
        self._asked = self._strayed = False

    def propose(self, count: int) -> list[Request]:
        must_wait = self._out and (self._batch or not self._asked)
        if count and not self._queue and not must_wait:
            self._ingest()
            self._asked = True
            self._queue.extend(map(self._request, self._suggest(count)))
            self._out += len(self._queue)
        return [self._queue.popleft() for _ in range(min(count, len(self._queue)))]

    def observe(self, request: Request, row: int) -> None:
        self._out -= 1
        if request.tag is not None:
            self._news.append((row, request.tag))

    def _suggest(self, count: int) -> list[Point]:
        """A generator raises if it cannot give exactly as many as asked, so ask in other ways, or wait."""
        errors = []
        for size in [self._batch] if self._batch else dict.fromkeys([count, 1, None]):
            try:
                return list(self._generator.suggest(size) or [])
            except Exception as error:
                log.debug("The generator could not suggest %s points: %r", size, error)
                errors.append(error)
        if not self._out:
            raise errors[0]
        return []

    def _request(self, point: Point) -> Request:
        variables, scaling = self._problem.variables, self._problem.scaling
        values = {variables.names[i]: variables.kinds[i].limits[0] for i in scaling.fixed}
        values |= {name: point[name] for name in variables.names if name in point}
        given = variables.code(values, "the generator's point", inside=False)
        x = np.clip(given, scaling.low, scaling.high)
        if not self._strayed and (x != given).any():
            self._strayed = True
            log.warning("popas: the generator left the bounds. Such points are answered from the nearest one inside.")
        return Request(scaling.encode(x), "generator", tag=dict(point), x=x)

    def _ingest(self) -> None:
        """Hand over its own results, and those rows of the bank that it did not ask for."""
        answered = {row for row, _ in self._news}
        fresh = self._seen + np.flatnonzero(self._points.visible[self._seen :])
        foreign = [] if self._names.own else [self._result(row, None) for row in fresh.tolist() if row not in answered]
        own = [self._result(row, point) for row, point in self._news]
        self._news, self._seen = [], len(self._points)
        for results in (foreign, own):
            if results:
                self._generator.ingest(results)

    def _result(self, row: int, point: Point | None) -> Point:
        history, names = self._history, self._names
        outputs, failed = history.outputs, self._points.f[row] == np.inf
        if not failed and (missing := [name for name in names.outputs if name not in outputs]):
            raise InputError(f"the generator needs the outputs {missing}, but the simulation returns {list(outputs)}")
        if point is None:
            x = history.point(row)
            point = x if isinstance(x, dict) else dict(zip(history.names, x.tolist(), strict=True))
        values = {name: math.nan if failed else outputs[name][row].tolist() for name in names.outputs}
        values.update(zip(names.objectives, np.atleast_1d(history.f[row]).tolist(), strict=True))
        if any(base.__module__.startswith("xopt.") for base in type(self._generator).__mro__):
            # Its genetic algorithms rely on what its own evaluator adds.
            values.update(xopt_runtime=float(history.end[row] - history.start[row]), xopt_error=bool(failed))
        return {**names.constants, **point, **values}

    def close(self) -> None:
        if self._asked:
            try:
                self._ingest()
            finally:
                if finalize := getattr(self._generator, "finalize", None):
                    finalize()

    @property
    def succeeded(self) -> bool:
        return True

    @property
    def message(self) -> str:
        return "The generator suggests no more new points."
