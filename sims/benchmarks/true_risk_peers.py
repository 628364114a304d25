"""Two classical certificates from a fixed number of draws, each told the form of its problem."""

import numpy as np
from scipy import optimize, sparse, stats
from scipy.special import gammaln
from true_risk_problems import PRICES, SPREADS

REPLICATIONS = 10


def may_discard(count: int, chance: float, miss: float, variables: int) -> int:
    """The most draws that Campi and Garatti's (2011) theorem lets a policy violate."""
    k = np.arange(int(chance * count) + 1)
    ways = gammaln(k + variables) - gammaln(k + 1) - gammaln(variables)
    risk = ways + stats.binom.logcdf(k + variables - 1, count, chance)
    return int(k[risk <= np.log(miss)].max())


def scenario_approach(noise: np.ndarray, miss: float) -> np.ndarray:
    """The rare event's gains, by sampling and discarding: each round drops the binding draws."""
    rows, gains, left = noise * SPREADS, np.zeros(3), may_discard(len(noise), 1e-3, miss, 3)
    near = np.zeros(len(rows), bool)
    while True:
        while (residuals := rows @ (1 - gains))[~near].max() > 2 or not near.any():
            near[np.argsort(-residuals)[:50]] = True
            gains = _least_effort(rows[near])
        if not left:
            return gains
        binding = np.flatnonzero(residuals > residuals.max() - 1e-6)[:left]
        rows, near, left = (
            np.delete(rows, binding, 0),
            np.delete(near, binding),
            left - len(binding),
        )
        gains = _least_effort(rows[near])


def _least_effort(rows: np.ndarray) -> np.ndarray:
    limits = {"type": "ineq", "fun": lambda x: 2 - rows @ (1 - x), "jac": lambda x: rows}
    return optimize.minimize(
        lambda x: (PRICES @ x**2, 2 * PRICES * x),
        np.ones(3),
        jac=True,
        bounds=[(0, 1)] * 3,
        constraints=limits,
        tol=1e-13,
    ).x


def multiple_replications(returns: np.ndarray, miss: float) -> tuple[np.ndarray, float]:
    """The portfolio and its gap, as by Mak, Morton and Wood (1999); infinite if its test fails.

    Half of the draws choose it, with a margin. The others test the CVaR, and give the replications
    of the Lagrangian gap, which is how Wang and Ahmed (2008) take a constraint in.
    """
    chosen, fresh = np.array_split(returns, 2)
    z = stats.norm.isf(miss / 2)
    error = _cvar(chosen @ -_sample_optimum(chosen, threshold=6).x[: returns.shape[1]])[1]
    found = _sample_optimum(chosen, threshold=6 - (z + 2 * np.sqrt(2)) * error)
    shares, price = found.x[: returns.shape[1]], -found.ineqlin.marginals[-1]
    gaps = [
        -(batch @ shares).mean() - (_sample_optimum(batch, price=price).fun - 6 * price)
        for batch in np.array_split(fresh, REPLICATIONS)
    ]
    gap = np.mean(gaps) + stats.t.isf(miss / 2, REPLICATIONS - 1) * stats.sem(gaps)
    risk, error = _cvar(fresh @ -shares)
    return shares, gap if risk + z * error <= 6 else np.inf


def _cvar(losses: np.ndarray) -> tuple[float, float]:
    cut = np.quantile(losses, 0.9)
    terms = cut + np.maximum(losses - cut, 0) / 0.1
    return terms.mean(), stats.sem(terms)


def _sample_optimum(
    returns: np.ndarray, threshold: float = 1e9, price: float = 0.0
) -> optimize.OptimizeResult:
    """Rockafellar and Uryasev's linear program, in the shares, the VaR and each draw's excess."""
    count, assets = returns.shape
    cvar = np.concatenate([np.zeros(assets), [1], np.full(count, 10 / count)])
    budget = np.concatenate([np.ones(assets), np.zeros(1 + count)])
    excess = sparse.hstack([-returns, -np.ones((count, 1)), -sparse.eye(count)])
    return optimize.linprog(
        np.concatenate([-returns.mean(axis=0), np.zeros(1 + count)]) + price * cvar,
        sparse.vstack([excess, budget, cvar]),
        np.concatenate([np.zeros(count), [1, threshold]]),
        bounds=[(0, 1)] * assets + [(None, None)] + [(0, None)] * count,
    )
