"""The batched linear programs, against SciPy and against exact arithmetic."""

from fractions import Fraction

import numpy as np
import pytest
from scipy.optimize import linprog

from jaxrb.bounds import linear
from jaxrb.bounds.linear import Rows

exact = np.vectorize(Fraction, otypes=[object])


def random_rows(rng, boxes, count, size, shift=0.0):
    offsets, slopes = rng.normal(shift, 1, (boxes, count)), rng.normal(size=(boxes, count, size))
    slopes *= rng.random(slopes.shape) < 0.8
    offsets[:, 1:][rng.random((boxes, count))[:, 1:] < 0.1] = -np.inf
    return Rows(offsets, slopes)


def reference(objective, limits, box):
    rows = linear.joined(objective, limits)
    usable, size = np.isfinite(rows.offsets[box]), rows.slopes.shape[2]
    is_piece = np.arange(len(usable)) < objective.offsets.shape[1]
    matrix = np.column_stack([rows.slopes[box], -1.0 * is_piece])[usable]
    bounds = [(-1, 1)] * size + [(None, None)]
    found = linprog(np.eye(size + 1)[-1], matrix, -rows.offsets[box, usable], bounds=bounds)
    return found.fun if found.status == 0 else np.inf


@pytest.mark.parametrize(("size", "pieces", "count"), [(1, 1, 0), (2, 3, 3), (4, 8, 6), (8, 8, 40)])
@pytest.mark.parametrize("scale", [1, 1e-9])
def test_the_bound_agrees_with_scipy(size, pieces, count, scale):
    rng = np.random.default_rng(size)
    objective, limits = random_rows(rng, 40, pieces, size), random_rows(rng, 40, count, size, -1.5)
    objective.slopes[:, 2:3] = 0
    expected = np.array([reference(objective, limits, box) for box in range(40)])
    bound = linear.minimise(Rows(*(scale * part for part in objective)), limits).bound / scale
    feasible = np.isfinite(expected)
    assert (bound <= expected + 1e-9).all()
    np.testing.assert_allclose(bound[feasible], expected[feasible], atol=1e-5)
    assert (bound[~feasible] > 1e3).all()


def test_the_bound_is_rounded_down():
    objective = random_rows(np.random.default_rng(0), 200, 1, 5)
    bound = linear.minimise(objective, Rows(np.empty((200, 0)), np.empty((200, 0, 5)))).bound
    least = exact(objective.offsets[:, 0]) - abs(exact(objective.slopes[:, 0])).sum(1)
    assert (exact(bound) <= least).all()


def test_rows_that_say_nothing_bound_nothing():
    silent = Rows(np.full((1, 2), -np.inf), np.zeros((1, 2, 3)))
    assert linear.minimise(silent, silent).bound == -np.inf
    lower, upper = linear.contract(silent)
    assert (lower <= -1).all() and (upper >= 1).all()


def test_contraction_by_one_row_is_exact_but_for_outward_rounding():
    rng = np.random.default_rng(0)
    slopes = rng.uniform(0.1, 1, (200, 1, 3)) * [1, -1, 1e-6]
    rows = Rows(rng.uniform(0, 1, (200, 1)) * np.abs(slopes).sum(2), slopes)
    lower, upper = linear.contract(rows)
    sizes = abs(exact(slopes[:, 0]))
    reach = np.minimum((sizes.sum(1, keepdims=True) - exact(rows.offsets)) / sizes - 1, 1)
    found = np.where(slopes[:, 0] > 0, upper, -lower)
    assert (exact(found) >= reach).all()
    np.testing.assert_allclose(found, reach.astype(float), atol=1e-5)


def test_contraction_and_the_blend_keep_every_qualifying_point():
    rng = np.random.default_rng(1)
    objective, limits = random_rows(rng, 200, 4, 3), random_rows(rng, 200, 3, 3)
    points = np.clip(rng.uniform(-1.3, 1.3, (500, 3)), -1, 1)

    def largest(rows):
        return (rows.offsets[..., None] + rows.slopes @ points.T).max(1)

    qualifies = largest(limits) <= 0
    lower, upper = linear.contract(limits)
    kept = ((lower[:, None] <= points) & (points <= upper[:, None])).all(2)
    assert kept[qualifies].all() and qualifies.any() and not kept.all()
    assert (largest(linear.minimise(objective, limits).blend) <= largest(objective))[
        qualifies
    ].all()
