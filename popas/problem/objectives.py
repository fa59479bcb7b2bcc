"""The ways to declare how outputs become the objective."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar

import numpy as np

from popas.problem.arrays import Array
from popas.problem.errors import InputError
from popas.problem.outputs import COMPLEX_ADVICE, Labels, Layout, as_array, labels_of, reorder


@dataclass(frozen=True, eq=False)
class OfResiduals:
    """A known function of the residuals (output - data) / sigma."""

    kind: ClassVar[str]
    output: str | None = None
    _: KW_ONLY
    data: Any = 0
    sigma: Any = None
    #: Whether the size of the data's errors was stated.
    weighted: bool = field(init=False, repr=False)
    #: The shape and labels in which the data and sigma came. They are stored flat, with NaN where masked.
    _forms: dict[str, tuple[tuple[int, ...], Labels | None]] = field(init=False, repr=False, default_factory=dict)

    def __post_init__(self) -> None:
        title = type(self).__name__
        if not isinstance(self.output, str | None):
            raise InputError(f"{title} takes an output's name first; give measurements as data=")
        object.__setattr__(self, "weighted", self.sigma is not None)
        for name, given in (("data", self.data), ("sigma", self.sigma if self.weighted else 1)):
            array = as_array(given)
            if array.dtype.kind == "c":
                raise InputError(f"{title}'s {name} is complex; {COMPLEX_ADVICE}, and the output likewise")
            try:
                values: Any = np.ma.array(array, float)
            except (TypeError, ValueError):
                raise InputError(f"{title}'s {name} must be a number or an array of numbers") from None
            used = values.compressed()
            if not used.size or not np.isfinite(used).all() or (name == "sigma" and used.min() <= 0):
                rule = "finite and positive" if name == "sigma" else "finite"
                raise InputError(f"{title}'s {name} must be {rule}; to leave values out, mask them with numpy.ma")
            self._forms[name] = values.shape, labels_of(given)
            object.__setattr__(self, name, np.array(values.filled(np.nan)).ravel())
        if len({self.data.size, self.sigma.size} - {1}) > 1:
            raise InputError(f"{title} has {self.data.size} data but {self.sigma.size} sigmas")

    def select(self, layout: Layout) -> tuple[Array, Array, Array]:
        """Where the residuals' outputs lie in a vector of this layout, with the data and sigma for each."""
        title = type(self).__name__
        place = layout.find(self.output, title)
        output, index = layout.name_at(place.start), np.arange(place.start, place.stop)
        shape, like, parts = layout.places[output][1], layout.labels.get(output), []
        for name, (own, labels) in self._forms.items():
            try:
                values = reorder(getattr(self, name).reshape(own), labels, like)
            except ValueError as error:
                raise InputError(f"{title}'s {name} has {error}") from None
            if values.size not in (1, len(index)):
                raise InputError(f"{title} has data or sigma for {values.size} values, but the output has {len(index)}")
            axes = [[length for length in each if length > 1] for each in (values.shape, shape)]
            if min(map(len, axes)) > 1 and axes[0] != axes[1]:
                raise InputError(f"{title}'s {name} has the shape {own}, but the output has {shape}; transpose one")
            like = like or labels
            parts.append(np.broadcast_to(values.ravel(), index.shape))
        used = np.isfinite(parts).all(axis=0)
        if not used.any():
            raise InputError(f"{title} has no value at which neither the data nor sigma is masked")
        return index[used], parts[0][used], parts[1][used]


class SumOfSquares(OfResiduals):
    """A least-squares fit: f = Σ ((output - data) / sigma)², with no factor ½.

    popas models each residual, which takes far fewer evaluations than modelling f, and gives error bars.

    Args:
        output: The name of the output to fit. Left out: the only one.
        data: The measurements, in the output's shape or flat. Masked ones are left out. If both have labels, as
            pandas objects do, they are matched by label.
        sigma: The standard deviation of the measurements: one number, or one for each. Left out: the error bars take
            it from the scatter of the residuals.

    Example:
        >>> t = np.arange(4.0)
        >>> fit = popas.SumOfSquares(data=1 + 2 * t, sigma=0.1)
        >>> popas.minimize(lambda p: p[0] + p[1] * t, [0.0, 0.0], objective=fit).x.round(3)
        array([1., 2.])
    """

    kind = "squares"


