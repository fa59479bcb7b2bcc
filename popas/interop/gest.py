"""popas's methods as a generator of the gest-api standard, for libEnsemble, Xopt and optimas."""

import math
import numbers
import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from popas.manager.engine import Engine, Trial
from popas.manager.result import Result, Stop
from popas.methods import choice as methods
from popas.methods.multistart.sampler import Sampler
from popas.problem.constraints import OutputConstraint
from popas.problem.errors import Failure, InputError, check_count
from popas.problem.objectives import Maximize
from popas.problem.variables import Categorical, Integer, Real, Variable

try:
    import gest_api
    from gest_api import vocs as standard
except ImportError as error:
    raise ImportError("popas.interop.gest needs gest-api: pip install 'popas[gest]'") from error

__all__ = ["Generator"]

# After this many sample points in a row that are not new, the space counts as used up.
MAX_REPEATS = 2000


class Generator(gest_api.Generator):
    """Suggests the points of a popas method. It needs `pip install 'popas[gest]'`.

    Args:
        vocs: The variables, objectives, constraints on outputs and constants.
        method: A name or a method's settings, as in `popas.minimize`.
        x0: Where a local search starts. Without it, the whole box is searched.
        constraints: SciPy's linear and nonlinear constraints on the variables, which no suggested point violates.
        noise: The standard deviation of the objective, or "auto" to measure it.
        seed: The same seed and the same results, in the same order, repeat a search.
        bank: The HDF5 file of all evaluations. It is opened at the first use, and written by `finalize`.

    Example:
        >>> from gest_api.vocs import VOCS
        >>> from popas.interop.gest import Generator
        >>> generator = Generator(VOCS(variables={"a": [-2, 2]}, objectives={"f": "MINIMIZE"}), x0={"a": 0.0})
        >>> while points := generator.suggest():
        ...     generator.ingest([point | {"f": (point["a"] - 1) ** 2} for point in points])
        >>> round(generator.result().x["a"], 4)
        1.0
    """

    returns_id = True

    def __init__(
        self,
        vocs: standard.VOCS,
        *,
        method: Any = None,
        x0: Mapping[str, Any] | None = None,
        constraints: Any = (),
        noise: float | str | None = None,
        seed: int | None = None,
        bank: str | os.PathLike[str] | None = None,
    ) -> None:
        self.vocs = vocs
        self._method = methods.read(method)
        super().__init__(vocs)
        known = list(constraints) if isinstance(constraints, list | tuple) else [constraints]
        self._outputs = list(dict.fromkeys([*vocs.objectives, *vocs.constraints]))
        objectives = [
            Maximize(name) if isinstance(goal, standard.MaximizeObjective) else name
            for name, goal in vocs.objectives.items()
        ]
        self._arguments: dict[str, Any] = {
            "x0": x0,
            "bounds": {name: _variable(name, variable) for name, variable in vocs.variables.items()},
            "objective": objectives if len(objectives) > 1 else objectives[0],
            "constraints": known + [_constraint(name, limit) for name, limit in vocs.constraints.items()],
            "method": self._method,
            "noise": noise,
            "seed": seed,
        }
        self._engine = Engine(**self._arguments)
        # Opened at the first use, since a framework may copy the generator first.
        self._unopened = bank
        #: By id: a point that is out, and its trial unless it is a spare sample.
        self._out: dict[int, tuple[dict[str, Any], Trial | None]] = {}
        self._next_id = 0
        self._sampler: Sampler | None = None
        #: Samples that were drawn for a request that had to be refused.
        self._unused: list[dict[str, Any]] = []

    def _validate_vocs(self, vocs: standard.VOCS) -> None:
        if not isinstance(vocs, standard.VOCS):
            raise InputError(f"Generator takes a gest_api.vocs.VOCS, not {vocs!r}")
        if not vocs.objectives:
            raise InputError("the VOCS has no objective")
        sampling = self._method is not None and self._method.name == "sample"
        for name, goal in vocs.objectives.items():
            if isinstance(goal, standard.ExploreObjective) and not sampling:
                raise InputError(f"objective {name!r} is EXPLORE, which only method='sample' can honour")

    def suggest(self, num_points: int | None = None) -> list[dict[str, Any]]:
        """Points to evaluate, each a dict of the variables, the constants and an `_id`.

        Args:
            num_points: Exactly how many; samples make up what the method cannot give yet, or any more. Left out: the
                method's next point, or none if it is waiting or has finished.

        Raises:
            ValueError: A discrete space has fewer new points left. None is used up, so a smaller request is met.
        """
        if num_points is not None:
            check_count("num_points", num_points, 0)
        trials = self._ask(1 if num_points is None else num_points)
        taken = [x for x, _ in self._out.values()] + [trial.x for trial in trials]
        spares: list[dict[str, Any]] = []
        while len(trials) + len(spares) < (num_points or 0):
            if (x := self._spare(taken)) is None:
                for trial in reversed(trials):
                    self._engine.give_back(trial.id)
                self._unused = spares
                left = len(trials) + len(spares)
                raise InputError(
                    f"{num_points} points were asked for, but the space has only {left} left"
                    if left
                    else "every point of the space has been suggested"
                )
            spares.append(x)
            taken.append(x)
        return [self._issue(trial.x, trial) for trial in trials] + [self._issue(x, None) for x in spares]

    def ingest(self, results: Iterable[Mapping[str, Any]]) -> None:
        """Take results, also of points from elsewhere. A missing or non-finite objective is a failure.

        If any result is malformed, none is taken.
        """
        engine, out = self._open(), dict(self._out)
        read = [(*self._match(result, out), self._read_outputs(result)) for result in results]
        self._out = out
        for x, trial, outputs in read:
            if trial is None:
                engine.add(x, outputs)
            else:
                engine.tell(trial, outputs)

    def finalize(self) -> None:
        """Write the bank, if there is one. A later `suggest` or `ingest` resumes from it."""
        if bank := self._engine.recorder.bank:
            self._engine.close()
            self._unopened = bank.path

    def result(self) -> Result:
        """What `popas.minimize` would return for the results so far."""
        engine = self._engine if self._engine.closed else self._open()
        stop = engine.stop()
        return engine.result_for(Stop.RUNNING if stop is None else stop)

    def _open(self) -> Engine:
        if self._unopened is not None:
            self._engine, self._unopened = Engine(**self._arguments, bank=self._unopened), None
            self._out = {number: (x, None) for number, (x, _) in self._out.items()}
        return self._engine

    def _ask(self, count: int) -> list[Trial]:
        """The method's points. One that is already out as a spare sample is answered by that sample's result."""
        engine, trials = self._open(), list[Trial]()
        while len(trials) < count and (asked := engine.ask(count - len(trials))):
            for trial in asked:
                twin = next((key for key, (x, own) in self._out.items() if own is None and x == trial.x), None)
                if twin is None:
                    trials.append(trial)
                else:
                    self._out[twin] = trial.x, trial
        return trials

    def _issue(self, x: dict[str, Any], trial: Trial | None) -> dict[str, Any]:
        self._out[number := self._next_id] = x, trial
        self._next_id += 1
        return {**x, **{name: constant.value for name, constant in self.vocs.constants.items()}, "_id": number}

    def _spare(self, taken: list[dict[str, Any]]) -> dict[str, Any] | None:
        """A sample point that is neither taken nor in the history."""
        context, recorder, problem = self._engine.context, self._engine.recorder, self._engine.problem
        if self._sampler is None:
            self._sampler = Sampler(context.domain.closed(context.start), context.start, "sobol", context.seed + 1)
        for _ in range(MAX_REPEATS + 2 * (len(recorder.history) + len(taken))):
            if self._unused:
                x = self._unused.pop()
                coded = problem.variables.code(x, "a sample")
            elif (z := self._sampler.draw()) is not None:
                x = problem.variables.present(coded := problem.scaling.decode(z))
            else:
                break
            if recorder.find(recorder.key(coded), None) is None and x not in taken:
                return x
        return None

    def _match(
        self, result: Mapping[str, Any], out: dict[int, tuple[dict[str, Any], Trial | None]]
    ) -> tuple[dict[str, Any], Trial | None]:
        """A result's point, and its trial if it has one, which is taken from `out`."""
        number = result.get("_id")
        if not _absent(number):
            if number not in out:
                raise InputError(f"_id {number!r} is not awaited; leave _id out of a result from elsewhere")
            return out.pop(number)
        x = {name: result[name] for name in self.vocs.variables if name in result}
        self._engine.problem.variables.code(x, "a result without _id", inside=False)
        number = next((number for number, (other, _) in out.items() if other == x), None)
        return (x, None) if number is None else out.pop(number)

    def _read_outputs(self, result: Mapping[str, Any]) -> Any:
        for name in self._outputs:
            if name not in result and name not in self.vocs.objectives:
                raise InputError(f"a result has its objective, but not the constrained output {name!r}")
            if _absent(result.get(name)):
                return Failure(str(result.get("xopt_error_str") or f"the result has no value for {name!r}"))
        return {name: result[name] for name in self._outputs}


