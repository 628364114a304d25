"""Importance sampling against 100 times as many plain scenarios, for risks of probability 1e-4.

    python sims/benchmarks/bench_importance.py [--repeats N]

A car brakes on a road whose grip is lognormal, so the true risks have closed forms.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import norm
from tabulate import tabulate
from timing import machine, median_seconds, reference_case

import jaxrb as rb

RARE, WEIGHTED, PLAIN = 1e-4, 2000, 200_000
SPEED, GRIP, SPREAD = 20.0, 0.7, 0.15
EDGE, USUAL = norm.isf(RARE), SPEED**2 / (2 * 9.81 * GRIP)
OBSTACLE = USUAL * np.exp(SPREAD * EDGE)
RULEBOOK = rb.Rulebook(
    [rb.Rule("collision"), rb.Rule("VaR", rb.VaR(RARE)), rb.Rule("CVaR", rb.CVaR(RARE))]
)
TRUTH = RARE, OBSTACLE, USUAL * np.exp(SPREAD**2 / 2) * norm.sf(EDGE - SPREAD) / RARE


def braking(policy: jax.Array, slipperiness: jax.Array) -> list[jax.Array]:
    distance = policy[0] ** 2 / (2 * 9.81 * GRIP * jnp.exp(-SPREAD * slipperiness))
    return [1.0 * (distance > OBSTACLE), distance, distance]


def plain(rng: np.random.Generator) -> tuple[np.ndarray, None]:
    return rng.normal(size=PLAIN), None


def weighted(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Half of the draws are shifted by 3.5 standard deviations."""
    draws = rng.normal(size=WEIGHTED) + 3.5 * (rng.random(WEIGHTED) < 0.5)
    return draws, norm.pdf(draws) / (norm.pdf(draws) + norm.pdf(draws - 3.5))


def merge_speed() -> None:
    problem, rng = reference_case("paper"), np.random.default_rng(0)
    other = problem.replace(probabilities=rng.random(200))
    policies = problem.space.sample(1024, rng)
    calls = {"plain": lambda: problem.risks(policies), "weighted": lambda: other.risks(policies)}
    seconds = median_seconds(calls, rounds=21)
    print(f"The merge's oracle takes {seconds['weighted'] / seconds['plain']:.1f} times as long.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=500)
    repeats, rng, rows = parser.parse_args().repeats, np.random.default_rng(0), []
    problem = rb.Problem(braking, RULEBOOK, lower=[0.0], upper=[30.0], scenarios=np.zeros(1))
    for draw, count in ((plain, PLAIN), (weighted, WEIGHTED)):
        reports = [
            rb.validate(problem, [SPEED], scenarios, probabilities=weights)
            for scenarios, weights in (draw(rng) for _ in range(repeats))
        ]
        rows.append([f"{count:,} {draw.__name__}"])
        for name, truth in zip(RULEBOOK.names, TRUTH, strict=True):
            found = [report[name] for report in reports]
            error = np.sqrt(np.mean([(x.estimate / truth - 1) ** 2 for x in found]))
            covered = np.mean([x.lower <= truth <= x.upper for x in found])
            rows[-1].append(f"{error:.2%} off, {covered:.1%} covered")
    print(
        machine(), tabulate(rows, ["scenarios", *RULEBOOK.names], disable_numparse=True), sep="\n"
    )
    merge_speed()


if __name__ == "__main__":
    main()
