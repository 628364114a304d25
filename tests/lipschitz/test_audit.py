import json

import jax.numpy as jnp
import numpy as np
import pytest

import jaxrb as rb
from tests.problems import one_rule, rosenbrock

BOX = [-1, -1], [1, 1]


def test_the_synthetic_constant_is_found_at_its_corner():
    audit = rb.audit_lipschitz(one_rule(rosenbrock, *BOX, lipschitz=11))
    found, true = audit["cost"], np.hypot(9.5, 4)
    assert found.sampled < 0.99 * true <= found.gradient <= true * (1 + 1e-6)
    assert found.witness == pytest.approx([-1, -1], abs=0.01)
    assert found.per_coordinate == pytest.approx([9.5, 4], rel=0.01)
    assert found.verdict == "confirmed" and "lower bounds" in repr(audit)
    assert json.loads(json.dumps(audit.to_dict()))["cost"]["given"]


@pytest.mark.parametrize(("size", "width"), [(2, 1e-3), (6, 2e-3)])
def test_a_narrow_ridge_that_pairs_miss(size, width):
    normal = np.arange(1, size + 1) / np.linalg.norm(np.arange(1, size + 1))

    def ridge(x):
        return jnp.exp(-(((x @ normal - 0.3137) / width) ** 2))

    true = np.sqrt(2 / np.e) / width
    problem = one_rule(ridge, [-1] * size, [1] * size, lipschitz=true / 2)
    for seed in range(3):
        found = rb.audit_lipschitz(problem, seed=seed, seconds=0)["cost"]
        assert found.sampled < 0.05 * true
        assert 0.99 * true <= found.gradient <= 1.001 * true
        assert found.verdict == "too small"


@pytest.mark.parametrize(
    ("seconds", "flat", "others"), [(0, "zero", "not refuted"), (10, "confirmed", "confirmed")]
)
def test_zeros_jumps_and_kinks_are_told_apart(seconds, flat, others):
    def violations(x, _):
        return [0 * x[0], 3 * x[1] + 0.05 * (x[0] > 0.31), jnp.abs(x).max(), jnp.tanh(30 * x[0])]

    rulebook = rb.Rulebook([rb.Rule(name) for name in ("flat", "step", "kink", "steep")])
    audit = rb.audit_lipschitz(
        rb.Problem(violations, rulebook, lower=BOX[0], upper=BOX[1]), seconds=seconds
    )
    assert [rule.verdict for rule in audit.values()] == [flat, "jump", others, others]


def test_single_scenarios_are_steeper_than_their_mean():
    rulebook = rb.Rulebook([rb.Rule("cost", lipschitz=2.5)])
    gains = np.array([1.0, 2.0, 3.0, 4.0])
    problem = rb.Problem(lambda x, k: k * x[0], rulebook, lower=[0], upper=[1], scenarios=gains)
    found = rb.audit_lipschitz(problem, pairs=20)["cost"]
    assert (found.gradient, found.risk_gradient) == (4, 2.5) and found.proved < 2.501
    assert found.by_pairs.shape == (20,) and found.sampled == pytest.approx(4, rel=1e-3)
    assert rb.audit_lipschitz(problem, scenarios=2)["cost"].gradient == 2


def test_a_black_box_is_audited_by_pairs():
    rulebook = rb.Rulebook([rb.Rule("cost", lipschitz=1)])
    problem = rb.Problem.from_oracle(lambda x: x[0] ** 2, rulebook, lower=[0], upper=[1])
    found = rb.audit_lipschitz(problem)["cost"]
    assert np.isnan(found.gradient) and found.verdict == "too small"
    assert found.close_pairs == pytest.approx(2, rel=1e-3)
