"""Integer variables, against enumeration."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

import jaxrb as rb
from tests.problems import RandomCase, covered, one_rule

METHODS = ["default", "cover", "paper", "thresholded", "classical"]


class WholeCase(RandomCase):
    """On [-3, 3], with the first so many of three variables whole."""

    def __init__(self, seed, whole):
        super().__init__(seed, 3, 2, constrained=True)
        self.flags = np.arange(3) < whole
        axes = [np.linspace(-3, 3, 7 if flag else 61) for flag in self.flags]
        grid = np.array(list(itertools.product(*axes)))
        self.grid = grid[self.waves.limit(grid) <= 0]
        self.excess = np.maximum(self.waves.values(self.grid) - self.thresholds, 0)

    def problem(self, black_box):
        options = {"lower": [-3.2] * 3, "upper": [3] * 3, "integers": self.flags}
        options["constraints"] = self.waves.limit
        if black_box:
            return rb.Problem.from_oracle(self.waves.values, self.rulebook, batched=True, **options)
        return rb.Problem(self.waves, self.rulebook, dtype="float64", **options)


@pytest.mark.parametrize("black_box", [False, True])
@pytest.mark.parametrize("method", METHODS)
def test_whole_policies_and_their_certificates_equal_those_of_enumeration(method, black_box):
    for seed in range(4):
        case = WholeCase(seed, whole=3)
        options = {"method": method, "per_level": rb.Budget(), "evaluations": 5000}
        result = rb.solve(case.problem(black_box), tolerance=1e-9, **options)
        case.check(result)
        best = case.excess[np.lexsort(case.excess.T[::-1])[0]]
        assert np.array_equal(result.policy, np.rint(result.policy))
        np.testing.assert_allclose(
            [result.excess, result.lower_bounds.clip(0)], [best] * 2, atol=1e-8
        )


@pytest.mark.parametrize("black_box", [False, True])
@pytest.mark.parametrize("whole", [1, 2])
def test_mixed_certificates_hold_at_any_budget(whole, black_box):
    for seed, evaluations in itertools.product(range(3), (1, 40, 600)):
        case = WholeCase(seed, whole)
        result = rb.solve(case.problem(black_box), evaluations=evaluations, seed=seed)
        case.check(result)
        assert result.evaluations <= evaluations + 1
        for values in (result.snapshot.evaluated.policies, *result.cover):
            assert not (values[:, :whole] % 1).any()


def test_bounds_use_that_there_is_nothing_between_whole_numbers():
    problem = one_rule(lambda x: jnp.abs(x[0] - 2.5), [0], [5], integers=[True])
    result = rb.solve(problem, tolerance=0)
    assert result.lower_bounds == result.excess == 0.5 and result.evidence == ("proved",)
    assert result.cover_fraction == pytest.approx(2 / 6)
    assert rb.enclose(problem, [[2.1]], [[3.9]])[0] == pytest.approx(0.5, abs=1e-5)
    between = problem.replace(constraints=lambda x: jnp.abs(x[0] - 2.5) - 0.4)
    nothing = rb.solve(between)
    assert nothing.stop_reason is rb.StopReason.INFEASIBLE and nothing.gaps == np.inf


def lanes(policy, _):
    lane, speeds = policy["lane"].astype(int), policy["speeds"]
    limit, toll = jnp.array([1.0, 2.0, 3.0, 4.0])[lane], jnp.array([2.0, 1.2, 0.5, 0.9])[lane]
    return toll + ((speeds - limit) ** 2).sum() + 0.1 * jnp.sin(5 * speeds).prod()


@pytest.mark.parametrize("bounds", ["auto", "none"])
def test_a_lane_that_is_an_index_agrees_with_a_solve_for_each_lane(bounds):
    problem = rb.Problem(
        lanes,
        rb.Rulebook([rb.Rule("cost")]),
        lower={"lane": 0, "speeds": np.zeros(2)},
        upper={"lane": 3, "speeds": np.full(2, 5.0)},
        integers={"lane": True, "speeds": False},
        initial={"lane": 0.2, "speeds": np.ones(2)},
    )
    each = [
        rb.solve(problem.replace(lower=[lane, 0, 0], upper=[lane, 5, 5]), tolerance=1e-3)
        for lane in range(4)
    ]
    result = rb.solve(problem, tolerance=1e-3, bounds=bounds)
    assert result.policy["lane"] == np.argmin([x.excess for x in each]) == 2
    assert result.excess == pytest.approx(each[2].excess, abs=1e-3)
    assert result.lower_bounds <= each[2].excess
    assert bounds == "none" or result.gaps <= 1e-3


@pytest.mark.parametrize(("size", "whole"), [(12, 4), (30, 4), (8, 8)])
def test_mixed_integer_linear_programs_agree_with_scipy(size, whole):
    rng = np.random.default_rng(size)
    matrix, targets = rng.normal(size=(size + 8, size)), rng.normal(0, 3, size + 8)
    flags, count = np.arange(size) < whole, len(targets)
    rows = np.block([[matrix, -np.eye(count)], [-matrix, -np.eye(count)]])
    expected = milp(
        np.append(np.zeros(size), np.ones(count)),
        constraints=LinearConstraint(rows, ub=np.append(targets, -targets)),
        integrality=np.append(flags, np.zeros(count)),
        bounds=Bounds([-3] * size + [0] * count, [3] * size + [np.inf] * count),
        options={"mip_rel_gap": 0},
    ).fun
    problem = one_rule(
        lambda x: jnp.abs(matrix @ x - targets).sum(),
        *([-3] * size, [3] * size),
        integers=flags,
        dtype="float64",
    )
    result = rb.solve(problem, tolerance=1e-3, evaluations=100_000)
    assert result.lower_bounds - 1e-6 <= expected <= result.excess + 1e-6 and result.gaps <= 1e-3


def test_a_search_with_integers_resumes_and_keeps_to_its_cover(tmp_path):
    case = WholeCase(0, whole=2)
    problem = case.problem(black_box=False)
    rb.solve(problem, evaluations=60).save(tmp_path / "whole.npz")
    case.check(
        rb.solve(case.problem(False), resume=rb.load(tmp_path / "whole.npz"), evaluations=300)
    )
    case.flags[:] = False
    with pytest.raises(rb.InputError, match=r"differs in its (bounds|integers)"):
        rb.solve(case.problem(False), resume=rb.load(tmp_path / "whole.npz"))
    result = rb.solve(problem, cover=([[-1.5, -0.2, -3]], [[1.7, 0.2, 3]]), evaluations=200)
    assert (
        result.policy[1] == 0
        and abs(result.policy[0]) <= 1
        and covered(result, result.policy[None])
    )


@pytest.mark.parametrize(
    ("lower", "upper", "integers", "message"),
    [
        ([0, 0.2], [1, 0.8], [False, True], "coordinate 1, from 0.2 to 0.8, holds no whole number"),
        ([0, 0], [1, 1e9], [False, True], "too large for float32"),
        ([0, 0], [1, 1], [True], "integers must be shaped like lower"),
        ([0, 0], [1, 1], [0, 2], "True or False"),
    ],
)
def test_bad_integers(lower, upper, integers, message):
    with pytest.raises(rb.InputError, match=message):
        one_rule(jnp.sum, lower, upper, integers=integers)
