"""`rb.minimise`: the robot's loop and the hard merges beside peers, batches, and other problems."""

import argparse
import functools
import time
from collections.abc import Callable
from typing import Any

import bench_realtime
import jax
import numpy as np
import robot
from bench_outside import built
from tabulate import tabulate
from timing import HARD_CASES, machine, median_seconds

import jaxrb as rb

TOLERANCE, LOOP_TOLERANCES, LOOP_STEPS, BATCH = 1e-3, (1e-3, 1e-2), 50, 256
# An episode that costs so many times the best is held up behind a walker.
STUCK = 1.5


def ours(state: Any, replan: Callable[..., rb.Solution]) -> robot.Planner:
    def plan(world: robot.World, drawn: np.ndarray, start: np.ndarray) -> np.ndarray:
        nonlocal state
        found = replan(world, drawn, start, state=state)
        state = found.state
        return np.asarray(found.policy)

    return plan


def episode(plan: robot.Planner, rival: robot.Planner, seed: int) -> np.ndarray:
    """By step: seconds, whether the plan breaks a rule, whether the rival's would not, the cost."""
    world, start, rows = robot.World(), np.zeros(robot.LIMIT.shape, "float32"), []
    for drawn in robot.futures(seed, LOOP_STEPS):
        begun = time.perf_counter()
        controls = plan(world, drawn, start).astype("float32")
        seconds = time.perf_counter() - begun
        is_broken, cost = _judged(world, drawn, controls)
        is_needless = is_broken and not _judged(world, drawn, rival(world, drawn, start))[0]
        rows.append([seconds, is_broken, is_needless, cost])
        world = jax.device_get(_after(world, controls[0]))
        start = controls[[*range(1, len(start)), -1]]
    return np.array(rows)


def _judged(world: robot.World, drawn: np.ndarray, controls: np.ndarray) -> tuple[bool, float]:
    *excess, cost = np.asarray(robot.risks(world, drawn, controls)) - robot.RULEBOOK.thresholds
    return max(excess) > 1e-6, cost


_after = jax.jit(robot.World.after)


def loop(options: argparse.Namespace) -> None:
    """Each planner drives its own episodes, on the same draws and in turns."""
    first = robot.World(), robot.futures(0), np.zeros(robot.LIMIT.shape, "float32")
    begun = time.perf_counter()
    blank = robot.replan(*first, steps=0).state
    print(f"Compiling minimise took {time.perf_counter() - begun:.1f} s.")
    planners = {}
    for tolerance in LOOP_TOLERANCES:
        replan = jax.jit(functools.partial(robot.replan, tolerance=tolerance))
        planners[f"minimise, {tolerance}"] = functools.partial(ours, blank, replan)
        by_time = robot.slsqp(True, tolerance)
        planners[f"SLSQP, a limit for each time, {tolerance}"] = lambda x=by_time: x
    on_risks = robot.slsqp(False, TOLERANCE)
    planners[f"SLSQP on the risks, {TOLERANCE}"] = lambda: on_risks
    planners[f"CasADi and IPOPT, {TOLERANCE}"] = robot.ipopt(TOLERANCE)
    for new in planners.values():
        new()(*first)
    rival, seeds, rows = robot.slsqp(True, TOLERANCE), range(options.seeds), []
    runs = np.array([[episode(new(), rival, seed) for new in planners.values()] for seed in seeds])
    least = runs[..., -1].sum(axis=2).min()
    for name, (seconds, *broken, costs) in zip(planners, runs.transpose(1, 3, 0, 2), strict=True):
        times = (f"{1e3 * x:.2f}" for x in (np.median(seconds), seconds.mean(), seconds.max()))
        totals = costs.sum(axis=1)
        counts = (int(x.sum()) for x in (totals > STUCK * least, *broken))
        rows.append([name, *times, f"{np.median(totals):.2f}", *counts])
    header = "planner, median ms, mean, slowest, cost, stuck, broken plans, which SLSQP keeps"
    print(tabulate(rows, header.split(", "), disable_numparse=True))


def minimiser(
    problem: rb.Problem, rules: int | None = None, **options: Any
) -> Callable[..., rb.Solution]:
    """Of scenarios and a start, for the first so many rules."""
    rulebook = (
        problem.listed_rulebook if rules is None else rb.Rulebook(problem.rulebook.rules[:rules])
    )
    options |= {"lower": problem.lower, "upper": problem.upper, "constraints": problem.constraints}
    return jax.jit(
        lambda z, x: rb.minimise(problem.violations, rulebook, x, scenarios=z, **options)
    )