class SumOfAbs(OfResiduals):
    """A fit that outliers do not pull away: f = Σ |output - data| / sigma.

    Args:
        output: The name of the output to fit. Left out: the only one.
        data: The measurements, as for `SumOfSquares`.
        sigma: What each difference is divided by. Left out: 1.

    Example:
        >>> fit = popas.SumOfAbs(data=[1, 2, 90])
        >>> popas.minimize(lambda p: np.full(3, p[0]), [0.0], objective=fit).x.round(3)
        array([2.])
    """

    kind = "abs"


class MaxOf(OfResiduals):
    """The worst of several values: f = max ((output - data) / sigma).

    For the largest magnitude, return each value with both signs.

    Args:
        output: The name of the output that holds the values. Left out: the only one.
        data: What is subtracted from them, as for `SumOfSquares`.
        sigma: What each is then divided by. Left out: 1.

    Example:
        >>> popas.minimize(lambda p: [p[0], 4 - p[0]], [0.0], objective=popas.MaxOf()).x.round(3)
        array([2.])
    """

    kind = "max"


def combine(kind: str, y: Array) -> Array:
    """The objective from its components, which lie along the last axis."""
    if kind == "squares":
        with np.errstate(over="ignore"):
            return np.square(y).sum(axis=-1)
    if kind == "abs":
        return np.abs(y).sum(axis=-1)
    return y.max(axis=-1) if kind == "max" else y[..., 0]


@dataclass(frozen=True)
class Composite:
    """f = h(x, outputs) for a cheap, smooth h. popas models the outputs, and calls h on the models too.

    Args:
        h: A function of the point and the outputs, each in the form that the simulation has them.
        cheap: The variables that only h reads, by name or index. They are optimized anew for each evaluation's
            outputs, so they cost no evaluations.

    Example:
        >>> misfit = popas.Composite(lambda x, y: (y["lift"] / y["drag"] - 3) ** 2)
        >>> popas.minimize(lambda x: {"lift": x[0], "drag": 2.0}, [1.0], objective=misfit).x.round(3)
        array([6.])
    """

    h: Callable[[Any, Any], float]
    _: KW_ONLY
    cheap: Sequence[str | int] = ()

    def __post_init__(self) -> None:
        if not callable(self.h):
            raise InputError(f"Composite takes a function h(x, outputs), not {self.h!r}")
        if isinstance(self.cheap, str) or not np.iterable(self.cheap):
            raise InputError(f"Composite's cheap must be a list of variables, not {self.cheap!r}")


@dataclass(frozen=True)
class Maximize:
    """Maximize an objective instead. Results and the bank show its own sign.

    Args:
        objective: Anything that `objective=` takes but a list. Left out: the simulation's number.

    Example:
        >>> round(popas.minimize(lambda x: 5 - x[0] ** 2, [1.0], objective=popas.Maximize()).fun, 6)
        5.0
    """

    objective: Any = None


@dataclass(frozen=True)
class Partials:
    """Declares an output that holds derivatives, in the user's units.

    Args:
        output: Its name. For a scalar objective it has one entry a variable; for residuals, one such row a residual.
        variables: Those that it has derivatives for, by name or index. Left out: all.

    Example:
        >>> def simulate(x):
        ...     return {"f": np.sum((x - 1) ** 2), "slope": [2 * (x[0] - 1)]}
        >>> popas.minimize(simulate, [0.0, 0.0], partials=popas.Partials("slope", variables=[0])).x.round(3)
        array([1., 1.])
    """

    output: str
    _: KW_ONLY
    variables: Sequence[str | int] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.output, str):
            raise InputError(f"Partials takes an output's name, not {self.output!r}")
        if self.variables is not None and (isinstance(self.variables, str) or not np.iterable(self.variables)):
            raise InputError(f"Partials' variables must be a list, not {self.variables!r}")
