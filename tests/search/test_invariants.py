"""The paper's invariants against brute force, at any budget."""

import itertools

import numpy as np
import pytest

import jaxrb as rb
from tests.problems import RandomCase, covered, one_rule

SHAPES = list(itertools.product([1, 2, 3], [1, 2, 3, 4]))


def assert_gaps_never_grow(trace):
    same = (np.diff(trace.level) == 0) & np.isfinite(trace.upper[:-1])
    assert (np.diff(np.nan_to_num(trace.upper))[same] <= 0).all()
    assert (np.diff(trace.lower)[same] >= 0).all()
    assert (trace.lower <= trace.upper).all()


@pytest.mark.parametrize(("size", "levels"), SHAPES)
@pytest.mark.parametrize("method", ["paper", "thresholded", "default", "cover"])
def test_lipschitz_certificates(size, levels, method):
    for seed, budget in enumerate([0, 1, 2, 7, 60, 400]):
        case = RandomCase(seed, size, levels, constrained=seed % 2 == 1)
        result = rb.solve(case.problem(black_box=True), method=method, evaluations=budget)
        case.check(result)
        assert_gaps_never_grow(result.trace)
        assert result.evaluations <= max(budget, 1)
        assert set(result.evidence) <= {"proved", "given"}


@pytest.mark.parametrize(("size", "levels"), [(1, 4), (2, 2), (3, 3)])
def test_proved_certificates(size, levels):
    informative = 0
    for seed, budget in itertools.product(range(6), [0, 5, 150, 1500]):
        case = RandomCase(seed, size, levels, constrained=True)
        result = rb.solve(case.problem(black_box=False), bounds="proved", evaluations=budget)
        case.check(result)
        assert_gaps_never_grow(result.trace)
        assert set(result.evidence) == {"proved"}
        assert max(result.evaluations, result.enclosures) <= max(budget, 1)
        informative += result.lower_bounds.any()
    assert informative >= 4


@pytest.mark.parametrize("black_box", [True, False])
def test_resuming_keeps_certificates_valid_when_earlier_levels_improve(black_box):
    improved = 0
    for seed in range(8):
        case = RandomCase(seed, 3, 3, constrained=True)
        problem = case.problem(black_box)
        result = rb.solve(problem, method="paper", iterations=12, per_level=rb.Budget(iterations=2))
        for method, budget in [("paper", 30), ("default", 40), ("cover", 100), ("default", 300)]:
            earlier, result = (
                result,
                rb.solve(problem, resume=result, method=method, evaluations=budget),
            )
            case.check(result)
            improved += (
                result.excess[0] < earlier.excess[0] and result.excess[1] > earlier.excess[1]
            )
    assert improved


@pytest.mark.parametrize("size", [1, 2])
def test_gaps_close(size):
    case = RandomCase(1, size, 1)
    rulebook = case.rulebook.with_rule("r0", threshold=0.0)
    problem = rb.Problem.from_oracle(
        case.waves.values, rulebook, lower=[-1] * size, upper=[1] * size, batched=True
    )
    result = rb.solve(problem, tolerance=0.01)
    assert result.stop_reason is rb.StopReason.TOLERANCE
    assert result.lower_bounds[0] <= case.waves.values(case.grid).min() <= result.excess[0] + 0.01
    assert result.gaps[0] <= 0.01


def test_a_gap_is_relative_to_the_domain_that_earlier_levels_left():
    rulebook = rb.Rulebook([rb.Rule("a", lipschitz=1), rb.Rule("b", lipschitz=1)])
    problem = rb.Problem.from_oracle(
        lambda x: [1 + abs(x[0]), 1 - x[0]], rulebook, lower=[-1], upper=[1], initial=[0.1]
    )
    result = rb.solve(problem, method="paper", iterations=0)
    assert result.policy == pytest.approx([0.1])
    assert result.upper_bounds == pytest.approx([1.1, 0.9])
    assert result.evaluations == 2


def test_threshold_stopping_ends_a_level_once_no_box_is_ambiguous():
    problem = one_rule(lambda x: x[0] ** 2, [-1], [1], threshold=1.5, lipschitz=2)
    result = rb.solve(problem, method="paper", iterations=1000)
    assert result.stop_reason is rb.StopReason.TOLERANCE
    assert 0 < result.iterations < 5
    assert result.cover_fraction == 1


def test_the_initial_cover_may_be_several_boxes():
    problem = one_rule(lambda x: 1 + x[0] ** 2, [-3], [3], lipschitz=6)
    for method in ("paper", "default"):
        result = rb.solve(problem, cover=([[-3], [1]], [[-2], [3]]), method=method, tolerance=1e-2)
        assert result.policy == pytest.approx([1], abs=1e-2)
        assert 2 - 1e-2 <= result.lower_bounds[0] <= 2
        assert covered(result, np.array([[1.0], [0.0]])).tolist() == [True, False]


def test_a_cover_is_rebuilt_when_a_gain_above_raises_its_ceiling():
    rulebook = rb.Rulebook([rb.Rule("high"), rb.Rule("low")])
    box = {"lower": [-1.0], "upper": [1.0], "initial": [-0.5]}
    problem = rb.Problem(lambda x, _: [1 + (x[0] - 0.75) ** 2, 2 + x[0]], rulebook, **box)
    options = {"method": "paper", "bounds": "proved", "per_level": rb.Budget(iterations=0)}
    early = rb.solve(problem, iterations=30, **options)
    assert early.cover.upper.max() < 0.7  # The optimum, 0.75, has been cut off.
    late = rb.solve(problem, resume=early, tolerance=1e-3)
    assert late.excess == pytest.approx([1, 2.75], abs=0.05) and not late.contradictions
    assert late.lower_bounds[1] <= 2.75 - np.sqrt(late.upper_bounds[0] - 1)
    assert covered(late, late.policy[None]).all()
