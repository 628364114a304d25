"""The long run: checks consecutive seeds until enough points have been under finite bounds."""

import argparse
import collections
import itertools
import sys
from concurrent.futures import ProcessPoolExecutor

import jax

from tests.proofs.random_programs.checks import BOXES, check
from tests.proofs.random_programs.programs import NAMED_STEPS, Program

# Compiled code is never unloaded, so a worker is replaced after so many programs.
PROGRAMS_PER_WORKER = 25


def outcomes(programs, boxes, jobs):
    with ProcessPoolExecutor(jobs, max_tasks_per_child=PROGRAMS_PER_WORKER) as pool:
        running = collections.deque()
        for program in programs:
            running.append(pool.submit(check, program, boxes, with_slopes=True))
            if len(running) == jobs:
                yield running.popleft().result()
        yield from (future.result() for future in running)


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.proofs.random_programs")
    parser.add_argument("--points", type=int, default=10**6, help="stop after so many points")
    parser.add_argument("--programs", type=int, help="stop after so many programs instead")
    parser.add_argument("--seed", type=int, default=0, help="the first program's seed")
    parser.add_argument("--boxes", type=int, default=BOXES, help="boxes for each program")
    parser.add_argument("--jobs", type=int, default=1, help="processes")
    parser.add_argument(
        "--steps", nargs="+", choices=NAMED_STEPS, metavar="STEP", help="use only these, in order"
    )
    options = parser.parse_args()

    seeds = itertools.islice(itertools.count(options.seed), options.programs)
    found, points = [], 0
    programs = (Program(seed, options.steps) for seed in seeds)
    for outcome in outcomes(programs, options.boxes, options.jobs):
        found.append(outcome)
        points += outcome.points
        if outcome.failure:
            print(f"FAILED {outcome.failure}", flush=True)
        if len(found) % 25 == 0:
            print(f"{len(found)} programs, {points:,} points", flush=True)
        hopeless = len(found) >= 25 and not points
        if hopeless or (options.programs is None and points >= options.points):
            break

    refusals = collections.Counter(outcome.refusal for outcome in found if outcome.refusal)
    failures = [outcome.seed for outcome in found if outcome.failure]
    bounded = sum(outcome.is_informative for outcome in found)
    print(f"JAX {jax.__version__}, seeds {options.seed} to {found[-1].seed}")
    print(f"programs: {len(found)}, of which {bounded} have mostly finite and tight bounds")
    print(f"refusals: {refusals.total()}")
    for reason, count in refusals.most_common():
        print(f"  {count} {reason}")
    print(f"points checked under finite bounds: {points:,}")
    print(f"  under a relaxed bound: {sum(outcome.relaxed for outcome in found):,}")
    print(f"  under cutting planes: {sum(outcome.cut for outcome in found):,}")
    print(f"pairs under a proved slope: {sum(outcome.pairs for outcome in found):,}")
    print(f"failures: {len(failures)}", *failures)
    vacuous = len(found) >= 10 and 2 * bounded <= len(found)
    if vacuous:
        print("too few programs have useful bounds for this to show anything")
    return int(bool(failures) or vacuous)


if __name__ == "__main__":
    sys.exit(main())
