"""For each box, a small linear program over the cube [-1, 1]^d, whose rows are found as needed.

A function is a weighted sum of its worst scenarios, each of which is convex in the rows that
`rows.emit` wrote. At any point, the worst scenarios and pieces give one row below that function.
The dual simplex method only suggests multipliers for such rows: any non-negative ones give a valid
bound, which is computed apart and rounded down (Neumaier and Shcherbina, 2004). `_contract` is
feasibility-based bound tightening, and `_tighten` is optimisation-based bound tightening.
"""

import math

import numpy as np

from jaxrb._proofs.codes import BAND, EPS, OFFSET, BoxPrograms, BoxSolutions, Part, SimplexWorkspace
from jaxrb._proofs.kernels.affine import HUGE
from jaxrb._proofs.kernels.options import inlined, subroutine

# As shares of a row's range: a violation that ends the search, and the least usable pivot.
FEASIBLE, PIVOT = 1e-7, 1e-9
# The search also ends once it cannot gain this share of the way to the cutoff.
NEGLIGIBLE = 0.02
# In tightening a box: the violation that is put up with, and the least gain that is worth a try.
ROUGHLY_FEASIBLE, LEAST_TIGHTENING = 0.02, 0.1
# Each face gets so many new cuts at most, which take most of the time.
TIGHTENING_CUTS = 1

# Rows of `vectors`, and the last column of a cut: 0 for the objective, and 1 for a limit.
LIMITS, MULTIPLIERS, SCALES, VERTEX, ENTERING, DIRECTION, WEIGHTS, LEAST, MOST = range(9)
OWNER = -1


@inlined
def _scenario_cut(
    programs: BoxPrograms, part: Part, box: int, row: int, point: np.ndarray, cut: np.ndarray
) -> None:
    rows, size = programs.rows, len(cut) - 2
    offset, floor, scale = rows[box, row, OFFSET], rows[box, row + 1, OFFSET], 0.0
    for axis in range(size):
        cut[axis] = rows[box, row, axis]
        scale += abs(cut[axis])
    scale, row = scale + abs(offset), row + 2
    for number in range(part.first_term, part.first_term + part.terms):
        term, best, highest = programs.terms[number], row, -math.inf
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
    offset -= (EPS * (1 + part.terms) + part.rounding) * scale
    height, floor = offset, floor * (1 - math.copysign(part.rounding, floor))
    for axis in range(size):
        height += cut[axis] * point[axis]
    if not (height > floor and scale < HUGE):
        offset = height = floor
        for axis in range(size):
            cut[axis] = 0.0
    cut[OFFSET], cut[-1] = offset, height


@subroutine
def _sort(order: np.ndarray, count: int, cuts: np.ndarray) -> None:
    """Shell's sort of the first so many, the highest cut first. Few are simply inserted."""
    stride = 1
    while 32 * stride < count:
        stride = 3 * stride + 1
    while stride:
        for start in range(stride, count):
            place, moved = start, order[start]
            while place >= stride and cuts[order[place - stride], -1] < cuts[moved, -1]:
                order[place], place = order[place - stride], place - stride
            order[place] = moved
        stride //= 3


@subroutine
def _separate(
    programs: BoxPrograms,
    number: int,
    box: int,
    point: np.ndarray,
    lp: SimplexWorkspace,
    to: int,
    is_limit: bool,
) -> float:
    """Write the highest cut of a part at the point, less a limit's ceiling, and give its height."""
    part, each, order, cut = programs.parts[number], lp.each, lp.order, lp.cuts[to]
    size = len(cut) - 2
    # Equal weights on all of them need no order, nor do shares that all fit.
    is_ranked = part.room < math.inf and (
        part.room > 0
        or part.weights < part.scenarios
        or programs.weights[part.first_weight]
        > programs.weights[part.first_weight + part.weights - 1]
    )
    count = 0
    for scenario in range(part.scenarios):
        if part.room > 0 and programs.shares[box, number, scenario] == 0:
            continue
        _scenario_cut(
            programs, part, box, part.first_row + scenario * part.height, point, each[scenario]
        )
        order[count], count = scenario, count + 1
    if is_ranked:
        _sort(order, count, each)
    height = -part.ceiling if is_limit else 0.0
    scale = abs(height)
    for axis in range(size):
        cut[axis] = 0.0
    cut[OFFSET], cut[OWNER] = height, is_limit
    room = part.room
    for rank in range(min(part.weights, count)):
        weight, scenario = programs.weights[part.first_weight + rank], order[rank]
        if part.room > 0:
            weight = min(programs.shares[box, number, scenario], room)
            room -= weight
        height += weight * each[scenario, -1]
        for column in range(size + 1):
            cut[column] += weight * each[scenario, column]
            scale += abs(weight * each[scenario, column])
    cut[OFFSET] -= EPS * (1 + part.weights) * scale
    return height if scale < HUGE else -math.inf


