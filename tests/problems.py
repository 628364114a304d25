"""Small problems whose answers are known, or can be found by brute force."""

import itertools
from pathlib import Path

import equinox as eqx
import jax.numpy as jnp
import numpy as np

import jaxrb as rb

ROOT = Path(__file__).parent.parent
CASES = ROOT / "sims" / "cases"


def one_rule(function, lower, upper, *, threshold=0.0, lipschitz=None, **options):
    rulebook = rb.Rulebook([rb.Rule("cost", threshold=threshold, lipschitz=lipschitz)])
    return rb.Problem(lambda x, _: function(x), rulebook, lower=lower, upper=upper, **options)


def rosenbrock(x):
    return 0.5 * (0.5 - x[0]) ** 2 + (x[1] - x[0] ** 2) ** 2


class Waves(eqx.Module):
    """Sums of sinusoids. Their numbers are data, so problems of one size share compiled code."""

    heights: np.ndarray
    frequencies: np.ndarray
    phases: np.ndarray
    normal: np.ndarray

    def values(self, x, xp=np):
        angles = xp.einsum("...d,rkd->...rk", x, self.frequencies) + self.phases
        return 2 + (self.heights * xp.sin(angles)).sum(-1)

    def __call__(self, x, scenario):
        return self.values(x, jnp)

    def limit(self, x):
        return x @ self.normal - 0.3


class RandomCase:
    def __init__(self, seed, size, levels, constrained=False):
        rng = np.random.default_rng([seed, size, levels])
        self.size, self.constrained = size, constrained
        self.waves = Waves(
            rng.uniform(0.1, 0.6, (levels, 3)),
            rng.normal(0, 2, (levels, 3, size)),
            rng.uniform(0, 6, (levels, 3)),
            rng.normal(size=size),
        )
        axis = np.linspace(-1, 1, {1: 2001, 2: 101, 3: 25}[size])
        self.grid = np.array(list(itertools.product(axis, repeat=size)))
        if constrained:
            self.grid = self.grid[self.waves.limit(self.grid) <= -1e-9]
        values = self.waves.values(self.grid)
        # A mix of rules that many, few and no policies satisfy.
        self.thresholds = values.min(0) + rng.choice([-0.2, 0.05, 0.4, 0.8], levels)
        self.excess = np.maximum(values - self.thresholds, 0)
        slopes = (self.waves.heights * np.linalg.norm(self.waves.frequencies, axis=-1)).sum(-1)
        rules = zip(self.thresholds, slopes, strict=True)
        self.rulebook = rb.Rulebook(
            [rb.Rule(f"r{i}", threshold=t, lipschitz=s) for i, (t, s) in enumerate(rules)]
        )

    def problem(self, black_box):
        options = {"lower": -np.ones(self.size), "upper": np.ones(self.size)}
        options["constraints"] = self.waves.limit if self.constrained else None
        if black_box:
            return rb.Problem.from_oracle(self.waves.values, self.rulebook, batched=True, **options)
        return rb.Problem(self.waves, self.rulebook, dtype="float64", **options)

    def check(self, result):
        """The paper's invariants, against the grid."""
        if not result.feasible:
            assert self.constrained and result.stop_reason is not rb.StopReason.INFEASIBLE
            assert covered(result, self.grid[::50]).all()
            return
        assert np.allclose(result.risks, self.waves.values(result.policy), atol=1e-12)
        assert not self.constrained or self.waves.limit(result.policy) <= 1e-12
        assert (result.lower_bounds <= result.excess).all()
        assert (result.excess <= result.upper_bounds).all()
        assert np.array_equal(result.gaps, result.excess - result.lower_bounds)
        assert not result.refutations and not result.contradictions
        domain = np.ones(len(self.grid), bool)
        for level, column in enumerate(self.excess.T):
            assert result.lower_bounds[level] <= column[domain].min(initial=np.inf) + 1e-12
            ceiling = result.upper_bounds[level]
            domain &= column <= max(ceiling - 1e-12, 0)
        inside = self.grid[domain]
        assert covered(result, inside[:: max(len(inside) // 300, 1)]).all()
        assert covered(result, result.policy[None]).all()


def covered(result, points):
    lower, upper = result.cover
    return ((lower <= points[:, None]) & (points[:, None] <= upper)).all(-1).any(-1)
