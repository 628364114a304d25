"""The built-in dilemmas: the rulebook beside the best single weighted sum of the same violations.

    python sims/benchmarks/bench_dilemmas.py [--episodes 200] [--futures 20] [--trials 16]

Both drive the same episodes. A drive has broken a higher rule for a lower one if, at the highest
rule that only one of the two keeps as driven, it is the one that breaks it, and it does better on
some rule below. The weights are tuned on other seeds of all the dilemmas, by random search from a
guess, for the fewest such drives less the rulebook's.
"""

import argparse
import functools
import multiprocessing
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from tabulate import tabulate

import jaxrb as rb
from jaxrb import driving

NAMES = "blocked_lane", "amber_light", "left_turn", "pedestrian"
RULES = driving.driving_rulebook()
KEPT = np.array([rule.threshold + rule.slack for rule in RULES])
GUESS = {
    **{"road": 1000, "collision": 1000, "red_light": 100, "wrong_way": 100, "solid_line": 100},
    **{"right_of_way": 50, "stop_sign": 20, "overspeed": 20, "smoothness": 10, "clearance": 100},
    **{"forced_braking": 3, "headway": 5, "amber_light": 3, "goal": 1, "comfort": 1},
}
TUNING_SEEDS = range(10_000, 10_008)
Weights = tuple[float, ...] | None


@functools.lru_cache(2)
def planner(weights: Weights, futures: int) -> driving.Planner:
    if weights is None:
        return driving.Planner(futures=futures, road_users=4)
    total = rb.Rule("sum", rb.CVaR(tail=0.1), parts=RULES.names, weights=weights)
    return driving.Planner(rb.Rulebook([total]), futures=futures, road_users=4)


def episode(weights: Weights, futures: int, case: tuple[str, int]) -> list[float]:
    """Each rule's violation as driven, and then whether it collided."""
    trip = planner(weights, futures).drive(driving.builtin_scene(case[1], case[0]))
    return [*(trip.outputs[name] for name in RULES.names), trip.collision is not None]


def sacrificed(ours: np.ndarray, theirs: np.ndarray) -> str | None:
    """The higher rule that the first drive broke for a lower one, if any."""
    ours, theirs = (np.maximum(x[: len(KEPT)], KEPT) for x in (ours, theirs))
    for level in np.flatnonzero((ours > KEPT) != (theirs > KEPT))[:1]:
        if ours[level] > KEPT[level] and (ours < theirs)[level + 1 :].any():
            return RULES.names[level]
    return None


def inversions(ours: np.ndarray, theirs: np.ndarray) -> Counter[str]:
    return Counter(filter(None, map(sacrificed, ours, theirs)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--episodes", type=int, default=200)
    parser.add_argument("--futures", type=int, default=20)
    parser.add_argument("--trials", type=int, default=16, help="weights to try")
    options, rng = parser.parse_args(), np.random.default_rng(0)
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:

        def drives(weights: Weights, cases: list[tuple[str, int]]) -> np.ndarray:
            return np.array(
                list(pool.map(functools.partial(episode, weights, options.futures), cases))
            )

        cases = [(name, seed) for name in NAMES for seed in TUNING_SEEDS]
        ranked, least = drives(None, cases), np.inf
        best = tried = tuple(float(GUESS[name]) for name in RULES.names)
        for _ in range(options.trials):
            summed = drives(tried, cases)
            lost = inversions(summed, ranked)
            score = lost.total() - inversions(ranked, summed).total()
            best, least = (tried, score) if score <= least else (best, least)
            print(f"tuning: {score} of {len(cases)}, {dict(lost)}", flush=True)
            # The rules that this trial gave up are likely to be too light.
            lean = np.array([0.7 * (name in lost) for name in RULES.names])
            tried = tuple(np.array(best) * np.exp(rng.normal(lean, 0.5)))
        print(
            "weights:", {name: float(f"{x:.2g}") for name, x in zip(RULES.names, best, strict=True)}
        )
        rows = []
        for name in NAMES:
            cases = [(name, seed) for seed in range(options.episodes)]
            found = {"rulebook": drives(None, cases), "weighted sum": drives(best, cases)}
            for (label, ours), theirs in zip(found.items(), reversed(found.values()), strict=True):
                lost, goal = inversions(ours, theirs), ours[:, RULES.names.index("goal")]
                counts = lost.total(), int(ours[:, -1].sum()), int((goal == 0).sum())
                rows.append(
                    [name, label, *counts, ", ".join(f"{k} {n}" for k, n in lost.most_common())]
                )
                print(rows[-1], flush=True)
    columns = (
        "dilemma",
        "planner",
        "higher for lower",
        "collisions",
        "goal reached",
        "rules given up",
    )
    print(tabulate(rows, columns, "github"))


if __name__ == "__main__":
    main()
