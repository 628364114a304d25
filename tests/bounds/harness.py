"""Encloses many functions in one compiled kernel, and compares the result with sampled values."""

import itertools
import math
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxrb as rb
from jaxrb.bounds.enclosure import risks
from jaxrb.bounds.enclosure.forms import Form, tight
from jaxrb.bounds.enclosure.interpreter import Interpreter
from jaxrb.bounds.proved import Prover
from jaxrb.oracle import compat
from jaxrb.oracle.kernel import Kernel

SIZE = 3
WIDTHS = (4.0, 1.0, 0.1, 1e-2, 1e-4, 1e-6)
# Kinks, poles, ties and branch cuts lie on this grid.
GRID = np.array([-2, -1, -0.5, 0, 0, 0.5, 1, 2])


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


def symbols_at(boxes, points):
    """xi of points (boxes, points, d), in extended precision."""
    middle, radius = (boxes[:, None, i].astype(np.longdouble) for i in (2, 3))
    return (points - middle) / np.where(radius > 0, radius, 1)


def assert_encloses(found, boxes, points, values):
    """Values (boxes, points) lie within an `Enclosure` and above each of its rows."""
    assert not np.isnan(np.concatenate([part.ravel() for part in found])).any()
    assert not (values < found.low[:, None]).any()
    assert not (values > found.high[:, None]).any()
    rows = found.offsets[:, None] + symbols_at(boxes, points) @ found.slopes.swapaxes(1, 2)
    assert not (values[..., None] < rows).any()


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


def _all_outputs(model, boxes):
    program = model.constraints

    def bound(policies, spare):
        forms = jax.vmap(lambda x: tight(risks._run(program, Interpreter(spare), x)))(policies)
        return forms, forms

    return risks._over_symbols(bound, boxes, program)[0]


class Outcome(NamedTuple):
    """One function's forms (boxes, outputs) and values (precisions, boxes, points, outputs)."""

    form: Form
    values: np.ndarray
    xi: np.ndarray
    kinds: np.ndarray
    boxes: np.ndarray

    def assert_sound(self):
        lo, hi, centre, error, spread = (
            getattr(self.form, name)[:, None].astype(np.longdouble)
            for name in ("lo", "hi", "centre", "error", "spread")
        )
        assert (np.isnan(lo) == np.isnan(hi)).all()
        with np.errstate(invalid="ignore"):
            inside = (lo <= self.values) & (self.values <= hi)
            line = centre + self.xi @ self.form.slope.swapaxes(1, 2)
            own_rounding = 4 * np.finfo(np.longdouble).eps * (np.abs(centre) + spread)
            astray = np.isfinite(line) & (np.abs(self.values - line) > error + own_rounding)
        for what, wrong in (("interval", ~inside), ("affine part", astray)):
            for precision, box, point, output in np.argwhere(wrong & ~np.isnan(lo))[:1]:
                raise AssertionError(
                    f"output {output} is {self.values[precision, box, point, output]!r}, outside "
                    f"its {what}: {[part[box, output] for part in self.form]} on "
                    f"{self.boxes[box, :2].tolist()} in precision {precision}"
                )

    def converged(self, kind, tolerance):
        """For boxes of this kind on which the function is finite, whether its bounds are close."""
        chosen = self.kinds == kind
        values, gap = self.values[:, chosen], self.form.hi[chosen] - self.form.lo[chosen]
        finite = np.isfinite(values).all((0, 2))
        return (gap <= tolerance * (1 + np.abs(values).max((0, 2))))[finite]


def examine(functions, dtype, seed=0, count=24, options=None):
    """An `Outcome` for each named function of a policy of SIZE numbers.

    Compiler `options` replace those that the search uses.
    """

    def outputs(x):
        return [jnp.ravel(function(x)).astype(x.dtype) for function in functions.values()]

    problem = rb.Problem(
        lambda x, _: x[0],
        rb.Rulebook([rb.Rule("unused")]),
        lower=-np.ones(SIZE),
        upper=np.ones(SIZE),
        constraints=outputs,
        dtype=dtype,
    )
    prover, rng = Prover.of(problem), np.random.default_rng(seed)
    trials = trial_boxes(rng, count)
    lower, upper = (np.vstack(ends) for ends in zip(*trials.values(), strict=True))
    kinds = np.repeat(list(trials), [len(ends[0]) for ends in trials.values()])
    boxes, points = prover.pack(lower, upper), points_in(rng, lower, upper, dtype)
    model, x64 = prover.oracle.model, prover.oracle.x64
    with mock.patch.dict(compat.CPU_OPTIONS, options or {}):
        forms = Kernel(_all_outputs, model, x64)(boxes)

    flat = points.reshape(-1, SIZE)
    with jax.enable_x64(x64):
        values = [jax.jit(type(model).constraint_values)(model, flat.astype(dtype))]
    with jax.enable_x64(True):
        shapes = jax.eval_shape(outputs, flat[0])
        if not x64:
            values.append(jax.jit(jax.vmap(lambda x: jnp.concatenate(outputs(x))))(flat))
    values = np.array(values, float).reshape(len(values), *points.shape[:2], -1)
    ends = np.cumsum([0, *(math.prod(shape.shape) for shape in shapes)])
    xi = symbols_at(boxes, points)
    return {
        name: Outcome(Form(*(part[:, a:b] for part in forms)), values[..., a:b], xi, kinds, boxes)
        for name, a, b in zip(functions, ends[:-1], ends[1:], strict=True)
    }
