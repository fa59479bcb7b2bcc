"""Single evaluations that a model of the whole bank picks from many variations of the front's points.

They need no path of descent, so they cross the breaks in a front and the ripples in an objective.
"""

import numpy as np
from scipy.spatial.distance import cdist

from popas.methods.multiobjective import tuning
from popas.methods.multiobjective.gaps import Gaps
from popas.methods.multistart.distance import Space
from popas.methods.protocol import Context
from popas.problem.arrays import Array
from popas.problem.constraints import excess


class Variations:
    def __init__(self, context: Context, gaps: Gaps) -> None:
        self._context, self._gaps, self._space = context, gaps, Space(context)
        self._box = context.domain.closed(context.start)

    def pick(self, taken: list[Array], expected: list[Array], *, leap: bool) -> tuple[Array, Array]:
        """A point, and the objectives predicted there. Points `taken` and objectives `expected` are under way.

        It is the one predicted furthest ahead of the front; for a `leap`, one that might be, away from known points.
        """
        context, gaps, embed = self._context, self._gaps, self._space.embed
        points, rng, m = context.points, context.rng, len(gaps.frame.origin)
        families = self._variations()
        candidates = families[rng.choice(tuning.LEAPS)] if leap else np.vstack(list(families.values()))
        rows = self._rows()
        working = points.f[rows] < np.inf
        s, known = embed(candidates), embed(np.vstack([points.z[rows], *taken]))
        values = np.hstack([gaps.frame(points.y[rows[working]]), points.c[rows[working]]])
        predicted, deviation = _krige(known[: len(rows)][working], _tame(values), s)
        hoped = predicted - deviation * _log_uniform(rng, tuning.BOLDNESS) if leap else predicted
        distances = cdist(s, known)
        apart = distances.min(axis=1)
        crowded = apart < max(np.quantile(apart, rng.random() / 2) if leap else 0.0, 1e-9)
        doomed = ~working[distances[:, : len(rows)].argmin(axis=1)]
        violation = excess(predicted[:, m:], context.form.equality) / (np.abs(values[:, m:]).mean(axis=0) + 1e-300)
        order = np.lexsort((-gaps.advance(hoped[:, :m], expected), violation.sum(axis=1), crowded | doomed))
        best = next((i for i in order[: tuning.VARIATIONS] if context.domain.contains(candidates[i])), order[0])
        z = context.domain.project(candidates[best], points.z[gaps.rows[0]])
        assert z is not None
        return z, gaps.frame.undo(predicted[best, :m])

    def _rows(self) -> Array:
        """A third from the front, a third of the latest, and the rest from anywhere."""
        points, rng = self._context.points, self._context.rng
        front = rng.permutation(self._gaps.rows)[: tuning.FITTED // 3]
        latest = np.arange(max(0, len(points) - tuning.FITTED // 3), len(points))
        others = rng.choice(len(points), min(len(points), tuning.FITTED), replace=False)
        rows = np.array(list(dict.fromkeys(np.r_[front, latest, others].tolist()))[: tuning.FITTED])
        return rows[points.visible[rows]]

    def _variations(self) -> dict[str, Array]:
        context, gaps, count = self._context, self._gaps, tuning.VARIATIONS
        rng, domain, n = context.rng, context.domain, context.domain.n
        front, u = context.points.z[gaps.rows], gaps.frame(context.points.y[gaps.rows])
        chosen = rng.integers(len(front), size=count)
        a, b = front[chosen], front[rng.integers(len(front), size=count)]
        ranks = rng.integers(1, 2 * u.shape[1], size=count) % len(front)
        neighbour = front[np.argsort(cdist(u[chosen], u), axis=1)[np.arange(count), ranks]]
        few = (rng.random((count, n)) < 0.5 / n) | (np.arange(n) == rng.integers(n, size=(count, 1)))
        more = few | (rng.random((count, n)) < rng.random((count, 1)))
        moves = {
            "between": rng.choice([0.5, 0.5, -0.5, -1.0], size=(count, 1)) * (neighbour - a),
            "along": rng.uniform(-1.5, 1, (count, 1)) * (b - a),
            "jittered": more * _log_uniform(rng, tuning.JITTER, (count, 1)) * rng.standard_normal((count, n)),
        }
        return {name: domain.snap(a + move * ~domain.categorical) for name, move in moves.items()} | {
            "redrawn": np.where(few, self._box.from_unit(rng.random((count, n))), a),
            "crossed": np.where(rng.random((count, n)) < 0.5, a, b),
        }


def _log_uniform(rng: np.random.Generator, limits: tuple[float, float], shape: tuple[int, ...] = ()) -> Array:
    return limits[0] * (limits[1] / limits[0]) ** rng.random(shape)


def _tame(values: Array) -> Array:
    """Each column with its outliers cut down, since one would bend the whole model."""
    low, middle, high = np.quantile(values, [0.25, 0.5, 0.75], axis=0)
    return np.minimum(values, high + 3 * (high - low) + np.abs(middle) + 1)


def _krige(centers: Array, values: Array, s: Array) -> tuple[Array, Array]:
    """The cubic interpolant at the points s, and its standard deviation when read as a Gaussian process."""
    count, origin = len(centers), centers.mean(axis=0)

    def basis(at: Array) -> Array:
        r = cdist(at, centers)
        return np.hstack([r * r * r, np.ones((len(at), 1)), at - origin])

    top, at = basis(centers), basis(s)
    tail = top.shape[1] - count
    system = np.vstack([top, np.pad(top[:, count:].T, ((0, 0), (0, tail)))])
    inverse = np.linalg.inv(system + np.diag(np.repeat([tuning.NUGGET, -tuning.NUGGET], [count, tail])))
    weights = inverse[:, :count] @ values
    roughness = np.abs((weights[:count] * values).sum(axis=0)) / max(count - tail, 1)
    return at @ weights, np.sqrt(np.abs(((at @ inverse) * at).sum(axis=1))[:, None] * roughness)
