"""Measure how often the intervals and the margin contain a risk that is known in closed form.

python sims/benchmarks/interval_coverage.py
"""

import dataclasses
import math
from collections.abc import Callable

import jax
import numpy as np
from scipy.special import ndtr, ndtri

from jaxrb import CVaR, Mean
from jaxrb.statistics.intervals import Interval, interval, tail_share
from jaxrb.statistics.margin import UpperConfidence

CONFIDENCE = 0.95
# Samples per draw: draws for the asymptotic interval and the margin, and for the bounded interval.
DRAWS = {200: (2000, 100), 10_000: (1000, 20)}
MEASURES: dict[str, Mean | CVaR] = {
    "Mean": Mean(),
    "CVaR 0.1": CVaR(0.1),
    "CVaR 0.05": CVaR(0.05),
}
EVENT_RATE = 0.02


@dataclasses.dataclass(frozen=True)
class Distribution:
    draw: Callable[[np.random.Generator, tuple[int, int]], np.ndarray]
    cvar: Callable[[float], float]  # Of the tail; a tail of 1 gives the mean.
    maximum: float | None = None


DISTRIBUTIONS = {
    "uniform": Distribution(lambda rng, shape: rng.random(shape), lambda tail: 1 - tail / 2, 1.0),
    "normal": Distribution(
        lambda rng, shape: rng.normal(size=shape),
        lambda tail: math.exp(-(ndtri(tail) ** 2) / 2) / math.sqrt(2 * math.pi) / tail,
    ),
    "exponential": Distribution(
        lambda rng, shape: rng.exponential(size=shape), lambda tail: 1 - math.log(tail)
    ),
    "lognormal": Distribution(
        lambda rng, shape: rng.lognormal(size=shape),
        lambda tail: math.exp(0.5) * ndtr(1 + ndtri(tail)) / tail,
    ),
    "rare event": Distribution(
        lambda rng, shape: rng.random(shape) * (rng.random(shape) < EVENT_RATE),
        lambda tail: EVENT_RATE / 2 / tail,
        1.0,
    ),
}


def coverage(intervals: list[Interval], truth: float) -> str:
    return f"{np.mean([each.lower <= truth <= each.upper for each in intervals]):.3f}"


def median_width(intervals: list[Interval]) -> float:
    return float(np.median([each.upper - each.lower for each in intervals]))


def measured_cells(source: Distribution, measure: Mean | CVaR, draws: np.ndarray) -> list[str]:
    truth = source.cvar(tail_share(measure))
    asymptotic = [interval(measure, samples, CONFIDENCE) for samples in draws]
    bounded_cells = ["", ""]
    if source.maximum is not None:
        fewer = draws[: DRAWS[draws.shape[1]][1]]
        bounded = [interval(measure, samples, CONFIDENCE, source.maximum) for samples in fewer]
        ratio = median_width(bounded) / median_width(asymptotic)
        bounded_cells = [coverage(bounded, truth), f"{ratio:.1f}"]
    bounds = np.asarray(jax.jit(jax.vmap(UpperConfidence(measure, CONFIDENCE)))(draws))
    margin = np.median(bounds - np.array([each.estimate for each in asymptotic]))
    scatter = np.std([each.estimate for each in asymptotic])
    margin_cells = [f"{np.mean(bounds >= truth):.3f}", f"{margin / scatter:.1f}"]
    return [coverage(asymptotic, truth), *bounded_cells, *margin_cells]


def main() -> None:
    columns = ["n", "Distribution", "Measure", "Asymptotic", "Distribution-free", "Width ratio"]
    columns += ["Margin", "Margin size"]
    print("| " + " | ".join(columns) + " |\n" + "|---" * len(columns) + "|")
    rng = np.random.default_rng(1)
    for count, (repeats, _) in DRAWS.items():
        for name, source in DISTRIBUTIONS.items():
            draws = source.draw(rng, (repeats, count))
            for label, measure in MEASURES.items():
                cells = [f"{count:,}", name, label, *measured_cells(source, measure, draws)]
                print("| " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
