"""The hard merges as black boxes, beside COBYQA and CMA-ES at equal numbers of evaluations.

The peers are told which rule cannot be satisfied, and only work on that one.
"""

import argparse
import contextlib
import functools
from collections.abc import Callable

import cma
import numpy as np
from scipy import optimize
from tabulate import tabulate
from timing import HARD_CASES, machine, reference_case

import jaxrb as rb

BUDGETS = 100, 400
# CMA-ES pays this much for each unit of a higher rule's excess or of a constraint.
PENALTY = 10.0


class Spent(Exception):
    """A peer has used up its evaluations."""


class Counted:
    """In the unit cube: the level's excess, those of the higher rules, then the constraints."""

    def __init__(self, problem: rb.Problem, level: int) -> None:
        self.problem, self.level, self.history = problem, level, []
        self.values = functools.cache(self._values)

    def __call__(self, unit: np.ndarray) -> np.ndarray:
        return self.values(np.asarray(unit, float).tobytes())

    def _values(self, key: bytes) -> np.ndarray:
        if len(self.history) == max(BUDGETS):
            raise Spent
        space = self.problem.space
        (found,) = self.problem.oracle.outcomes(
            (space.lower + space.width * np.frombuffer(key))[None]
        )
        excess = found.risks - self.problem.rulebook.thresholds
        limits = np.concatenate([excess[: self.level], found.constraints])
        self.history.append(excess[self.level] if limits.max() <= 0 else np.inf)
        return np.append(excess[self.level], limits)


def cobyqa(values: Counted, start: np.ndarray, rng: np.random.Generator) -> None:
    limits = optimize.NonlinearConstraint(lambda x: values(x)[1:], -np.inf, 0)
    options = {"initial_tr_radius": 0.25, "final_tr_radius": 1e-4}
    for first in [start, *rng.random((20, len(start)))]:
        box = [(0, 1)] * len(start)
        optimize.minimize(
            lambda x: values(x)[0],
            first,
            method="COBYQA",
            bounds=box,
            constraints=limits,
            options=options,
        )


def cma_es(values: Counted, start: np.ndarray, rng: np.random.Generator) -> None:
    options = {"bounds": [0, 1], "seed": int(rng.integers(1, 2**30)), "verbose": -9}
    strategy = cma.CMAEvolutionStrategy(start, 0.2, options)
    while not strategy.stop():
        batch = strategy.ask()
        found = np.array([values(x) for x in batch])
        strategy.tell(batch, (found[:, 0] + PENALTY * found[:, 1:].max(axis=1, initial=0)).tolist())


def by_peer(peer: Callable[..., None], problem: rb.Problem, level: int, seed: int) -> list[float]:
    values, space = Counted(problem, level), problem.space
    with contextlib.suppress(Spent):
        peer(values, (problem.start - space.lower) / space.width, np.random.default_rng(seed))
    return [min(values.history[:budget]) for budget in BUDGETS]


def ours(problem: rb.Problem, level: int, seed: int) -> list[float]:
    outcome = functools.lru_cache(64)(
        lambda key: problem.oracle.outcomes(np.frombuffer(key)[None])[0]
    )
    black_box = rb.Problem.from_oracle(
        lambda x: outcome(x.tobytes()).risks,
        problem.rulebook,
        lower=problem.lower,
        upper=problem.upper,
        constraints=lambda x: outcome(x.tobytes()).constraints,
        initial=problem.initial,
    )
    results = [rb.solve(black_box, evaluations=n, seed=seed, progress=False) for n in BUDGETS]
    return [np.inf if found.excess[:level].any() else found.excess[level] for found in results]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=9)
    seeds, rows = range(parser.parse_args().seeds), []
    # COBYQA is deterministic, up to its restarts.
    contenders = {
        ours: seeds,
        functools.partial(by_peer, cobyqa): [0],
        functools.partial(by_peer, cma_es): seeds,
    }
    for case, (rule, _) in HARD_CASES.items():
        problem = reference_case(case)
        level = problem.rulebook.names.index(rule)
        medians = [
            np.median([run(problem, level, seed) for seed in some], 0)
            for run, some in contenders.items()
        ]
        rows += [[case, str(n), *(f"{x[i]:.4f}" for x in medians)] for i, n in enumerate(BUDGETS)]
    print(machine())
    print(
        tabulate(rows, ["case", "evaluations", "jaxrb", "COBYQA", "CMA-ES"], disable_numparse=True)
    )


if __name__ == "__main__":
    main()
