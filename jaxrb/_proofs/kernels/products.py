"""Symbols for products of symbols, for a gain that multiplies a loop's state again and again.

The stages of a Runge-Kutta step repeat nearly the same product, and weigh it with large factors of
both signs. As independent errors these would add up; as multiples of one symbol they cancel.
"""

import numpy as np

from jaxrb._proofs.codes import CENTRE, EPS, ERROR, FIELDS, SPREAD, NoiseSymbols
from jaxrb._proofs.kernels.affine import HUGE, Linearisation, read
from jaxrb._proofs.kernels.lanes import Lanes, broadcast, larger, load, sqrt, store, where
from jaxrb._proofs.kernels.loops import height_of
from jaxrb._proofs.kernels.options import inlined


@inlined
def _reaches(work: np.ndarray, at: int, symbols: NoiseSymbols) -> tuple[Lanes, Lanes, Lanes]:
    """How far a value can be from its centre by the policy, by older errors, and by all else."""
    policy, squares, rest = broadcast(0.0), broadcast(HUGE**-2), load(work, at + ERROR)
    first = at + FIELDS + symbols.policy
    for row in range(at + FIELDS, first):
        policy += abs(load(work, row))
    for row in range(first, first + symbols.older):
        squares += load(work, row) * load(work, row)
    for row in range(first + symbols.older, at + height_of(symbols)):
        rest += abs(load(work, row))
    return policy, sqrt(squares), rest


@inlined
def refined(
    work: np.ndarray, to: int, x: int, y: int, plain: Linearisation, symbols: NoiseSymbols
) -> Linearisation:
    """A product's linearisation to y and to the form that this writes at `to`, in the place of x.

    Around the centres p and q, xy = qx + py - pq + (x - p)(y - q). That form is qx and the terms
    of (x - p)(y - q) that have symbols. Where this gains little, it is x, and `plain` stays.
    """
    a, b, height = read(work, x), read(work, y), height_of(symbols)
    a_policy, a_older, a_rest = _reaches(work, x, symbols)
    b_policy, b_older, b_rest = _reaches(work, y, symbols)
    a_reach, b_reach = a_policy + a_older + a_rest, b_policy + b_older + b_rest
    size = (abs(a.centre) + a_reach) * (abs(b.centre) + b_reach)
    slack = a_rest * b_reach + (a_policy + a_older) * b_rest + a_older * b_older
    slack += height * EPS * size + 1 / HUGE
    gains = (slack < 0.5 * plain.slack) & (larger(size, a_reach + b_reach) < HUGE)

    scale = where(gains, b.centre, 1.0)
    for row in range(FIELDS, height):
        store(work, to + row, scale * load(work, x + row))
    centre, first = scale * a.centre, FIELDS + symbols.policy
    mixed, pair = height - symbols.pairs - symbols.mixed, height - symbols.pairs
    for axis in range(FIELDS, first):
        of_a = where(gains, load(work, x + axis), 0.0)
        of_b = where(gains, load(work, y + axis), 0.0)
        for row in range(axis, first + symbols.older):
            slope = of_a * load(work, y + row) + of_b * load(work, x + row)
            if row == axis:
                # The square of a symbol is (1 + its pair's symbol) / 2, and was counted twice.
                slope *= 0.25
                centre += slope
            place = to + (pair if row < first else mixed)
            store(work, place, load(work, place) + slope)
            pair, mixed = pair + (row < first), mixed + (row >= first)
    store(work, to + CENTRE, centre)
    store(work, to + ERROR, where(gains, abs(scale) * a.error, a.error))
    store(work, to + SPREAD, where(gains, 2.0 * size, a.spread))
    return Linearisation(
        plain.low,
        plain.high,
        where(gains, 1.0, plain.a),
        where(gains, a.centre, plain.b),
        where(gains, -a.centre * b.centre, plain.offset),
        where(gains, slack, plain.slack),
        plain.maybe_nan,
    )
