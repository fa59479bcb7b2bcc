"""Positive spanning sets, made to conform to the constraints near the centre. Directions are rows."""

import itertools

import numpy as np
from scipy.linalg import null_space

from popas.methods.direct import constants as tuned
from popas.problem.arrays import Array
from popas.problem.domain import Domain

KINDS = ("dense", "2n", "n+1")
DEPENDENT = 1e-8


def spanning(kind: str, n: int, rng: np.random.Generator) -> Array:
    """Unit vectors whose non-negative combinations fill n dimensions."""
    axes = np.eye(n)
    if not n:
        return axes
    if kind == "n+1":
        return np.vstack([axes, np.full(n, -(n**-0.5))])
    if kind == "dense":  # a random reflection of the axes, as in OrthoMADS
        normal = rng.standard_normal(n)
        axes -= 2 * np.outer(normal, normal) / (normal @ normal)
    return np.vstack([axes, -axes])


def conforming(domain: Domain, z: Array, radius: float, kind: str | Array, rng: np.random.Generator) -> Array:
    """Directions in the continuous variables that generate the cone left by the constraints within `radius`.

    The pattern `kind` fills the subspace along all those constraints; the cone's edges lead away from
    them, and their normals onto them. An array is a pattern of the user's own, which is always included.
    """
    free = ~domain.discrete
    sides = (z + radius > domain.upper)[free], (z - radius < domain.lower)[free]
    inequalities, equalities = _near(domain, z, radius)
    axes = np.eye(int(free.sum()))
    if len(inequalities) or len(equalities):
        tangent = null_space(equalities, DEPENDENT) if len(equalities) else axes
        normals = _unit(np.vstack([inequalities, axes[sides[0]], -axes[sides[1]]]) @ tangent)
        inner = null_space(normals, DEPENDENT) if len(normals) else np.eye(tangent.shape[1])
        along, across = (tangent @ inner).T, np.vstack([_edges(normals, rng), normals]) @ tangent.T
    else:
        near = sides[0] | sides[1]
        along, across = axes[~near], np.vstack([axes[near], -axes[near]])
    if isinstance(kind, str):
        found = np.vstack([spanning(kind, len(along), rng) @ along, across])
    else:
        found = kind[:, free] if len(along) == len(axes) else np.vstack([kind[:, free], along, -along, across])
    directions = np.zeros((len(found), domain.n))
    directions[:, free] = found
    return directions


def _near(domain: Domain, z: Array, radius: float) -> tuple[Array, Array]:
    """The unit normals of the known inequalities within `radius`, and those of the equalities."""
    free = ~domain.discrete
    if domain.known is None or not free.any():
        return np.empty((0, free.sum())), np.empty((0, free.sum()))
    normals, equality = domain.jacobian(z)[:, free], domain.known.equality
    near = -domain.known(z) < radius * np.linalg.norm(normals, axis=1)
    return _unit(normals[near & ~equality], 0.0), _unit(normals[equality], 0.0)


def _unit(rows: Array, least: float = DEPENDENT) -> Array:
    lengths = np.linalg.norm(rows, axis=1)
    return rows[lengths > least] / lengths[lengths > least, None]


def _edges(normals: Array, rng: np.random.Generator) -> Array:
    """The extreme rays of the cone normals @ d <= 0, within the span of the normals."""
    if not len(normals):
        return normals
    _, singular, right = np.linalg.svd(normals, full_matrices=False)
    span = right[singular > DEPENDENT]
    if len(span) == len(normals):
        return _unit(-np.linalg.pinv(normals).T)
    rows, size = normals @ span.T, len(span) - 1
    subsets = list(itertools.islice(itertools.combinations(range(len(rows)), size), tuned.SUBSETS + 1))
    if len(subsets) > tuned.SUBSETS:
        subsets = [tuple(rng.choice(len(rows), size, replace=False)) for _ in range(tuned.SUBSETS)]
    rays: dict[bytes, Array] = {}
    for subset in subsets:
        line = null_space(rows[list(subset)], DEPENDENT).T if subset else np.eye(1)
        for ray in (line[0], -line[0]) if len(line) == 1 else ():
            if (rows @ ray <= DEPENDENT).all():
                rays[(ray.round(6) + 0.0).tobytes()] = ray
    return np.reshape(list(rays.values()), (-1, len(span))) @ span


def axis_steps(domain: Domain, z: Array, radius: float) -> list[Array]:
    """A step along each free direction, the other way where a constraint is in the way."""
    points = []
    for step in radius * domain.tangent(z, radius).T:
        ahead, behind = domain.project(z + step, z), domain.project(z - step, z)
        assert ahead is not None and behind is not None
        points.append(ahead if (ahead - z) @ step >= 0.5 * (z - behind) @ step else behind)
    return points


def stepped(domain: Domain, z: Array, steps: Array) -> list[Array]:
    """The points z + step, moved into the domain. Those that come back almost to z are left out."""
    points = []
    for step in steps:
        point = domain.project(z + step, z)
        if point is not None and np.abs(point - z).max() > 1e-6 * np.abs(step).max():
            points.append(point)
    return points
