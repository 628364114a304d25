"""`learn_thresholds`: the risk that demonstrators accepted."""

import jax
import jax.numpy as jnp

from jaxrb import Rulebook
from jaxrb._applications.learning.outcomes import Outcomes, by_rule


def learn_thresholds(rulebook: Rulebook, demonstrations: Outcomes) -> Rulebook:
    """Set each threshold to the rule's own risk measure of the demonstrated violations.

    A policy then satisfies a rule if it is no riskier there than the demonstrators were.

    Args:
        demonstrations: the violations of each demonstrated run, as (n, rules) in listing order, or
            as columns by name, which may differ in length. A rule without one keeps its threshold.

    >>> import jaxrb as rb
    >>> rules = rb.Rulebook([rb.Rule("tailgating", rb.CVaR(tail=0.5)), rb.Rule("delay")])
    >>> rb.learn_thresholds(rules, {"tailgating": [0.0, 0.0, 0.25, 0.75]}).thresholds.tolist()
    [0.5, 0.0]
    """
    for name, violations in by_rule("demonstrations", demonstrations, rulebook).items():
        with jax.enable_x64(True):
            accepted = jax.device_get(rulebook[name].risk(jnp.asarray(violations)))
        rulebook = rulebook.with_rule(name, threshold=accepted)
    return rulebook
