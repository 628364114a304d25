import jax
import numpy as np
import pytest

import jaxrb as rb


@pytest.mark.parametrize("scenarios", [3, 40])
@pytest.mark.parametrize("policies", [1, 5])
def test_lookups_by_scenario_agree_with_numpy(scenarios, policies):
    def violations(x, index):
        table = x.reshape(4, 3)
        window = jax.lax.dynamic_slice(table, (index, 1), (2, 2)) * np.array([[1, 2], [3, 4]])
        own = (table * index)[index, 0]
        return window.sum() + own + x[(x[0] > 0).astype(int)]

    indices = np.arange(scenarios) % 4
    box = {"lower": [-1] * 12, "upper": [1] * 12}
    problem = rb.Problem(violations, rb.Rulebook([rb.Rule("r")]), scenarios=indices, **box)
    points = problem.space.sample(policies, np.random.default_rng(0))
    tables, starts = points.reshape(-1, 4, 3), np.minimum(indices, 2)
    windows = tables[:, starts, 1:] @ [1, 2] + tables[:, starts + 1, 1:] @ [3, 4]
    picked = np.where(points[:, 0] > 0, points[:, 1], points[:, 0])
    expected = (windows + tables[:, indices, 0] * indices).mean(axis=1) + picked
    assert problem.risks(points)[:, 0] == pytest.approx(expected, abs=1e-5)
    assert problem.oracle.evaluate(points)[0][:, 0] == pytest.approx(expected, abs=1e-5)