def _absent(value: Any) -> bool:
    return value is None or (isinstance(value, numbers.Real) and math.isnan(value))


def _variable(name: str, variable: standard.BaseVariable) -> Variable:
    if isinstance(variable, standard.DiscreteVariable):
        values = sorted(variable.values, key=lambda value: (isinstance(value, str), str(value)))
        whole = all(isinstance(value, numbers.Integral) and not isinstance(value, bool) for value in values)
        if whole and max(values) - min(values) == len(values) - 1:
            return Integer(min(values), max(values))
        return Categorical(values)
    dtype = np.dtype(variable.dtype or float)
    if type(variable) is not standard.ContinuousVariable or dtype.shape:
        raise InputError(f"variable {name!r} is contextual or an array; popas takes scalars that it is free to choose")
    low, high = variable.domain
    return Integer(np.ceil(low), np.floor(high)) if dtype.kind in "iu" else Real(low, high)


def _constraint(name: str, limit: Any) -> OutputConstraint:
    if isinstance(limit, standard.LessThanConstraint):
        return OutputConstraint(name, upper=limit.value)
    if isinstance(limit, standard.GreaterThanConstraint):
        return OutputConstraint(name, lower=limit.value)
    return OutputConstraint(name, lower=limit.range[0], upper=limit.range[1])
