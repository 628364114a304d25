"""Affine arithmetic (Comba and Stolfi, 1993), intersected with intervals.

`write` is the one routine that makes forms and accounts for rounding.
A box is `middle + radius * xi` with each symbol of xi in [-1, 1]. Every value of the program,
whether computed exactly or in floating point, is either NaN or satisfies

    low <= value <= high    and    |value - centre - slopes . xi| <= error.

It can only be NaN if `maybe_nan` is 1. The centre and the slopes are always finite.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxrb._proofs import codes
from jaxrb._proofs.codes import CENTRE, EPS, ERROR, FIELDS, HIGH, LOW, MAYBE_NAN, NOISE, SPREAD
from jaxrb._proofs.kernels.lanes import (
    Lanes,
    any_lane,
    broadcast,
    larger,
    load,
    multiply_add,
    smaller,
    store,
    where,
)
from jaxrb._proofs.kernels.options import inlined

# Larger affine parts are dropped, so that their products cannot overflow.
HUGE = 1e140


class AffineForm(NamedTuple):
    low: Lanes
    high: Lanes
    centre: Lanes
    error: Lanes
    spread: Lanes
    """At least the sum of |slopes|."""
    maybe_nan: Lanes


class Linearisation(NamedTuple):
    """Before rounding, a result is in [low, high], and within `slack` of `offset + a x + b y`."""

    low: Lanes
    high: Lanes
    a: Lanes
    b: Lanes
    offset: Lanes
    slack: Lanes
    maybe_nan: Lanes


@inlined
def read(work: np.ndarray, at: int) -> AffineForm:
    return AffineForm(
        load(work, at + LOW),
        load(work, at + HIGH),
        load(work, at + CENTRE),
        load(work, at + ERROR),
        load(work, at + SPREAD),
        load(work, at + MAYBE_NAN),
    )


@inlined
def store_form(work: np.ndarray, at: int, x: AffineForm) -> None:
    store(work, at + LOW, x.low)
    store(work, at + HIGH, x.high)
    store(work, at + CENTRE, x.centre)
    store(work, at + ERROR, x.error)
    store(work, at + SPREAD, x.spread)
    store(work, at + MAYBE_NAN, x.maybe_nan)


@inlined
def within_reach(low: Lanes, high: Lanes, centre: Lanes, radius: Lanes) -> tuple[Lanes, Lanes]:
    """The part of an interval that an affine form can reach."""
    reach = multiply_add(radius, 1 + EPS, multiply_add(EPS, abs(centre), 1 / HUGE))
    return larger(centre - reach, low), smaller(centre + reach, high)


@inlined
def rounded(low: Lanes, high: Lanes, step: codes.Instruction) -> tuple[Lanes, Lanes, Lanes]:
    """The interval after the program has rounded a value in it, and the most that this changes."""
    noise = broadcast(step.tiny)
    if step.rounding > 0:
        noise = multiply_add(step.rounding, larger(-low, high), noise)
        low *= where(low > 0.0, 1 - step.rounding, 1 + step.rounding)
        high *= where(high > 0.0, 1 + step.rounding, 1 - step.rounding)
        if step.limit < math.inf:
            low, high = larger(low, -step.limit), smaller(high, step.limit)
    if any_lane(smaller(abs(low), abs(high)) < step.tiny):
        low = where(abs(low) < step.tiny, where(low < 0.0, -step.tiny, 0.0), low)
        high = where(abs(high) < step.tiny, where(high > 0.0, step.tiny, 0.0), high)
    return low, high, noise


@inlined
def between(low: Lanes, high: Lanes, maybe_nan: Lanes) -> Linearisation:
    """A result of which only bounds are known."""
    zero = broadcast(0.0)
    return Linearisation(low, high, zero, zero, zero, broadcast(math.inf), maybe_nan)


@inlined
def along(
    low: Lanes, high: Lanes, a: Lanes, least: Lanes, most: Lanes, maybe_nan: Lanes
) -> Linearisation:
    """A result that exceeds `a x` by between `least` and `most`."""
    return Linearisation(
        low, high, a, broadcast(0.0), (most + least) * 0.5, abs(most - least) * 0.5, maybe_nan
    )


@inlined
def slopes_apart(work: np.ndarray, x: int, y: int, symbols: int) -> Lanes:
    total = broadcast(0.0)
    for row in range(FIELDS, FIELDS + symbols):
        total += abs(load(work, x + row) - load(work, y + row))
    return total


@inlined
def difference(work: np.ndarray, x: int, y: int, symbols: int) -> tuple[Lanes, Lanes]:
    """Bounds of x - y that use what the two have in common, if that may decide its sign."""
    a, b = read(work, x), read(work, y)
    low, high = a.low - b.high, a.high - b.low
    if not any_lane((low < 0.0) & (high > 0.0) & (a.spread > 0.0) & (b.spread > 0.0)):
        return larger(low, -math.inf), smaller(high, math.inf)
    return close_difference(work, x, y, symbols)


@inlined
def close_difference(work: np.ndarray, x: int, y: int, symbols: int) -> tuple[Lanes, Lanes]:
    a, b = read(work, x), read(work, y)
    low, high = a.low - b.high, a.high - b.low
    radius = a.error + b.error + slopes_apart(work, x, y, symbols)
    radius += EPS * ((1 + symbols) * radius + abs(a.centre) + abs(b.centre))
    centre = a.centre - b.centre
    return larger(low, centre - radius), smaller(high, centre + radius)


@inlined
def write(
    work: np.ndarray,
    to: int,
    x: int,
    y: int,
    found: Linearisation,
    step: codes.Instruction,
    symbols: int,
) -> None:
    """Make the form of a result from those of its operands, and round it as `step` does."""
    one, other = read(work, x), read(work, y)
    low, high = larger(found.low, -math.inf), smaller(found.high, math.inf)
    a, b = abs(found.a), abs(found.b)
    error = (
        where(a == 0.0, 0.0, a * one.error) + where(b == 0.0, 0.0, b * other.error) + found.slack
    )
    size = a * (abs(one.centre) + one.spread) + b * (abs(other.centre) + other.spread)
    size += abs(found.offset) + error
    error += EPS * size

    # On a wide box, the linearisation can be worse than the plain interval, or not exist.
    middle, radius = 0.5 * low + 0.5 * high, 0.5 * high - 0.5 * low
    usable, bounded = (size < HUGE) & (error <= radius), abs(middle) + radius < HUGE
    a, b = where(usable, found.a, 0.0), where(usable, found.b, 0.0)
    centre = a * one.centre + b * other.centre + found.offset
    centre = where(usable, centre, where(bounded, middle, 0.0))
    error = where(usable, error, where(bounded, radius + EPS * (abs(middle) + radius), math.inf))
    spread = broadcast(0.0)
    for row in range(FIELDS, FIELDS + symbols):
        slope = multiply_add(a, load(work, x + row), b * load(work, y + row))
        store(work, to + row, slope)
        spread += abs(slope)
    spread *= 1 + symbols * EPS
    low, high, noise = rounded(*within_reach(low, high, centre, spread + error), step)
    falls, rises = low < -step.largest, high > step.largest
    low = where(falls, -math.inf, smaller(low, step.largest))
    high = where(rises, math.inf, larger(high, -step.largest))
    noise = where(falls | rises, math.inf, noise)
    maybe_nan = where(falls & rises, 1.0, found.maybe_nan)
    store_form(
        work, to, AffineForm(low, high, centre, (error + noise) * (1 + EPS), spread, maybe_nan)
    )
    store(work, to + NOISE, noise)
