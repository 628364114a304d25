"""Noise symbols for the errors in a loop, against the wrapping effect (Moore, 1966).

Errors that are only added up in magnitude grow at every turn of an oscillation. Here each recent
error that matters has a symbol, and all older ones lie in an ellipsoid. A linear step maps an
ellipsoid to an ellipsoid, so nothing is lost on the way.
"""

import math

import numpy as np

from jaxrb._proofs.codes import CENTRE, EPS, ERROR, FIELDS, SPREAD, Instruction, NoiseSymbols
from jaxrb._proofs.kernels.affine import HUGE, read
from jaxrb._proofs.kernels.lanes import Lanes, any_lane, broadcast, larger, load, sqrt, store, where
from jaxrb._proofs.kernels.options import inlined, subroutine

# Added to the diagonal of an ellipsoid's matrix, this share outweighs the rounding of its factor.
JITTER = 1e-10
LOOKAHEAD, LEAST_WEIGHT = 4, 1e-5


@inlined
def height_of(symbols: NoiseSymbols) -> int:
    """The rows of a slot."""
    return FIELDS + symbols.policy + symbols.older + symbols.recent + symbols.mixed + symbols.pairs


@subroutine
def total_error(work: np.ndarray, at: int, symbols: NoiseSymbols) -> Lanes:
    """A value's error with that which its loop symbols stand for."""
    squares, error = broadcast(HUGE**-2), load(work, at + ERROR)
    if symbols.older == 0:
        return error
    first = at + FIELDS + symbols.policy
    for row in range(first, first + symbols.older):
        squares += load(work, row) * load(work, row)
    for row in range(first + symbols.older, at + height_of(symbols)):
        error += abs(load(work, row))
    return (error + sqrt(squares)) * (1 + height_of(symbols) * EPS)


@subroutine
def release(work: np.ndarray, at: int, symbols: NoiseSymbols) -> None:
    """Make a value independent of the loop symbols, whose meaning is about to change."""
    store(work, at + ERROR, total_error(work, at, symbols))
    for row in range(at + FIELDS + symbols.policy, at + height_of(symbols)):
        store(work, row, 0.0)


@inlined
def assign_symbol(work: np.ndarray, at: int, number: int, symbols: NoiseSymbols) -> None:
    """Give a value's error the recent symbol with this number, which nothing may be using."""
    error = load(work, at + ERROR)
    named = where(error < HUGE, error, 0.0)
    store(work, at + FIELDS + symbols.policy + symbols.older + number, named)
    store(work, at + ERROR, where(error < HUGE, 0.0, math.inf))
    store(work, at + SPREAD, (load(work, at + SPREAD) + named) * (1 + EPS))


@inlined
def assign_fork_symbol(work: np.ndarray, at: int, step: Instruction, symbols: NoiseSymbols) -> None:
    """If the instruction asks for a symbol, and there is one for it."""
    if 0 < step.symbol <= symbols.recent - symbols.older:
        assign_symbol(work, at, symbols.older + step.symbol - 1, symbols)


@subroutine
def _restart_if_lost(work: np.ndarray, at: int, symbols: NoiseSymbols) -> None:
    """A value whose form is far wider than its interval starts again from that interval."""
    x = read(work, at)
    radius = 0.5 * x.high - 0.5 * x.low
    lost = (total_error(work, at, symbols) > 2.0 * radius) & (larger(-x.low, x.high) < HUGE)
    if any_lane(lost):
        middle = 0.5 * x.low + 0.5 * x.high
        store(work, at + CENTRE, where(lost, middle, x.centre))
        store(work, at + ERROR, where(lost, radius + EPS * (abs(middle) + radius), x.error))
        for row in range(at + FIELDS, at + height_of(symbols)):
            store(work, row, where(lost, 0.0, load(work, row)))


