"""The highway merge, as the search encloses it."""

from pathlib import Path

import jax
import numpy as np
import pytest

from jaxrb._proofs import running
from jaxrb.driving import MergeConfig, load_scenarios, merge_problem
from tests.proofs.adapter import CONSTRAINTS, Engine, faults
from tests.proofs.harness import boxes_in, points_in

CASES = Path(__file__).parents[2] / "sims" / "cases"


def values_at(problem, points):
    """The risks, then the largest constraint, as (boxes, points, rules + 1)."""
    flat, model = points.reshape(-1, points.shape[2]), problem.simulator("a test").model
    with jax.enable_x64(problem.space.dtype == np.float64):
        limits = jax.jit(type(model).constraint_values)(model, flat.astype(problem.space.dtype))
    values = np.column_stack([problem.risks(flat), np.max(np.asarray(limits), 1)])
    return values.reshape(*points.shape[:2], -1)


# The other cases only differ from these in their numbers.
@pytest.mark.parametrize("case", ["blocked", "tight_gap", "strict_comfort"])
def test_sampled_policies_lie_within_bounds_that_converge(case):
    config = MergeConfig.from_toml(CASES / f"{case}.toml")
    scenarios = load_scenarios(CASES / "scenarios.npz")
    problems = [merge_problem(config, scenarios, dtype=dtype) for dtype in ("float32", "float64")]
    engine, space, rng = Engine(problems[0]), problems[0].space, np.random.default_rng(0)
    lower, upper = boxes_in(rng, space.lower, space.upper, 8)
    boxes, points = running.packed(lower, upper, space.dtype), points_in(rng, lower, upper, "f", 6)
    values = np.array([values_at(problem, points) for problem in problems])
    for rule in [*range(len(problems[0].rulebook)), CONSTRAINTS]:
        low, high = engine.function(rule).interval_bounds(boxes)
        assert ((low[:, None] <= values[..., rule]) & (values[..., rule] <= high[:, None])).all()
        found = engine.relax({rule: np.inf}, boxes[:, 0], boxes[:, 1])
        for precision in values:
            for claim, wrong in faults(
                found, {rule: np.inf}, points, precision[..., [rule]]
            ).items():
                assert not wrong.any(), (rule, claim)
        for bound in (low, found.low):
            close = np.isclose(bound[-8:], values[1, -8:, 0, rule], rtol=0.02, atol=0.02)
            assert close.mean() >= 0.75, rule
