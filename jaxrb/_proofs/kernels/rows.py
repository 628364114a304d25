"""The affine rows below one scenario's result, as a linear program will need them."""

import math

import numpy as np

from jaxrb._proofs import codes
from jaxrb._proofs.codes import BAND, CENTRE, EPS, FIELDS, LANES, LOW, NOISE, OFFSET
from jaxrb._proofs.kernels.affine import HUGE, read
from jaxrb._proofs.kernels.lanes import broadcast, load, store, where
from jaxrb._proofs.kernels.loops import height_of, total_error
from jaxrb._proofs.kernels.options import subroutine


@subroutine
def _flat_row(rows: np.ndarray, box: int, row: int, offset: float) -> None:
    for column in range(rows.shape[2]):
        rows[box, row, column] = 0.0
    rows[box, row, OFFSET] = offset if abs(offset) < HUGE else -math.inf


@subroutine
def emit(
    work: np.ndarray,
    epigraph: codes.Epigraph,
    known: np.ndarray,
    result: int,
    kinds: codes.NoiseSymbols,
    scratch: np.ndarray,
    rows: np.ndarray,
    boxes: np.ndarray,
    row: int,
) -> None:
    """Write from `row` on, for the box of each lane. An offset of minus infinity says nothing."""
    symbols, height = kinds.policy, height_of(kinds)
    offset, size = broadcast(0.0), broadcast(0.0)
    for axis in range(symbols):
        store(scratch, axis, 0.0)
    for piece in epigraph.allowances:
        offset -= abs(piece.scale) * load(work, piece.source * height + NOISE)
        size += piece.offset
    for piece in epigraph.plain:
        if piece.source < 0:
            offset += piece.scale * known[~piece.source]
            size += abs(piece.scale * known[~piece.source])
            continue
        at = piece.source * height
        x, error = read(work, at), total_error(work, at, kinds)
        offset += piece.scale * x.centre - abs(piece.scale) * error
        size += abs(piece.scale) * (abs(x.centre) + x.spread + error)
        for axis in range(symbols):
            store(scratch, axis, load(scratch, axis) + piece.scale * load(work, at + FIELDS + axis))
    # The scales are products along the way, each of which has been rounded.
    own = EPS * (1 + len(epigraph.plain) + len(epigraph.allowances))
    store(scratch, symbols, where(size < HUGE, offset - own * (size + abs(offset)), -math.inf))
    for lane in range(LANES):
        _flat_row(rows, boxes[lane], row, scratch[symbols, lane])
        for axis in range(symbols):
            rows[boxes[lane], row, axis] = (
                scratch[axis, lane] if abs(scratch[symbols, lane]) < HUGE else 0.0
            )
        _flat_row(rows, boxes[lane], row + 1, work[result * height + LOW, lane])
    row += 2

    for term in epigraph.terms:
        whole = read(work, term.slot * height)
        if term.is_square:
            at = epigraph.pieces[term.first].source * height
            x, error = read(work, at), total_error(work, at, kinds)
            store(scratch, 0, error + own * (abs(x.centre) + x.spread + error))
            for lane in range(LANES):
                for axis in range(symbols):
                    rows[boxes[lane], row, axis] = work[at + FIELDS + axis, lane]
                rows[boxes[lane], row, OFFSET] = work[at + CENTRE, lane]
                rows[boxes[lane], row, BAND] = scratch[0, lane]
            row += 1
            continue

        least = term.scale * (whole.low if term.scale > 0 else whole.high)
        least -= own * abs(least)
        store(scratch, 2 * term.count, least)
        for i in range(term.count):
            piece = epigraph.pieces[term.first + i]
            at = piece.source * height
            x, error = read(work, at), total_error(work, at, kinds)
            spread, margin = abs(piece.scale) * x.spread, abs(piece.scale) * error
            bottom = piece.scale * x.centre + piece.offset - margin
            bottom -= own * (abs(piece.scale * x.centre) + abs(piece.offset) + spread + margin)
            useful = (bottom + spread > least) & (abs(bottom) + spread < HUGE)
            if not term.is_strict:
                useful = useful & (whole.maybe_nan == 0.0)
            store(scratch, 2 * i, bottom)
            store(scratch, 2 * i + 1, where(useful, bottom + 0.5 * spread, -math.inf))
        # Each lane keeps the term's own lower bound, and the pieces that come closest to mattering.
        for lane in range(LANES):
            box = boxes[lane]
            _flat_row(rows, box, row, scratch[2 * term.count, lane])
            for kept in range(row + 1, row + term.rows):
                best, score = -1, -math.inf
                for i in range(term.count):
                    if scratch[2 * i + 1, lane] > score:
                        best, score = i, scratch[2 * i + 1, lane]
                if best < 0:
                    rows[box, kept, OFFSET] = -math.inf
                    break
                piece = epigraph.pieces[term.first + best]
                for axis in range(symbols):
                    rows[box, kept, axis] = (
                        piece.scale * work[piece.source * height + FIELDS + axis, lane]
                    )
                rows[box, kept, OFFSET] = scratch[2 * best, lane]
                scratch[2 * best + 1, lane] = -math.inf
        row += term.rows
