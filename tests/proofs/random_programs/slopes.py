"""Compares a program's proved slopes with those between policies in the same box."""

import math

import numpy as np

import jaxrb as rb
from jaxrb._lipschitz.constants import dual
from jaxrb._proofs.preparation import finished
from jaxrb._proofs.slopes.function import SlopeFunction, prepare_slopes
from tests.proofs.random_programs.draws import GRID
from tests.proofs.random_programs.programs import INPUTS, SHOWN, SIZE, X

PAIRS = 8


def compare(problem, program, count):
    """What failed, and how many pairs were under a finite bound."""
    rng, norm = np.random.default_rng([program.seed, 4]), (1, 2, math.inf)[program.seed % 3]
    lower, upper = np.zeros((2, count, SIZE))
    widths = rng.choice([2, 0.5, 0.1, 0.02], (count, 1)) * rng.uniform(0.2, 1, (count, INPUTS))
    on_grid = rng.choice(GRID, widths.shape) - widths * rng.choice([0, 0.3, 1], widths.shape)
    starts = np.where(rng.random((count, 1)) < 0.4, on_grid, rng.uniform(-2, 2, widths.shape))
    lower[:, X], upper[:, X] = (x.astype(program.dtype) for x in (starts, starts + widths))
    lower[:, SHOWN] = upper[:, SHOWN] = rng.integers(len(program.origins), size=count) + 0.5
    shares = np.clip(rng.uniform(-0.3, 1.3, (2, PAIRS, count, SIZE)), 0, 1)
    ends = np.clip(lower + (upper - lower) * shares, lower, upper).astype(program.dtype)
    ends = ends.astype(float)
    distances, flat = np.linalg.norm(ends[0] - ends[1], norm, axis=-1), ends.reshape(-1, SIZE)
    # Bounds of single points hold the exact values, so no rounding counts as a slope.
    low, high = (x.reshape(2, PAIRS, count, -1) for x in rb.enclose(problem, flat, flat))
    space = problem.replace(lower=lower.min(0), upper=upper.max(0)).space
    checked = 0
    for rule, name in enumerate(problem.rulebook.names):
        work = prepare_slopes(problem.oracle, space, rule, dual(norm))
        if not isinstance(function := finished(work, math.inf, problem.oracle.x64), SlopeFunction):
            continue
        rises = np.maximum(low[0] - high[1], low[1] - high[0])[..., rule]
        for symbols, by_cases in zip(function.symbol_choices * 2, (False, True), strict=False):
            most = function.over(lower, upper, symbols, by_cases).most
            with np.errstate(invalid="ignore", over="ignore"):
                is_wrong = (rises > most * distances * (1 + 1e-12)) | np.isnan(most)
            if is_wrong.any():
                pair, box = np.argwhere(is_wrong)[0]
                policies = ends[:, pair, box, X].tolist()
                shown = program.origins[int(lower[box, SHOWN])]
                return f"{name} of {shown} is steeper than {most[box]} between {policies}", checked
            checked += int((np.isfinite(most) & (rises > 0)).sum())
    return None, checked
