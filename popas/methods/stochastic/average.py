"""Sample average approximation (Kleywegt, Shapiro and Homem-de-Mello, 2002): the mean over fixed scenarios.

There is one sample of one size, without the paper's replications and estimate of the optimality gap. A failed scenario
is imputed from a nearby point.
"""

import math
from collections import deque
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from popas.methods.local import best_local
from popas.methods.measuring import Measuring, Wrapper
from popas.methods.multistart.aposmm import APOSMM
from popas.methods.points import Points
from popas.methods.protocol import FEATURES, Context, Found, Method, Noise, Request, Search
from popas.methods.stochastic.means import SampleMeans, mean_form
from popas.methods.stochastic.methods import check_scenarios
from popas.methods.stochastic.parts import Scenarios
from popas.problem.errors import InputError


@dataclass(frozen=True, kw_only=True)
class SampleAverage(Method):
    """Minimize the mean of f over a fixed set of seeds, for a simulation with a parameter `seed`.

    The same seeds at every point make the mean smooth. Each seed costs an evaluation.

    Args:
        samples: How many seeds. Raising it on the same bank keeps the earlier ones.
        method: The method that sees the means. Left out, the best local one if there is an x0, and APOSMM if not.
        terms: For an f that is the mean of this many terms. The seeds are then different indices below it.

    Example:
        >>> import popas
        >>> demand = [2.0, 3.0, 7.0]
        >>> method = popas.SampleAverage(samples=3, terms=3)
        >>> popas.minimize(lambda x, seed: (x[0] - demand[seed]) ** 2, [0], method=method).x.round(3).tolist()
        [4.0]
    """

    name: ClassVar[str] = "sample-average"
    supports: ClassVar[frozenset[str]] = FEATURES - {"several objectives"}

    samples: int = 10
    method: Method | None = None
    terms: int | None = None

    def __post_init__(self) -> None:
        check_scenarios("samples", self.samples, self.terms)
        if not isinstance(self.method, Method | None):
            raise InputError(f"SampleAverage's method must be settings such as popas.APOSMM(), not {self.method!r}")
        if isinstance(self.method, SampleAverage) or getattr(self.method, "terms", None):
            raise InputError("SampleAverage chooses the seeds, so its method cannot; give terms to SampleAverage")

    @property
    def whole_box(self) -> bool:  # type: ignore[override]
        return self.method is not None and self.method.whole_box

    @property
    def size(self) -> int | None:
        return None if self.method is None or self.method.size is None else self.method.size * self.samples

    def _inner(self, context: Context) -> tuple[Method, Context]:
        """The method, and the problem as it sees it. Declared noise is whatever common seeds do not remove."""
        view = replace(
            context,
            form=mean_form(context.form),
            points=Points(context.domain.n),
            noise=Noise(context.noise.stated / math.sqrt(self.samples), context.noise.auto),
            max_evals=None if context.max_evals is None else context.max_evals // self.samples,
            history=None,
        )
        return self.method or (best_local(view) if context.has_x0 else APOSMM()), view

    def check(self, context: Context) -> None:
        Method.check(replace(self, method=None), context)
        if context.problem and len(context.problem.cheap):
            raise InputError("SampleAverage cannot be used with a Composite's cheap variables")
        if context.max_evals and context.max_evals < self.samples:
            raise InputError(f"max_evals={context.max_evals} is too few for one average of {self.samples} samples")
        method, view = self._inner(context)
        method.check(view)

    def start(self, context: Context, state: dict[str, Any] | None) -> Search:
        return Averaging(self, context, state)


@dataclass(eq=False)
class _PendingMean:
    """One of the inner search's requests, and how many of its scenarios are still out."""

    request: Request
    awaited: int


class Averaging(Wrapper):
    def __init__(self, settings: SampleAverage, context: Context, state: dict[str, Any] | None) -> None:
        method, self.view = settings._inner(context)
        self.context = context
        seeds = Scenarios(context.seed, 0, settings.terms).draw(settings.samples)
        self.means = SampleMeans(context, self.view, seeds, settings.terms)
        if state:
            self.view.noise.measured = [tuple(entry) for entry in state["noise"]]
        inner = method.start(self.view, state["inner"] or None if state else None)
        self.inner = Measuring(inner, self.view) if self.view.noise.auto else inner
        self._queue: deque[Request] = deque()

    def propose(self, count: int) -> list[Request]:
        return self._scenarios(count, quickly=False)

    def filler(self, count: int) -> list[Request]:
        return self._scenarios(count, quickly=True)

    def _scenarios(self, count: int, *, quickly: bool) -> list[Request]:
        seeds = self.means.seeds
        self.means.absorb()
        if count > len(self._queue):
            source = self.inner.filler if quickly else self.inner.propose
            for request in source(math.ceil((count - len(self._queue)) / len(seeds))):
                pending = _PendingMean(request, len(seeds))
                self._queue.extend(replace(request, tag=pending, seed=seed) for seed in seeds)
        return [self._queue.popleft() for _ in range(min(count, len(self._queue)))]

    def observe(self, request: Request, row: int) -> None:
        self.means.absorb()
        request.tag.awaited -= 1
        if not request.tag.awaited:
            self.inner.observe(request.tag.request, self.means.claim(row))

    @property
    def _failing(self) -> list[int]:
        best = self.view.points.best
        return [] if best is None else self.means.failing((self.inner.best() or Found(best)).row)

    @property
    def succeeded(self) -> bool:
        return self.inner.succeeded and not self._failing

    @property
    def message(self) -> str:
        if not (seeds := self._failing):
            return self.inner.message
        return (
            f"The simulation fails at and around the answer for the seeds {seeds[:10]}, so the mean there is partly a "
            "guess. Make it return a value for them, or keep the search away with a constraint."
        )

    def minima(self) -> list[Found]:
        return [self.means.found(each) for each in self.inner.minima() if not self.means.failing(each.row)]

    def best(self) -> Found | None:
        best = self.view.points.best
        if best is None:  # no average yet: the first draw that worked, rather than the luckiest
            return next((Found(int(row)) for row in np.flatnonzero(self.context.points.violation < np.inf)), None)
        return self.means.found(self.inner.best() or Found(best))

    def report(self) -> dict[str, Any]:
        return {key: value for key, value in self.inner.report().items() if key != "jacobian"}

    def state(self) -> dict[str, Any]:
        return {"inner": self.inner.state(), "noise": self.view.noise.measured}