@subroutine
def _spread(cut: np.ndarray) -> float:
    total = 0.0
    for axis in range(len(cut) - 2):
        total += abs(cut[axis])
    return total


@subroutine
def _blend(lp: SimplexWorkspace, extra: int, to: int) -> float:
    """Add up cuts by the WEIGHTS, of which the last is for cut `extra`; give the least value.

    If the objective is among them, the sum is scaled to lie below it wherever the limits hold.
    """
    cuts, weights, size = lp.cuts, lp.vectors[WEIGHTS], lp.cuts.shape[1] - 2
    total, scale = 0.0, 0.0
    for column in range(size + 2):
        cuts[to, column] = 0.0
    for place in range(size + 2):
        cut = lp.basis[place] if place <= size else extra
        if cut >= 0 and weights[place] > 0:
            total += weights[place] * (cuts[cut, OWNER] == 0)
            for column in range(size + 1):
                cuts[to, column] += weights[place] * cuts[cut, column]
                scale += abs(weights[place] * cuts[cut, column])
    cuts[to, OFFSET] -= EPS * (2 + size) * scale
    for column in range(size + 1):
        cuts[to, column] /= total if total else 1.0
    cuts[to, OWNER] = 0 if total else 1
    return cuts[to, OFFSET] - _spread(cuts[to])


@subroutine
def _contract(cut: np.ndarray, start: np.ndarray, end: np.ndarray) -> None:
    """A limit is least at one end of each axis, and allows only so much travel from there."""
    room, size = -cut[OFFSET], len(start)
    for axis in range(size):
        room -= cut[axis] * (start[axis] if cut[axis] > 0 else end[axis])
    room += EPS * (1 + size) * (abs(cut[OFFSET]) + _spread(cut))
    if room < 0:
        start[0], end[0] = 2.0, -2.0
    elif room < math.inf:
        for axis in range(size):
            if cut[axis] > 0:
                end[axis] = min(end[axis], start[axis] + room / cut[axis] + EPS)
            elif cut[axis] < 0:
                start[axis] = max(start[axis], end[axis] + room / cut[axis] - EPS)


@subroutine
def _begin(lp: SimplexWorkspace, scale: float) -> None:
    """The basis of the corner where cut 0 is least. The last variable is the objective / scale."""
    cut, vectors, size = lp.cuts[0], lp.vectors, lp.cuts.shape[1] - 2
    for i in range(size + 1):
        for j in range(size + 1):
            lp.inverse[i, j] = 0.0
    for axis in range(size):
        sign = -1.0 if cut[axis] > 0 else 1.0
        lp.basis[axis], vectors[LIMITS, axis], vectors[SCALES, axis] = -1, 1.0, 1.0
        # From a flat cut all ratios would tie at zero, and the method would wander.
        vectors[MULTIPLIERS, axis] = abs(cut[axis]) / scale + PIVOT * math.sqrt(2 + axis)
        lp.inverse[axis, axis], lp.inverse[size, axis] = sign, sign * cut[axis] / scale
    lp.basis[size], lp.inverse[size, size] = 0, -1.0
    vectors[LIMITS, size], vectors[SCALES, size] = -cut[OFFSET] / scale, scale
    vectors[MULTIPLIERS, size] = 1.0


