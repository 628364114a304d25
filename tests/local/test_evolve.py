import jax.numpy as jnp
import numpy as np
import pytest

import jaxrb as rb

RULES = rb.Rulebook([rb.Rule("ring", threshold=0.1), rb.Rule("far")])
BOX = {"lower": [-3.0, -3.0], "upper": [3.0, 3.0]}


def ring(x, _=None):
    return [abs((x[0] ** 2 + x[1] ** 2) ** 0.5 - 2), (x[0] - 3) ** 2 + (x[1] - 0.5) ** 2]


@pytest.fixture(scope="module")
def problem():
    return rb.Problem(ring, RULES, **BOX, constraints=lambda x: x[1:] - 0.0)


def test_it_finds_the_constrained_optimum_and_the_best_of_another_niche(problem):
    found = rb.evolve(
        problem, [[-2.0, -1.0], [1.0, -2.0]], generations=40, niche=lambda x: x[:, 0] > 0
    )
    np.testing.assert_allclose(found.policies[0], [2.1, 0], atol=0.02)
    np.testing.assert_allclose(found.policies[found.leaders[1]], [0, -1.9], atol=0.15)
    np.testing.assert_allclose(found.risks, problem.risks(found.policies), rtol=1e-5, atol=1e-5)
    assert ((found.infeasibility == 0) == problem.feasible(found.policies)).all()


def test_the_first_is_best_by_the_rulebook_and_a_seed_gives_one_search(problem):
    first, again, other = (
        rb.evolve(problem, [[0.0, 1.0]], generations=1, seed=x) for x in (0, 0, 1)
    )
    assert len(first.policies) == 128 and first.infeasibility[0] == 0
    for risks in first.risks[first.infeasibility == 0]:
        assert RULES.compare(first.risks[0], risks).verdict != "worse"
    assert (first.policies == again.policies).all() and (first.policies != other.policies).any()


def test_slack_an_early_end_integers_a_black_box_and_nan():
    def two(x, _=None):
        return [x[0], np.nan if x[0] == 9 else 9 - x[0]]

    def best(*rules):
        box = {"lower": [1], "upper": [9], "integers": True}
        found = rb.evolve(
            rb.Problem.from_oracle(two, rb.Rulebook(rules), **box), [[9], [7]], population=32
        )
        assert 9 not in found.policies and not (found.policies % 1).any()
        return found.policies[0, 0], len(found.policies)

    assert best(rb.Rule("a"), rb.Rule("b"))[0] == 1
    assert best(rb.Rule("a", slack=2.5), rb.Rule("b"))[0] == 3
    assert best(rb.Rule("a", threshold=8), rb.Rule("b", threshold=8))[1] <= 32


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"starts": [1.0, 2.0]}, "for a single policy"),
        ({"starts": jnp.full((1, 2), jnp.nan)}, "all finite"),
        ({"population": 0}, "population must be at least 1"),
        ({"spread": [1.0]}, "spread"),
        ({"niche": 3}, "niche must be a function"),
        ({"niche": lambda x: x}, "one label for each"),
        ({"problem": ring}, "must be a Problem"),
    ],
)
def test_bad_input(problem, arguments, message):
    with pytest.raises(rb.InputError, match=message):
        rb.evolve(**{"problem": problem, "starts": [[1.0, 1.0]]} | arguments)
