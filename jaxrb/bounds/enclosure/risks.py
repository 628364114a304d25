"""Enclosures of a model's risks and constraints over a batch of boxes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrb.bounds.enclosure import arrays, flow
from jaxrb.bounds.enclosure.forms import (
    SYMBOLS,
    Form,
    choose,
    eps,
    from_interval,
    lift,
    tight,
    tiny,
)
from jaxrb.bounds.enclosure.interpreter import Interpreter
from jaxrb.oracle.model import Model
from jaxrb.oracle.program import Program

# Only the rows closest to mattering go on to the linear program.
MAX_ROWS = 40


class Enclosure(NamedTuple):
    """Over each box, low <= value <= high, and value >= offsets[k] + slopes[k] . xi for each k."""

    low: Float[Array, " boxes"]
    high: Float[Array, " boxes"]
    offsets: Float[Array, "boxes rows"]
    slopes: Float[Array, "boxes rows d"]


class Measure(NamedTuple):
    """What is known of a risk measure; see `RiskMeasure`."""

    monotone: bool
    dual_weights: bytes | None


def enclose_constraints(model: Model, boxes: Float[Array, "boxes 5 d"]) -> Enclosure:
    """The largest constraint value. A box is (lower, upper, middle, radius, a point in it)."""
    program = model.constraints
    assert program is not None

    def bound(policies: Form, spare: int) -> tuple[Form, Form]:
        values = jax.vmap(lambda policy: tight(_run(program, Interpreter(spare), policy)))(policies)
        # One constraint that is surely violated is enough, whatever is unknown of the others.
        low = jnp.where(values.unknown, -jnp.inf, values.lo).max(-1)
        return from_interval(low, values.hi.max(-1)), values

    whole, rows = _over_symbols(bound, boxes, program)
    return _enclosure(whole, rows, (rows.centre - rows.error) / (rows.spread + tiny(rows.lo)))


def enclose_risk(
    model: Model, boxes: Float[Array, "boxes 5 d"], rule: int, measure: Measure, two_sided: bool
) -> Enclosure:
    """One rule's risk. Unless `two_sided`, the upper bound may be left infinite to save work."""
    program = model.violations.only([rule])
    count = model.scenario_count
    weights = None if measure.dual_weights is None else np.frombuffer(measure.dual_weights)
    scenarios, per_box, defined = model.scenarios, None, jnp.ones(len(boxes), bool)
    only_tail = model.is_sampled(rule) and weights is not None and len(weights) < count
    if only_tail:
        assert weights is not None
        # The weights bound the risk below on any scenarios, and best on the worst ones nearby.
        nearby = model.samples(boxes[:, 4], [rule])[rule]
        tail = jax.lax.top_k(nearby, len(weights))[1].T
        defined = jnp.isfinite(nearby).all(-1)
        if not two_sided:
            scenarios, per_box = [leaf[tail] for leaf in scenarios], 0

    def deterministic(policy: Form, spare: int) -> tuple[Form, Form]:
        interpreter = Interpreter(spare)
        value = _run(program, interpreter, policy, *(leaf[0] for leaf in scenarios))
        return tight(value), tight(interpreter.pieces.of(value))

    def bound(policies: Form, spare: int) -> tuple[Form, Form]:
        if model.measures[rule] is None:
            return jax.vmap(lambda policy: deterministic(policy, spare))(policies)

        def violation(policy: Form, scenario: list[Array]) -> Form:
            return tight(_run(program, Interpreter(spare), policy, *scenario))

        over_boxes = jax.vmap(violation, (0, per_box))
        if scenarios:
            samples = jax.vmap(over_boxes, (None, 0))(policies, scenarios)
        else:
            samples = arrays.each(lambda part: part[None], over_boxes(policies, []))
        if weights is None:
            risk = _measured(model, rule, measure.monotone, samples)
            return risk, arrays.each(lambda part: part[:, None], risk)
        high = jnp.full(len(boxes), jnp.inf, boxes.dtype)
        if two_sided:
            high = _measured(model, rule, True, samples).hi
            if only_tail:
                samples = arrays.each(lambda part: jnp.take_along_axis(part, tail, 0), samples)
        risk, rows = _weighted_below(jnp.asarray(weights, boxes.dtype), samples)
        return from_interval(risk.lo, high), rows

    whole, rows = _over_symbols(bound, boxes, program)
    # Where the risk may be NaN, or was seen to be, no row may prune.
    defined &= ~whole.unknown & ~jnp.isnan(whole.hi)
    found = _enclosure(whole, rows, rows.centre - rows.error + rows.spread / 2)
    return found._replace(
        low=jnp.where(defined, found.low, -jnp.inf),
        high=jnp.where(defined, found.high, jnp.inf),
        offsets=jnp.where(defined[:, None], found.offsets, -jnp.inf),
    )


