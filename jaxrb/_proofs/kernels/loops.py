"""Symbols for the errors in a loop, which let stable feedback shrink them.

Errors that are only added up in magnitude grow at every turn of an oscillation. Here each recent
error that matters has a symbol, and all older ones lie in an ellipsoid. A linear step maps an
ellipsoid to an ellipsoid, so nothing is lost on the way.
"""

import math
from typing import Any

import numpy as np

from jaxrb._proofs.codes import CENTRE, ERROR, FIELDS, SPREAD, Symbols
from jaxrb._proofs.kernels.forms import HUGE, OWN, read
from jaxrb._proofs.kernels.lanes import (
    Lanes,
    anywhere,
    larger,
    load,
    spread_out,
    sqrt,
    store,
    where,
)
from jaxrb._proofs.kernels.options import inlined, part

# Added to the diagonal of an ellipsoid's matrix, this share outweighs the rounding of its factor.
JITTER = 1e-10
LOOKAHEAD, LEAST_WEIGHT = 4, 1e-5


@inlined
def height_of(symbols: Symbols) -> int:
    """The rows of a slot."""
    return FIELDS + symbols.policy + symbols.older + symbols.recent + symbols.mixed + symbols.pairs


@part
def total_error(work: np.ndarray, at: int, symbols: Symbols) -> Lanes:
    """A value's error with that which its loop symbols stand for."""
    squares, error = spread_out(HUGE**-2), load(work, at + ERROR)
    if symbols.older == 0:
        return error
    first = at + FIELDS + symbols.policy
    for row in range(first, first + symbols.older):
        squares += load(work, row) * load(work, row)
    for row in range(first + symbols.older, at + height_of(symbols)):
        error += abs(load(work, row))
    return (error + sqrt(squares)) * (1 + height_of(symbols) * OWN)


@part
def release(work: np.ndarray, at: int, symbols: Symbols) -> None:
    """Make a value independent of the loop symbols, whose meaning is about to change."""
    store(work, at + ERROR, total_error(work, at, symbols))
    for row in range(at + FIELDS + symbols.policy, at + height_of(symbols)):
        store(work, row, 0.0)


@inlined
def name_error(work: np.ndarray, at: int, number: int, symbols: Symbols) -> None:
    """Give a value's error the recent symbol with this number, which nothing may be using."""
    error = load(work, at + ERROR)
    named = where(error < HUGE, error, 0.0)
    store(work, at + FIELDS + symbols.policy + symbols.older + number, named)
    store(work, at + ERROR, where(error < HUGE, 0.0, math.inf))
    store(work, at + SPREAD, (load(work, at + SPREAD) + named) * (1 + OWN))


@part
def _restart_if_lost(work: np.ndarray, at: int, symbols: Symbols) -> None:
    """A value whose form is far wider than its interval starts again from that interval."""
    x = read(work, at)
    radius = 0.5 * x.high - 0.5 * x.low
    lost = (total_error(work, at, symbols) > 2.0 * radius) & (larger(-x.low, x.high) < HUGE)
    if anywhere(lost):
        middle = 0.5 * x.low + 0.5 * x.high
        store(work, at + CENTRE, where(lost, middle, x.centre))
        store(work, at + ERROR, where(lost, radius + OWN * (abs(middle) + radius), x.error))
        for row in range(at + FIELDS, at + height_of(symbols)):
            store(work, row, where(lost, 0.0, load(work, row)))


@part
def _weigh(work: np.ndarray, state: np.ndarray, symbols: Symbols, spare: np.ndarray) -> None:
    """How much each value of the state matters a few steps on, squared. Any weights are safe.

    The symbols that the state's errors got a step ago show the derivatives of that step.
    """
    height, n = height_of(symbols), symbols.older
    named, weights, scratch = len(spare) - n, len(spare) - 2 * n, len(spare) - 3 * n
    for i in range(len(state)):
        store(spare, weights + i, 1.0)
    for _ in range(LOOKAHEAD):
        largest = spread_out(1 / HUGE)
        for j in range(len(state)):
            effect = spread_out(0.0)
            for i in range(len(state)):
                slope = load(work, state[i] * height + FIELDS + symbols.policy + n + j)
                effect += load(spare, weights + i) * slope * slope
            effect = effect / (load(spare, named + j) * load(spare, named + j))
            store(spare, scratch + j, where(effect < HUGE, effect, 1.0))
            largest = larger(load(spare, scratch + j), largest)
        for j in range(len(state)):
            store(spare, weights + j, larger(load(spare, scratch + j) / largest, LEAST_WEIGHT))


@part
def _ellipsoid(work: np.ndarray, state: np.ndarray, symbols: Symbols, spare: np.ndarray) -> None:
    """The Cholesky factor of an ellipsoid around the state's errors, by rows in `spare`.

    A sum of ellipsoids G_j lies in the one with the matrix sum(G_j G_j' / share_j), for any shares
    that add up to 1. Shares in proportion to their sizes give the least trace, which is
    taken with weights. Otherwise a large value that matters little would inflate the others.
    """
    height, first, n = height_of(symbols), FIELDS + symbols.policy, symbols.older
    shares, older, total = n * n, spread_out(HUGE**-2), spread_out(0.0)
    columns = n + symbols.recent + symbols.mixed
    for column in range(columns):
        size = spread_out(HUGE**-2)
        for i in range(len(state)):
            slope = load(work, state[i] * height + first + column)
            size += load(spare, len(spare) - 2 * n + i) * slope * slope
        if column < n:
            older += size
        else:
            total += sqrt(size)
            store(spare, shares + column, 1.0 / sqrt(size))
    total += sqrt(older)
    for column in range(n):
        store(spare, shares + column, 1.0 / sqrt(older))

    for i in range(len(state)):
        for k in range(i + 1):
            one, other, entry = (
                state[i] * height + first,
                state[k] * height + first,
                spread_out(0.0),
            )
            for column in range(columns):
                # This factor is at least 1, so nothing underflows that it would have magnified.
                factor = load(spare, shares + column) * total
                entry += load(work, one + column) * factor * load(work, other + column)
            least = JITTER * entry + HUGE**-2
            for j in range(k):
                entry -= load(spare, i * n + j) * load(spare, k * n + j)
            entry = entry / load(spare, k * n + k) if k < i else sqrt(larger(entry, 0.0) + least)
            store(spare, i * n + k, entry)


@part
def rename(
    work: np.ndarray, step: Any, operands: np.ndarray, symbols: Symbols, spare: np.ndarray
) -> None:
    """At the end of a step: take the recent errors into the ellipsoid, and name the state's own."""
    height, first = height_of(symbols), FIELDS + symbols.policy
    state = operands[step.first : step.first + step.detail]
    for slot in operands[step.first + step.detail : step.first + step.count]:
        release(work, slot * height, symbols)
    for slot in state:
        _restart_if_lost(work, slot * height, symbols)
    _weigh(work, state, symbols, spare)
    _ellipsoid(work, state, symbols, spare)
    for i in range(len(state)):
        at, spread = state[i] * height, spread_out(0.0)
        for column in range(height - symbols.pairs - first):
            entry = load(spare, i * symbols.older + column) if column <= i else spread_out(0.0)
            store(work, at + first + column, entry)
        for row in range(at + FIELDS, at + first + i + 1):
            spread += abs(load(work, row))
        for row in range(at + height - symbols.pairs, at + height):
            spread += abs(load(work, row))
        store(work, at + SPREAD, spread * (1 + height * OWN))
        store(spare, len(spare) - symbols.older + i, load(work, at + ERROR))
        name_error(work, at, i, symbols)
