"""Enclosures of a model's risks and constraints over a batch of boxes."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrb.bounds.enclosure import arrays, cuts, flow
from jaxrb.bounds.enclosure.forms import (
    SYMBOLS,
    Form,
    eps,
    from_interval,
    lift,
    tight,
    tiny,
)
from jaxrb.bounds.enclosure.interpreter import Interpreter
from jaxrb.bounds.enclosure.pieces import BELOW, flattened
from jaxrb.oracle.model import Model
from jaxrb.oracle.program import Program

# Only the rows closest to mattering go on to the linear program.
MAX_ROWS = 40
Bound = Callable[[Form, int], tuple[Form, Form]]


class Enclosure(NamedTuple):
    """Over each box, low <= value <= high, and value >= offsets[k] + slopes[k] . xi for each k."""

    low: Any
    high: Any
    offsets: Any
    """(boxes, rows)"""
    slopes: Any
    """(boxes, rows, d)"""


class Measure(NamedTuple):
    """What is known of a risk measure; see `RiskMeasure`."""

    monotone: bool
    dual_weights: bytes | None
    selects: bool = False
    """Whether the risk is one of the samples, and so has no rounding of its own."""


def enclose_constraints(model: Model, boxes: Float[Array, "boxes 5 d"]) -> Enclosure:
    """The largest constraint value. A box is (lower, upper, middle, radius, a point in it)."""
    program = model.constraints
    assert program is not None

    def bound(policies: Form, spare: int) -> tuple[Form, Form]:
        values = jax.vmap(lambda policy: tight(_run(program, Interpreter(spare), policy)))(policies)
        return values, values

    values, rows = _over_symbols(bound, boxes, program)
    offsets, slopes = _lower_sides(rows)
    nearness = offsets / (rows.spread + tiny(offsets))
    # One constraint that is surely violated is enough, whatever is unknown of the others.
    low = jnp.where(jnp.isfinite(values.lo), values.lo, -jnp.inf).max(-1)
    high = jnp.where(values.unknown, jnp.inf, values.hi).max(-1)
    return Enclosure(low, high, *_most_relevant(offsets, slopes, nearness))


def enclose_risk(
    model: Model, boxes: Float[Array, "boxes 5 d"], rule: int, measure: Measure, two_sided: bool
) -> Enclosure:
    """One rule's risk. Unless `two_sided`, the upper bound may be left infinite to save work."""
    program = model.violations.only([rule])
    if model.measures[rule] is None:
        one = [leaf[:1] for leaf in model.scenarios]
        samples, pieces = _over_symbols(_simulation(program, one, None), boxes, program)
        offsets, slopes = (side[0] for side in _lower_sides(pieces))
        rows = _most_relevant(offsets, slopes, offsets + pieces.spread[0] / 2)
        return _guarded(Enclosure(samples.lo[0], samples.hi[0], *rows))
    if measure.dual_weights is not None:
        weights = jnp.asarray(np.frombuffer(measure.dual_weights), boxes.dtype)
        return _guarded(_by_dual_weights(model, boxes, rule, weights, two_sided))

    def bound(policies: Form, spare: int) -> tuple[Form, Form]:
        samples = _simulation(program, model.scenarios, None)(policies, spare)[0]
        measured = jax.vmap(lambda x: tight(_run(model.measures[rule], Interpreter(0), x)), 1)
        if measure.selects:
            risk = from_interval(*(model.measure(rule, end.T) for end in (samples.lo, samples.hi)))
        elif measure.monotone:
            # Only an enclosure knows how much a user's formula rounds.
            least, most = (measured(from_interval(end, end)) for end in (samples.lo, samples.hi))
            noise = jnp.maximum(least.hi - least.lo, most.hi - most.lo)
            risk = from_interval(least.lo - noise, most.hi + noise)
        else:
            risk = measured(samples)
        return risk, arrays.each(lambda part: part[:, None], risk)

    risk, row = _over_symbols(bound, boxes, program)
    return _guarded(Enclosure(risk.lo, risk.hi, *_lower_sides(row)))


