"""Lipschitz constants: proved brackets, and local constants beside a global one and DIRECT."""

import argparse
import contextlib
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import global_problems
import jax
import lipschitz_problems as problems
import numpy as np
from scipy import optimize
from tabulate import tabulate
from timing import machine

import jaxrb as rb
from jaxrb import driving
from jaxrb._common.tables import number

# As shares of the median value's height over the optimum: the gap, and what counts as finding it.
GAP, FOUND = 0.01, 0.001
# The global constant gets so many times the evaluations that local ones took.
MOST_EVALUATIONS, GLOBAL_FACTOR = 20_000, 4


def bracket(options: argparse.Namespace) -> None:
    cases = {name: (x.problem(), x.constant, 0.01) for name, x in problems.KNOWN.items()}
    for seed in range(3):
        cases[f"ReLU network {seed}"] = *problems.relu_network(seed), 0.05
    rows = []
    for name, (problem, constant, tolerance) in cases.items():
        seconds = 60 if "ReLU" in name else 5
        rows.append([name, number(constant), *_bracketed(problem, seconds, tolerance)])
        print(*rows[-1], flush=True)
    header = ["function", "constant, or product of norms", "found", "proved", "ratio", "wall s"]
    print(tabulate(rows, header, disable_numparse=True))


def merge(options: argparse.Namespace) -> None:
    problem = driving.merge_problem()
    for rule in problem.rulebook:
        alone = problem.replace(rulebook=rb.Rulebook([rule]))
        print(rule.name, "found, proved, ratio, wall s:", *_bracketed(alone, 60, 0.01), flush=True)


def _bracketed(problem: rb.Problem, seconds: float, tolerance: float) -> list[str]:
    start = time.perf_counter()
    (found,) = rb.audit_lipschitz(problem, seconds=seconds, tolerance=tolerance).values()
    least, wall = found.climbed_risk_gradient, time.perf_counter() - start
    ratio = f"{found.proved / least:.3f}" if least else "-"
    return [
        number(least),
        number(found.proved, round_up=True),
        found.obstacle or ratio,
        f"{wall:.0f}",
    ]


class BlackBox(NamedTuple):
    name: str
    function: Callable[[np.ndarray], np.ndarray]
    """Of a batch, with a least value of one."""
    lower: np.ndarray
    upper: np.ndarray

    def height(self) -> float:
        points = np.random.default_rng(0).uniform(self.lower, self.upper, (1024, len(self.lower)))
        return float(np.median(self.function(points))) - 1


def _published(name: str, known: global_problems.Known) -> BlackBox:
    cost = jax.jit(jax.vmap(known.cost))

    def function(points: np.ndarray) -> np.ndarray:
        # One size of batch, so that it compiles once.
        blocks = np.resize(points, (-(-len(points) // 64), 64, points.shape[1]))
        with jax.enable_x64():
            return np.ravel([cost(x) for x in blocks])[: len(points)] - known.optimum + 1

    return BlackBox(name, function, np.array(known.lower, float), np.array(known.upper, float))


def black_boxes(first: int, count: int) -> Iterator[BlackBox]:
    valley = problems.KNOWN["the paper's valley"].violation
    synthetic = global_problems.Known(lambda x: valley(x, None), [-1, -1], [1, 1], 0)
    for name, known in ({"synthetic": synthetic} | global_problems.PROBLEMS).items():
        if len(known.lower) <= 4 and known.constraints is None:
            yield _published(name, known)
    for seed in range(first, first + count):
        ones = np.ones(2 + seed % 2)
        wells = problems.wells(seed, len(ones))
        yield BlackBox(f"wells in {len(ones)}", lambda x, f=wells: f(x) + 2, -ones, ones)


def _search(case: BlackBox, bounds: str, evaluations: int) -> tuple[float, bool, float]:
    """The evaluations to the gap, whether its bound is wrong, and those to the optimum."""
    values: list[float] = []

    def function(points: np.ndarray) -> np.ndarray:
        values.extend(found := case.function(points))
        return found[:, None]

    height = case.height()
    rulebook = rb.Rulebook([rb.Rule("f", threshold=1 - height)])
    box = {"lower": case.lower, "upper": case.upper}
    problem = rb.Problem.from_oracle(function, rulebook, batched=True, **box)
    result = rb.solve(
        problem, bounds=bounds, tolerance=GAP * height, evaluations=evaluations, progress=False
    )
    closed = result.evaluations if result.gaps[0] <= GAP * height else np.inf
    return closed, result.lower_bounds[0] > height + 1e-5, _first(values, height)


def _direct(case: BlackBox, locally_biased: bool) -> float:
    values, height = [], case.height()

    def function(point: np.ndarray) -> float:
        values.append(case.function(point[None])[0])
        if values[-1] <= 1 + FOUND * height:
            raise StopIteration
        return values[-1]

    limits = {"maxfun": MOST_EVALUATIONS, "maxiter": MOST_EVALUATIONS, "len_tol": 0, "vol_tol": 0}
    with contextlib.suppress(StopIteration, SystemError):
        bounds = optimize.Bounds(case.lower, case.upper)
        optimize.direct(function, bounds, locally_biased=locally_biased, **limits)
    return _first(values, height)


def _first(values: list[float], height: float) -> float:
    return 1 + np.flatnonzero(np.array(values) <= 1 + FOUND * height).astype(float).min(
        initial=np.inf
    )


def local(options: argparse.Namespace) -> None:
    """A ratio counts a global search that has not closed as if it just had."""
    runs: dict[str, list[list[float]]] = {}
    for case in black_boxes(options.first, options.count):
        own, is_wrong, found = _search(case, "local", MOST_EVALUATIONS)
        most = int(GLOBAL_FACTOR * min(own, MOST_EVALUATIONS / GLOBAL_FACTOR))
        other, is_other_wrong, _ = _search(case, "lipschitz", most)
        counts = (
            own,
            other,
            own / min(other, most),
            found,
            _direct(case, True),
            _direct(case, False),
        )
        runs.setdefault(case.name, []).append([is_wrong, is_other_wrong, *counts])
    rows = [
        [name, len(x), *np.sum(x, axis=0)[:2], *np.median(x, axis=0)[2:]]
        for name, x in runs.items()
    ]
    header = "function, runs, wrong, global, to the gap, global, ratio, to the optimum"
    print(tabulate(rows, [*header.split(", "), "DIRECT-L", "DIRECT"], floatfmt=".4g"))


def main() -> None:
    parts = {"bracket": bracket, "merge": merge, "local": local}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--first", type=int, default=0, help="the first seed of the wells")
    parser.add_argument("--count", type=int, default=100)
    options = parser.parse_args()
    print(machine())
    parts[options.part](options)


if __name__ == "__main__":
    main()