@subroutine
def _pivot(lp: SimplexWorkspace, cut: int, limit: float, scale: float) -> bool:
    """Take the ENTERING row into the basis. If no row can leave, the DIRECTION proves it empty."""
    vectors, inverse, count = lp.vectors, lp.inverse, len(lp.basis)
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
    lp.basis[leaving], vectors[MULTIPLIERS, leaving] = cut, step
    vectors[LIMITS, leaving], vectors[SCALES, leaving] = limit, scale
    return True


@subroutine
def _excess(cut: np.ndarray, vertex: np.ndarray, level: float, scale: float) -> tuple[float, float]:
    """By what share of its scale a cut is violated, and that scale."""
    excess = cut[OFFSET]
    for axis in range(len(cut) - 2):
        excess += cut[axis] * vertex[axis]
    if cut[OWNER] == 0:
        return (excess - level) / scale, scale
    own_scale = _spread(cut) + 1e-9 * abs(excess) + 1 / HUGE
    return excess / own_scale, own_scale


@subroutine
def _most_violated(
    programs: BoxPrograms,
    box: int,
    lp: SimplexWorkspace,
    count: int,
    level: float,
    scale: float,
    tightens: bool,
    room: int,
) -> tuple[int, float]:
    """A cut so far, or a new one as cut `count` if there is room, or -1; and its scale."""
    cuts, vertex = lp.cuts, lp.vectors[VERTEX]
    entering, worst, entering_scale = -1, ROUGHLY_FEASIBLE if tightens else FEASIBLE, 1.0
    for cut in range(count):
        excess, own_scale = _excess(cuts[cut], vertex, level, scale)
        if excess > worst:
            entering, worst, entering_scale = cut, excess, own_scale
    if entering >= 0 or count >= room:
        return entering, entering_scale
    for number in range(len(programs.parts)):
        is_limit = tightens or number > 0
        if not programs.present[box, number] or (
            is_limit and not programs.parts[number].ceiling < HUGE
        ):
            continue
        if _separate(programs, number, box, vertex, lp, count + 1, is_limit) > -math.inf:
            excess, own_scale = _excess(cuts[count + 1], vertex, level, scale)
            if excess > worst:
                entering, worst, entering_scale = count, excess, own_scale
                for column in range(cuts.shape[1]):
                    cuts[count, column] = cuts[count + 1, column]
    return entering, entering_scale


@subroutine
def _minimise(
    programs: BoxPrograms, box: int, lp: SimplexWorkspace, count: int, cutoff: float, tightens: bool
) -> tuple[float, int]:
    """A bound of the objective that cut 0 lies below, and how many cuts there are now.

    If it `tightens`, cut 0 is the whole objective, and part 0 is one more limit.
    The blend that proves the bound is the next cut.
    """
    cuts, vectors, size = lp.cuts, lp.vectors, lp.cuts.shape[1] - 2
    vertex = vectors[VERTEX]
    scale = _spread(cuts[0]) + (abs(cutoff - cuts[0, OFFSET]) if abs(cutoff) < HUGE else 0.0)
    scale = max(scale, 1e-9 * abs(cuts[0, OFFSET])) if scale > 1 / HUGE else 1.0
    _begin(lp, scale)
    # The last rows are kept for a candidate and for the blend.
    room = min(count + TIGHTENING_CUTS if tightens else len(cuts), len(cuts) - 3)
    for _ in range(2 * len(cuts)):
        for i in range(size + 1):
            vertex[i] = 0.0
            for j in range(size + 1):
                vertex[i] += lp.inverse[i, j] * vectors[LIMITS, j]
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
                programs, box, lp, count, level, scale, tightens, room
            )
            if entering < 0:
                break
            count = max(count, entering + 1)
            for axis in range(size):
                vectors[ENTERING, axis] = cuts[entering, axis] / entering_scale
            vectors[ENTERING, size] = -1.0 if cuts[entering, OWNER] == 0 else 0.0
            limit = -cuts[entering, OFFSET] / entering_scale
        if not _pivot(lp, entering, limit, entering_scale):
            for place in range(size + 1):
                is_limit = lp.basis[place] >= 0 and cuts[lp.basis[place], OWNER] > 0
                vectors[WEIGHTS, place] = (
                    -vectors[DIRECTION, place] / vectors[SCALES, place] * is_limit
                )
            vectors[WEIGHTS, size + 1] = 1 / entering_scale
            if _blend(lp, entering, count) > 0 and cuts[count, OWNER] > 0:
                return math.inf, count
            break
    for place in range(size + 1):
        vectors[WEIGHTS, place] = vectors[MULTIPLIERS, place] / vectors[SCALES, place]
    bound = _blend(lp, -1, count)
    return (bound if cuts[count, OWNER] == 0 and abs(bound) < HUGE else -math.inf), count


