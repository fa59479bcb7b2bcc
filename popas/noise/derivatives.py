"""Derivatives of a noisy simulation, with near-optimal steps and an error estimate.

The forward step is that of Moré and Wild, "Estimating derivatives of noisy simulations", ACM Trans. Math. Softw. 38,
2012. The other schemes, the steps shared between outputs, and the way that the curvature is probed are popas's own.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar

import numpy as np

from popas.bank.history import History
from popas.methods.noise.steps import SCHEMES
from popas.methods.noise.table import EPSILON
from popas.noise.calculation import Calculation, Surroundings, run
from popas.noise.differences import DirectionalDerivative, open_room
from popas.noise.estimate import NoiseCalculation, NoiseEstimate
from popas.problem.arrays import Array
from popas.problem.errors import Failure, InputError, SimulationError, check_choice, check_positive
from popas.problem.outputs import flatten

FIRST_DERIVATIVES = ("forward", "central")


@dataclass(frozen=True)
class Derivative:
    """A derivative and its error. `value`, `error` and `h` have the form of the outputs, then for a gradient that of x.

    Attributes:
        value: NaN for a fixed or discrete variable, and where too many evaluations failed.
        error: The expected (root-mean-square) error of `value`.
        h: The step taken, in your units.
        noise: The noise level that it was chosen for, in the form of the outputs.
        nfev: The evaluations that count, a bank's earlier ones included.
        history: Those evaluations.

    Example:
        >>> slope = popas.noise.derivative(lambda x: x[0] ** 2, [3.0], seed=0)
        >>> round(slope.value, 4), slope.error < 1e-4
        (6.0, True)
    """

    value: Any
    error: Any
    h: Any
    noise: Any
    nfev: int
    history: History | None = field(repr=False)


def difference_step(noise: float, curvature: float, *, scheme: str = "forward") -> float:
    """The finite-difference step with the least expected error.

    Args:
        noise: The standard deviation of the values.
        curvature: The size of the second derivative for "forward", the third for "central", the fourth for "second".
        scheme: "forward", "central", or "second" for the second derivative.

    Returns:
        The step, in the units of x.

    Example:
        >>> round(popas.noise.difference_step(1e-6, 1.0), 5)
        0.00168
    """
    check_choice("scheme", scheme, SCHEMES)
    check_positive("noise", noise)
    check_positive("curvature", curvature)
    return float(SCHEMES[scheme][0].best_step(noise, curvature))


def derivative(
    simulate: Any,
    x: Any,
    direction: Any = None,
    *,
    objective: Any = None,
    scheme: str = "forward",
    noise: Any = None,
    **options: Any,
) -> Derivative:
    """The derivative along a direction, d/dt at x + t · direction, with a step that suits the noise.

    Args:
        simulate: A function or a `Command`, as for `minimize`.
        x: The point.
        direction: A number for each variable, or a dict of those that move. With one variable it may be left out.
        objective: What to differentiate, as for `minimize`. Left out: each output.
        scheme: "forward", "central", or "second" for the second derivative.
        noise: Its level: a number, one for each output, or a `NoiseEstimate`. Left out: it is measured first.
        **options: `minimize`'s `bounds`, `constraints`, `seed`, `bank`, `on_change`, `workers`, `ranks_per_eval`,
            `timeout`, `retries`, `isolate` and `progress`. A study in the same bank is left as it is.

    Returns:
        The derivative, with its error.

    Example:
        >>> round(popas.noise.derivative(lambda x: x[0] * x[1], [2.0, 3.0], [1, 1], seed=0).value, 4)
        5.0
    """
    check_choice("scheme", scheme, SCHEMES)
    along = 1.0 if direction is None else direction
    calculation = DerivativeCalculation(
        every_output=objective is None, scheme=scheme, noise=_read(noise), direction=along
    )
    return Derivative(**run(calculation, simulate, x, objective, options))


def gradient(
    simulate: Any, x: Any, *, objective: Any = None, scheme: str = "forward", noise: Any = None, **options: Any
) -> Derivative:
    """The derivative of the objective with respect to each variable, with steps that suit the noise.

    Args:
        simulate: A function or a `Command`, as for `minimize`.
        x: The point.
        objective: How outputs become f, as for `minimize`.
        scheme: "forward", or "central", which is more accurate and costs more.
        noise: The standard deviation of f, or a `NoiseEstimate`. Left out: it is measured first.
        **options: `minimize`'s `bounds`, `constraints`, `seed`, `bank`, `on_change`, `workers`, `ranks_per_eval`,
            `timeout`, `retries`, `isolate` and `progress`. A study in the same bank is left as it is.

    Returns:
        The gradient and its error, in the form of x.

    Example:
        >>> popas.noise.gradient(lambda x: x[0] * x[1], [2.0, 3.0], seed=0).value.round(4)
        array([3., 2.])
    """
    check_choice("scheme", scheme, FIRST_DERIVATIVES)
    calculation = DerivativeCalculation(every_output=False, scheme=scheme, noise=_read(noise))
    return Derivative(**run(calculation, simulate, x, objective, options))


def jacobian(simulate: Any, x: Any, *, scheme: str = "forward", noise: Any = None, **options: Any) -> Derivative:
    """The derivative of each output with respect to each variable, with steps that suit the noise.

    Args:
        simulate: A function or a `Command`, as for `minimize`.
        x: The point.
        scheme: "forward", or "central", which is more accurate and costs more.
        noise: Its level: a number, one for each output, or a `NoiseEstimate`. Left out: it is measured first.
        **options: `minimize`'s `bounds`, `constraints`, `seed`, `bank`, `on_change`, `workers`, `ranks_per_eval`,
            `timeout`, `retries`, `isolate` and `progress`. A study in the same bank is left as it is.

    Returns:
        The Jacobian and its error: a row for each output, and a column for each variable.

    Example:
        >>> popas.noise.jacobian(lambda x: [x[0] * x[1], x[0] + x[1]], [2.0, 3.0], seed=0).value.round(4)
        array([[3., 2.],
               [1., 1.]])
    """
    check_choice("scheme", scheme, FIRST_DERIVATIVES)
    calculation = DerivativeCalculation(every_output=True, scheme=scheme, noise=_read(noise))
    return Derivative(**run(calculation, simulate, x, None, options))


def _read(noise: Any) -> Any:
    """The levels as given, once checked; None if they are to be measured."""
    if noise is None or (isinstance(noise, str) and noise == "auto"):
        return None
    given = noise.level if isinstance(noise, NoiseEstimate) else noise
    try:
        levels = flatten(given)[1]
    except Failure:
        raise InputError(f"noise must be a level, a level for each output or a NoiseEstimate, not {noise!r}") from None
    if not (np.isfinite(levels) & (levels >= 0)).all():
        raise InputError(f"noise must be finite and not negative, not {given!r}")
    return given


@dataclass(frozen=True, kw_only=True)
class DerivativeCalculation(Calculation):
    name: ClassVar[str] = "differentiation"

    scheme: str
    noise: Any
    #: None is each continuous variable in turn.
    direction: Any = None

    def _directions(self, near: Surroundings) -> list[Array]:
        if self.direction is None:
            return list(np.eye(len(near.x))[near.continuous])
        return [near.direction(self.direction)]

    def check_near(self, near: Surroundings) -> None:
        for direction in self._directions(near):
            if not (open_room(near, direction) or open_room(near, -direction)):
                what = near.problem.variables.label(int(direction.argmax())) if self.direction is None else "direction"
                raise InputError(f"the bounds and constraints leave no room for a step along {what}, either way")
        if not self.every_output and self.noise is not None and flatten(self.noise)[1].size > 1:
            raise InputError("noise must be one number: the level of the objective")

    def prepare(self, near: Surroundings) -> tuple[Array, Array]:
        """Each component's noise level, and a guess at its size."""
        table = NoiseCalculation(every_output=self.every_output).prepare(near)[0] if self.noise is None else None
        size = np.abs(near.values([near.x + 0.0])[0])
        if np.isnan(size).any():
            raise SimulationError("the simulation failed at x")
        if table is not None:
            size = np.maximum(size, table.rounding / EPSILON)
        noise = np.maximum(self._stated(near) if table is None else table.bound, EPSILON / 4 * size)
        # An output that is exactly zero has no rounding error, and no size, to go by.
        noise = np.where(noise > 0, noise, EPSILON)
        return noise, np.maximum(size, np.where(size > 0, noise, 1.0))

    def _stated(self, near: Surroundings) -> Array:
        (layout, levels), outputs = flatten(self.noise), near.problem.layout
        if (levels.size > 1 or isinstance(self.noise, Mapping)) and self.every_output and layout != outputs:
            raise InputError(f"noise has levels for {layout}, but the simulation returns {outputs}")
        return levels

    def tasks(self, near: Surroundings, prepared: tuple[Array, Array]) -> list[Callable[[], Any]]:
        return [partial(_differentiate, near, each, self.scheme, *prepared) for each in self._directions(near)]

    def conclude(self, near: Surroundings, prepared: tuple[Array, Array], answers: list[Any]) -> dict[str, Any]:
        if self.direction is None:
            table = np.full((*answers[0].shape, len(near.x)), np.nan)
            table[..., near.continuous] = np.stack(answers, axis=-1)
            shown = [_by_variable(near, near.present(rows)) for rows in table]
        else:
            shown = [near.present(rows) for rows in answers[0]]
        return dict(zip(("value", "error", "h"), shown, strict=True), noise=near.present(prepared[0]))


def _differentiate(near: Surroundings, direction: Array, scheme: str, noise: Array, size: Array) -> Array:
    return DirectionalDerivative(near, direction, scheme, noise, size).differentiate()


def _by_variable(near: Surroundings, columns: Any) -> Any:
    """With named variables, the last axis becomes a dict."""
    variables = near.problem.variables
    if isinstance(columns, dict):
        return {name: _by_variable(near, each) for name, each in columns.items()}
    if not variables.named:
        return columns
    return dict(
        zip(variables.names, columns.tolist() if columns.ndim == 1 else np.moveaxis(columns, -1, 0), strict=True)
    )
