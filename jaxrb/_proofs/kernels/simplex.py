"""For each box, a small linear program over the cube [-1, 1]^d, whose rows are found as needed.

A function is a weighted sum of its worst scenarios, each of which is convex in the rows that
`rows.emit` wrote. At any point, the worst scenarios and pieces give one row below that function.
The dual simplex method only suggests multipliers for such rows: any non-negative ones give a valid
bound, which is computed apart and rounded down.
"""

import math
from typing import Any

import numpy as np

from jaxrb._proofs.codes import BAND, OFFSET, Desk, Functions, Solutions
from jaxrb._proofs.kernels.forms import HUGE, OWN
from jaxrb._proofs.kernels.options import part

# As shares of a row's range: a violation that ends the search, and the least usable pivot.
FEASIBLE, PIVOT = 1e-7, 1e-9
# The search also ends once it cannot gain this share of the way to the cutoff.
NEGLIGIBLE = 0.02
# In shrinking a box: the violation that is put up with, and the least gain that is worth a try.
ROUGHLY_FEASIBLE, LEAST_SHRINKING = 0.02, 0.1
# Each face gets so many new cuts at most, which take most of the time.
SHRINKING_CUTS = 1

# Rows of `Desk.vectors`, and the last column of a cut: 0 for the objective, and 1 for a limit.
LIMITS, MULTIPLIERS, SCALES, VERTEX, ENTERING, DIRECTION, WEIGHTS, LEAST, MOST = range(9)
OWNER = -1


@part
def _scenario_cut(
    f: Functions, it: Any, box: int, row: int, point: np.ndarray, cut: np.ndarray
) -> None:
    rows, size = f.rows, len(cut) - 2
    offset, floor, scale = rows[box, row, OFFSET], rows[box, row + 1, OFFSET], 0.0
    for axis in range(size):
        cut[axis] = rows[box, row, axis]
        scale += abs(cut[axis])
    scale, row = scale + abs(offset), row + 2
    for number in range(it.first_term, it.first_term + it.terms):
        term, best, highest = f.terms[number], row, -math.inf
        for candidate in range(row, row + term.rows):
            height = rows[box, candidate, OFFSET]
            if height == -math.inf and candidate > row:
                break
            for axis in range(size):
                height += rows[box, candidate, axis] * point[axis]
            if height > highest:
                best, highest = candidate, height
        factor, shift = 1.0, 0.0
        if term.is_square:
            # With x within a band around the row, x^2 >= 2 t |x| - t^2 for any t.
            band = rows[box, row, BAND]
            t = abs(highest) - band if abs(highest) > band else 0.0
            factor = math.copysign(2 * t * term.scale, highest)
            shift = -term.scale * t * (2 * band + t) if t else 0.0
        offset += factor * rows[box, best, OFFSET] + shift
        scale += abs(factor * rows[box, best, OFFSET]) - shift
        for axis in range(size):
            cut[axis] += factor * rows[box, best, axis]
            scale += abs(factor * rows[box, best, axis])
        row += term.rows
    offset -= (OWN * (1 + it.terms) + it.rounding) * scale
    height, floor = offset, floor * (1 - math.copysign(it.rounding, floor))
    for axis in range(size):
        height += cut[axis] * point[axis]
    if not (height > floor and scale < HUGE):
        offset = height = floor
        for axis in range(size):
            cut[axis] = 0.0
    cut[OFFSET], cut[-1] = offset, height


@part
def _separate(
    f: Functions, number: int, box: int, point: np.ndarray, desk: Desk, to: int, is_limit: bool
) -> float:
    """Write the highest cut of a part at the point, less a limit's ceiling, and give its height."""
    it, each, order, cut = f.parts[number], desk.each, desk.order, desk.cuts[to]
    size = len(cut) - 2
    # Equal weights on all of them need no order, nor do shares that all fit.
    is_ranked = it.room < math.inf and (
        it.room > 0
        or it.weights < it.scenarios
        or f.weights[it.first_weight] > f.weights[it.first_weight + it.weights - 1]
    )
    count = 0
    for scenario in range(it.scenarios):
        if it.room > 0 and f.shares[box, number, scenario] == 0:
            continue
        _scenario_cut(f, it, box, it.first_row + scenario * it.height, point, each[scenario])
        place, count = count, count + 1
        while is_ranked and place and each[order[place - 1], -1] < each[scenario, -1]:
            order[place], place = order[place - 1], place - 1
        order[place] = scenario
    height = -it.ceiling if is_limit else 0.0
    scale = abs(height)
    for axis in range(size):
        cut[axis] = 0.0
    cut[OFFSET], cut[OWNER] = height, is_limit
    room = it.room
    for rank in range(min(it.weights, count)):
        weight, scenario = f.weights[it.first_weight + rank], order[rank]
        if it.room > 0:
            weight = min(f.shares[box, number, scenario], room)
            room -= weight
        height += weight * each[scenario, -1]
        for column in range(size + 1):
            cut[column] += weight * each[scenario, column]
            scale += abs(weight * each[scenario, column])
    cut[OFFSET] -= OWN * (1 + it.weights) * scale
    return height if scale < HUGE else -math.inf


