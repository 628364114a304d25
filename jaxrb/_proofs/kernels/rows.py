"""The affine rows below one scenario's result, as a linear program will need them."""

import math

import numpy as np

from jaxrb._proofs.codes import BAND, CENTRE, FIELDS, LANES, LOW, NOISE, OFFSET, Head, Symbols
from jaxrb._proofs.kernels.forms import HUGE, OWN, read
from jaxrb._proofs.kernels.lanes import load, spread_out, store, where
from jaxrb._proofs.kernels.loops import height_of, total_error
from jaxrb._proofs.kernels.options import part


@part
def _flat_row(rows: np.ndarray, box: int, row: int, offset: float) -> None:
    for column in range(rows.shape[2]):
        rows[box, row, column] = 0.0
    rows[box, row, OFFSET] = offset if abs(offset) < HUGE else -math.inf


@part
def emit(
    work: np.ndarray,
    head: Head,
    known: np.ndarray,
    result: int,
    kinds: Symbols,
    spare: np.ndarray,
    rows: np.ndarray,
    boxes: np.ndarray,
    row: int,
) -> None:
    """Write from `row` on, for the box of each lane. An offset of minus infinity says nothing."""
    symbols, height = kinds.policy, height_of(kinds)
    offset, size = spread_out(0.0), spread_out(0.0)
    for axis in range(symbols):
        store(spare, axis, 0.0)
    for piece in head.allowances:
        offset -= abs(piece.scale) * load(work, piece.source * height + NOISE)
        size += piece.offset
    for piece in head.plain:
        if piece.source < 0:
            offset += piece.scale * known[~piece.source]
            size += abs(piece.scale * known[~piece.source])
            continue
        at = piece.source * height
        x, error = read(work, at), total_error(work, at, kinds)
        offset += piece.scale * x.centre - abs(piece.scale) * error
        size += abs(piece.scale) * (abs(x.centre) + x.spread + error)
        for axis in range(symbols):
            store(spare, axis, load(spare, axis) + piece.scale * load(work, at + FIELDS + axis))
    # The scales are products along the way, each of which has been rounded.
    own = OWN * (1 + len(head.plain) + len(head.allowances))
    store(spare, symbols, where(size < HUGE, offset - own * (size + abs(offset)), -math.inf))
    for lane in range(LANES):
        _flat_row(rows, boxes[lane], row, spare[symbols, lane])
        for axis in range(symbols):
            rows[boxes[lane], row, axis] = (
                spare[axis, lane] if abs(spare[symbols, lane]) < HUGE else 0.0
            )
        _flat_row(rows, boxes[lane], row + 1, work[result * height + LOW, lane])
    row += 2

    for term in head.terms:
        whole = read(work, term.slot * height)
        if term.is_square:
            at = head.pieces[term.first].source * height
            x, error = read(work, at), total_error(work, at, kinds)
            store(spare, 0, error + own * (abs(x.centre) + x.spread + error))
            for lane in range(LANES):
                for axis in range(symbols):
                    rows[boxes[lane], row, axis] = work[at + FIELDS + axis, lane]
                rows[boxes[lane], row, OFFSET] = work[at + CENTRE, lane]
                rows[boxes[lane], row, BAND] = spare[0, lane]
            row += 1
            continue

        least = term.scale * (whole.low if term.scale > 0 else whole.high)
        least -= own * abs(least)
        store(spare, 2 * term.count, least)
        for i in range(term.count):
            piece = head.pieces[term.first + i]
            at = piece.source * height
            x, error = read(work, at), total_error(work, at, kinds)
            spread, margin = abs(piece.scale) * x.spread, abs(piece.scale) * error
            bottom = piece.scale * x.centre + piece.offset - margin
            bottom -= own * (abs(piece.scale * x.centre) + abs(piece.offset) + spread + margin)
            useful = (bottom + spread > least) & (abs(bottom) + spread < HUGE)
            if not term.is_strict:
                useful = useful & (whole.doubt == 0.0)
            store(spare, 2 * i, bottom)
            store(spare, 2 * i + 1, where(useful, bottom + 0.5 * spread, -math.inf))
        # Each lane keeps the term's own lower bound, and the pieces that come closest to mattering.
        for lane in range(LANES):
            box = boxes[lane]
            _flat_row(rows, box, row, spare[2 * term.count, lane])
            for kept in range(row + 1, row + term.rows):
                best, score = -1, -math.inf
                for i in range(term.count):
                    if spare[2 * i + 1, lane] > score:
                        best, score = i, spare[2 * i + 1, lane]
                if best < 0:
                    rows[box, kept, OFFSET] = -math.inf
                    break
                piece = head.pieces[term.first + best]
                for axis in range(symbols):
                    rows[box, kept, axis] = (
                        piece.scale * work[piece.source * height + FIELDS + axis, lane]
                    )
                rows[box, kept, OFFSET], spare[2 * best + 1, lane] = (
                    spare[2 * best, lane],
                    -math.inf,
                )
        row += term.rows
