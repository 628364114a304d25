"""Local constants, against known optima and crossed with the other features."""

import numpy as np
import pytest

import jaxrb as rb
from jaxrb._lipschitz.local import LocalSlopes
from jaxrb._search.selection.direct import lower_hull

BOX = {"lower": [-1, -1], "upper": [1, 1]}


def black_box(function, *rules, **options):
    rulebook = rb.Rulebook(rules or [rb.Rule("f")])
    return rb.Problem.from_oracle(function, rulebook, **BOX | options)


def steep_corner(x):
    return 1 + (x[0] + 0.3) ** 2 + (x[1] + 0.2) ** 2 + np.exp(6 * (x[0] + x[1]) - 8)


def with_well(x):
    return 1 + x @ x / 4 - np.exp(-((x - [0.63, 0.57]) ** 2).sum() / 1e-3)


def test_a_steep_corner_does_not_spoil_the_other_boxes():
    problem, options = black_box(steep_corner), {"tolerance": 0.01, "evaluations": 2500}
    local = rb.solve(problem, **options)
    assert local.evaluations < 1200 and local.gaps[0] <= 0.01 and local.evidence == ("estimated",)
    assert local.lower_bounds[0] <= steep_corner(np.array([-0.3, -0.2]))
    assert rb.solve(problem, bounds="lipschitz", **options).gaps[0] > 0.1


def test_it_finds_a_well_that_its_estimates_have_pruned():
    early = rb.solve(black_box(with_well), bounds="local", evaluations=150)
    assert early.lower_bounds[0] > 0.5
    late = rb.solve(black_box(with_well), bounds="local", evaluations=4000, resume=early)
    assert late.lower_bounds[0] <= late.excess[0] < 0.19


def test_a_given_constant_takes_over_none_of_the_estimates():
    problem = black_box(with_well, rb.Rule("f", lipschitz=30))
    early = rb.solve(problem, bounds="local", evaluations=150)
    assert early.lower_bounds[0] > 0.5 and early.evidence == ("estimated",)
    for bounds in "auto", "none":
        late = rb.solve(problem, bounds=bounds, evaluations=10, resume=early)
        assert late.lower_bounds[0] < 0.18 and late.evidence == ("given",)


def test_levels_with_an_integer_a_hole_and_a_file(tmp_path):
    def risks(x):
        return [np.nan if x[0] > 0.8 else 0.25 - x[0], 1 + (x[0] + 1) ** 2 + (x[1] - 1.3) ** 2]

    options = {"lower": [-1, -3], "upper": [1, 3], "integers": [False, True]}
    problem = black_box(risks, rb.Rule("limit"), rb.Rule("cost"), **options)
    rb.solve(problem, bounds="local", evaluations=60).save(tmp_path / "early.npz")
    result = rb.solve(problem, evaluations=400, resume=rb.load(tmp_path / "early.npz"))
    assert result.policy == pytest.approx([0.25, 1], abs=1e-3)
    assert result.lower_bounds[1] <= 1 + 1.25**2 + 0.09
    assert ((result.cover.lower <= [0.25, 1]) & (result.cover.upper >= [0.25, 1])).all(1).any()


def test_slopes_are_the_same_however_the_points_arrive_and_differ_by_coordinate():
    points = np.random.default_rng(0).random((300, 2))
    risks = points @ np.array([[10.0], [0.0]])
    at_once, in_parts = LocalSlopes(2, 1), LocalSlopes(2, 1)
    at_once.update(points, risks)
    for count in 1, 2, 5, 100, 101, 300:
        in_parts.update(points[:count], risks[:count])
    np.testing.assert_allclose(in_parts.slopes, at_once.slopes)
    assert np.median(at_once.slopes[:, 0], axis=0) == pytest.approx([10, 0], abs=0.5)


@pytest.mark.parametrize("seed", range(5))
def test_the_hull_has_the_boxes_that_are_best_under_some_constant(seed):
    rng = np.random.default_rng(seed)
    sizes, risks = 0.5 ** rng.integers(8, size=60), rng.random(60)
    risks += 3 * sizes**2
    best = {int((risks - x * sizes).argmin()) for x in np.geomspace(1e-6, 1e6, 20_000)}
    assert set(lower_hull(sizes, risks, risks.min()).tolist()) == best


def test_other_methods_and_the_true_risk_are_refused():
    with pytest.raises(rb.InputError, match="method cannot be 'paper'"):
        rb.solve(black_box(with_well), bounds="local", method="paper")
    noisy = black_box(lambda x, seeds: [x[0] + seeds % 2], stochastic=True)
    with pytest.raises(rb.InputError, match='bounds="local" is for fixed scenarios'):
        rb.solve(noisy, bounds="local")
