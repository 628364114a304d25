"""What the kernels hand to the linear programs, evaluated at points without any solver."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxrb._proofs import codes, running

# For minus infinity, on which arithmetic is very slow in extended precision.
NOTHING = -np.finfo(np.longdouble).max / 2**20


class Enclosure(NamedTuple):
    """Of a function without scenarios, for each box."""

    low: np.ndarray
    high: np.ndarray
    error: np.ndarray
    maybe_nan: np.ndarray
    below: np.ndarray
    """(boxes, points): what its rows say that it is at least."""


def enclosure(function, boxes, xi, symbols, *, whole=False, by_cases=False):
    """At the symbols `xi`. With `whole`, the only row is the affine form of the result."""
    tape, count, size = function.tape, len(boxes), boxes.shape[2]
    if whole:
        plain, none = (
            np.array([(tape.code.result, 1.0, 0.0)], codes.PIECE),
            tape.epigraph.pieces[:0],
        )
        epigraph = codes.Epigraph(plain, tape.epigraph.terms[:0], none, none, 2)
        tape = dataclasses.replace(tape, epigraph=epigraph)
    members = running.in_groups(np.arange(count))
    if by_cases:
        members = np.repeat(np.arange(count)[:, None], codes.LANES, 1)
    batch = function.batch(boxes, members, np.arange(1))._replace(
        symbols=symbols, by_cases=by_cases
    )
    rows = np.zeros((count, tape.epigraph.height, size + 2))
    out = running.blank_enclosures(count, 1)
    out = out if by_cases else out._replace(rows=rows)
    running.run_here(tape, batch, out)
    below = out.low if by_cases else _below(tape.epigraph, rows, xi)
    return Enclosure(out.low[:, 0], out.high[:, 0], out.error[:, 0], out.maybe_nan[:, 0] > 0, below)


def symbols_at(boxes, points):
    """xi of points (boxes, points, d), in extended precision."""
    middle, radius = (boxes[:, None, i].astype(np.longdouble) for i in (2, 3))
    return (points - middle) / np.where(radius > 0, radius, 1)


def _below(epigraph, rows, xi):
    offsets = rows[:, None, :, codes.OFFSET]
    heights = xi @ rows[..., : xi.shape[2]].swapaxes(1, 2) + np.where(offsets > -np.inf, offsets, 0)
    heights = np.where(offsets > -np.inf, heights, NOTHING)
    total, row = heights[..., 0], 2
    for term in epigraph.terms:
        if term["is_square"]:
            least = np.maximum(np.abs(heights[..., row]) - rows[:, None, row, codes.BAND], 0)
            total = total + term["scale"] * least**2
        else:
            total = total + _of_maximum(heights, offsets, row, row + term["rows"])
        row += term["rows"]
    total = np.maximum(total, heights[..., 1])
    return np.where(total < NOTHING / 2, -np.inf, total)


def _of_maximum(heights, offsets, start, end):
    """After the first, a row that says nothing ends the list."""
    silent = offsets[..., start:end] == -np.inf
    silent[..., 0] = False
    unused = np.logical_or.accumulate(silent, axis=2)
    return np.where(unused, heights[..., [start]], heights[..., start:end]).max(2)


def below_by_cuts(function, box, at, points):
    """What the cuts of a packed box, taken at one point, say that the function is at least."""
    tape, code = function.tape, function.tape.code
    out, known = function.traced(np.stack([box, [at, at, at, 0 * at]]), np.arange(1))
    cuts, _ = running.cuts_below(code, tape.root, known, out.trace, 1)
    steps, starts = code.instructions[cuts.variables], [0, *cuts.ends.tolist()]
    least = np.full((len(code.instructions), len(points)), -np.inf, np.longdouble)
    is_input = steps["operation"] == codes.INPUT
    least[cuts.variables[is_input]] = points.T[steps["detail"][is_input]]
    # A cut only reads earlier nodes.
    for cut in np.argsort(cuts.nodes).tolist():
        own = slice(starts[cut], starts[cut + 1])
        total = cuts.constants[cut] + cuts.factors[own] @ least[cuts.variables[own]]
        least[cuts.nodes[cut]] = total
    return least[tape.root]
