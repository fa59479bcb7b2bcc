"""popas's methods as a generator of the gest-api standard, for libEnsemble, Xopt and optimas."""

import math
import numbers
import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from popas.manager.optimizer import Optimizer, Trial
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
    """Suggests the points of a popas method. The keywords are those of `popas.minimize`.

    `constraints` takes SciPy's known constraints; those on outputs come from the `vocs`.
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
        self._optimizer = Optimizer(**self._arguments)
        # Opened at the first use, since a framework may copy the generator first.
        self._unopened = bank
        #: By id: a point that is out, and its trial unless it is a spare sample.
        self._out: dict[int, tuple[dict[str, Any], Trial | None]] = {}
        self._next_id = 0
        self._sampler: Sampler | None = None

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
        """Exactly `num_points` points; samples make up what the method cannot give yet, or any more.

        Left out: the method's next point, or none if it is waiting or has finished.
        """
        if num_points is not None:
            check_count("num_points", num_points, 0)
        trials = self._open().ask(1 if num_points is None else num_points)
        points = [self._issue(trial.x, trial) for trial in trials]
        while len(points) < (num_points or 0) and (x := self._spare()) is not None:
            points.append(self._issue(x, None))
        if num_points and not points:
            raise InputError("every point of the space has been suggested")
        return points

    def ingest(self, results: Iterable[Mapping[str, Any]]) -> None:
        """Take results, also of points from elsewhere. A missing or non-finite objective is a failure.

        If any result is malformed, none is taken.
        """
        optimizer, out = self._open(), dict(self._out)
        read = [(*self._match(result, out), self._read_outputs(result)) for result in results]
        self._out = out
        for x, trial, outputs in read:
            if trial is None:
                optimizer.add(x, outputs)
            else:
                optimizer.tell(trial, outputs)

    def finalize(self) -> None:
        """Write the bank, if there is one. A later `suggest` or `ingest` resumes from it."""
        if bank := self._optimizer._ledger.bank:
            self._optimizer.close()
            self._unopened = bank.path

    def result(self) -> Result:
        """What `popas.minimize` would return for the results so far."""
        optimizer = self._optimizer if self._optimizer._closed else self._open()
        stop = optimizer._stop()
        return optimizer._result(Stop.RUNNING if stop is None else stop)

    def _open(self) -> Optimizer:
        if self._unopened is not None:
            self._optimizer, self._unopened = Optimizer(**self._arguments, bank=self._unopened), None
            self._out = {number: (x, None) for number, (x, _) in self._out.items()}
        return self._optimizer

    def _issue(self, x: dict[str, Any], trial: Trial | None) -> dict[str, Any]:
        self._out[number := self._next_id] = x, trial
        self._next_id += 1
        return {**x, **{name: constant.value for name, constant in self.vocs.constants.items()}, "_id": number}

    def _spare(self) -> dict[str, Any] | None:
        """A sample point that is neither out nor in the history."""
        context, ledger, problem = self._optimizer._context, self._optimizer._ledger, self._optimizer._problem
        if self._sampler is None:
            self._sampler = Sampler(context.domain.closed(context.start), context.start, "sobol", context.seed + 1)
        for _ in range(MAX_REPEATS + 2 * len(ledger.history)):
            if (z := self._sampler.draw()) is None:
                break
            coded = problem.scaling.decode(z)
            x = problem.variables.present(coded)
            if ledger.find(ledger.key(coded), None) is None and all(x != other for other, _ in self._out.values()):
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
        self._optimizer._problem.variables.code(x, "a result without _id", inside=False)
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
