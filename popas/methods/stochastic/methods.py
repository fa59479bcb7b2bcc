"""The settings of the randomized methods."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from popas.methods.measuring import Measuring
from popas.methods.protocol import Context, Method, Noise, Search
from popas.methods.stochastic import acceptance, approximation, directional
from popas.methods.stochastic.gain import StepSize
from popas.methods.stochastic.loop import ProjectedDescent
from popas.methods.stochastic.parts import Iterate, StepRule
from popas.problem.errors import InputError, check_count, check_positive

# A pass over a finite sum keeps the order of its terms in memory.
MOST_TERMS = 10**7
# All the points of a step, or of an average, are queued at once.
MOST_SCENARIOS = 10**5


def check_scenarios(name: str, count: int, terms: int | None) -> None:
    check_count(name, count)
    if terms is not None:
        check_count("terms", terms)
        if terms > MOST_TERMS:
            raise InputError(f"terms can be at most {MOST_TERMS:,}, not {terms:,}")
    if count > (most := min(terms or MOST_SCENARIOS, MOST_SCENARIOS)):
        raise InputError(f"{name} can be at most {most:,}{', the number of terms' * (most == terms)}, not {count:,}")


@dataclass(frozen=True, kw_only=True)
class Randomized(Method):
    """The options that all the randomized methods share."""

    supports: ClassVar[frozenset[str]] = frozenset({"known constraints", "noise"})

    radius: float = 0.1
    tolerance: float = 1e-8
    average: bool = True

    def __post_init__(self) -> None:
        check_positive("radius", self.radius)
        check_positive("tolerance", self.tolerance)
        _check_flag("average", self.average)

    @abstractmethod
    def _rule(self, iterate: Iterate) -> StepRule: ...

    def start(self, context: Context, state: dict[str, Any] | None) -> Search:
        own_level = not context.noise.declared
        if own_level:
            context = replace(context, noise=Noise(auto=True))
        terms = getattr(self, "terms", None)
        descent = ProjectedDescent(
            context,
            self._rule,
            radius=self.radius,
            tolerance=self.tolerance,
            terms=terms,
            average=self.average,
            declared=not own_level,
        )
        if state:
            descent.resume(state)
        return Measuring(descent, context) if own_level else descent


@dataclass(frozen=True, kw_only=True)
class RandomSearch(Randomized):
    """Random search: try a Gaussian step, and keep it if f falls. One evaluation a step.

    Args:
        radius: The first step, as a share of each variable's scale.
        tolerance: The move, in the same measure, below which a search without noise has converged.
        average: Whether the mean of the later iterates may be the answer under noise.

    Example:
        >>> import popas
        >>> def simulate(x):
        ...     return (x - 1) @ (x - 1)
        >>> method = popas.RandomSearch()
        >>> popas.minimize(simulate, [0, 0], method=method, max_evals=200, seed=0).x.round(1).tolist()
        [1.0, 1.0]
    """

    name: ClassVar[str] = "random-search"

    def _rule(self, iterate: Iterate) -> StepRule:
        return acceptance.Matyas(iterate)


@dataclass(frozen=True, kw_only=True)
class RandomGradient(Randomized):
    """Nesterov's gradient-free method: slope over curvature along a random direction. Two or three evaluations a step.

    Args:
        radius: The first step, as a share of each variable's scale.
        tolerance: The move, in the same measure, below which a search without noise has converged.
        average: Whether the mean of the later iterates may be the answer under noise.
        accelerated: Whether to add momentum, which rules out `step`.
        step: α in x -= α · gradient, in the variables' units: a number, or a function of the step's number 1, 2, ...
            Left out, it adapts.

    Example:
        >>> import popas
        >>> def simulate(x):
        ...     return (x - 1) @ (x - 1)
        >>> method = popas.RandomGradient(accelerated=True)
        >>> popas.minimize(simulate, [0, 0], method=method, max_evals=200, seed=0).x.round(1).tolist()
        [1.0, 1.0]
    """

    name: ClassVar[str] = "random-gradient"

    accelerated: bool = False
    step: StepSize = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_flag("accelerated", self.accelerated)
        _check_step(self.step)
        if self.accelerated and self.step is not None:
            raise InputError("the accelerated method sets its steps from the curvature; leave step out")

    def _rule(self, iterate: Iterate) -> StepRule:
        return directional.Accelerated(iterate) if self.accelerated else directional.GradientFree(iterate, self.step)


@dataclass(frozen=True, kw_only=True)
class CoordinateDescent(Randomized):
    """Move one variable at a time. It uses `partials` if given, and refuses known constraints.

    Args:
        radius: The first step, as a share of each variable's scale.
        tolerance: The move, in the same measure, below which a search without noise has converged.
        average: Whether the mean of the later iterates may be the answer under noise.
        greedy: Whether to take the most promising variable rather than a random one.

    Example:
        >>> import popas
        >>> def simulate(x):
        ...     return (x - 1) @ (x - 1)
        >>> method = popas.CoordinateDescent(greedy=True)
        >>> popas.minimize(simulate, [0, 0], method=method, max_evals=200, seed=0).x.round(1).tolist()
        [1.0, 1.0]
    """

    name: ClassVar[str] = "coordinate-descent"
    supports: ClassVar[frozenset[str]] = frozenset({"noise", "partials"})

    greedy: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_flag("greedy", self.greedy)

    def check(self, context: Context) -> None:
        super().check(context)
        if 0 < len(context.form.partials) < context.domain.n:
            raise InputError(f"method {self.name!r} takes partials for every variable, or for none")

    def _rule(self, iterate: Iterate) -> StepRule:
        rule = (
            acceptance.CoordinatePartials if len(iterate.context.form.partials) else directional.CoordinateDifferences
        )
        return rule(iterate, self.greedy)


@dataclass(frozen=True, kw_only=True)
class Approximating(Randomized):
    step: StepSize = None
    terms: int | None = None
    batch: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_step(self.step)
        check_scenarios("batch", self.batch, self.terms)


@dataclass(frozen=True, kw_only=True)
class KieferWolfowitz(Approximating):
    """Stochastic approximation on central differences along every axis: 2n evaluations a step.

    Args:
        radius: The first step, as a share of each variable's scale.
        tolerance: The move, in the same measure, below which a search without noise has converged.
        average: Whether the mean of the later iterates may be the answer under noise.
        step: α in x -= α · gradient, in the variables' units: a number, or a function of the step's number 1, 2, ...
            Left out, it adapts.
        terms: For an f that is the mean of this many terms. The simulation's `seed` is then the index of one.
        batch: How many seeds, or terms, each step averages.

    Example:
        >>> import popas
        >>> def simulate(x):
        ...     return (x - 1) @ (x - 1)
        >>> method = popas.KieferWolfowitz()
        >>> popas.minimize(simulate, [0, 0], method=method, max_evals=200, seed=0).x.round(1).tolist()
        [1.0, 1.0]
    """

    name: ClassVar[str] = "kiefer-wolfowitz"

    def _rule(self, iterate: Iterate) -> StepRule:
        return approximation.Differences(iterate, self.step, self.terms, self.batch, simultaneous=False)


@dataclass(frozen=True, kw_only=True)
class SPSA(Approximating):
    """Spall's simultaneous perturbation: two evaluations a step, however many variables there are.

    Args:
        radius: The first step, as a share of each variable's scale.
        tolerance: The move, in the same measure, below which a search without noise has converged.
        average: Whether the mean of the later iterates may be the answer under noise.
        step: α in x -= α · gradient, in the variables' units: a number, or a function of the step's number 1, 2, ...
            Left out, it adapts.
        terms: For an f that is the mean of this many terms. The simulation's `seed` is then the index of one.
        batch: How many seeds, or terms, each step averages.

    Example:
        >>> import popas
        >>> def simulate(x):
        ...     return (x - 1) @ (x - 1)
        >>> method = popas.SPSA()
        >>> popas.minimize(simulate, [0, 0], method=method, max_evals=200, seed=0).x.round(1).tolist()
        [1.0, 1.0]
    """

    name: ClassVar[str] = "spsa"

    def _rule(self, iterate: Iterate) -> StepRule:
        return approximation.Differences(iterate, self.step, self.terms, self.batch, simultaneous=True)


@dataclass(frozen=True, kw_only=True)
class StochasticGradient(Approximating):
    """Steps against the simulation's own, possibly noisy, gradient, which `partials` names.

    Args:
        radius: The first step, as a share of each variable's scale.
        tolerance: The move, in the same measure, below which a search without noise has converged.
        average: Whether the mean of the later iterates may be the answer under noise.
        step: α in x -= α · gradient, in the variables' units: a number, or a function of the step's number 1, 2, ...
            Left out, it adapts.
        terms: For an f that is the mean of this many terms. The simulation's `seed` is then the index of one.
        batch: How many seeds, or terms, each step averages.

    Example:
        >>> import popas
        >>> def simulate(x):
        ...     return {"f": (x - 1) @ (x - 1), "slope": 2 * (x - 1)}
        >>> method = popas.StochasticGradient()
        >>> popas.minimize(simulate, [0, 0], method=method, partials="slope", max_evals=200, seed=0).x.round(1).tolist()
        [1.0, 1.0]
    """

    name: ClassVar[str] = "stochastic-gradient"
    supports: ClassVar[frozenset[str]] = Randomized.supports | {"partials"}

    def check(self, context: Context) -> None:
        super().check(context)
        if len(context.form.partials) < context.domain.n:
            raise InputError(
                f"method {self.name!r} needs the gradient for every variable: name that output with partials=, "
                "or use 'spsa', which needs none"
            )

    def _rule(self, iterate: Iterate) -> StepRule:
        return approximation.SimulatedGradient(iterate, self.step, self.terms, self.batch)


def _check_flag(name: str, value: object) -> None:
    if not isinstance(value, bool):
        raise InputError(f"{name} must be True or False, not {value!r}")


def _check_step(step: StepSize) -> None:
    if callable(step):
        check_positive("step(1)", step(1))
    elif step is not None:
        check_positive("step", step)
