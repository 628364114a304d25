"""Other people's problems: how good the policy is, beside Adam and CMA-ES on a weighted sum.

The file is as for `bench_outside.py`. Each contender gets the same seconds after compiling, and is
scored by the last rule's least excess among its policies that satisfy the higher rules.
"""

import itertools
import time
from typing import Any

import jax
import jax.numpy as jnp
import new_process
import numpy as np
import optax
from bench_outside import built, command_line
from tabulate import tabulate
from timing import machine

import jaxrb as rb

NEAR = 0.01
# The peers' weight of a higher rule's excess. Each run takes the next one, with Adam's next rate.
WEIGHTS, RATES = (30.0, 3.0, 300.0), (1e-2, 1e-3, 1e-1, 3e-3)
ADAM_STEPS = 1000


def ours(file: str, call: str, seconds: float, enough: float) -> dict[str, Any]:
    """With the time at which the excess was first `enough`, by the watch and by `seconds`."""
    problem, reached = built(file, call), []

    def note(result: rb.Result) -> None:
        if not reached and score(result.excess[None]) <= enough:
            reached.extend([time.time(), result.seconds])

    result = rb.solve(problem, seconds=seconds, callback=note, progress=False)
    return {"excess": score(result.excess[None]), "reached": reached or [np.inf] * 2}


def score(excess: np.ndarray) -> float:
    is_admissible = (excess[:, :-1] <= 0).all(axis=1) & np.isfinite(excess[:, -1])
    return float(excess[is_admissible, -1].min(initial=np.inf))


def start_of(problem: rb.Problem) -> np.ndarray:
    """In the unit cube."""
    space = problem.space
    middle = space.lower + space.width / 2
    return ((middle if problem.start is None else problem.start) - space.lower) / space.width


def adam(problem: rb.Problem, seconds: float) -> float:
    space, thresholds = problem.space, problem.rulebook.thresholds
    optimiser = optax.chain(optax.clip_by_global_norm(100.0), optax.scale_by_adam())

    def loss(unit: jax.Array, weight: float) -> tuple[jax.Array, jax.Array]:
        excess = problem.risks((space.lower + space.width * unit)[None])[0] - thresholds
        return excess[-1] + weight * jnp.maximum(excess[:-1], 0).sum(), excess

    @jax.jit
    def step(unit: jax.Array, state: Any, weight: float, rate: float) -> Any:
        slope, excess = jax.grad(loss, has_aux=True)(unit, weight)
        direction, state = optimiser.update(jnp.nan_to_num(slope), state)
        return jnp.clip(unit - rate * direction, 0, 1), state, excess

    first, best = jnp.asarray(start_of(problem), space.dtype), np.inf
    jax.block_until_ready(step(first, optimiser.init(first), 1.0, 0.0))
    end, rng = time.perf_counter() + seconds, np.random.default_rng(0)
    for weight, rate in zip(itertools.cycle(WEIGHTS), itertools.cycle(RATES)):
        # A run lasts for so many steps, or a quarter of the time.
        unit, state, begun = first, optimiser.init(first), time.perf_counter()
        for count in itertools.count():
            if (now := time.perf_counter()) > end:
                return best
            if (done := max(count / ADAM_STEPS, 4 * (now - begun) / seconds)) >= 1:
                break
            unit, state, excess = step(unit, state, weight, rate * (1 - done) ** 2)
            best = min(best, score(np.asarray(excess)[None]))
        if problem.start is None:
            first = jnp.asarray(rng.uniform(0.25, 0.75, space.size), space.dtype)
    return best


def cma_es(problem: rb.Problem, seconds: float) -> float:
    import cma

    space, thresholds, best = problem.space, problem.rulebook.thresholds, np.inf
    population = 16 if space.size <= 8 else 32
    options = {"bounds": [0, 1], "popsize": population, "verbose": -9, "tolfun": 1e-5}
    options |= {"CMA_diagonal": space.size > 200}
    problem.risks(space.sample(population, np.random.default_rng(0)))
    end = time.perf_counter() + seconds
    for seed, weight in enumerate(itertools.cycle(WEIGHTS), 1):
        spread = 0.2 if problem.start is None else 0.02
        strategy = cma.CMAEvolutionStrategy(start_of(problem), spread, options | {"seed": seed})
        while not strategy.stop():
            if time.perf_counter() > end:
                return best
            batch = strategy.ask()
            excess = problem.risks(space.lower + space.width * np.array(batch)) - thresholds
            best = min(best, score(excess))
            total = excess[:, -1] + weight * np.maximum(excess[:, :-1], 0).sum(axis=1)
            strategy.tell(batch, np.nan_to_num(total, nan=1e30, posinf=1e30).tolist())
    return best


def peers(file: str, call: str, seconds: float) -> list[float]:
    problem = built(file, call)
    return [peer(problem, seconds) for peer in (adam, cma_es)]


def main() -> None:
    (options, best), rows = command_line(__doc__, seconds=20), []
    for call in best:
        arguments, start = (options.file, call, options.seconds), time.time()
        found = new_process.run("bench_policies", "ours", *arguments, (1 + NEAR) * best[call])[1]
        others = new_process.run("bench_policies", "peers", *arguments)[1]
        excesses = (f"{excess:.4f}" for excess in (best[call], found["excess"], *others))
        moment, seconds = found["reached"]
        rows.append([call, *excesses, f"{seconds:.2f}", f"{moment - start:.1f}"])
        print(*rows[-1], flush=True)
    print(machine())
    header = ["problem", "best known", "jaxrb", "Adam", "CMA-ES", "seconds to 1%", "wall s"]
    print(tabulate(rows, header, disable_numparse=True))


if __name__ == "__main__":
    main()
