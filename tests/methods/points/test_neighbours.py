import copy

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from popas.methods.points import Points, neighbours
from popas.problem.form import Values


def grow(points, z, visible=True):
    points.extend(z, Values(z.sum(axis=1), np.zeros(len(z))), visible=visible)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(1, 6), st.lists(st.integers(1, 1500), min_size=1, max_size=6), st.integers(1, 60), st.booleans())
def test_queries_agree_with_a_full_scan_as_the_bank_grows(n, batches, count, hide):
    rng, points = np.random.default_rng(batches), Points(n)
    for size in batches:
        z = rng.random((size, n)) ** 3
        z[: size // 3] = z[0]  # replicates
        grow(points, z, rng.random(size) > 0.2 if hide else True)
        center, radius = rng.random(n), 0.4 * rng.random()
        distances = np.where(points.visible, np.linalg.norm(points.z - center, axis=1), np.inf)
        nearest = points.nearest(center, count)
        assert len(set(nearest)) == len(nearest)
        assert np.array_equal(np.sort(distances[nearest]), np.sort(distances[points.visible])[:count])
        assert sorted(points.within(center, radius)) == np.flatnonzero(distances <= radius).tolist()


def test_queries_far_from_every_point_give_no_rows_but_valid_indices():
    points = Points(2)
    assert points.f[points.nearest(np.zeros(2), 3)].size == 0
    grow(points, np.random.default_rng(0).random((3 * neighbours.TAIL, 2)))
    assert points.f[points.within(np.full(2, 9.0), 0.1)].size == 0


def test_a_large_query_in_many_dimensions_loses_only_outer_points():
    rng, points = np.random.default_rng(0), Points(10)
    for size in (20_000, 1000, 100):
        grow(points, rng.random((size, 10)))
        center = rng.random(10)
        distances = np.linalg.norm(points.z - center, axis=1)
        found = np.sort(distances[np.unique(points.nearest(center, 600))])
        assert len(found) == 600 and (found[:100] <= 1.1 * np.sort(distances)[:100]).all()


def test_the_number_of_trees_grows_like_the_logarithm():
    rng, points = np.random.default_rng(0), Points(2)
    for _ in range(64):
        grow(points, rng.random((neighbours.TAIL + 1, 2)))
        points.nearest(np.zeros(2), 1)
        assert len(points.neighbours._trees) <= 3


def test_a_copy_grows_on_its_own():
    points = Points(1)
    grow(points, np.linspace(0, 1, 2 * neighbours.TAIL)[:, None])
    points.nearest(np.zeros(1), 1)
    twin = copy.deepcopy(points)
    grow(twin, np.array([[5.0]]))
    assert twin.z[twin.nearest(np.array([6.0]), 1)] == 5 and points.z[points.nearest(np.array([6.0]), 1)] == 1


def test_the_best_row_is_feasible_before_it_is_low():
    points = Points(1)
    points.extend(np.zeros((3, 1)), Values(np.array([-9.0, 2.0, np.inf]), np.array([0.1, 0.0, np.inf])))
    assert points.best == 1
