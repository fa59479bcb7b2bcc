"""A solver's run with its scales revised as it learns, and its end verified."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from popas.methods.protocol import Context, Found, Noise, Request
from popas.methods.run import constants as tuned
from popas.methods.run.base import End, Run
from popas.methods.run.calibration import Calibration
from popas.methods.run.model import AnswerModel
from popas.methods.run.verification import Claim, Verification
from popas.methods.run.view import ScaledView, power_of_two, user_unit
from popas.problem.arrays import Array


class VerifiedRun(Run):
    """When the solver ends, its point is verified. If f falls there, the solver starts again, in better scales."""

    def __init__(
        self,
        context: Context,
        center: int,
        radius: float,
        number: int,
        begin: Callable[[Context, int, float, int], Run],
        tolerance: float,
        rescalable: bool,
    ) -> None:
        self._undeclared = Noise()
        super().__init__(dataclasses.replace(context, undeclared=self._undeclared), center, radius, number)
        self._begin, self._tolerance, self._rescalable = begin, tolerance, rescalable
        self._first_radius, self._first_center = radius, center
        #: Whether it is the only run of its search.
        self.alone = False
        self._calibration: Calibration | None = None
        self._verification: Verification | None = None
        #: For each request under way: who asked, and their own request or tag.
        self._out: dict[Request, tuple[Any, Any]] = {}
        #: The rows at which the solver has ended so far.
        self._claims: list[int] = []
        self._answer: Found | None = None
        #: After the end, for the model there: the lengths and rows of the probes, and whether those are enough.
        self._evidence: tuple[list[float], list[int], bool] | None = None
        stated = power_of_two(context.domain.scale) if rescalable else 1.0
        self._view = ScaledView(self.context, np.where(context.domain.discrete, 1.0, stated))
        self.solver = begin(self._view.context, center, radius, number)

    def calibrate(self, rows: list[int]) -> None:
        """Watch the first steps for wrong scales. These `rows` are its start, and any steps made already."""
        self.alone = True
        if self._rescalable and self._view.context is self.context:
            self._calibration = Calibration(self.context)
            for row in rows:
                self._watch(row)

    def _watch(self, row: int) -> None:
        if self._calibration and self._calibration.searches is None:
            self._calibration.watch(row)

    # Asking and hearing

    def propose(self, count: int) -> list[Request]:
        requests: list[Request] = []
        while count and not (requests or self.end):
            self._view.catch_up()
            calibration, verification = self._calibration, self._verification
            if calibration and calibration.done:
                self._end_calibration(calibration)
            elif calibration and calibration.searches is not None:
                return self._probes(calibration, calibration.propose(count), "scale")
            elif verification:
                requests = self._probes(verification, verification.propose(count), "verification")
                if not (requests or verification.done):
                    break
                if not requests:
                    self._conclude(verification)
            elif self.solver.end:
                self._verify(self.solver.end)
            elif not (requests := self._outer(self.solver.propose(count))) and not self.solver.end:
                break
        return requests

    def speculate(self, count: int) -> list[Request]:
        paused = self._calibration is not None and bool(self._calibration.searches)
        return [] if self.solver.end or paused else self._outer(self.solver.speculate(count))

    def _outer(self, requests: list[Request]) -> list[Request]:
        outer = [dataclasses.replace(each, z=each.z * self._view.factor) for each in requests]
        self._out.update((new, (self.solver, own)) for new, own in zip(outer, requests, strict=True))
        self._follow()
        return outer

    def _probes(self, owner: Any, probes: list[tuple[Array, Any]], origin: str) -> list[Request]:
        requests = [Request(z * self._view.factor, origin, self.number) for z, _ in probes]
        self._out.update((request, (owner, tag)) for request, (_, tag) in zip(requests, probes, strict=True))
        return requests

    def adopt(self, requests: list[Request]) -> bool:
        if adopted := self.solver.adopt(requests):
            self._out.update((each, (self.solver, each)) for each in requests)
        return adopted

    def observe(self, request: Request, row: int) -> None:
        owner, own = self._out.pop(request)
        self._view.catch_up()
        if any(owner is each for each in (self.solver, self._calibration, self._verification)):
            owner.observe(own, row)
        if owner is self.solver:
            self._watch(row)
            self._follow()

    def _follow(self) -> None:
        self.center, self.radius = self.solver.center, self.solver.radius * self._mean_factor

    # The decisions

    def _end_calibration(self, calibration: Calibration) -> None:
        factor, best = calibration.outcome()
        self._calibration = None
        if (np.abs(np.log2(factor)) > 2).any():
            self._restart(best, self._first_radius, factor)

    def _verify(self, end: End) -> None:
        self._calibration, found = None, self.solver.found()
        if end is End.UNBOUNDED or len(self._claims) >= tuned.RESTARTS:
            self.end = end if not end.at_minimum else End.STALLED
            return
        self._claims.append(int(found.row))
        if end is End.EDGE:
            self._at_edge(found.row)
            return
        view, factor = self._view.context, self._view.factor
        claim = Claim(
            found,
            self.solver.radius,
            self._tolerance,
            self.level(found),
            restarts=len(self._claims) - 1,
            moved=bool(np.abs(view.points.z[found.row] - view.points.z[self._first_center]).max() > tuned.FIRST_LENGTH),
            alone=self.alone,
            models_kinks=self.solver.models_kinks,
            least=tuned.LEAST_LENGTH / factor,
            unit=user_unit(self.context) / factor,
        )
        self._verification = Verification(view, claim)

    def _set_ceiling(self, ceiling: float | None) -> None:
        self.context.ceiling = self._view.context.ceiling = np.inf if ceiling is None else ceiling

    def _at_edge(self, row: int) -> None:
        """The solver could only guess where the edge runs, so a fresh start may get further along it."""
        whole = self.context.points.f[self._first_center] - self.context.points.f[row]
        if self._gain() > tuned.EDGE_GAIN * abs(whole):
            self._restart(row, self._first_radius / 10)
        else:
            self.end = End.EDGE

    def _gain(self) -> float:
        """Since the solver last ended."""
        f, violation = self.context.points.f[self._claims[-2:]], self.context.points.violation[self._claims[-2:]]
        return float(f[0] - f[1]) if len(f) > 1 and violation[0] <= violation[1] else np.inf

    def _conclude(self, verification: Verification) -> None:
        self._verification, row, z = None, verification.row, self._view.context.points.z
        jumps = sorted(line.jump for line in verification.axes.values() if line.jump)
        whole = abs(self.context.points.f[self._first_center] - self.context.points.f[row])
        if len(cliffs := verification.cliffs(whole)) > 1 and self.context.ceiling == np.inf:
            self._set_ceiling(float(self.context.points.f[row]) + min(cliffs) / 2)
            self._restart(row, self._first_radius / 2)
            return
        fall, doubt = verification.fall, tuned.SAME_VALUE * abs(verification.value)
        if fall and verification.lagrangian and not self._gain() > doubt:  # going on from such a fall has led nowhere
            verification.end, fall = End.STALLED if -fall.change > doubt else None, None
        if fall:
            factor = verification.scale_factors() if self._rescalable else np.ones(z.shape[1])
            radius = np.linalg.norm((z[fall.row] - z[row]) / factor)
            widest = 1.0 if self.alone else self._first_radius  # one run of many must stay in its basin
            self._restart(fall.row, float(np.clip(radius, tuned.RESTART_RADIUS, widest)), factor)
        elif verification.at_edge:
            self._at_edge(row)
        elif len(jumps) > 1 and not verification.infeasible:
            # Small jumps are noise, such as the last printed digit of an output. Large ones are a cliff.
            size = jumps[(len(jumps) - 1) // 2]
            if size > whole > 0:
                self._at_edge(row)
            else:
                self._undeclared.measured.append((float(self.context.points.f[row]), size / 2, []))
                self._restart(row, self._first_radius)
        elif verification.in_valley and self._gain() > tuned.VALLEY_GAIN * verification.claim.level > 0:
            # Noise hides the slope of a curved valley from straight probes. A fresh, wide start shows it, or gains nothing.
            self._restart(row, self._first_radius)
        elif self._rescalable and verification.uneven and self._gain() > verification.limits.small:
            self._restart(row, tuned.RESTART_RADIUS, verification.scale_factors())
        else:
            self._evidence = verification.lengths.tolist(), list(map(int, verification.rows)), verification.complete
            declared = self.context.noise.declared and self.solver.end is End.NOISE
            minimum = End.NOISE if declared or verification.limits.noisy else End.CONVERGED
            self.end = End.INFEASIBLE if verification.infeasible else verification.end or minimum

    def _restart(self, row: int, radius: float, factor: Array | None = None) -> None:
        if factor is not None and (factor != 1).any():
            self._view = ScaledView(self.context, power_of_two(self._view.factor * factor))
        self.solver = self._begin(self._view.context, int(row), radius, self.number)
        self._follow()

    @property
    def _mean_factor(self) -> float:
        factor = self._view.factor
        return 1.0 if self._view.context is self.context else float(np.exp(np.log(factor).mean()))

    # What others ask of a run

    def _rows_near(self, row: int) -> Array:
        points = self._view.context.points
        rows = points.nearest(points.z[row], 20 * (self.context.domain.n + 1))
        return np.r_[row, rows[np.isfinite(points.f[rows]) & (rows != row)]]

    def level(self, found: Found) -> float:
        """The noise level of f there: declared, discovered, or that of its printed digits. 0 if it is too small to count."""
        f = float(self.context.points.f[found.row]) if found.f is None else found.f
        printed = self._view.context.rounding_level(self._rows_near(found.row), self._first_center)
        level = max(self.context.noise_level(f), printed)
        return level if tuned.NOISE_LEVELS * level > tuned.FLOOR[0] * abs(f) else 0.0

    @property
    def verifying(self) -> bool:
        return self.solver.end is not None and self.end is None

    def forecast(self) -> tuple[Any, float] | None:
        forecast = self.solver.forecast()
        return forecast and (forecast[0] * self._view.factor, forecast[1])

    def found(self) -> Found:
        if self._answer is None and self.end and self._evidence:
            self._answer = self._final(self.solver.found(), *self._evidence[:2])
        return dataclasses.replace(self._answer) if self._answer else self.solver.found()

    def _final(self, found: Found, lengths: list[float], probes: list[int]) -> Found:
        """Under random noise the solver's estimate stands. Exact or rounded values are what they say, and the best wins."""
        points, level, near = self.context.points, self.level(found), self._rows_near(found.row)
        rounded = bool(level) and len(np.unique(points.f[near])) < len(near)
        if not self.context.noise.declared and (rounded or not level or not self._undeclared.measured):
            f, z = points.f[found.row], self._view.context.points.z
            near = near[(np.abs(z[near] - z[found.row]) <= 10 * np.array(lengths)).all(axis=1)]  # not a twin minimum
            alike = near[np.abs(points.f[near] - f) <= 10 * level + tuned.SAME_VALUE * abs(f)]
            found = Found(int(min([found.row, *probes, *alike], key=points.rank)))
        return dataclasses.replace(found, resolution=level)

    def report(self) -> dict[str, Any]:
        """A "model" at its answer, if there are points enough for one."""
        self._view.catch_up()
        found, n = self.found(), self.context.domain.n
        lengths, rows, enough = self._evidence or ([max(self.solver.radius, tuned.FIRST_LENGTH)] * n, [], False)
        row = self.solver.found().row
        model = AnswerModel.fit(self._view.context, row, np.array(lengths), rows, self.level(found), enough=enough)
        return {**self.solver.report(), "model": model and model.rescaled(self._view.factor)}

    def state(self) -> dict[str, Any]:
        factor = self._view.factor
        return super().state() | {
            "solver": self.solver.state(),
            "factor": factor.tolist() if (factor != 1).any() else None,
            "first": [self._first_radius, int(self._first_center)],
            "claims": self._claims[:-1] if self._verification else self._claims,
            "undeclared": self._undeclared.measured,
            "evidence": self._evidence,
            "alone": self.alone,
            "ceiling": self.context.ceiling if self.context.ceiling < np.inf else None,
        }

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._first_radius, self._first_center = state["first"]
        self._claims, self._evidence, self.alone = list(state["claims"]), state["evidence"], state["alone"]
        self._undeclared.measured = [tuple(entry) for entry in state["undeclared"]]
        self._set_ceiling(state["ceiling"])
        saved = state["solver"]
        self._restart(saved["center"], saved["radius"], np.array(state["factor"] or 1.0) / self._view.factor)
        self.solver.restore(saved)
        self._follow()