def _run(program: Program, interpreter: Interpreter, *arguments: Any) -> Form:
    inputs = [*program.parameters, *arguments]
    return lift(interpreter.run(program.graph.jaxpr, program.constants, inputs, [True])[0])


def _over_symbols(
    bound: Callable[[Form, int], tuple[Form, Form]], boxes: Array, program: Program
) -> tuple[Form, Form]:
    """Run `bound(policies, spare symbols)`. The slopes of its results gain a last axis of d."""
    lower, upper, middle, radius, _ = boxes.swapaxes(0, 1)
    size, spare = lower.shape[1], flow.state_symbols(program.graph.jaxpr)

    def one_symbol(unit: Array) -> tuple[Form, Form]:
        policies = Form(lower, upper, middle, radius * unit, jnp.zeros_like(lower), radius)
        return bound(policies, spare)

    axes = Form(None, None, None, -1, None, None)  # type: ignore[arg-type]
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        results = jax.vmap(one_symbol, out_axes=(axes, axes), axis_name=SYMBOLS)(
            jnp.eye(size + spare, size, dtype=boxes.dtype)
        )
    whole, rows = (form._replace(slope=form.slope[..., :size]) for form in results)
    return whole, rows


def _measured(model: Model, rule: int, monotone: bool, samples: Form) -> Form:
    """A risk measure of samples shaped (scenarios, boxes)."""
    program = model.measures[rule]
    assert program is not None
    if not monotone:
        return jax.vmap(lambda column: tight(_run(program, Interpreter(0), column)), 1)(samples)
    lo, hi = (model.measure(rule, end.T) for end in (samples.lo, samples.hi))
    relative = np.expm1((len(samples.lo) + 4) * eps(lo)).item()
    lo -= relative * jnp.abs(samples.lo).max(0)
    hi += relative * jnp.abs(samples.hi).max(0)
    return from_interval(jnp.maximum(lo, samples.lo.min(0)), hi)


def _weighted_below(weights: Array, samples: Form) -> tuple[Form, Form]:
    """The weighted sum of samples shaped (scenarios, boxes), and two rows below it."""

    def total(forms: Form) -> Form:
        return arrays.dot(weights, forms, (((0,), (0,)), ((), ())))

    # Only lower sides are used, and a huge upper side would inflate the rounding allowance.
    floors = from_interval(samples.lo, samples.lo)
    mixed = choose(samples.centre - samples.error > samples.lo, samples, floors)
    rows = [total(forms._replace(hi=forms.lo)) for forms in (samples, mixed)]
    return total(floors), arrays.each(lambda *parts: jnp.stack(parts, 1), *rows)


def _enclosure(whole: Form, rows: Form, relevance: Array) -> Enclosure:
    offsets = rows.centre - rows.error - 2 * eps(rows.lo) * rows.size
    usable = jnp.isfinite(offsets) & ~rows.unknown & jnp.isfinite(rows.slope).all(-1)
    offsets = jnp.where(usable, offsets, -jnp.inf)
    slopes = jnp.where(usable[..., None], rows.slope, 0)
    if offsets.shape[1] > MAX_ROWS:
        best = jax.lax.top_k(jnp.where(usable, relevance, -jnp.inf), MAX_ROWS)[1]
        offsets = jnp.take_along_axis(offsets, best, 1)
        slopes = jnp.take_along_axis(slopes, best[..., None], 1)
    low = jnp.where(jnp.isfinite(whole.lo), whole.lo, -jnp.inf)
    return Enclosure(low, jnp.where(jnp.isfinite(whole.hi), whole.hi, jnp.inf), offsets, slopes)