def _by_dual_weights(
    model: Model, boxes: Array, rule: int, weights: Array, two_sided: bool
) -> Enclosure:
    """The weights bound the risk below on any scenarios, and best on the worst ones nearby.

    Those are judged at the middle and at the given point together; either alone is much weaker.
    """
    program, scenarios, per_box = model.violations.only([rule]), model.scenarios, None
    tail, defined = None, jnp.ones(len(boxes), bool)
    if len(weights) < model.scenario_count:
        probes = jnp.concatenate([boxes[:, 2], boxes[:, 4]])
        nearby = model.samples(probes, [rule])[rule].reshape(2, len(boxes), -1).sum(0)
        tail, defined = jax.lax.top_k(nearby, len(weights))[1].T, jnp.isfinite(nearby).all(-1)
        if not two_sided:
            scenarios, per_box, tail = [leaf[tail] for leaf in scenarios], 0, None
    samples, pieces = _over_symbols(_simulation(program, scenarios, per_box), boxes, program)
    high = _ceiling(model, rule, samples.hi) if two_sided else jnp.full(len(boxes), jnp.inf)
    floors, (offsets, slopes) = samples.lo, _lower_sides(pieces)
    if tail is not None:
        floors, offsets, slopes = (
            x[tail, jnp.arange(len(boxes))] for x in (floors, offsets, slopes)
        )
    start = (boxes[:, 4] - boxes[:, 2]) / (boxes[:, 3] + tiny(boxes))
    low, offsets, slopes = cuts.weighted_cuts(weights, floors, offsets, slopes, start)
    return Enclosure(jnp.where(defined, low, jnp.nan), high, offsets, slopes)


def _run(program: Any, interpreter: Interpreter, *arguments: Any) -> Form:
    inputs = [*program.parameters, *arguments]
    return lift(interpreter.run(program.graph.jaxpr, program.constants, inputs, [True])[0])


def _simulation(program: Program, scenarios: list[Array], per_box: int | None) -> Bound:
    """Violations (scenarios, boxes) and their pieces. Each box may have scenarios of its own."""

    def bound(policies: Form, spare: int) -> tuple[Form, Form]:
        def violation(policy: Form, scenario: list[Array]) -> tuple[Form, Form]:
            interpreter = Interpreter(spare)
            value = _run(program, interpreter, policy, *scenario)
            return tight(value), flattened(interpreter.pieces.of(value, BELOW))

        over_boxes = jax.vmap(violation, (0, per_box))
        count = len(scenarios[0]) if scenarios else 1
        return jax.vmap(over_boxes, (None, 0), axis_size=count)(policies, scenarios)

    return bound


def _over_symbols(bound: Bound, boxes: Array, program: Program) -> tuple[Form, Form]:
    """Run `bound(policies, spare symbols)`. The slopes of its results gain a last axis of d."""
    lower, upper, middle, radius, _ = boxes.swapaxes(0, 1)
    size, spare = lower.shape[1], flow.state_symbols(program.graph.jaxpr)

    def one_symbol(unit: Array) -> tuple[Form, Form]:
        # The oracle reads a subnormal policy as zero.
        error = jnp.full_like(lower, tiny(lower))
        policies = Form(lower, upper, middle, radius * unit, error, radius)
        return bound(policies, spare)

    axes = Form(None, None, None, -1, None, None)  # type: ignore[arg-type]
    results = jax.vmap(one_symbol, out_axes=(axes, axes), axis_name=SYMBOLS)(
        jnp.eye(size + spare, size, dtype=boxes.dtype)
    )
    whole, rows = (form._replace(slope=form.slope[..., :size]) for form in results)
    return whole, rows


def _ceiling(model: Model, rule: int, highs: Float[Array, "scenarios boxes"]) -> Array:
    """At least a weighted sum of ordered samples, each of which is at most its high."""
    relative = math.expm1((len(highs) + 4) * eps(highs))
    return model.measure(rule, highs.T) + relative * jnp.abs(highs).max(0) + tiny(highs)


def _lower_sides(forms: Form) -> tuple[Array, Array]:
    offsets = forms.centre - forms.error - 2 * eps(forms.lo) * forms.size
    # The spread is at least every slope, so a finite offset means finite slopes.
    usable = jnp.isfinite(offsets) & ~forms.unknown
    return jnp.where(usable, offsets, -jnp.inf), jnp.where(usable[..., None], forms.slope, 0)


def _most_relevant(offsets: Array, slopes: Array, relevance: Array) -> tuple[Array, Array]:
    if offsets.shape[1] <= MAX_ROWS:
        return offsets, slopes
    best = jax.lax.top_k(jnp.where(offsets > -jnp.inf, relevance, -jnp.inf), MAX_ROWS)[1]
    return jnp.take_along_axis(offsets, best, 1), jnp.take_along_axis(slopes, best[..., None], 1)


def _guarded(found: Enclosure) -> Enclosure:
    """Where the risk may be NaN or has overflowed, nothing may prune."""
    defined = jnp.isfinite(found.low) & (found.high > -jnp.inf)
    return Enclosure(
        jnp.where(defined, found.low, -jnp.inf),
        jnp.where(defined, found.high, jnp.inf),
        jnp.where(defined[:, None] & jnp.isfinite(found.offsets), found.offsets, -jnp.inf),
        jnp.where(jnp.isfinite(found.slopes), found.slopes, 0),
    )
