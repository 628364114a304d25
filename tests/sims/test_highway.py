import pytest

import jaxrb as rb

pytest.importorskip("highway_env")


def test_the_cruise_controller_improves_on_its_start():
    from sims.examples import highway

    problem = highway.cruise_problem(episodes=1)
    start, result = (rb.solve(problem, evaluations=budget) for budget in (1, 25))
    assert result.excess.tolist() < start.excess.tolist()
    assert list(highway.risks(result.policy, episodes=1).values()) == result.risks.tolist()
