"""The linear programs of a box and of the cutting planes, against SciPy and exact arithmetic."""

import functools
from fractions import Fraction

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import jaxrb as rb
from jaxrb._proofs.linear_program import NOBODY, OBJECTIVE, LinearProgram, Rows
from tests.proofs.adapter import CONSTRAINTS, Engine, counted, faults

exact = np.vectorize(Fraction, otypes=[object])
FREE = {0: np.inf, CONSTRAINTS: 0.0}


def random_rows(rng, count, size, shift=0.0):
    """Slopes, then offsets."""
    slopes = rng.normal(size=(count, size)) * (rng.random((count, size)) < 0.8)
    return np.column_stack([slopes, rng.normal(shift, 1, count)])


def problem_of(pieces, limits):
    def heights(rows, x):
        return rows[:, :-1] @ x + rows[:, -1]

    ends = np.full(pieces.shape[1] - 1, 9.0)
    return rb.Problem(
        lambda x, _: heights(pieces, x).max(),
        rb.Rulebook([rb.Rule("cost")]),
        lower=-ends,
        upper=ends,
        constraints=lambda x: heights(limits, x),
        dtype="float64",
    )


def random_boxes(rng, count, size):
    middles, radii = rng.normal(0, 0.7, (count, size)), rng.uniform(0.05, 1, (count, size))
    return middles - radii, middles + radii


def reference(pieces, limits, lower, upper):
    rows, size = np.vstack([pieces, limits]), len(lower)
    matrix = np.column_stack([rows[:, :-1], -1.0 * (np.arange(len(rows)) < len(pieces))])
    bounds = [*zip(lower, upper, strict=True), (None, None)]
    found = linprog(np.eye(size + 1)[-1], matrix, -rows[:, -1], bounds=bounds)
    return found.fun if found.status == 0 else np.inf


@functools.cache
def solved(size, count, limit_count, scale):
    rng = np.random.default_rng(size)
    pieces, limits = random_rows(rng, count, size), random_rows(rng, limit_count, size, -1.5)
    pieces[2:3, :-1] = 0
    lower, upper = random_boxes(rng, 40, size)
    expected = [reference(pieces, limits, *box) for box in zip(lower, upper, strict=True)]
    return problem_of(scale * pieces, limits), lower, upper, np.array(expected)


@pytest.mark.parametrize("shape", [(1, 1, 1), (2, 3, 3), (4, 8, 6), (8, 8, 30)], ids=str)
@pytest.mark.parametrize("scale", [1, 1e-9])
def test_the_bound_agrees_with_scipy(shape, scale):
    problem, lower, upper, expected = solved(*shape, scale)
    bound = Engine(problem).relax(FREE, lower, upper).low / scale
    assert (bound <= expected + 1e-9).all()
    # A flat first cut shows no scale, so the method may stop early on a tiny objective.
    assert np.isclose(bound, expected, atol=1e-5).mean() >= (1 if scale == 1 else 0.9)


@pytest.mark.parametrize("shape", [(2, 3, 3), (8, 8, 30)], ids=str)
def test_cutting_planes_agree_with_scipy(shape):
    problem, lower, upper, expected = solved(*shape, 1)
    engine = Engine(problem)
    bound = np.array([engine.cut(FREE, *box) for box in zip(lower, upper, strict=True)])
    assert (bound <= expected + 1e-9).all()
    np.testing.assert_allclose(bound, expected, atol=1e-5)


def test_the_bound_is_rounded_down():
    rng = np.random.default_rng(0)
    row, (lower, upper) = random_rows(rng, 1, 5), random_boxes(rng, 200, 5)
    bound = Engine(problem_of(row, row)).relax({0: np.inf}, lower, upper).low
    least = exact(np.where(row[:, :-1] > 0, lower, upper)) @ exact(row[0, :-1])
    assert (exact(bound) <= least + Fraction(row[0, -1])).all()


def test_a_function_without_bounds_bounds_nothing():
    rulebook, ends = rb.Rulebook([rb.Rule("cost")]), np.ones((1, 3))
    problem = rb.Problem(
        lambda x, _: 1 / x[0], rulebook, lower=-ends[0], upper=ends[0], constraints=jnp.reciprocal
    )
    found = Engine(problem).relax({0: 0.0, CONSTRAINTS: 0.0}, -ends, ends)
    assert found.low == -np.inf
    assert (found.lower == -1).all() and (found.upper == 1).all()


