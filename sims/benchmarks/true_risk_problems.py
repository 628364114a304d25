"""Problems with samplers, whose true risks and optima have closed forms."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize
from scipy.stats import norm

import jaxrb as rb


@dataclass(frozen=True)
class Case:
    problem: rb.Problem
    true_risks: Callable[[np.ndarray], list[float]]
    optimum: np.ndarray
    tolerance: float
    evaluations: int | None = None
    """For a whole run, where the gap need not close."""

    def true_excess(self, policy: np.ndarray) -> np.ndarray:
        risks = self.true_risks(np.asarray(policy, float))
        return np.maximum(risks - self.problem.rulebook.thresholds, 0)

    def false_statements(self, result: rb.Result) -> list[str]:
        """The optimum satisfies every rule but the last, up to the precision that found it."""
        least = self.true_excess(self.optimum) + 1e-7
        found = ["lower"] * bool((result.lower_bounds > least).any())
        if result.feasible and (self.true_excess(result.policy) > result.upper_bounds + 1e-6).any():
            found.append("upper")
        return found


def braking(maximum: float | None = None) -> Case:
    """As fast as a stopping distance of 40 m allows, on a grip that is uniform in [0.4, 0.9]."""

    def violations(speed: jax.Array, grip: jax.Array) -> list[jax.Array]:
        return [jnp.maximum(speed[0] ** 2 / (2 * 9.81 * grip) - 40, 0), 30 - speed[0]]

    def true_risks(speed: np.ndarray) -> list[float]:
        reach = speed[0] ** 2 / (2 * 9.81)
        last = np.clip(reach / 40, 0.4, 0.45)
        return [(reach * np.log(last / 0.4) - 40 * (last - 0.4)) / 0.05, 30 - speed[0]]

    rules = [rb.Rule("overshoot", rb.CVaR(tail=0.1), 0.5, maximum=maximum), rb.Rule("delay")]
    problem = rb.Problem(
        violations,
        rb.Rulebook(rules),
        lower=[0.0],
        upper=[30.0],
        sampler=lambda key: jax.random.uniform(key, minval=0.4, maxval=0.9),
    )
    best = optimize.brentq(lambda speed: true_risks([speed])[0] - 0.5, 0, 30)
    return Case(problem, true_risks, np.array([best]), 0.15)


def market(assets: int) -> tuple[np.ndarray, np.ndarray]:
    """Mean returns in percent, and a root of their covariance: one common factor, and their own."""
    means, own = np.linspace(4, 12, assets), np.linspace(6, 24, assets)
    return means, np.linalg.cholesky(np.diag(own**2) + np.outer(own, own) / 9)


def portfolio(assets: int = 10, tolerance: float = 1.2) -> Case:
    """The CVaR of the loss, then the shortfall from a return of 12%. The rest is cash."""
    means, root = market(assets)
    factor = norm.pdf(norm.isf(0.1)) / 0.1

    def true_risks(shares: np.ndarray) -> list[float]:
        return [factor * np.linalg.norm(shares @ root) - means @ shares, 12 - means @ shares]

    problem = rb.Problem(
        lambda shares, returns: [-shares @ returns, 12 - shares @ returns],
        rb.Rulebook([rb.Rule("loss", rb.CVaR(tail=0.1), 6.0), rb.Rule("shortfall")]),
        lower=np.zeros(assets),
        upper=np.ones(assets),
        constraints=lambda shares: shares.sum() - 1,
        initial=np.full(assets, 0.5 / assets),
        sampler=lambda key: means + root @ jax.random.normal(key, (assets,)),
    )
    best = optimize.minimize(
        lambda x: true_risks(x)[1],
        problem.initial,
        bounds=[(0, 1)] * assets,
        constraints={"type": "ineq", "fun": lambda x: [6 - true_risks(x)[0], 1 - x.sum()]},
        tol=1e-12,
    )
    return Case(problem, true_risks, best.x, tolerance)


def newsvendor() -> Case:
    """A unit too many costs 1, and a unit too few 4. The demand's median is 100."""

    def true_risks(order: np.ndarray) -> list[float]:
        place, mean = np.log(order[0] / 100) / 0.5, 100 * np.exp(0.125)
        short = mean * norm.sf(place - 0.5) - order[0] * norm.sf(place)
        return [order[0] - mean + 5 * short]

    problem = rb.Problem(
        lambda order, demand: jnp.maximum(order[0] - demand, 4 * (demand - order[0])),
        rb.Rulebook([rb.Rule("cost")]),
        lower=[1.0],
        upper=[500.0],
        sampler=lambda key: 100 * jnp.exp(0.5 * jax.random.normal(key)),
    )
    return Case(problem, true_risks, 100 * np.exp(0.5 * norm.ppf([0.8])), 8.0)


