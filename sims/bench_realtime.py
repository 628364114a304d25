"""Time to a policy that satisfies every rule of the merge, beside SciPy and pycma; cold start."""

import contextlib
import os
import subprocess
import sys
import time
from collections.abc import Callable

import cma
import numpy as np
from scipy import optimize
from timing import machine

import jaxrb as rb
from jaxrb.driving import merge_problem
from jaxrb.oracle.kernel import compilations
from jaxrb.tables import text_table

SEEDS, REPEATS, MAX_EVALUATIONS = 20, 3, 5000
# Higher rules weigh more. The last weight is that of the largest constraint violation.
WEIGHTS = np.array([8.0, 4.0, 2.0, 1.0, 8.0])


class Finished(Exception):
    """A rival has reached its goal, or used up its evaluations."""


class Objective:
    """A weighted sum of excesses from the compiled call that `solve` uses, in the unit cube."""

    def __init__(self, problem: rb.Problem) -> None:
        self.problem, self.evaluations, self.solved = problem, 0, False
        self.start = (problem.initial - problem.lower) / problem.space.width
        self.thresholds = np.append(problem.rulebook.thresholds, 0)

    def __call__(self, unit: np.ndarray) -> np.ndarray:
        policies = self.problem.lower + self.problem.space.width * np.atleast_2d(unit)
        values = np.column_stack(self.problem.oracle.evaluate(policies))
        cost = np.maximum(values - self.thresholds, 0) @ WEIGHTS
        self.evaluations += len(cost)
        self.solved = bool((cost == 0).any())
        if self.solved or self.evaluations >= MAX_EVALUATIONS:
            raise Finished
        return cost


def direct(objective: Objective, seed: int) -> None:
    optimize.direct(lambda x: objective(x)[0], [(0, 1)] * 8, maxfun=MAX_EVALUATIONS)


def slsqp(objective: Objective, seed: int) -> None:
    # The default difference step is below what float32 resolves.
    options = {"eps": 1e-4, "ftol": 1e-12, "maxiter": MAX_EVALUATIONS}
    optimize.minimize(
        lambda x: objective(x)[0],
        objective.start,
        method="SLSQP",
        bounds=[(0, 1)] * 8,
        options=options,
    )


def cma_es(objective: Objective, seed: int) -> None:
    strategy = cma.CMAEvolutionStrategy(
        objective.start, 0.2, {"bounds": [0, 1], "seed": seed + 1, "verbose": -9}
    )
    while not strategy.stop():
        batch = strategy.ask()
        strategy.tell(batch, objective(np.array(batch)).tolist())


def rival(method: Callable[[Objective, int], None]) -> Callable[[rb.Problem, int], list[float]]:
    def run(problem: rb.Problem, seed: int) -> list[float]:
        objective = Objective(problem)
        with contextlib.suppress(Finished):
            method(objective, seed)
        return [objective.solved, objective.evaluations, 0, 0]

    return run


def ours(problem: rb.Problem, seed: int) -> list[float]:
    result = rb.solve(problem, seconds=0.05)
    return [
        not result.excess.any(),
        result.evaluations,
        result.gradient_evaluations,
        result.model_steps,
    ]


def race() -> None:
    contenders = {
        "jaxrb": ours,
        "SLSQP": rival(slsqp),
        "DIRECT": rival(direct),
        "CMA-ES": rival(cma_es),
    }
    for run in contenders.values():
        run(merge_problem(seed=SEEDS), 0)
    compiled, runs = compilations.count, {name: [] for name in contenders}
    for seed in np.repeat(np.arange(SEEDS), REPEATS).tolist():
        for name, run in contenders.items():
            problem = merge_problem(seed=seed)
            start = time.perf_counter()
            outcome = run(problem, seed)
            runs[name].append([1e3 * (time.perf_counter() - start), *outcome])
    rows, our_times = [], np.array(runs["jaxrb"])[:, 0]
    for name, outcomes in runs.items():
        table = np.array(outcomes)
        milliseconds, _, *counts = np.median(table, axis=0)
        solved = table[:, 1].reshape(SEEDS, REPEATS).all(axis=1).sum()
        ratio = milliseconds / np.median(our_times)
        rows.append(
            [
                name,
                f"{solved}/{SEEDS}",
                f"{milliseconds:.1f}",
                f"{ratio:.1f}",
                *(f"{n:g}" for n in counts),
            ]
        )
    header = [
        "method",
        "solved",
        "median ms",
        "times ours",
        "evaluations",
        "gradients",
        "model steps",
    ]
    print(text_table(header, rows))
    in_time = ((our_times <= 50) & (np.array(runs["jaxrb"])[:, 1] > 0)).reshape(SEEDS, REPEATS)
    print(
        f"jaxrb: {in_time.all(axis=1).sum()}/{SEEDS} seeds within 50 ms on every repeat, slowest "
        f"{our_times.max():.1f} ms; {compilations.count - compiled} compilations after the warm-up"
    )


def cold_start() -> None:
    seconds = []
    for _ in range(5):
        start = time.perf_counter()
        subprocess.run(
            [sys.executable, "-m", "jaxrb", "merge"],
            env=os.environ | {"JAX_COMPILATION_CACHE_DIR": ""},
            stdout=subprocess.DEVNULL,
            check=True,
        )
        seconds.append(time.perf_counter() - start)
    print(f"cold `jaxrb merge`: median {np.median(seconds):.1f} s, slowest {max(seconds):.1f} s")


if __name__ == "__main__":
    print(machine())
    race()
    cold_start()
