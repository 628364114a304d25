"""`evolve`, as the planner uses it, beside `minimise` on the same plans' problems.

    python sims/benchmarks/bench_plan_search.py [--steps 6]

`minimise` starts from the last plan. Better means that, at the highest rule whose
excesses differ by more than its slack, its excess is less.
"""

import argparse
import time
from collections import Counter
from typing import Any

import jax
import numpy as np
from timing import machine

import jaxrb as rb
from jaxrb import driving

RULES = driving.driving_rulebook()
SCENES = "merge", "blocked_lane", "amber_light", "left_turn", "pedestrian"


def winner(evolved: np.ndarray, minimised: rb.Solution) -> str:
    if not minimised.feasible:
        return "evolve"
    for rule, ours, theirs in zip(RULES, evolved, minimised.risks, strict=True):
        gain = max(ours, rule.threshold) - max(theirs, rule.threshold)
        if abs(gain) > max(rule.slack, 0.01):
            return "minimise" if gain > 0 else "evolve"
    return "neither"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=int, default=6)
    steps, planner = parser.parse_args().steps, driving.Planner()
    trips = [planner.drive(driving.builtin_scene(0, name)) for name in SCENES]
    space = trips[0].problem(0).space
    box = {"lower": space.lower.astype(np.float32), "upper": space.upper.astype(np.float32)}

    @jax.jit
    def replan(simulator: Any, futures: Any, start: Any) -> rb.Solution:
        given = {"scenarios": futures, "constraints": simulator.limits}
        return rb.minimise(simulator, RULES, start, steps=steps, tolerance=0.01, **box, **given)

    wins, seconds = Counter[str](), []
    for trip in trips:
        for last, plan in zip(trip.plans, trip.plans[1:], strict=False):
            began = time.perf_counter()
            found = replan(plan.simulator, plan.forecast.futures, last.policy)
            found = jax.tree.map(np.asarray, found)
            seconds.append(time.perf_counter() - began)
            wins[winner(plan.risks, found)] += 1
    whole = np.concatenate([trip.plan_seconds for trip in trips])
    print(machine(), f"better: {dict(wins)}", sep="\n")
    for name, setup, times in (
        ("a whole plan with evolve", trips[0].setup_seconds, whole),
        ("minimise alone", seconds[0], seconds[1:]),
    ):
        median, most = 1e3 * np.quantile(times, [0.5, 0.99])
        print(f"{name}: compiles for {setup:.0f} s; median {median:.0f} ms, 99% {most:.0f} ms")


if __name__ == "__main__":
    main()
