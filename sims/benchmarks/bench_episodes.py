"""Built-in episodes with reacting drivers: the planner beside two simpler forms of itself.

    python sims/benchmarks/bench_episodes.py [--episodes 200] [--first-seed 0] [--scale 1]

"one future" plans on the nominal future alone. "weighted sum" keeps the 100 futures, and minimises
the CVaR of a weighted sum of the violations; `--scale` multiplies its weights of the safety rules.
"""

import argparse
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy import stats
from tabulate import tabulate

import jaxrb as rb
from jaxrb import driving

SAFETY = {"collision": 100.0, "road": 100.0, "forced_braking": 2.0, "headway": 5.0}
PERFORMANCE = {"goal": 1.0, "comfort": 1.0}
HARD_BRAKING = 3.0


def planners(scale: float) -> dict[str, driving.Planner]:
    weights = {name: scale * weight for name, weight in SAFETY.items()} | PERFORMANCE
    total = rb.Rule("sum", rb.CVaR(tail=0.1), parts=list(weights), weights=list(weights.values()))
    return {
        "rulebook": driving.Planner(),
        "one future": driving.Planner(futures=1),
        "weighted sum": driving.Planner(rb.Rulebook([total])),
    }


def episode(name: str, scale: float, seed: int) -> dict[str, float]:
    trip = planners(scale)[name].drive(driving.builtin_scene(seed))
    if not trip.succeeded:
        print(f"{name}, seed {seed}: {trip.collision or trip.outcome}", flush=True)
    return {
        "collisions": trip.collision is not None,
        "left the road": trip.outcome == "left the road",
        "goal reached": trip.succeeded,
        f"forced braking over {HARD_BRAKING:g} m/s²": trip.outputs["forced_braking"] > HARD_BRAKING,
        "hardest forced braking, m/s²": trip.outputs["forced_braking"],
        "headway shortfall, s": trip.outputs["headway"],
        "progress, m/s": trip.distance / (len(trip.plans) * trip.scene.step),
        "discomfort, m/s²": trip.outputs["comfort"],
    }


def summary(values: list[float]) -> str:
    """With a 95% interval: Clopper and Pearson's for a count, and Student's for a mean."""
    if isinstance(values[0], bool):
        low, high = stats.binomtest(sum(values), len(values)).proportion_ci()
        return f"{sum(values)} ({low:.1%} to {high:.1%})"
    return f"{np.mean(values):.2f} ± {stats.t.ppf(0.975, len(values) - 1) * stats.sem(values):.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--episodes", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--scale", type=float, default=1.0)
    parser.add_argument("--only", choices=list(planners(1)))
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.episodes)
    names = [options.only] if options.only else list(planners(1))
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        found = [
            list(pool.map(episode, [name] * len(seeds), [options.scale] * len(seeds), seeds))
            for name in names
        ]
    rows = [[key, *(summary([e[key] for e in runs]) for runs in found)] for key in found[0][0]]
    print(tabulate(rows, [f"{len(seeds)} episodes", *names], disable_numparse=True))


if __name__ == "__main__":
    main()