@part
def _spread(cut: np.ndarray) -> float:
    total = 0.0
    for axis in range(len(cut) - 2):
        total += abs(cut[axis])
    return total


@part
def _blend(desk: Desk, extra: int, to: int) -> float:
    """Add up cuts by the WEIGHTS, of which the last is for cut `extra`; give the least value.

    If the objective is among them, the sum is scaled to lie below it wherever the limits hold.
    """
    cuts, weights, size = desk.cuts, desk.vectors[WEIGHTS], desk.cuts.shape[1] - 2
    total, scale = 0.0, 0.0
    for column in range(size + 2):
        cuts[to, column] = 0.0
    for place in range(size + 2):
        cut = desk.basis[place] if place <= size else extra
        if cut >= 0 and weights[place] > 0:
            total += weights[place] * (cuts[cut, OWNER] == 0)
            for column in range(size + 1):
                cuts[to, column] += weights[place] * cuts[cut, column]
                scale += abs(weights[place] * cuts[cut, column])
    cuts[to, OFFSET] -= OWN * (2 + size) * scale
    for column in range(size + 1):
        cuts[to, column] /= total if total else 1.0
    cuts[to, OWNER] = 0 if total else 1
    return cuts[to, OFFSET] - _spread(cuts[to])


@part
def _contract(cut: np.ndarray, start: np.ndarray, end: np.ndarray) -> None:
    """A limit is least at one end of each axis, and allows only so much travel from there."""
    room, size = -cut[OFFSET], len(start)
    for axis in range(size):
        room -= cut[axis] * (start[axis] if cut[axis] > 0 else end[axis])
    room += OWN * (1 + size) * (abs(cut[OFFSET]) + _spread(cut))
    if room < 0:
        start[0], end[0] = 2.0, -2.0
    elif room < math.inf:
        for axis in range(size):
            if cut[axis] > 0:
                end[axis] = min(end[axis], start[axis] + room / cut[axis] + OWN)
            elif cut[axis] < 0:
                start[axis] = max(start[axis], end[axis] + room / cut[axis] - OWN)


@part
def _begin(desk: Desk, scale: float) -> None:
    """The basis of the corner where cut 0 is least. The last variable is the objective / scale."""
    cut, vectors, size = desk.cuts[0], desk.vectors, desk.cuts.shape[1] - 2
    for i in range(size + 1):
        for j in range(size + 1):
            desk.inverse[i, j] = 0.0
    for axis in range(size):
        sign = -1.0 if cut[axis] > 0 else 1.0
        desk.basis[axis], vectors[LIMITS, axis], vectors[SCALES, axis] = -1, 1.0, 1.0
        # From a flat cut all ratios would tie at zero, and the method would wander.
        vectors[MULTIPLIERS, axis] = abs(cut[axis]) / scale + PIVOT * math.sqrt(2 + axis)
        desk.inverse[axis, axis], desk.inverse[size, axis] = sign, sign * cut[axis] / scale
    desk.basis[size], desk.inverse[size, size] = 0, -1.0
    vectors[LIMITS, size], vectors[SCALES, size] = -cut[OFFSET] / scale, scale
    vectors[MULTIPLIERS, size] = 1.0