@subroutine
def _weigh(work: np.ndarray, state: np.ndarray, symbols: NoiseSymbols, scratch: np.ndarray) -> None:
    """How much each value of the state matters a few steps on, squared. Any weights are safe.

    The symbols that the state's errors got a step ago show the derivatives of that step.
    """
    height, n = height_of(symbols), symbols.older
    named, weights, effects = len(scratch) - n, len(scratch) - 2 * n, len(scratch) - 3 * n
    for i in range(len(state)):
        store(scratch, weights + i, 1.0)
    for _ in range(LOOKAHEAD):
        largest = broadcast(1 / HUGE)
        for j in range(len(state)):
            effect = broadcast(0.0)
            for i in range(len(state)):
                slope = load(work, state[i] * height + FIELDS + symbols.policy + n + j)
                effect += load(scratch, weights + i) * slope * slope
            effect = effect / (load(scratch, named + j) * load(scratch, named + j))
            store(scratch, effects + j, where(effect < HUGE, effect, 1.0))
            largest = larger(load(scratch, effects + j), largest)
        for j in range(len(state)):
            store(scratch, weights + j, larger(load(scratch, effects + j) / largest, LEAST_WEIGHT))


@subroutine
def _ellipsoid(
    work: np.ndarray, state: np.ndarray, symbols: NoiseSymbols, scratch: np.ndarray
) -> None:
    """The Cholesky factor of an ellipsoid around the state's errors, by rows in `scratch`.

    A sum of ellipsoids G_j lies in the one with the matrix sum(G_j G_j' / share_j), for any shares
    that add up to 1. Shares in proportion to their sizes give the least trace, which is
    taken with weights. Otherwise a large value that matters little would inflate the others.
    """
    height, first, n = height_of(symbols), FIELDS + symbols.policy, symbols.older
    shares, older, total = n * n, broadcast(HUGE**-2), broadcast(0.0)
    columns = n + symbols.recent + symbols.mixed
    for column in range(columns):
        size = broadcast(HUGE**-2)
        for i in range(len(state)):
            slope = load(work, state[i] * height + first + column)
            size += load(scratch, len(scratch) - 2 * n + i) * slope * slope
        if column < n:
            older += size
        else:
            total += sqrt(size)
            store(scratch, shares + column, 1.0 / sqrt(size))
    total += sqrt(older)
    for column in range(n):
        store(scratch, shares + column, 1.0 / sqrt(older))

    for i in range(len(state)):
        for k in range(i + 1):
            one = state[i] * height + first
            other = state[k] * height + first
            entry = broadcast(0.0)
            for column in range(columns):
                # This factor is at least 1, so nothing underflows that it would have magnified.
                factor = load(scratch, shares + column) * total
                entry += load(work, one + column) * factor * load(work, other + column)
            least = JITTER * entry + HUGE**-2
            for j in range(k):
                entry -= load(scratch, i * n + j) * load(scratch, k * n + j)
            entry = entry / load(scratch, k * n + k) if k < i else sqrt(larger(entry, 0.0) + least)
            store(scratch, i * n + k, entry)


@subroutine
def condense(
    work: np.ndarray,
    step: Instruction,
    operands: np.ndarray,
    symbols: NoiseSymbols,
    scratch: np.ndarray,
) -> None:
    """At the end of a step: take the recent errors into the ellipsoid, and name the state's own."""
    height, first = height_of(symbols), FIELDS + symbols.policy
    state = operands[step.first : step.first + step.detail]
    for slot in operands[step.first + step.detail : step.first + step.count]:
        release(work, slot * height, symbols)
    for slot in state:
        _restart_if_lost(work, slot * height, symbols)
    _weigh(work, state, symbols, scratch)
    _ellipsoid(work, state, symbols, scratch)
    for i in range(len(state)):
        at, spread = state[i] * height, broadcast(0.0)
        for column in range(height - symbols.pairs - first):
            entry = load(scratch, i * symbols.older + column) if column <= i else broadcast(0.0)
            store(work, at + first + column, entry)
        for row in range(at + FIELDS, at + first + i + 1):
            spread += abs(load(work, row))
        for row in range(at + height - symbols.pairs, at + height):
            spread += abs(load(work, row))
        store(work, at + SPREAD, spread * (1 + height * EPS))
        store(scratch, len(scratch) - symbols.older + i, load(work, at + ERROR))
        assign_symbol(work, at, i, symbols)
