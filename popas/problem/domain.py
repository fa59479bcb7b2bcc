"""Where a method may evaluate: the box, the lattice of discrete variables, and the known constraints."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.linalg import null_space

from popas.problem.arrays import Array
from popas.problem.constraints import excess
from popas.problem.lattice import Lattice
from popas.problem.qp import DEPENDENT, solve_qp
from popas.problem.reduction import Components, Reduced, equality_tolerance, reduce
from popas.problem.scaling import Scaling

# Relative to the terms of a constraint: how far inside an inequality a projection aims, so that rounding cannot
# carry it back out, and how near an equality it need come.
MARGIN = 1e-13
TINY = 1e-100
# Enough for g² == 0, on which each step only halves the distance.
PROJECTION_STEPS = 60
# Newton's method gives up after this many steps that bring it no nearer.
PATIENCE = 4
# Where linearised constraints conflict, a step of this length counts as much as a violation of 1.
ELASTIC = 1e4
# After a step this short that went as predicted, the last Jacobian still serves.
SHORT_STEP = 1e-7
# A direction is closed to steps of some length if the domain is narrower than this share of it.
NARROW = 0.03
# Curved constraints are reduced by what holds at one point and at this many pairs on either side of it.
PAIRS, SPREADS = 3, (0.5, 0.1, 0.02)


@dataclass(frozen=True, eq=False)
class Domain:
    """Methods linearise `known`. `contains` and `project` answer for all that was `stated`."""

    lower: Array
    upper: Array
    discrete: Array
    categorical: Array
    stated: Components | None = None
    lattice: Lattice = field(default_factory=Lattice.empty)
    #: The scale that the user stated for each variable; 1 where there is none.
    scale: Array = field(default_factory=lambda: np.ones(1))
    has_scale: Array = field(default_factory=lambda: np.zeros(1, bool))
    #: A point around which to study the known constraints.
    near: Array | None = None

    @classmethod
    def of(cls, scaling: Scaling, stated: Components | None) -> "Domain":
        box, near = (scaling.lower, scaling.upper), scaling.encode(scaling.template)
        kinds, scales = (scaling.discrete, scaling.categorical), (scaling.stated, scaling.has_scale)
        return cls(*box, *kinds, stated, scaling.lattice, *scales, near)

    @classmethod
    def box(cls, lower: Array, upper: Array, stated: Components | None = None) -> "Domain":
        """A domain of continuous variables."""
        none = np.zeros(len(lower), bool)
        return cls(lower, upper, none, none, stated, scale=np.ones(len(lower)), has_scale=none)

    @property
    def n(self) -> int:
        return len(self.lower)

    @cached_property
    def bounded(self) -> bool:
        return bool(np.isfinite(self.lower).all() and np.isfinite(self.upper).all())

    @cached_property
    def known(self) -> Reduced | None:
        """The known constraints, with independent equalities and none disguised as inequalities."""
        if self.stated is None:
            return None
        return reduce(self.stated, self.lower, self.upper, self._witnesses(self.stated), 2 * PAIRS - 1)

    def closed(self, near: Array) -> "Domain":
        """This domain, with each open side one scale length from `near`."""
        if self.bounded:
            return self
        lower = np.where(np.isfinite(self.lower), self.lower, near - 1.0)
        upper = self.snap(np.where(np.isfinite(self.upper), self.upper, near + 1.0))
        grid = replace(self.lattice.grid, last=self.lattice.levels(upper[self.discrete]))
        return replace(self, lower=lower, upper=upper, lattice=replace(self.lattice, grid=grid))

    def rescaled(self, factor: Array) -> "Domain":
        """The same domain in the coordinates z / factor. Factors are powers of two, and 1 for discrete variables."""
        view = replace(self, lower=self.lower / factor, upper=self.upper / factor, scale=self.scale / factor, near=None)
        if self.known is not None:
            stated = _Rescaled(self.known.stated, factor)
            known = replace(self.known, stated=stated, pins=self.known.pins / factor[self.known.pinned])
            vars(view).update(stated=stated, known=known)
        return view

    def spacing(self, z: Array) -> Array:
        """The distance to each discrete variable's next value; 0 for a continuous one."""
        spacing = np.zeros(self.n)
        spacing[self.discrete] = self.lattice.spacing(z[self.discrete])
        return spacing

    def snap(self, z: Array) -> Array:
        """The nearest points of the box and the lattice."""
        z = np.minimum(np.maximum(z, self.lower), self.upper)
        if len(self.lattice.scale):
            z[..., self.discrete] = self.lattice.points(self.lattice.levels(z[..., self.discrete]))
            z = np.minimum(np.maximum(z, self.lower), self.upper)
        return z

    def from_unit(self, u: Array) -> Array:
        """Points of the unit cube as points of the box, in which the last discrete values are as likely as the rest."""
        below, above = self.spacing(self.lower) / 2, self.spacing(self.upper) / 2
        return self.snap(self.lower - below + u * (self.upper - self.lower + below + above))

    def contains(self, z: Array) -> bool:
        if (z < self.lower).any() or (z > self.upper).any():
            return False
        return self.stated is None or self.satisfied(z, self.stated(z))

    def satisfied(self, z: Array, c: Array) -> bool:
        """Whether `c`, the stated components at z, are met."""
        assert self.known is not None
        stated, tight = self.known.stated, self.known.tight
        over = excess(c, stated.equality)
        if over[~tight].any():
            return False
        return not over.any() or bool((over <= equality_tolerance(self._stated_jacobian(z), z)).all())

    @cached_property
    def _latest(self) -> dict[bytes, Array]:
        return {}

    def _stated_jacobian(self, z: Array) -> Array:
        """Differences are the dearest part of a known constraint, and the same point is asked for again and again."""
        assert self.stated is not None
        key = b"" if self.stated.linear.all() else z.tobytes()
        jacobian = self._latest.pop(key, None)
        if len(self._latest) > PROJECTION_STEPS:
            self._latest.pop(next(iter(self._latest)), None)
        self._latest[key] = jacobian = self.stated.jacobian(z) if jacobian is None else jacobian
        return jacobian

    def jacobian(self, z: Array) -> Array:
        """Of the `known` components. A category's column is zero."""
        assert self.known is not None
        return np.vstack([self._stated_jacobian(z)[self.known.index], self.known.pinned[:, None] == np.arange(self.n)])

    def tangent(self, z: Array, length: float = 0.0) -> Array:
        """Orthonormal columns spanning the directions that the known equalities leave free at z.

        Given the `length` of a step, a band that is far narrower than that counts as an equality.
        """
        if self.known is None or not (length or self.known.equality.any()):
            return np.eye(self.n)
        normals, equality = self.jacobian(z), self.known.equality
        norms = np.maximum(np.linalg.norm(normals, axis=1), 1e-300)
        normals, closed = normals / norms[:, None], equality.copy()
        if length:
            near = np.flatnonzero(~equality & (-self.known(z) < NARROW * length * norms))
            axes = np.eye(self.n)[:, ~self.discrete].T
            sides = [
                axes[(self.upper - z < NARROW * length)[~self.discrete]],
                -axes[(z - self.lower < NARROW * length)[~self.discrete]],
            ]
            opposed = normals[near] @ np.vstack([normals[near], *sides]).T < 1e-8 - 1
            closed[near] = np.triu(opposed).any(axis=1)
        return null_space(normals[closed], DEPENDENT) if closed.any() else np.eye(self.n)

    def project(self, z: Array, inside: Array | None = None) -> Array | None:
        """A point of the domain near z, or None if none was found.

        Given a point known to be `inside`, there is always an answer: at worst that point.
        """
        z = self.snap(z)
        if self.known is None:
            return z
        found = self._restore(z, self.known)
        if found is not None or inside is None:
            return found
        found, share = inside, 0.5
        for halving in range(2, 14):
            trial = self.snap(inside + share * (z - inside))
            if self.contains(trial):
                found, share = trial, share + 0.5**halving
            else:
                share -= 0.5**halving
        return found

    def find_inside(self, near: Array, rng: np.random.Generator) -> Array | None:
        """A point of the domain, searching outwards from `near`."""
        return next((found for z in self._guesses(near, rng) if (found := self.project(z)) is not None), None)

    def _guesses(self, near: Array, rng: np.random.Generator) -> Iterator[Array]:
        yield near
        for attempt in range(60):
            if self.bounded and attempt >= 10:
                yield self.from_unit(rng.random(self.n))
            else:
                yield near + 0.05 * 1.5 ** (attempt % 25) * rng.standard_normal(self.n)

    def _witnesses(self, stated: Components) -> Iterator[Array]:
        """Points that meet the stated constraints within the tolerance of an equality.

        They come in pairs around the first, since at the tip of a cusp only one side shows that there is room.
        """
        rng, plain = np.random.default_rng(0), Reduced.whole(stated, stated.equality)
        guesses = self._guesses(self.snap(np.zeros(self.n)) if self.near is None else self.near, rng)
        found = (self._restore(self.snap(z), plain, lenient=True) for z in guesses)
        if (first := next((z for z in found if z is not None), None)) is None:
            return
        yield first
        choices = np.where(self.categorical, self.upper + 1, 1.0)
        for pair in range(max(PAIRS, min(int(choices.max()), 20))):
            middle = np.where(self.categorical, (first + pair) % choices, first)
            direction = rng.standard_normal(self.n) * ~self.categorical
            for spread in SPREADS:
                ends = [
                    self._restore(self.snap(middle + s * direction), plain, lenient=True) for s in (spread, -spread)
                ]
                if ends[0] is not None and ends[1] is not None:
                    yield from (ends[0], ends[1])
                    break

    def _restore(self, z: Array, known: Reduced, *, lenient: bool = False) -> Array | None:
        """By moving the continuous variables if that will do, and else the integers too."""
        z = z.copy()
        z[known.pinned] = known.pins
        found = self._newton(z, known, self.discrete, lenient)
        if found is None and (self.discrete != self.categorical).any():
            found = self._newton(z, known, self.categorical, lenient)
        return found

    def _newton(self, z: Array, known: Reduced, held: Array, lenient: bool) -> Array | None:
        """Newton's method for feasibility: each step is the shortest that meets the linearised constraints.

        A point within tolerance gets one more step, which takes it to rounding level. `lenient` gives inequalities
        the tolerance of equalities, and expects the linearisation to be dependent.
        """
        stated, tight, loose = known.stated, known.tight, known.tight | lenient
        kept, held = np.zeros(len(tight), bool), held.copy()
        kept[known.index] = held[known.pinned] = True
        least, stalls, moved, worst = np.inf, 0, np.inf, 0.0
        jacobian, accepted = np.empty(0), None
        for _ in range(PROJECTION_STEPS):
            c = stated(z)
            over = excess(c, stated.equality)
            if not over.any():
                return z
            if moved > SHORT_STEP or over.max() > worst / 100:
                jacobian = self._stated_jacobian(z)
            worst = over.max()
            unmet, terms = over > loose * equality_tolerance(jacobian, z) / 2, np.abs(jacobian) @ np.abs(z)
            if accepted is not None:
                return accepted if unmet.any() else z
            if not unmet.any():
                if (over <= MARGIN / 10 * terms).all():
                    return z
                accepted = z
            rows = kept if unmet[kept].any() else kept | unmet  # one that seemed redundant may not be so here
            norms = np.maximum(np.linalg.norm(jacobian[rows], axis=1), 1e-300)
            with np.errstate(over="ignore"):
                room = -c[rows] / norms
            size = excess(-room, tight[rows]).max(initial=0.0)
            least, stalls = (size, 0) if size < 0.9 * least else (least, stalls + 1)
            if not 0 < size < 1e12 or stalls >= PATIENCE:
                break
            margin = MARGIN * (terms[rows] / norms + size) + TINY + stalls * min(size, 100 * MARGIN)
            room -= margin * ~loose[rows]
            size = excess(-room, tight[rows]).max(initial=TINY)
            low, high = (np.where(held, 0.0, side - z) / size for side in (self.lower, self.upper))
            normals = jacobian[rows] / norms[:, None] * ~held
            step = _shortest(low, high, normals, np.minimum(room, 1e20 * size) / size, tight[rows], elastic=lenient)
            if step is None or np.abs(step).max() < 1 / ELASTIC:
                break
            before, z = z, self.snap(z + size * step)
            moved = np.abs(z - before).max()
            if not moved and self.discrete.any():
                break
        return accepted


class _Rescaled:
    def __init__(self, stated: Components, factor: Array) -> None:
        self._stated, self._factor = stated, factor
        self.equality, self.linear = stated.equality, stated.linear

    def __call__(self, z: Array) -> Array:
        return self._stated(z * self._factor)

    def jacobian(self, z: Array) -> Array:
        return self._stated.jacobian(z * self._factor) * self._factor


def _shortest(low: Array, high: Array, rows: Array, limits: Array, equality: Array, *, elastic: bool) -> Array | None:
    """The shortest step that meets the rows; if there is none, or if `elastic`, the one that violates them least."""
    n, count = len(low), len(limits)
    solution = None if elastic else solve_qp(np.eye(n), np.zeros(n), low, high, rows, limits, equality)
    if solution is None:
        free, slack = np.full(count, np.inf), np.hstack([rows, -np.eye(count) / ELASTIC])
        box = np.r_[low, -free], np.r_[high, free]
        solution = solve_qp(np.eye(n + count), np.zeros(n + count), *box, slack, limits, equality)
    return None if solution is None else solution[0][:n]
