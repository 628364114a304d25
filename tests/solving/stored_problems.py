"""The problems and options with which earlier releases wrote `tests/data/result-v*-*.npz`."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np

import jaxrb as rb
from jaxrb import driving

CASES = Path(__file__).parents[2] / "sims" / "cases"


def proved(drag=9.81):
    def violations(x, grip):
        return [jnp.maximum(x[0] ** 2 / (2 * drag * grip) - 40, 0), 30 - x[0] + jnp.sin(3 * x[1])]

    rulebook = rb.Rulebook([rb.Rule("overshoot", rb.CVaR(0.1), threshold=0.5), rb.Rule("delay")])
    grips = np.linspace(0.4, 0.9, 50)
    return rb.Problem(violations, rulebook, lower=[0, 0], upper=[30, 4], scenarios=grips)


def merge():
    config = driving.MergeConfig.from_toml(CASES / "strict_comfort.toml")
    return driving.merge_problem(config, driving.load_scenarios(CASES / "scenarios.npz"))


def misproved():
    """0.1.0 took `apply` for a move, and proved that the cost is at least 3 on the left."""

    def cost(x, _):
        well = jnp.exp(-(((x[0] + 1.7) / 1e-2) ** 2))
        return 4 - x.at[0].apply(jnp.square)[0] * well - x[0] / 2

    return rb.Problem(cost, rb.Rulebook([rb.Rule("cost")]), lower=[-2.0], upper=[1.0])


STORED = {
    "proved": (proved, {"evaluations": 100}),
    "merge": (merge, {"evaluations": 200}),
    "misproved": (misproved, {"method": "paper", "bounds": "proved", "iterations": 10}),
}


def pinned():
    """0.4.0 wrote `result-v3-pinned.npz`. It searched 0.7 itself, which float32 rounds down."""

    def cost(x, _):
        return 2 - 1.5 * jnp.exp(-(((x[0] - 0.83) / 4e-4) ** 2))

    box = {"lower": [0, 0.7], "upper": [1, 0.7], "constraints": lambda x: x[1] - 0.7}
    return rb.Problem(cost, rb.Rulebook([rb.Rule("cost")]), **box)


def weighted(probabilities, tail=0.05):
    """0.4.0 wrote `result-v3-weights.npz` with a tail in float32, and found the right risks. It
    wrote `result-v3-miscut.npz` with the probabilities in float32, and took 80 for 10."""
    rulebook = rb.Rulebook([rb.Rule("loss", rb.VaR(tail))])
    scenarios = {"scenarios": [10.0, 80.0], "probabilities": probabilities}
    return rb.Problem(lambda x, loss: loss * x[0], rulebook, lower=[1], upper=[2], **scenarios)
