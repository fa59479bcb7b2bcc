"""Whether a kink is a minimum, by gradient sampling (Burke, Lewis and Overton, 2005).

At a kink f may rise along every axis and still fall along the ridge. The gradients on its sides tell: it is stationary
if a convex combination of them is balanced by the normals of the active constraints. Else the nearest point to 0 in the
hull of both gives a direction that leads down and inwards. Unlike in the paper, there are constraints, and each gradient
is taken where the last such direction led, not at random.
"""

import numpy as np
from scipy.optimize import nnls

from popas.methods.protocol import Context
from popas.methods.run import constants as tuned
from popas.problem.arrays import Array

# The difference step, as a share of the distance from the kink.
DIFFERENCE = 1e-4


class GradientSampling:
    def __init__(self, context: Context, row: int, axes: Array, rng: np.random.Generator) -> None:
        """It works in coordinates u, which move z from that row by axes @ u."""
        self.context, self.row, self.axes, self._rng = context, row, axes, rng
        self._z, self._inverse = context.points.z[row].copy(), (axes / (axes * axes).sum(axis=0)).T
        self._gradients: list[Array] = []
        sides = np.vstack([axes, -axes])
        room = np.r_[context.domain.upper - self._z, self._z - context.domain.lower]
        #: The outward unit normals of the active inequalities, wherever they were taken.
        self._normals = _active(sides, room)
        self._samples = 0
        #: The next direction to try. None once the kink has proved stationary.
        self.direction: Array | None = self._any_direction()

    @property
    def exhausted(self) -> bool:
        return self._samples > 3 * self.axes.shape[1] + 3

    def _inside(self, z: Array) -> Array:
        inside = self.context.domain.project(z, self._z)
        assert inside is not None
        return inside

    def _any_direction(self) -> Array:
        """At random, towards the side with more room."""
        u = _unit(self._rng.standard_normal((self.axes.shape[1],)))
        return max(
            u,
            -u,
            key=lambda u: round(np.linalg.norm(self._inverse @ (self._inside(self._z + self.axes @ u) - self._z)), 3),
        )

    def moves(self) -> Array:
        """In z: along the direction, and from there a difference step along each axis, backwards if that is freer."""
        assert self.direction is not None
        points = [base := self._inside(self._z + self.axes @ self.direction)]
        for step in DIFFERENCE * self.axes.T:
            ahead, behind = self._inside(base + step), self._inside(base - step)
            points.append(ahead if (ahead - base) @ step >= 0.999 * (base - behind) @ step else behind)
        return np.array(points) - self._z

    def learn(self, rows: list[int]) -> None:
        """From the results of those moves."""
        points, form, domain = self.context.points, self.context.form, self.context.domain
        self._samples += 1
        values = np.column_stack([points.f[rows], points.c[rows]])
        worked = np.isfinite(values).all(axis=1)
        if worked.sum() < len(rows):
            assert self.direction is not None
            self.direction = _unit(self.direction + 0.1 * self._any_direction())
            return
        steps = (points.z[rows[1:]] - points.z[rows[0]]) @ self._inverse.T
        slopes = np.linalg.lstsq(steps, values[1:] - values[0], rcond=1e-3)[0].T
        self._gradients.append(slopes[0])
        normals, room, equality = slopes[1:], -points.c[self.row], form.equality
        curved = len(normals) > 0 or (domain.known is not None and not domain.known.linear.all())
        if domain.known is not None:
            normals = np.vstack([normals, domain.jacobian(points.z[rows[0]]) @ self.axes])
            room, equality = np.r_[room, -domain.known(self._z)], np.r_[equality, domain.known.equality]
        self._normals = np.vstack([self._normals, _active(normals[~equality], room[~equality])])
        # Only the latest: the difference of two normals of one equality would balance anything.
        level = _active(normals[equality], np.zeros(equality.sum()))
        self.direction = self._descent(np.vstack([level, -level]), curved=curved)

    def _descent(self, level: Array, *, curved: bool) -> Array | None:
        gradients = np.array(self._gradients) / (np.abs(self._gradients).max() or 1.0)
        gradients /= np.linalg.norm(gradients, axis=1).max() or 1.0
        least = tuned.STATIONARY_CURVED if curved else tuned.STATIONARY
        along = _nearest(gradients, np.vstack([self._normals, level]))
        if np.linalg.norm(along) <= least:
            return None
        inwards = _nearest(np.vstack([gradients, self._normals]), level)
        return -_unit(inwards if np.linalg.norm(inwards) > least else along)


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
    return vector / np.linalg.norm(vector)