@part
def _pivot(desk: Desk, cut: int, limit: float, scale: float) -> bool:
    """Take the ENTERING row into the basis. If no row can leave, the DIRECTION proves it empty."""
    vectors, inverse, count = desk.vectors, desk.inverse, len(desk.basis)
    leaving, step = -1, math.inf
    for j in range(count):
        total = 0.0
        for i in range(count):
            total += vectors[ENTERING, i] * inverse[i, j]
        vectors[DIRECTION, j] = total
        if total > PIVOT and vectors[MULTIPLIERS, j] < step * total:
            leaving, step = j, vectors[MULTIPLIERS, j] / total
    if leaving < 0:
        return False
    for i in range(count):
        vectors[MULTIPLIERS, i] = max(vectors[MULTIPLIERS, i] - step * vectors[DIRECTION, i], 0.0)
        column = inverse[i, leaving] / vectors[DIRECTION, leaving]
        for j in range(count):
            inverse[i, j] -= column * vectors[DIRECTION, j]
        inverse[i, leaving] = column
    desk.basis[leaving], vectors[MULTIPLIERS, leaving] = cut, step
    vectors[LIMITS, leaving], vectors[SCALES, leaving] = limit, scale
    return True


@part
def _excess(cut: np.ndarray, vertex: np.ndarray, level: float, scale: float) -> tuple[float, float]:
    """By what share of its scale a cut is violated, and that scale."""
    excess = cut[OFFSET]
    for axis in range(len(cut) - 2):
        excess += cut[axis] * vertex[axis]
    if cut[OWNER] == 0:
        return (excess - level) / scale, scale
    own_scale = _spread(cut) + 1e-9 * abs(excess) + 1 / HUGE
    return excess / own_scale, own_scale


@part
def _most_violated(
    f: Functions,
    box: int,
    desk: Desk,
    count: int,
    level: float,
    scale: float,
    shrinks: bool,
    room: int,
) -> tuple[int, float]:
    """A cut so far, or a new one as cut `count` if there is room, or -1; and its scale."""
    cuts, vertex = desk.cuts, desk.vectors[VERTEX]
    entering, worst, entering_scale = -1, ROUGHLY_FEASIBLE if shrinks else FEASIBLE, 1.0
    for cut in range(count):
        excess, own_scale = _excess(cuts[cut], vertex, level, scale)
        if excess > worst:
            entering, worst, entering_scale = cut, excess, own_scale
    if entering >= 0 or count >= room:
        return entering, entering_scale
    for number in range(len(f.parts)):
        is_limit = shrinks or number > 0
        if not f.present[box, number] or (is_limit and not f.parts[number].ceiling < HUGE):
            continue
        if _separate(f, number, box, vertex, desk, count + 1, is_limit) > -math.inf:
            excess, own_scale = _excess(cuts[count + 1], vertex, level, scale)
            if excess > worst:
                entering, worst, entering_scale = count, excess, own_scale
                for column in range(cuts.shape[1]):
                    cuts[count, column] = cuts[count + 1, column]
    return entering, entering_scale


@part
def _minimise(
    f: Functions, box: int, desk: Desk, count: int, cutoff: float, shrinks: bool
) -> tuple[float, int]:
    """A bound of the objective that cut 0 lies below, and how many cuts there are now.

    If it `shrinks`, cut 0 is the whole objective, and part 0 is one more limit.
    The blend that proves the bound is the next cut.
    """
    cuts, vectors, size = desk.cuts, desk.vectors, desk.cuts.shape[1] - 2
    vertex = vectors[VERTEX]
    scale = _spread(cuts[0]) + (abs(cutoff - cuts[0, OFFSET]) if abs(cutoff) < HUGE else 0.0)
    scale = max(scale, 1e-9 * abs(cuts[0, OFFSET])) if scale > 1 / HUGE else 1.0
    _begin(desk, scale)
    # The last rows are kept for a candidate and for the blend.
    room = min(count + SHRINKING_CUTS if shrinks else len(cuts), len(cuts) - 3)
    for _ in range(2 * len(cuts)):
        for i in range(size + 1):
            vertex[i] = 0.0
            for j in range(size + 1):
                vertex[i] += desk.inverse[i, j] * vectors[LIMITS, j]
        level = scale * vertex[size]
        if level > cutoff + FEASIBLE * scale:
            break
        face, worst, entering, entering_scale = -1, FEASIBLE, -1, 1.0
        for axis in range(size):
            if abs(vertex[axis]) - 1 > worst:
                face, worst = axis, abs(vertex[axis]) - 1
        if face >= 0:
            for axis in range(size + 1):
                vectors[ENTERING, axis] = math.copysign(1.0, vertex[axis]) * (axis == face)
            limit = 1.0
        else:
            level += NEGLIGIBLE * (cutoff - level) if level < cutoff < HUGE else 0.0
            entering, entering_scale = _most_violated(
                f, box, desk, count, level, scale, shrinks, room
            )
            if entering < 0:
                break
            count = max(count, entering + 1)
            for axis in range(size):
                vectors[ENTERING, axis] = cuts[entering, axis] / entering_scale
            vectors[ENTERING, size] = -1.0 if cuts[entering, OWNER] == 0 else 0.0
            limit = -cuts[entering, OFFSET] / entering_scale
        if not _pivot(desk, entering, limit, entering_scale):
            for place in range(size + 1):
                is_limit = desk.basis[place] >= 0 and cuts[desk.basis[place], OWNER] > 0
                vectors[WEIGHTS, place] = (
                    -vectors[DIRECTION, place] / vectors[SCALES, place] * is_limit
                )
            vectors[WEIGHTS, size + 1] = 1 / entering_scale
            if _blend(desk, entering, count) > 0 and cuts[count, OWNER] > 0:
                return math.inf, count
            break
    for place in range(size + 1):
        vectors[WEIGHTS, place] = vectors[MULTIPLIERS, place] / vectors[SCALES, place]
    bound = _blend(desk, -1, count)
    return (bound if cuts[count, OWNER] == 0 and abs(bound) < HUGE else -math.inf), count


