"""Moves of the discrete variables."""

import itertools

import numpy as np

from popas.methods.direct import constants as tuned
from popas.methods.direct.directions import spanning
from popas.problem.arrays import Array
from popas.problem.domain import Domain


def integers(domain: Domain) -> Array:
    return domain.discrete & ~domain.categorical


def levels(domain: Domain, z: Array) -> Array:
    """The discrete variables' value numbers at one or many points."""
    return domain.lattice.levels(z[..., domain.discrete]).astype(np.int64)


def strides(domain: Domain, z: Array, radius: float) -> Array:
    """For each integer, the whole number of its steps nearest the radius, but at least one. 0 for the others."""
    whole, spacing = integers(domain), domain.spacing(z)
    return whole * spacing * np.maximum(np.rint(radius / np.where(whole, spacing, 1.0)), 1.0)


def restored(domain: Domain, z: Array) -> Array | None:
    """z on the lattice, with its continuous part moved inside the known constraints if that can be done."""
    z = domain.snap(z)
    if domain.discrete.all():
        return z if domain.contains(z) else None
    inside = domain.project(z)
    return inside if inside is not None and (inside == z)[domain.discrete].all() else None


def coarse(domain: Domain, z: Array, radius: float) -> Array:
    """The integers whose stride is more than one step."""
    return strides(domain, z, radius) > 1.5 * domain.spacing(z)


def integer_moves(domain: Domain, z: Array, radius: float, rng: np.random.Generator | None = None) -> list[Array]:
    """A stride each way in each integer; where known constraints forbid one, exchanges with other integers.

    Given `rng`, the long strides are turned at random, which shows the models how the integers interact.
    """
    stride, long = strides(domain, z, radius), np.flatnonzero(coarse(domain, z, radius))
    steps = np.diag(stride)
    if rng is not None and len(long) > 1:
        steps[np.ix_(long, long)] = radius * spanning("dense", len(long), rng)[: len(long)]
    points = []
    for step, sign in itertools.product(steps[stride > 0], (1, -1)):
        if (levels(domain, domain.snap(z + sign * step)) != levels(domain, z)).any():
            point = restored(domain, z + sign * step)
            points += _exchanges(domain, z, sign * step, stride) if point is None else [point]
    return points


def _exchanges(domain: Domain, z: Array, step: Array, stride: Array) -> list[Array]:
    moved = np.abs(step).argmax()
    others = np.setdiff1d(np.flatnonzero(stride), moved)
    partners = np.roll(others, -int((others < moved).sum()))[: tuned.PARTNERS]
    for multiple in range(1, tuned.EXCHANGE + 1):
        points: list[Array] = []
        for partner in partners:
            other = stride * (np.arange(domain.n) == partner)
            tries = (
                domain.snap(z + multiple * step + sign * k * other)
                for k in range(1, tuned.EXCHANGE + 1)
                for sign in (1, -1)
            )
            points += itertools.islice(filter(domain.contains, tries), 1)
        if points:
            return points
    return []


def category_moves(domain: Domain, z: Array) -> list[Array]:
    """Every other choice of each categorical variable, with the rest as near z as the known constraints allow."""
    points = []
    for index in np.flatnonzero(domain.categorical):
        for choice in np.setdiff1d(np.arange(domain.upper[index] + 1), z[index]):
            points.append(domain.project(np.where(np.arange(domain.n) == index, choice, z)))
    return [point for point in points if point is not None]


def closest(target: Array, metric: Array, whole: Array, low: Array, high: Array, count: int) -> Array:
    """About the `count` points nearest `target` in `metric` that are whole numbers where `whole` says so.

    A beam search on Babai's rounding: each coordinate is fixed in turn, the best determined first, and
    the others move to their conditional optimum. Whole coordinates stay between `low` and `high`.
    """
    covariance, left = np.linalg.inv(metric), np.flatnonzero(whole)
    beam, cost = target[None].copy(), np.zeros(1)
    while len(left):
        index = left[np.argmin(covariance.diagonal()[left])]
        left, variance = left[left != index], max(covariance[index, index], 1e-300)
        values = np.clip(np.rint(beam[:, index]), low[index], high[index])[:, None] + np.arange(-2, 3)
        shifts = values - beam[:, index, None]
        costs = np.where((low[index] <= values) & (values <= high[index]), cost[:, None] + shifts**2 / variance, np.inf)
        kept = np.argsort(costs, axis=None, kind="stable")[: min(count, np.isfinite(costs).sum())]
        parents, pull = kept // values.shape[1], covariance[index] / variance
        beam, cost = beam[parents] + np.outer(shifts.flat[kept], pull), costs.flat[kept]
        beam[:, index] = values.flat[kept]
        covariance = covariance - np.outer(covariance[index], pull)
    return np.where(whole, np.rint(beam), beam)
