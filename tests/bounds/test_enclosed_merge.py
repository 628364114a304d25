"""The highway merge, as the search encloses it. The cases share their compiled code."""

from pathlib import Path

import jax
import numpy as np
import pytest

from jaxrb.bounds.proved import CONSTRAINTS, Prover
from jaxrb.driving import MergeConfig, load_scenarios, merge_problem
from tests.bounds.harness import assert_encloses, boxes_in, points_in

CASES = Path(__file__).parents[2] / "sims" / "cases"


def values_at(problem, points):
    """The risks, then the largest constraint, as (boxes, points, rules + 1)."""
    flat, model = points.reshape(-1, points.shape[2]), problem.simulator("a test").model
    with jax.enable_x64(problem.space.dtype == np.float64):
        limits = jax.jit(type(model).constraint_values)(model, flat.astype(problem.space.dtype))
    values = np.column_stack([problem.risks(flat), np.max(np.asarray(limits), 1)])
    return values.reshape(*points.shape[:2], -1)


@pytest.mark.parametrize("case", sorted(path.stem for path in CASES.glob("*.toml")))
def test_sampled_policies_lie_within_bounds_that_converge(case):
    config = MergeConfig.from_toml(CASES / f"{case}.toml")
    scenarios = load_scenarios(CASES / "scenarios.npz")
    problems = [merge_problem(config, scenarios, dtype=dtype) for dtype in ("float32", "float64")]
    prover, space, rng = Prover.of(problems[0]), problems[0].space, np.random.default_rng(0)
    lower, upper = boxes_in(rng, space.lower, space.upper, 8)
    boxes, points = prover.pack(lower, upper), points_in(rng, lower, upper, "float32", 6)
    values = [values_at(problem, points) for problem in problems]
    for rule in [*range(len(problems[0].rulebook)), CONSTRAINTS]:
        found = prover.enclose(rule, boxes)
        for precision in values:
            assert_encloses(found, boxes, points, precision[..., rule])
        close = np.isclose(found.low[-8:], values[1][-8:, 0, rule], rtol=0.02, atol=0.02)
        assert close.mean() >= 0.75, rule
