"""The dual active-set method of Goldfarb and Idnani (1983), for a program that gains rows.

    minimise    |inverse(factor) @ (x - centre)|^2 / 2
    subject to  rows @ (1, x) <= 0

Each active row has a slot, which is a column of the factor. A row enters or leaves by one
Householder reflection, so all shapes are fixed, and float32 is enough.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

NO_ROW = -1
# A row depends on the active ones if so many eps of it are left outside their span.
DEPENDENT = 32
# For each variable, the changes of the active set after which rounding is taken to be cycling.
CHANGES = 8


class ActiveSet(NamedTuple):
    """The solution under the active rows."""

    x: Float[Array, " n"]
    factor: Float[Array, "n n"]
    """Of the inverse Hessian. The columns of free slots span the moves that keep active rows."""
    inverse: Float[Array, "n n"]
    """Of the active rows times the factor. It is zero in free slots."""
    rows: Int[Array, " n"]
    multipliers: Float[Array, " n"]
    changes: Int[Array, ""]
    """How many it took to get here."""


class _Entering(NamedTuple):
    """The row that has to wait for others to leave, and its multiplier so far."""

    row: Int[Array, ""]
    multiplier: Float[Array, ""]


def solve(start: ActiveSet, rows: Float[Array, "rows 1+n"], tolerance: Array) -> ActiveSet:
    """From the solution under some of the rows, which must have a point in common."""
    heights, slopes = rows[:, 0], rows[:, 1:]

    def change(carry: tuple[ActiveSet, _Entering, Array]) -> tuple[ActiveSet, _Entering, Array]:
        active, entering, left = carry
        excess = heights + slopes @ active.x
        row = jnp.where(entering.row == NO_ROW, excess.argmax().astype(jnp.int32), entering.row)
        residuals = jnp.where(active.rows == NO_ROW, 0, excess[active.rows])
        entering = entering._replace(row=row)
        active, entering, is_solved = _changed(
            active, entering, slopes[row], excess[row], residuals, tolerance
        )
        # An active row that rounding has left violated may have hidden another.
        is_solved &= ~(residuals.max() > tolerance)
        return active, entering, jnp.where(is_solved, 0, left - 1)

    nobody = _Entering(jnp.int32(NO_ROW), jnp.zeros((), rows.dtype))
    carry = start, nobody, jnp.int32(CHANGES * len(start.x))
    return jax.lax.while_loop(lambda carry: carry[2] > 0, change, carry)[0]


def _changed(
    active: ActiveSet,
    entering: _Entering,
    slope: Float[Array, " n"],
    excess: Float[Array, ""],
    residuals: Float[Array, " n"],
    tolerance: Array,
) -> tuple[ActiveSet, _Entering, Bool[Array, ""]]:
    """Move until the entering row is met or an active one leaves. True if neither is needed."""
    is_free, normal = active.rows == NO_ROW, slope @ active.factor
    outside, shares = jnp.where(is_free, normal, 0), active.inverse @ normal
    # This takes back what rounding has moved the active rows by.
    correction = residuals @ active.inverse
    excess, room = excess - shares @ residuals, outside @ outside
    is_independent = room > (DEPENDENT * jnp.finfo(room.dtype).eps) ** 2 * (normal @ normal)
    to_meet = jnp.where(is_independent, jnp.maximum(excess, 0) / room, jnp.inf)
    to_leave = jnp.where(shares > 0, active.multipliers / shares, jnp.inf)
    length = jnp.minimum(to_meet, to_leave.min())
    is_idle = ~((excess > tolerance) | (entering.multiplier > 0)) | ~(length < jnp.inf)
    enters, length = ~is_idle & (to_meet <= length), jnp.where(is_idle, 0, length)
    leaves = ~is_idle & ~enters

    slot = jnp.where(enters, is_free.argmax(), to_leave.argmin())
    is_slot = (jnp.arange(len(slope)) == slot) & ~is_idle
    mirror, size = _reflection(jnp.where(enters, outside, active.inverse[slot]), is_slot)
    mirror = jnp.where(is_idle, 0, mirror)
    factor, inverse = (x - jnp.outer(x @ mirror, mirror) for x in (active.factor, active.inverse))
    column = jnp.where(enters, (jnp.where(is_slot, 1, -shares)) / size, 0)
    axis = is_slot.astype(slope.dtype)
    multiplier = entering.multiplier + length
    multipliers = jnp.maximum(active.multipliers - length * shares, 0)
    changed = ActiveSet(
        active.x - active.factor @ (correction + length * outside),
        factor,
        inverse * jnp.outer(1 - axis, 1 - axis) + jnp.outer(column, axis),
        jnp.where(is_slot, jnp.where(enters, entering.row, NO_ROW), active.rows),
        jnp.where(is_slot, jnp.where(enters, multiplier, 0), multipliers),
        active.changes + 1,
    )
    waiting = _Entering(jnp.where(leaves, entering.row, NO_ROW), jnp.where(leaves, multiplier, 0))
    return changed, waiting, is_idle


def _reflection(vector: Float[Array, " n"], axis: Bool[Array, " n"]) -> tuple[Array, Array]:
    """The m for which I - m m' turns the vector onto the axis, and the coordinate that it gets."""
    length, along = jnp.sqrt(vector @ vector), jnp.where(axis, vector, 0).sum()
    size = jnp.where(along > 0, -length, length)
    return jnp.where(axis, vector - size, vector) / jnp.sqrt(size * (size - along)), size
