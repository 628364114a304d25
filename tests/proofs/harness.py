"""Encloses functions of three numbers, and compares every kind of bound with sampled values."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxrb as rb
from jaxrb._problem.simulator import lapack
from jaxrb._proofs import codes, running
from tests.proofs import internals
from tests.proofs.adapter import Engine

SIZE = 3
WIDTHS = (4.0, 1.0, 0.1, 1e-2, 1e-4, 1e-6)
# Kinks, poles, ties and branch cuts lie on this grid.
GRID = np.array([-2, -1, -0.5, 0, 0, 0.5, 1, 2])
GUARDS = codes.LESS, codes.EQUAL, codes.STEP
# Cuts take a call for each box, so only some boxes get them.
CUT_EVERY = 11
# For the values in float64 of a float32 program, which stand for exact ones.
UNOPTIMISED = {"xla_backend_optimization_level": 0}


def boxes_in(rng, lower, upper, count):
    """The whole box, then `count` boxes of each width from half of it down to 1e-6."""
    span = upper - lower
    widths = np.minimum(np.repeat([0.5, 0.1, 1e-2, 1e-4, 1e-6], count)[:, None] * span, span)
    widths[-count:] = np.minimum(1e-6, span)
    starts = lower + rng.random(widths.shape) * (span - widths)
    return np.vstack([lower, starts]), np.vstack([upper, starts + widths])


def points_in(rng, lower, upper, dtype, count=24):
    """Corners, the point nearest the origin and inner points, all normal in `dtype`.

    They are (boxes, points, d), and lie in the boxes once those are rounded outwards.
    """
    size = lower.shape[1]
    corners = np.array(list(itertools.product([0.0, 1.0], repeat=size)))
    corners = corners[rng.permutation(len(corners))[:16]]
    shares = np.vstack([corners, np.full(size, 0.5), rng.random((count, size))])
    lower, upper = lower[:, None], upper[:, None]
    points = np.clip(lower * (1 - shares) + upper * shares, lower, upper)
    points = np.concatenate([points, np.clip(0, lower, upper)], 1).astype(dtype).astype(float)
    return np.where(np.abs(points) < np.finfo(dtype).tiny, 0, points)


def trial_boxes(rng, count):
    """Boxes of each kind, by name."""
    shape = (count * len(WIDTHS), SIZE)
    widths = np.repeat(WIDTHS, count)[:, None] * rng.uniform(0.2, 1, shape)
    flat = widths * (rng.random(shape) < 0.8)
    anywhere = rng.uniform(-2, 2, shape)
    on_grid = rng.choice(GRID, shape) - flat * rng.choice([0, 0.3, 1], shape)
    scales = 10 ** rng.choice([-40, -30, -20, -12, 1.5, 2, 6, 12, 19, 30, 37.5], (len(widths), 1))
    extreme = scales * anywhere * 10 ** rng.uniform(-3, 0, shape).round()
    small = rng.uniform(-2, 2, (2 * count, SIZE))
    marks = np.vstack([np.repeat(GRID[:, None], SIZE, 1), rng.choice(GRID, (count, SIZE))])
    return {
        "anywhere": (anywhere - flat / 2, anywhere + flat / 2),
        "on grid": (on_grid, on_grid + flat),
        "extreme": (extreme, extreme + flat * scales / 4),
        "points": (anywhere.astype(np.float32).astype(float),) * 2,
        "small": (small, small + 1e-6),
        "small on grid": (marks - 1e-6, marks + 1e-6),
    }


class Trial:
    """Named functions, boxes, and the values (precisions, boxes, points, outputs) in them.

    Each output is a rule, and so is its negative, since rows and cuts only bound from below.
    """

    def __init__(self, functions, dtype, seed=0, count=24, never_negative=False):
        def outputs(x):
            return [jnp.ravel(function(x)).astype(x.dtype) for function in functions.values()]

        def violations(x, _):
            flat = [value for part in outputs(x) for value in jnp.unstack(part)]
            return {str(rule): value for rule, value in enumerate([*flat, *(-y for y in flat)])}

        flat = self._place_points(np.random.default_rng(seed), count, dtype, never_negative)
        with jax.enable_x64(True):
            if dtype == "float32":
                precise = lapack.lowered(jax.vmap(outputs), flat).compile(UNOPTIMISED)(flat)
                sizes = [part.shape[1] for part in precise]
            else:
                sizes = [part.size for part in jax.eval_shape(outputs, flat[0])]
        ends = np.cumsum([0, *sizes]).tolist()
        self.rules = dict(zip(functions, map(range, ends[:-1], ends[1:]), strict=True))
        self.outputs, limit = ends[-1], np.full(SIZE, 1e38)
        rulebook = rb.Rulebook([rb.Rule(str(rule)) for rule in range(2 * self.outputs)])
        least = 0 * limit if never_negative else -limit
        self.problem = rb.Problem(violations, rulebook, lower=least, upper=limit, dtype=dtype)
        values = [self.problem.risks(flat, [str(rule) for rule in range(self.outputs)])]
        values += [np.hstack(precise)] if dtype == "float32" else []
        self.values = np.array(values, float).reshape(len(values), *self.points.shape[:2], -1)

    def _place_points(self, rng, count, dtype, never_negative):
        trials = trial_boxes(rng, count)
        lower, upper = (np.vstack(ends) for ends in zip(*trials.values(), strict=True))
        if never_negative:
            lower, upper = np.maximum(np.maximum(lower, -upper), 0) + 0.0, np.maximum(-lower, upper)
            upper += 0.0
        self.kinds = np.repeat(list(trials), [len(ends[0]) for ends in trials.values()])
        self.boxes = running.packed(lower, upper, np.dtype(dtype))
        self.points = points_in(rng, lower, upper, dtype)
        self.symbols = internals.symbols_at(self.boxes, self.points)
        return self.points.reshape(-1, SIZE)

    def examine(self, name):
        """Assert that all bounds of a function hold."""
        engine, rules, gaps = Engine(self.problem), self.rules[name], []
        for rule in rules:
            self._check(engine, rule + self.outputs, -self.values[..., rule])
            gaps.append(self._check(engine, rule, self.values[..., rule]))
        return Outcome(np.stack(gaps, 1), self.values[..., rules], self.kinds)

    def _check(self, engine, rule, values):
        function = engine.function(rule)

        def refute(claim, wrong):
            for precision, box, point in np.argwhere(wrong)[:1] if wrong.any() else ():
                raise AssertionError(
                    f"rule {rule} is {values[precision, box, point]!r} at "
                    f"{self.points[box, point].tolist()} in precision {precision}, against its "
                    f"{claim} on {self.boxes[box, :2].tolist()}"
                )

        has_guards = np.isin(function.tape.code.instructions["operation"], GUARDS).any()
        ways = [(function.symbol_choices[-1], {"by_cases": True})] * int(has_guards)
        ways += [(function.symbol_choices[-1], {})] * bool(len(function.tape.epigraph.terms))
        ways += [(symbols, {"whole": True}) for symbols in function.symbol_choices]
        for symbols, options in ways:
            found = internals.enclosure(function, self.boxes, self.symbols, symbols, **options)
            low, high = found.low[:, None], found.high[:, None]
            assert not np.isnan([low, high]).any()
            refute(f"interval {options}", (values < low) | (values > high))
            refute(f"lack of doubt {options}", np.isnan(values) & ~found.maybe_nan[:, None])
            refute(f"rows {options}", values < found.below)

        if len(function.tape.epigraph.terms):
            relaxed = engine.relax({rule: np.inf}, self.boxes[:, 0], self.boxes[:, 1])
            refute("relaxed bound", np.isfinite(values) & (values < relaxed.low[:, None]))

        below = np.full(values.shape[1:], -np.inf, np.longdouble)
        with np.errstate(invalid="ignore"):
            for box in range(len(self.boxes))[::CUT_EVERY]:
                points = self.points[box]
                at = points[box % len(points)]
                below[box] = internals.below_by_cuts(function, self.boxes[box], at, points)
            refute("cuts", np.isfinite(values) & (values < below))
            return np.where(found.maybe_nan, np.inf, found.high - found.low)


class Outcome(NamedTuple):
    gaps: np.ndarray
    """(boxes, outputs)"""
    values: np.ndarray
    kinds: np.ndarray

    def converged(self, kind, tolerance):
        """For boxes of this kind on which the function is finite, whether its bounds are close."""
        chosen = self.kinds == kind
        values = self.values[:, chosen]
        finite = np.isfinite(values).all((0, 2))
        return (self.gaps[chosen] <= tolerance * (1 + np.abs(values).max((0, 2))))[finite]