def restarts(run: Callable[..., rb.Solution], problem: rb.Problem, seconds: float) -> np.ndarray:
    """As `bench_realtime.slsqp`. A policy only counts once its call has returned."""
    scenarios, start = jax.device_put(problem.scenarios), np.asarray(problem.initial, "float32")
    jax.block_until_ready(run(scenarios, start))
    found, rng, begun = [(np.inf, np.inf)], np.random.default_rng(0), time.perf_counter()
    while time.perf_counter() - begun < seconds:
        solution = run(scenarios, start)
        *higher, excess = np.asarray(solution.excess)
        if solution.feasible and not any(higher):
            found.append((time.perf_counter() - begun, excess))
        start = problem.space.sample(1, rng)[0].astype("float32")
    return np.array(found)


def merges(options: argparse.Namespace) -> None:
    """Both are told which rule cannot be satisfied, and start again at random when they end."""
    rows = []
    for case in options.cases or HARD_CASES:
        first, times = bench_realtime.draw(case, 0), []
        level = first.rulebook.names.index(HARD_CASES[case][0])
        run = minimiser(first, level + 1, tolerance=TOLERANCE)
        for seed in range(options.seeds):
            problem = bench_realtime.draw(case, seed)
            bench_realtime.warm_up_slsqp(problem, level)
            runs = restarts(run, problem, 0.5), bench_realtime.slsqp(problem, level, 1.0)
            # In a few draws, a higher rule cannot be satisfied.
            if (enough := min(x[:, 1].min() for x in runs) + bench_realtime.NEAR) < np.inf:
                times.append([x[x[:, 1] <= enough, 0].min(initial=np.inf) for x in runs])
        own, peer = 1e3 * np.median(times, axis=0)
        rows.append([case, len(times), f"{own:.1f}", f"{peer:.1f}", f"{peer / own:.1f}"])
    print(tabulate(rows, ["case", "draws", "ms to 0.01", "SLSQP", "ratio"], disable_numparse=True))


def batch(options: argparse.Namespace) -> None:
    rng, merge = np.random.default_rng(0), bench_realtime.draw("gentle_braking", 0)
    plan = robot.replan(robot.World(), robot.futures(0), 0 * robot.LIMIT)
    grips = rng.uniform(0.4, 0.9, 200)
    braking = rb.Rulebook([rb.Rule("overshoot", rb.CVaR(0.1)), rb.Rule("delay")])
    families = {
        "braking, by threshold": (
            lambda x: rb.minimise(
                lambda v, grip: [v[0] ** 2 / (19.62 * grip) - 40, 30 - v[0]],
                braking,
                [10.0],
                lower=[0.0],
                upper=[30.0],
                scenarios=grips,
                thresholds={"overshoot": x},
            ),
            rng.uniform(0, 20, BATCH),
        ),
        "the robot's replan, by draw": (
            lambda x: robot.replan(
                robot.World(), x, plan.policy, state=plan.state, tolerance=TOLERANCE
            ),
            robot.futures(1, BATCH),
        ),
        "a merge, by start": (
            functools.partial(minimiser(merge, 2, tolerance=TOLERANCE), merge.scenarios),
            merge.space.sample(BATCH, rng),
        ),
    }
    rows = [[name, *_alone_and_together(*family)] for name, family in families.items()]
    header = ["problems", "ms alone", "in a batch", "ratio", "same excess, to 0.01"]
    print(tabulate(rows, header, disable_numparse=True))


def _alone_and_together(solve: Callable[..., rb.Solution], inputs: np.ndarray) -> list[str]:
    one, all_at_once = jax.jit(solve), jax.jit(jax.vmap(solve))
    inputs = inputs.astype("float32")
    contenders = {
        "alone": lambda: np.array([one(x).excess for x in inputs]),
        "together": lambda: np.asarray(all_at_once(inputs).excess),
    }
    same = np.isclose(*(run() for run in contenders.values()), rtol=0, atol=0.01).all(axis=1)
    alone, together = (1e3 * x / len(inputs) for x in median_seconds(contenders, 1).values())
    return [
        f"{alone:.3f}",
        f"{together:.3f}",
        f"{together / alone:.2f}",
        f"{same.sum()} of {len(same)}",
    ]


def outside(options: argparse.Namespace) -> None:
    """Each case is FILE:CALL, as for `bench_outside.py`. One descent from the problem's start."""
    for case in options.cases:
        problem, begun = built(*case.split(":")), time.perf_counter()
        space, run = problem.space, minimiser(problem)
        start = space.lower + space.width / 2 if problem.start is None else problem.start
        jax.block_until_ready(run(problem.scenarios, start))
        cold, begun = time.perf_counter() - begun, time.perf_counter()
        found = jax.device_get(run(problem.scenarios, start))
        print(case, found.excess, rb.Status(found.status).name, found.steps, end=" steps, ")
        print(f"{time.perf_counter() - begun:.2f} s, cold {cold:.0f} s", flush=True)


def main() -> None:
    parts = {"loop": loop, "merges": merges, "batch": batch, "outside": outside}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("cases", nargs="*")
    parser.add_argument("--seeds", type=int, default=20)
    options = parser.parse_args()
    print(machine())
    parts[options.part](options)


if __name__ == "__main__":
    main()
