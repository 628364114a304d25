"""Certificates about the true risk: their coverage, the merges, their speed, and two peers."""

import argparse
import time
from pathlib import Path
from typing import Any

import new_process
import numpy as np
import true_risk_peers as peers
import true_risk_problems as problems
from tabulate import tabulate
from timing import CASES, HARD_CASES, machine

import jaxrb as rb
from jaxrb import driving

FRESH_SCENARIOS = 1_000_000
# By gap, the search gets so many times the wall time of the proof on 200 scenarios.
TIMES = {0.1: 6, 0.05: 10}


def coverage_of(name: str, seeds: int) -> list[object]:
    """Every fourth run is whole. The others stop early, and one of those is resumed to the end."""
    case, start = problems.CASES[name](), time.perf_counter()
    false, whole = [], []
    for seed in range(seeds):
        results: list[rb.Result] = []
        options: dict[str, Any] = {"tolerance": case.tolerance, "seed": seed, "progress": False}
        if seed % 4:
            evaluations = int(np.random.default_rng(seed).choice([5, 30, 100, 300]))
            results.append(rb.solve(case.problem, evaluations=evaluations, **options))
        if seed % 4 in (0, 1):
            options |= {"resume": results[-1] if results else None, "evaluations": case.evaluations}
            results.append(rb.solve(case.problem, **options))
            whole.append(results[-1])
        false.append({kind for result in results for kind in case.false_statements(result)})
    closed = [x for x in whole if not x.excess[:-1].any() and x.gaps[-1] <= case.tolerance]
    regrets = [(case.true_excess(x.policy) - case.true_excess(case.optimum))[-1] for x in whole]
    return [
        name,
        whole[0].methods[0],
        *(f"{sum(kind in found for found in false)} of {seeds}" for kind in ("upper", "lower")),
        case.tolerance,
        f"{len(closed)} of {len(whole)}",
        f"{np.median(regrets):.3g}",
        f"{np.median([x.draws for x in whole]):,.0f}",
        f"{np.median([x.seconds for x in whole]):.2g}",
        f"{time.perf_counter() - start:.0f}",
    ]


def coverage(options: argparse.Namespace) -> None:
    header = (
        "problem, method, false upper, false lower, tolerance, closed, regret, draws, s, in all"
    )
    rows = []
    for name in options.cases or problems.CASES:
        rows.append(coverage_of(name, options.seeds or 200))
        print(*rows[-1], sep=" | ", flush=True)
    print(tabulate(rows, header.split(", "), disable_numparse=True))


def config_of(case: str) -> driving.MergeConfig:
    return driving.MergeConfig.from_toml(CASES / f"{case}.toml")


def merges(options: argparse.Namespace) -> None:
    """The fresh scenarios come from NumPy, by other code than the sampler's."""
    rows = []
    for case in options.cases or ["paper", *HARD_CASES]:
        problem, seeds = driving.merge_problem(config_of(case), true_risk=True), options.seeds or 20
        results = [
            rb.solve(problem, evaluations=800, seed=seed, progress=False) for seed in range(seeds)
        ]
        fresh = driving.sample_scenarios(config_of(case), FRESH_SCENARIOS, seed=1)
        risks = problem.replace(scenarios=fresh).risks([x.policy for x in results])
        excess = np.maximum(risks - problem.rulebook.thresholds, 0)
        upper = np.array([x.upper_bounds for x in results])
        hold, within = ((excess == 0) | (upper > 0)).all(1), (excess <= upper + 1e-5).all(1)
        level = problem.rulebook.names.index(HARD_CASES.get(case, ["comfort"])[0])
        large = driving.merge_problem(config_of(case), {k: x[:20_000] for k, x in fresh.items()})
        start = results[excess[:, level].argmin()].policy
        best = rb.solve(large.replace(initial=start), bounds="none", evaluations=60).excess[level]
        counts = (f"{x.sum()} of {seeds}" for x in (~upper[:, :level].any(1), hold, within))
        spread = np.median(excess[:, level]), excess[:, level].max(), best
        rows.append([case, *counts, *(f"{x:.4f}" for x in spread)])
    header = "case, higher rules satisfied, those hold, all bounds hold, true excess, most, optimum"
    print(tabulate(rows, header.split(", "), disable_numparse=True))


def close_gap(case: str, gap: float, seconds: float) -> dict[str, Any]:
    problem = driving.merge_problem(config_of(case), true_risk=True)
    return rb.solve(problem, tolerance=gap, seconds=seconds, progress=False).to_dict()


def speed(options: argparse.Namespace) -> None:
    """Wall times from new processes, beside the proof on 200 scenarios to a gap of 0.01."""
    rows = []
    new_process.run("bench_proofs", "first_enclosure")
    for case in options.cases or HARD_CASES:
        baseline, proof = new_process.run("bench_proofs", "prove", case, 60, None)
        for gap in TIMES:
            wall, found = new_process.run(
                "bench_true_risk", "close_gap", case, gap, TIMES[gap] * baseline
            )
            bounds = (f"{found[x][proof['level']]:.4f}" for x in ("excess", "lower_bounds"))
            times = (
                f"{x:.1f}" for x in (wall, found["compile_seconds"], baseline, wall / baseline)
            )
            rows.append([case, gap, *bounds, found["stop_reason"], f"{found['draws']:,}", *times])
            print(*rows[-1], flush=True)
    header = "case, gap, upper, lower, stop, draws, wall s, compiling s, on 200, ratio"
    print(tabulate(rows, header.split(", "), disable_numparse=True))


def against_peers(options: argparse.Namespace) -> None:
    """Both sides get the same record, and a confidence of 0.95."""
    rare, portfolio, rows = problems.rare_event(), problems.portfolio(), []
    means, root = problems.market(10)
    for case, name, count in (
        (rare, "scenario approach", 400_000),
        (portfolio, "replications", 8192),
    ):
        found: dict[str, list[list[float]]] = {"jaxrb": [], name: []}
        # The split of a record was chosen on the seeds before these.
        for seed in range(8, 8 + (options.seeds or 8)):
            normal = np.random.default_rng(seed).normal(size=(count, case.problem.space.size))
            draws = normal if case is rare else means + normal @ root.T
            result = rb.solve(case.problem.replace(draws=draws), seconds=12, progress=False)
            ours = result.policy, np.inf if result.excess[0] else result.gaps[1]
            if case is rare:
                theirs = peers.scenario_approach(draws, 0.05), np.inf
            else:
                theirs = peers.multiple_replications(draws, 0.05)
            for rows_of, (policy, gap) in zip(found.values(), (ours, theirs), strict=True):
                rows_of.append([*case.true_excess(policy) - case.true_excess(case.optimum), gap])
        for contender, values in found.items():
            broken, regret, gap = np.transpose(values)
            medians = (f"{np.median(x):.3g}" for x in (regret, gap))
            rows.append(
                [f"{count:,}", contender, f"{(broken > 1e-7).sum()} of {len(broken)}", *medians]
            )
    print(
        tabulate(rows, ["draws", "method", "rule broken", "regret", "gap"], disable_numparse=True)
    )


def main() -> None:
    parts = {"coverage": coverage, "merges": merges, "speed": speed, "peers": against_peers}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("cases", nargs="*", help="default: all")
    parser.add_argument("--seeds", type=int)
    parser.add_argument("--cache", type=Path, help="keep compiled code there")
    options = parser.parse_args()
    if options.cache:
        rb.enable_cache(options.cache)
    print(machine())
    parts[options.part](options)


if __name__ == "__main__":
    main()
