"""Derivatives of a noisy simulation, with near-optimal steps and an error estimate."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar

import numpy as np

from popas.bank.history import History
from popas.methods.noise.steps import SCHEMES
from popas.methods.noise.table import EPSILON
from popas.noise.estimate import NoiseEstimate, NoiseSurvey
from popas.noise.ray import Ray, open_room
from popas.noise.survey import Site, Survey, run
from popas.problem.arrays import Array
from popas.problem.errors import Failure, InputError, SimulationError, check_choice, check_positive
from popas.problem.outputs import flatten

FIRST_DERIVATIVES = ("forward", "central")


@dataclass(frozen=True)
class Derivative:
    """`value`, `error` and `h` have one form: that of the outputs, then, for a gradient or Jacobian, that of x."""

    #: NaN for a fixed or discrete variable, and where too many evaluations failed.
    value: Any
    #: The expected (root-mean-square) error of `value`.
    error: Any
    #: The step taken, in the user's units.
    h: Any
    #: The noise level that it was chosen for, in the form of the outputs.
    noise: Any
    nfev: int
    history: History | None = field(repr=False)


def difference_step(noise: float, curvature: float, *, scheme: str = "forward") -> float:
    """The step with the least expected error.

    `curvature` is the size of the second derivative for "forward", the third for "central", the fourth for "second".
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
    """d/dt of each output at x + t · direction, or of the `objective` if one is given.

    `scheme` is "forward", "central", or "second" for the second derivative. `noise` is measured unless it is
    given. With one variable, `direction` may be left out. `options` are as for `estimate_noise`.
    """
    check_choice("scheme", scheme, SCHEMES)
    along = 1.0 if direction is None else direction
    survey = DerivativeSurvey(every_output=objective is None, scheme=scheme, noise=_read(noise), direction=along)
    return Derivative(**run(survey, simulate, x, objective, options))


def gradient(
    simulate: Any, x: Any, *, objective: Any = None, scheme: str = "forward", noise: Any = None, **options: Any
) -> Derivative:
    """The derivative of the objective with respect to each variable. See `derivative` for the arguments."""
    check_choice("scheme", scheme, FIRST_DERIVATIVES)
    survey = DerivativeSurvey(every_output=False, scheme=scheme, noise=_read(noise))
    return Derivative(**run(survey, simulate, x, objective, options))


def jacobian(simulate: Any, x: Any, *, scheme: str = "forward", noise: Any = None, **options: Any) -> Derivative:
    """The derivative of each output with respect to each variable. See `derivative` for the arguments."""
    check_choice("scheme", scheme, FIRST_DERIVATIVES)
    survey = DerivativeSurvey(every_output=True, scheme=scheme, noise=_read(noise))
    return Derivative(**run(survey, simulate, x, None, options))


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
class DerivativeSurvey(Survey):
    name: ClassVar[str] = "differentiation"

    scheme: str
    noise: Any
    #: None is each continuous variable in turn.
    direction: Any = None

    def _directions(self, site: Site) -> list[Array]:
        if self.direction is None:
            return list(np.eye(len(site.x))[site.continuous])
        return [site.direction(self.direction)]

    def check_site(self, site: Site) -> None:
        for direction in self._directions(site):
            if not (open_room(site, direction) or open_room(site, -direction)):
                what = site.problem.variables.label(int(direction.argmax())) if self.direction is None else "direction"
                raise InputError(f"the bounds and constraints leave no room for a step along {what}, either way")
        if not self.every_output and self.noise is not None and flatten(self.noise)[1].size > 1:
            raise InputError("noise must be one number: the level of the objective")

    def prepare(self, site: Site) -> tuple[Array, Array]:
        """Each component's noise level, and a guess at its size."""
        table = NoiseSurvey(every_output=self.every_output).prepare(site)[0] if self.noise is None else None
        size = np.abs(site.values([site.x + 0.0])[0])
        if np.isnan(size).any():
            raise SimulationError("the simulation failed at x")
        if table is not None:
            size = np.maximum(size, table.rounding / EPSILON)
        noise = np.maximum(self._stated(site) if table is None else table.bound, EPSILON / 4 * size)
        # An output that is exactly zero has no rounding error, and no size, to go by.
        noise = np.where(noise > 0, noise, EPSILON)
        return noise, np.maximum(size, np.where(size > 0, noise, 1.0))

    def _stated(self, site: Site) -> Array:
        (layout, levels), outputs = flatten(self.noise), site.problem.layout
        if (levels.size > 1 or isinstance(self.noise, Mapping)) and self.every_output and layout != outputs:
            raise InputError(f"noise has levels for {layout}, but the simulation returns {outputs}")
        return levels

    def tasks(self, site: Site, prepared: tuple[Array, Array]) -> list[Callable[[], Any]]:
        return [partial(_differentiate, site, each, self.scheme, *prepared) for each in self._directions(site)]

    def conclude(self, site: Site, prepared: tuple[Array, Array], answers: list[Any]) -> dict[str, Any]:
        if self.direction is None:
            table = np.full((*answers[0].shape, len(site.x)), np.nan)
            table[..., site.continuous] = np.stack(answers, axis=-1)
            shown = [_by_variable(site, site.present(rows)) for rows in table]
        else:
            shown = [site.present(rows) for rows in answers[0]]
        return dict(zip(("value", "error", "h"), shown, strict=True), noise=site.present(prepared[0]))


def _differentiate(site: Site, direction: Array, scheme: str, noise: Array, size: Array) -> Array:
    return Ray(site, direction, scheme, noise, size).differentiate()


def _by_variable(site: Site, columns: Any) -> Any:
    """With named variables, the last axis becomes a dict."""
    variables = site.problem.variables
    if isinstance(columns, dict):
        return {name: _by_variable(site, each) for name, each in columns.items()}
    if not variables.named:
        return columns
    return dict(
        zip(variables.names, columns.tolist() if columns.ndim == 1 else np.moveaxis(columns, -1, 0), strict=True)
    )
