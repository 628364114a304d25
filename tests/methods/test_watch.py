"""Constants that evaluations contradict."""

import numpy as np
import pytest

import jaxrb as rb
from tests.problems import covered, one_rule


def black_box(function, lipschitz=None, others=()):
    rulebook = rb.Rulebook([rb.Rule("cost", lipschitz=lipschitz), *others])
    return rb.Problem.from_oracle(function, rulebook, lower=[0], upper=[1])


def two_wells(x):
    """Gentle almost everywhere. The well at 0.2 shows that it is not; the one at 0.9 is deepest."""
    wells = [depth * max(0, 1 - abs(x[0] - at) / 0.004) for at, depth in [(0.2, 0.5), (0.9, 1.5)]]
    return 2 + abs(x[0] - 0.2) - sum(wells)


@pytest.mark.parametrize("method", ["paper", "default"])
def test_a_given_constant_is_refuted_with_its_witnesses(method):
    result = rb.solve(black_box(two_wells, 1.0), method=method, evaluations=3000)
    (found,) = result.refutations
    slope = abs(two_wells(found.first) - two_wells(found.second)) / abs(found.first - found.second)
    assert found.slope == pytest.approx(slope[0]) and found.slope > found.constant == 1
    assert result.evidence == ("refuted",) and "refuted" in repr(result)


def test_an_estimate_is_raised_and_its_boxes_come_back():
    history = []
    result = rb.solve(
        black_box(two_wells), method="paper", evaluations=3000, callback=history.append
    )
    holds_optimum = [covered(earlier, np.array([[0.9]]))[0] for earlier in history[:60]]
    assert not all(holds_optimum) and covered(result, np.array([[0.9]]))[0]
    assert result.evidence == ("estimated",) and result.lipschitz[0] >= 375
    assert result.lower_bounds[0] <= two_wells([0.9]) <= result.excess[0] < 1.21


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_rounding_does_not_refute_an_exact_constant(dtype):
    problem = one_rule(lambda x: 7 + 3 * abs(x[0] - 0.123), [-50], [50], lipschitz=3, dtype=dtype)
    result = rb.solve(problem, method="paper", iterations=300)
    assert result.evidence == ("given",)
    assert result.lower_bounds[0] <= 7 and result.gaps[0] < 1e-4


def test_estimates_use_gradients_except_in_the_paper():
    problem = one_rule(lambda x: 2 + x[0] ** 8 + 0 * x.sum(), [0] * 6, [1] * 6)
    paper = rb.solve(problem, method="paper", iterations=1)
    ours = rb.solve(problem, bounds="lipschitz", iterations=1)
    assert paper.lipschitz[0] < 8 <= ours.lipschitz[0]
    assert ours.estimate_seconds > 0


def test_resuming_with_proofs_drops_the_constants():
    problem = one_rule(lambda x: 1 + x[0] ** 2, [-1], [2])
    first = rb.solve(problem, bounds="lipschitz", tolerance=1e-2)
    second = rb.solve(problem, bounds="proved", tolerance=1e-2, resume=first)
    assert (first.evidence, second.evidence) == (("estimated",), ("proved",))
    assert second.enclosures > 0 and 0.99 <= second.lower_bounds[0] <= 1


def test_an_estimate_of_zero_closes_no_gap():
    result = rb.solve(black_box(lambda x: min(2, 1 + 1e4 * abs(x[0] - 0.77))), evaluations=9000)
    assert result.lower_bounds[0] <= 1 <= result.excess[0] < 1.01