@part
def _set_flat(cut: np.ndarray, offset: float) -> None:
    for column in range(len(cut)):
        cut[column] = 0.0
    cut[OFFSET] = offset


@part
def _shrink(
    f: Functions, box: int, desk: Desk, count: int, start: np.ndarray, end: np.ndarray
) -> None:
    """Move each face in as far as the cuts allow. Cuts 1 to `count` are limits."""
    vertex, least, most = desk.vectors[VERTEX], desk.vectors[LEAST], desk.vectors[MOST]
    for axis in range(len(start)):
        least[axis] = most[axis] = vertex[axis]
    for turn in range(2 * len(start)):
        axis, side = turn // 2, 1.0 - 2 * (turn % 2)
        # Each solution so far shows how far some faces cannot move.
        if (least[axis] - start[axis] if side > 0 else end[axis] - most[axis]) < LEAST_SHRINKING:
            continue
        _set_flat(desk.cuts[0], 0.0)
        desk.cuts[0, axis] = side
        bound, count = _minimise(f, box, desk, count, math.inf, True)
        if side > 0:
            start[axis] = max(start[axis], bound - OWN)
        else:
            end[axis] = min(end[axis], OWN - bound)
        if start[axis] > end[axis]:
            start[0], end[0] = 2.0, -2.0
            return
        for other in range(len(start)):
            least[other], most[other] = (
                min(least[other], vertex[other]),
                max(most[other], vertex[other]),
            )


def solve(f: Functions, boxes: np.ndarray, out: Solutions, desk: Desk, shrinks: bool) -> None:
    """`out.point` comes in as a guess, and the corners as those known so far."""
    cuts, vertex = desk.cuts, desk.vectors[VERTEX]
    for box in boxes:
        point, start, end, cutoff = out.point[box], out.start[box], out.end[box], f.parts[0].ceiling
        has_objective = (
            f.present[box, 0] and _separate(f, 0, box, point, desk, 0, False) > -math.inf
        )
        if not has_objective:
            f.present[box, 0], cutoff = False, math.inf
            _set_flat(cuts[0], 0.0)
        bound, count = _minimise(f, box, desk, 1, cutoff, False)
        out.bound[box] = bound if has_objective or bound == math.inf else -math.inf
        for axis in range(len(point)):
            point[axis] = min(max(vertex[axis], -1.0), 1.0) if abs(vertex[axis]) < HUGE else 0.0
        if not shrinks or bound > cutoff or bound == math.inf:
            continue
        # The blend joins the cuts, and all those of the objective become limits at the cutoff.
        for cut in range(count + 1):
            if cuts[cut, OWNER] == 0 and abs(cutoff) < HUGE:
                cuts[cut, OFFSET] -= cutoff + OWN * (abs(cutoff) + abs(cuts[cut, OFFSET]))
            elif cuts[cut, OWNER] == 0:
                _set_flat(cuts[cut], -1.0)
            cuts[cut, OWNER] = 1
        for cut in range(count, -1, -1):
            if start[0] <= end[0] and _spread(cuts[cut]) + abs(cuts[cut, OFFSET]) < HUGE:
                _contract(cuts[cut], start, end)
        if start[0] <= end[0]:
            _shrink(f, box, desk, count, start, end)
