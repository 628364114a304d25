"""Each method against closed forms, SciPy or brute force. Numbers are data, so code is shared."""

import itertools

import equinox as eqx
import numpy as np
import pytest
from scipy import optimize

import jaxrb as rb

BOOK = rb.Rulebook([rb.Rule("ball", threshold=1.0), rb.Rule("cost")])


class Bowl(eqx.Module):
    """Stay in a ball around the origin, then be near a centre outside it."""

    curvatures: np.ndarray
    centre: np.ndarray

    @classmethod
    def drawn(cls, size, seed):
        rng = np.random.default_rng(seed)
        centre = rng.normal(size=size)
        return cls(rng.uniform(1, 10, size), 1.5 * centre / np.linalg.norm(centre))

    def __call__(self, x, _=None):
        return [x @ x, self.curvatures @ (x - self.centre) ** 2]

    def least_cost(self):
        """By the KKT conditions."""

        def point(multiplier):
            return self.curvatures * self.centre / (self.curvatures + multiplier)

        return self(point(optimize.brentq(lambda m: point(m) @ point(m) - 1, 0, 100)))[1]


def box(size, reach=2.0):
    return {"lower": np.full(size, -reach), "upper": np.full(size, reach)}


def searched(problem, evaluations, seed=0):
    return rb.solve(problem, bounds="none", evaluations=evaluations, seed=seed)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("size", "evaluations"), [(5, 25), (130, 100)], ids=["SQP", "Lagrangian"])
def test_gradients_find_the_optimum_on_a_curved_limit(size, evaluations, seed):
    """The limit is flat at the middle of the box, where the search starts."""
    bowl = Bowl.drawn(size, seed)
    result = searched(rb.Problem(bowl, BOOK, **box(size)), evaluations)
    # A start rests once a step promises less than 0.2%.
    assert result.excess == pytest.approx([0, bowl.least_cost()], rel=3e-3)


@pytest.mark.parametrize("seed", range(3))
def test_a_black_box_finds_the_optimum_on_a_curved_limit(seed):
    bowl = Bowl.drawn(3, seed)
    result = searched(rb.Problem.from_oracle(bowl, BOOK, **box(3)), 80)
    assert result.excess == pytest.approx([0, bowl.least_cost()], rel=2e-3)


@pytest.mark.parametrize("size", [5, 130], ids=["SQP", "Lagrangian"])
def test_faces_of_the_box_hold_their_variables(size):
    bowl, reach = Bowl.drawn(size, 0), 0.9 / np.sqrt(size)
    result = searched(rb.Problem(bowl, BOOK, **box(size, reach)), 20)
    assert result.policy == pytest.approx(bowl.centre.clip(-reach, reach), abs=0.01 * reach)


@pytest.mark.parametrize("size", [5, 130], ids=["SQP", "Lagrangian"])
def test_a_limit_that_cannot_be_met_comes_before_the_cost(size):
    bowl, corner = Bowl.drawn(size, 0), np.full(size, 0.5)
    result = searched(rb.Problem(bowl, BOOK, lower=corner, upper=corner + 1), 40)
    assert result.risks == pytest.approx(bowl(corner), rel=1e-4)


def test_restarts_leave_the_basin_of_the_start():
    def wells(x, _):
        return [0.0, 1 + ((x**2 - 1) ** 2).sum() + 0.2 * (x + 1).sum()]

    along = np.linspace(-2, 2, 4001)
    least = along[np.argmin((along**2 - 1) ** 2 + 0.2 * along)]
    result = searched(rb.Problem(wells, BOOK, initial=[1.0, 1.0], **box(2)), 80)
    assert result.policy == pytest.approx([least] * 2, abs=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_pattern_search_finds_whole_numbers_in_a_wide_box(seed):
    centre = np.random.default_rng(seed).uniform(-900, 900, 3)
    problem = rb.Problem.from_oracle(
        lambda x: [0, np.abs(x - centre).sum()], BOOK, integers=True, **box(3, 1000)
    )
    assert searched(problem, 300, seed).policy.tolist() == centre.round().tolist()


def test_pattern_search_keeps_a_higher_rule():
    def risks(x):
        return [x[0] / 7.5, 1 + (x[0] - 12) ** 2 + (x[1] + 3.2) ** 2]

    grid = itertools.product(range(-20, 21), repeat=2)
    best = min((x for x in grid if risks(x)[0] <= 1), key=lambda x: risks(x)[1])
    problem = rb.Problem.from_oracle(risks, BOOK, integers=True, **box(2, 20))
    assert tuple(searched(problem, 60).policy) == best


def test_evolution_descends_stairs_under_a_limit():
    def stairs(policies):
        levels = np.round(10 * policies)
        return np.column_stack([levels[:, 0] / 2, 1 + np.abs(levels - 5).sum(axis=1)])

    problem = rb.Problem.from_oracle(stairs, BOOK, batched=True, **box(26, 1.0))
    # The least cost is 4, and that of the middle 131. Without evolution, it ends above 20.
    result = searched(problem, 2500)
    assert result.excess[0] == 0 and 4 <= result.excess[1] <= 18