def test_contraction_by_one_row_is_exact_but_for_outward_rounding():
    rng, row = np.random.default_rng(0), np.array([[0.7, -0.3, 1e-6, 0.1]])
    lower, upper = random_boxes(rng, 200, 3)
    found = Engine(problem_of(row, row)).relax({0: 0.0}, lower, upper)
    slopes, rising = exact(row[0, :-1]), row[0, :-1] > 0
    best, worst = exact(np.where(rising, lower, upper)), exact(np.where(rising, upper, lower))
    room = -(best @ slopes + Fraction(row[0, -1]))[:, None]
    reach, kept = np.minimum(room / abs(slopes), abs(worst - best)), room[:, 0] >= 0
    travel = abs(exact(np.where(rising, found.upper, found.lower)) - best)
    assert (found.low < np.inf).tolist() == kept.tolist()
    assert (travel >= reach)[kept].all()
    np.testing.assert_allclose(travel[kept].astype(float), reach[kept].astype(float), atol=1e-5)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_contraction_keeps_every_qualifying_point(seed):
    rng = np.random.default_rng(seed)
    pieces, limits = random_rows(rng, 4, 3), random_rows(rng, 3, 3, -1.5)
    lower, upper = random_boxes(rng, 200, 3)
    shares = np.clip(rng.uniform(-0.15, 1.15, (500, 3)), 0, 1)
    points = lower[:, None] * (1 - shares) + upper[:, None] * shares
    points = np.clip(points, lower[:, None], upper[:, None])
    heights = [(points @ rows[:, :-1].T + rows[:, -1]).max(2) for rows in (pieces, limits)]
    values, ceilings = np.stack(heights, 2), {0: np.median(heights[0]), CONSTRAINTS: 0.0}
    found = Engine(problem_of(pieces, limits)).relax(ceilings, lower, upper)
    assert not any(wrong.any() for wrong in faults(found, ceilings, points, values).values())
    assert counted(values, ceilings.values()).any() and (found.upper < upper).any()


def program_of(owners, rows, lower, upper):
    """Each row has a factor for every column but the objective's, and then its constant."""
    program, (places, columns) = (
        LinearProgram(lower, upper, lower / 2 + upper / 2),
        np.nonzero(rows[:, :-1]),
    )
    if extra := rows.shape[1] - 1 - len(lower):
        program.add_columns(np.full(extra, -50.0), np.full(extra, np.inf))
    program.add_violated(
        Rows(np.array(owners), rows[:, -1], places, 1 + columns, rows[places, columns])
    )
    return program


def test_the_safe_bound_is_rounded_down():
    rng = np.random.default_rng(0)
    for lower, upper in zip(*random_boxes(rng, 50, 5), strict=True):
        row = rng.normal(size=6)
        # The sum cancels, so its rounding is far more than a share of the result.
        row[-1] = -np.where(row[:-1] > 0, lower, upper) @ row[:-1]
        least = exact(np.where(row[:-1] > 0, lower, upper)) @ exact(row[:-1]) + Fraction(row[-1])
        assert -1e-12 < program_of([OBJECTIVE], row[None], lower, upper).solve(1)[0] <= least


class Careless:
    """A solver that gives any multipliers, and sometimes claims that there is no solution."""

    def __init__(self, highs, rng):
        self.highs, self.rng = highs, rng

    def __getattr__(self, name):
        return getattr(self.highs, name)

    def getModelStatus(self):
        status = self.highs.getModelStatus()
        return type(status).kInfeasible if self.rng.random() < 0.3 else status

    def getDualRay(self):
        return None, True, self.getSolution().row_dual

    def getSolution(self):
        found = self.highs.getSolution()
        duals, size = np.array(found.row_dual), 10 ** self.rng.uniform(-3, 0)
        noise = self.rng.normal(0, size, len(duals)) * (self.rng.random(len(duals)) < 0.5)
        found.row_dual = (duals + noise) * self.rng.choice([0.5, 1, 2])
        return found


def test_any_multipliers_give_a_valid_bound():
    rng, bounds = np.random.default_rng(0), []
    for lower, upper in zip(*random_boxes(rng, 30, 2), strict=True):
        # The objective is at least a third column, which is at least each piece.
        pieces, limits = random_rows(rng, 4, 2), random_rows(rng, 2, 2, -1.5)
        rows = np.vstack([np.insert(np.vstack([pieces, limits]), 2, 0, axis=1), [0, 0, 1, 0]])
        program = program_of([3] * 4 + [NOBODY] * 2 + [OBJECTIVE], rows, lower, upper)
        program._highs, least = (
            Careless(program._highs, rng),
            reference(pieces, limits, lower, upper),
        )
        bounds += [program.solve(1)[0] - least for _ in range(20) if least < np.inf]
    assert -1e-2 < max(bounds) <= 1e-9


@pytest.mark.parametrize("end", [-1e30, 1e30])
def test_numbers_beyond_the_solvers_range_give_a_weak_bound_and_no_error(end):
    rows, ends = np.array([[1.0, 0.0], [1e20, -1e20]]), np.sort([end, 2 * end])[:, None]
    assert program_of([OBJECTIVE] * 2, rows, *ends).solve(1)[0] <= ends[0, 0]


def test_a_margin_moves_solutions_but_not_the_bound():
    rows, ends = np.array([[1.0, 0.0], [-1.0, -0.5]]), np.ones(1)
    program = program_of([OBJECTIVE, NOBODY], rows, -ends, ends)
    for margin in (0.25, 5.0):
        program.tighten(np.array([1]), margin)
        assert program.solve(1)[0] <= -0.5
    assert program.solution[1] == pytest.approx(-0.25)
