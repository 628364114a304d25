"""A prover that is broken on purpose is caught, and a sound one is left in peace."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxrb as rb
from jaxrb._proofs.function import Encloser
from jaxrb._proofs.preparation import CONSTRAINTS
from jaxrb._search.bounds.locating import containing
from tests.problems import covered, one_rule


def two_valleys(x):
    """Least at -0.7, with a shallower valley at 0.6."""
    return 2 - jnp.exp(-20 * (x[0] + 0.7) ** 2) - 0.5 * jnp.exp(-20 * (x[0] - 0.6) ** 2)


def break_prover(monkeypatch, broken, amount):
    """Raise the bounds of one function wherever a box lies in the left half."""
    enclose = Encloser.enclose

    def wrong(self, boxes, chosen, guesses, ceiling, **rows):
        floor, *rest = enclose(self, boxes, chosen, guesses, ceiling, **rows)
        is_broken = (ceiling == 0) == (broken == CONSTRAINTS)
        return floor + amount * is_broken * (boxes[chosen, 1, 0] <= 0), *rest

    monkeypatch.setattr(Encloser, "enclose", wrong)


@pytest.mark.parametrize("method", ["default", "cover", "paper"])
@pytest.mark.parametrize("amount", [0.3, 5.0])
def test_a_wrong_bound_is_withdrawn_and_its_boxes_come_back(monkeypatch, tmp_path, method, amount):
    break_prover(monkeypatch, 0, amount)
    problem = one_rule(two_valleys, [-1], [1], initial=[0.6])
    with pytest.warns(RuntimeWarning, match="A proof is contradicted"):
        result = rb.solve(problem, method=method, bounds="proved", evaluations=400)
    (found,) = result.contradictions
    assert found.rule == "cost" and found.value == problem.risks([found.policy]) < found.bound
    assert all(text in repr(result) for text in (str(found.policy[0]), f"{found.bound:.9g}"))
    assert result.evidence == ("estimated",) and "Proved" not in result.verdict
    assert result.lower_bounds[0] <= 1 and covered(result, np.array([[-0.7]])).all()

    result.save(tmp_path / "run")
    resumed = rb.solve(problem, resume=rb.load(tmp_path / "run"), evaluations=50)
    assert resumed.enclosures == result.enclosures and str(found) in repr(resumed)


def test_a_wrong_proof_of_infeasibility(monkeypatch):
    break_prover(monkeypatch, CONSTRAINTS, 5.0)
    problem = one_rule(two_valleys, [-1], [0], constraints=lambda x: x + 0.4, initial=[0.0])
    with pytest.warns(RuntimeWarning, match="the largest constraint is -0.0999"):
        result = rb.solve(problem, method="paper", bounds="proved", evaluations=100)
    assert result.feasible and result.contradictions[0].rule is None


def test_a_later_evaluation_meets_the_boxes_that_were_discarded(monkeypatch):
    problem = one_rule(two_valleys, [-1], [1], initial=[0.6])
    with monkeypatch.context() as patch:
        patch.setattr("jaxrb._search.bounds.by_proofs.PROBED", 0)
        break_prover(patch, 0, 5.0)
        halves = [[-1], [0.001]], [[0], [1]]
        wrong = rb.solve(problem, method="paper", bounds="proved", iterations=30, cover=halves)
    assert wrong.lower_bounds[0] > 1.4 and not wrong.contradictions
    with pytest.warns(RuntimeWarning, match="contradicted"):
        result = rb.solve(problem, resume=wrong, evaluations=2000, method="cover")
    assert result.lower_bounds[0] <= 1 <= result.excess[0] < 1.001


@pytest.mark.parametrize("size", [1, 3, 12])
def test_locating_agrees_with_brute_force(size):
    rng = np.random.default_rng(size)
    points, lower = rng.integers(0, 9, (2, 700, size)).astype(float)
    upper = lower + rng.integers(0, 3 + 2 * size, lower.shape)
    lower = lower - 2 * size
    inside = ((lower <= points[:, None]) & (points[:, None] <= upper)).all(2)
    assert sorted(zip(*containing(points, lower, upper), strict=True)) == list(
        zip(*np.nonzero(inside), strict=True)
    )
    assert inside.any() and not inside.all()