SPREADS, PRICES = np.array([1.0, 1.5, 2.0]), np.array([1.0, 2.0, 4.0])


def rare_event(form: str = "var", weighted: bool = False) -> Case:
    """Three gains reject three disturbances. The residual may pass 2 once in a thousand times."""
    is_var = form == "var"

    def violations(gains: jax.Array, noise: jax.Array) -> list[jax.Array]:
        residual = (SPREADS * (1 - gains)) @ noise
        return [residual if is_var else residual > 2, PRICES @ gains**2]

    def true_risks(gains: np.ndarray) -> list[float]:
        spread = max(np.linalg.norm(SPREADS * (1 - gains)), 1e-12)
        return [norm.isf(1e-3) * spread if is_var else norm.sf(2 / spread), PRICES @ gains**2]

    def sampler(key: jax.Array) -> jax.Array | rb.Weighted:
        coin, key = jax.random.split(key)
        noise = jax.random.normal(key, (3,))
        if not weighted:
            return noise
        noise *= jnp.where(jax.random.bernoulli(coin), 3, 1)
        return rb.Weighted(noise, 2 / (1 + jnp.exp(noise @ noise * 4 / 9) / 27))

    def gains(price: float) -> np.ndarray:
        return price * SPREADS**2 / (PRICES + price * SPREADS**2)

    first = (
        rb.Rule("failure", rb.VaR(tail=1e-3), 2.0) if is_var else rb.Rule("failure", threshold=1e-3)
    )
    rulebook = rb.Rulebook([first, rb.Rule("effort")])
    problem = rb.Problem(violations, rulebook, lower=[0] * 3, upper=[1] * 3, sampler=sampler)
    price = optimize.brentq(lambda x: true_risks(gains(x))[0] - first.threshold, 0, 10)
    return Case(problem, true_risks, gains(price), 0.5)


def exposure(draw: Callable[[jax.Array], jax.Array], mean: float, maximum: float | None) -> Case:
    """As large a stake as a mean loss of 1 allows."""
    problem = rb.Problem(
        lambda stake, loss: [stake[0] * loss, 2 - stake[0]],
        rb.Rulebook([rb.Rule("loss", threshold=1.0, maximum=maximum), rb.Rule("idle")]),
        lower=[0.0],
        upper=[2.0],
        sampler=draw,
    )
    return Case(
        problem, lambda stake: [stake[0] * mean, 2 - stake[0]], np.array([1 / mean]), 0.15, 200
    )


def heavy_tail(index: float) -> Case:
    """Pareto losses. With an index of 2 or less, they have no variance."""
    return exposure(lambda key: jax.random.pareto(key, index) * (index - 1) / index, 1.0, None)


def rare_jump(maximum: float | None = None) -> Case:
    """Once in 131,072 times, the loss is 8,192 more, which adds a sixteenth to its mean."""

    def draw(key: jax.Array) -> jax.Array:
        size, chance = jax.random.uniform(key, (2,))
        return 0.5 + size + 8192 * (chance < 2**-17)

    return exposure(draw, 1 + 1 / 16, maximum)


def lottery() -> Case:
    """A sure cost of 1, and a narrow well with a mean cost of 0.9 that often looks worse."""

    def depth(place: jax.Array) -> jax.Array:
        return jnp.maximum(1 - 1000 * abs(place[0] - 0.3), 0)

    problem = rb.Problem(
        lambda place, luck: 1 + depth(place) * (10 * luck - 0.1),
        rb.Rulebook([rb.Rule("cost")]),
        lower=[0.0],
        upper=[1.0],
        sampler=jax.random.normal,
    )
    return Case(problem, lambda place: [1 - 0.1 * float(depth(place))], np.array([0.3]), 0.5, 200)


CASES: dict[str, Callable[[], Case]] = {
    "braking": braking,
    "braking, with a maximum": functools.partial(braking, 75.0),
    "portfolio": portfolio,
    "newsvendor": newsvendor,
    "rare event, VaR": rare_event,
    "rare event, indicator": functools.partial(rare_event, "indicator"),
    "rare event, weighted": functools.partial(rare_event, weighted=True),
    "Pareto 2.5": functools.partial(heavy_tail, 2.5),
    "Pareto 1.3": functools.partial(heavy_tail, 1.3),
    "rare jump": rare_jump,
    "rare jump, with a maximum": functools.partial(rare_jump, 16_387.0),
    "lottery": lottery,
}
