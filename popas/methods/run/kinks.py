"""Whether a kink is a minimum, by gradient sampling (Burke, Lewis and Overton, 2005).

At a kink f may rise along every axis and still fall along the ridge. The gradients on its sides tell: it is stationary
if a convex combination of them is balanced by the normals of the active constraints. Else the nearest point to 0 in the
hull of both gives a direction that leads down and inwards. Unlike in the paper, there are constraints, and each gradient
is taken where the last such direction led, not at random.
"""

import numpy as np
from scipy.linalg import norm
from scipy.optimize import nnls

from popas.methods.protocol import Context
from popas.methods.run import constants as tuned
from popas.problem.arrays import Array

# The difference step, and how far aside from the direction it is taken, lest it straddle the ridge. Both are in u.
DIFFERENCE, ASIDE = 1e-4, 0.03


class GradientSampling:
    def __init__(self, context: Context, row: int, axes: Array, floor: float, rng: np.random.Generator) -> None:
        """It works in coordinates u, which move z from that row by axes @ u. Falls up to `floor` do not count."""
        self.context, self.row, self.axes, self._floor, self._rng = context, row, axes, floor, rng
        self._z, self._inverse = context.points.z[row].copy(), (axes / (axes * axes).sum(axis=0)).T
        self._gradients: list[Array] = []
        room = np.r_[context.domain.upper - self._z, self._z - context.domain.lower]
        #: The outward unit normals of the active inequalities, wherever they were taken.
        self._normals = _active(np.vstack([axes, -axes]), room)
        self._samples = 0
        u = self._any_direction()
        lengths = [norm(self._inverse @ (self._point(each) - self._z)) for each in (u, -u)]
        #: The next direction to try, at first one with room. None once the kink has proved stationary.
        self.direction: Array | None = u if lengths[0] >= 0.999 * lengths[1] else -u

    @property
    def exhausted(self) -> bool:
        return self._samples > 3 * self.axes.shape[1] + 3

    def _any_direction(self) -> Array:
        return _unit(self._rng.standard_normal((self.axes.shape[1],)))

    def _point(self, u: Array, base: Array | None = None) -> Array:
        inside = self.context.domain.project((self._z if base is None else base) + self.axes @ u, self._z)
        assert inside is not None
        return inside

    def moves(self) -> Array:
        """In z: along the direction; a little aside; and from there a difference step along each axis, the freer way."""
        assert self.direction is not None
        base = self._point(self.direction + ASIDE * self._any_direction())
        points = [self._point(self.direction), base]
        for step in DIFFERENCE * np.eye(len(self.direction)):
            ahead, behind = self._point(step, base), self._point(-step, base)
            along = step @ self._inverse
            points.append(ahead if along @ (ahead - base) >= 0.999 * along @ (base - behind) else behind)
        return np.array(points) - self._z

    def learn(self, rows: list[int]) -> None:
        """From the results of those moves. If one has failed, the same direction is tried again."""
        points, domain, rows = self.context.points, self.context.domain, rows[1:]
        self._samples += 1
        values = np.column_stack([points.f[rows], points.c[rows]])
        if not np.isfinite(values).all():
            return
        steps = (points.z[rows[1:]] - points.z[rows[0]]) @ self._inverse.T
        slopes = np.linalg.lstsq(steps, values[1:] - values[0], rcond=1e-3)[0].T
        self._gradients.append(slopes[0])
        normals, room, equality = slopes[1:], -points.c[self.row], self.context.form.equality
        curved = np.ones(len(normals), bool)
        if (known := domain.known) is not None:
            normals = np.vstack([normals, domain.jacobian(points.z[rows[0]]) @ self.axes])
            room, equality = np.r_[room, -known(self._z)], np.r_[equality, known.equality]
            curved = np.r_[curved, ~known.linear]
        room = np.where(equality, 0.0, room)
        self._normals = np.vstack([self._normals, _active(normals[~equality], room[~equality])])
        # Only the latest: the difference of two normals of one equality would balance anything.
        level = _active(normals[equality], room[equality])
        self.direction = self._descent(np.vstack([level, -level]), len(_active(normals[curved], room[curved])) > 0)

    def _descent(self, level: Array, curved: bool) -> Array | None:
        """`level` holds the normals of the equalities, both ways."""
        longest = max(norm(each) for each in self._gradients) or 1.0
        gradients = np.array(self._gradients) / longest
        along = _nearest(gradients, np.vstack([self._normals, level]))
        least = tuned.NEARLY_STATIONARY if curved or norm(along) * longest <= self._floor else tuned.STATIONARY
        if norm(along) <= least:
            return None
        inwards = _nearest(np.vstack([gradients, self._normals]), level)
        return -_unit(inwards if norm(inwards) > least else along)


def _active(normals: Array, room: Array) -> Array:
    """As unit vectors, those of the constraints that a step of length 1 can reach."""
    norms = np.linalg.norm(normals, axis=1)
    near = (room <= norms) & (norms > 0)
    return np.asarray(normals[near] / norms[near, None])


def _nearest(hull: Array, cone: Array) -> Array:
    """The shortest sum of a convex combination of the first rows and a non-negative one of the others."""
    rows, convex = np.vstack([hull, cone]), np.r_[np.ones(len(hull)), np.zeros(len(cone))]
    shares = nnls(np.vstack([rows.T, convex]), np.r_[0 * rows[0], 1.0], maxiter=50 * len(rows))[0]
    return np.asarray(shares @ rows / (shares @ convex))


def _unit(vector: Array) -> Array:
    return vector / norm(vector)