@subroutine
def _set_flat(cut: np.ndarray, offset: float) -> None:
    for column in range(len(cut)):
        cut[column] = 0.0
    cut[OFFSET] = offset


@subroutine
def _tighten(
    programs: BoxPrograms,
    box: int,
    lp: SimplexWorkspace,
    count: int,
    start: np.ndarray,
    end: np.ndarray,
) -> None:
    """Move each face in as far as the cuts allow. Cuts 1 to `count` are limits."""
    vertex, least, most = lp.vectors[VERTEX], lp.vectors[LEAST], lp.vectors[MOST]
    for axis in range(len(start)):
        least[axis] = most[axis] = vertex[axis]
    for turn in range(2 * len(start)):
        axis, side = turn // 2, 1.0 - 2 * (turn % 2)
        # Each solution so far shows how far some faces cannot move.
        if (least[axis] - start[axis] if side > 0 else end[axis] - most[axis]) < LEAST_TIGHTENING:
            continue
        _set_flat(lp.cuts[0], 0.0)
        lp.cuts[0, axis] = side
        bound, count = _minimise(programs, box, lp, count, math.inf, True)
        if side > 0:
            start[axis] = max(start[axis], bound - EPS)
        else:
            end[axis] = min(end[axis], EPS - bound)
        if start[axis] > end[axis]:
            start[0], end[0] = 2.0, -2.0
            return
        for other in range(len(start)):
            least[other] = min(least[other], vertex[other])
            most[other] = max(most[other], vertex[other])


def solve(
    programs: BoxPrograms,
    boxes: np.ndarray,
    out: BoxSolutions,
    lp: SimplexWorkspace,
    tightens: bool,
) -> None:
    """`out.point` comes in as a guess, and the corners as those known so far."""
    cuts, vertex = lp.cuts, lp.vectors[VERTEX]
    for box in boxes:
        point = out.point[box]
        start = out.start[box]
        end = out.end[box]
        cutoff = programs.parts[0].ceiling
        has_objective = (
            programs.present[box, 0]
            and _separate(programs, 0, box, point, lp, 0, False) > -math.inf
        )
        if not has_objective:
            programs.present[box, 0], cutoff = False, math.inf
            _set_flat(cuts[0], 0.0)
        bound, count = _minimise(programs, box, lp, 1, cutoff, False)
        out.bound[box] = bound if has_objective or bound == math.inf else -math.inf
        for axis in range(len(point)):
            point[axis] = min(max(vertex[axis], -1.0), 1.0) if abs(vertex[axis]) < HUGE else 0.0
        if not tightens or bound > cutoff or bound == math.inf:
            continue
        # The blend joins the cuts, and all those of the objective become limits at the cutoff.
        for cut in range(count + 1):
            if cuts[cut, OWNER] == 0 and abs(cutoff) < HUGE:
                cuts[cut, OFFSET] -= cutoff + EPS * (abs(cutoff) + abs(cuts[cut, OFFSET]))
            elif cuts[cut, OWNER] == 0:
                _set_flat(cuts[cut], -1.0)
            cuts[cut, OWNER] = 1
        for cut in range(count, -1, -1):
            if start[0] <= end[0] and _spread(cuts[cut]) + abs(cuts[cut, OFFSET]) < HUGE:
                _contract(cuts[cut], start, end)
        if start[0] <= end[0]:
            _tighten(programs, box, lp, count, start, end)
