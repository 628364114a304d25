"""Library functions that are better taken as a whole, and the primitives of Equinox's loops.

Step by step, `hypot` might be NaN at the origin, and `interp` wide at every knot.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxrb._problem.simulator import compat
from jaxrb._proofs.lowering import functions
from jaxrb._proofs.lowering.builder import Arithmetic, GraphBuilder, each
from jaxrb._proofs.lowering.floats import Floats
from jaxrb._proofs.refusals import Unsupported

# It gives None if it does not apply to these operands.
Shortcut = Callable[..., np.ndarray | None]


def shortcut_for(builder: GraphBuilder, equation: compat.Equation) -> Shortcut | None:
    name = equation.params["name"] if equation.primitive.name == "jit" else None
    if name not in ("hypot", "_interp"):
        return None
    dtype = equation.outvars[0].aval.dtype
    # In mixed precisions, parts are computed in the narrower one.
    if dtype not in (np.float32, np.float64) or any(
        atom.aval.dtype != dtype for atom in equation.invars
    ):
        return None
    floats = builder.floats(dtype)
    if name == "hypot" and _is_call_of(jnp.hypot, 2, equation):
        return lambda x, y: each(lambda a, b: functions.hypot(floats, a, b), x, y)

    def interp(x: np.ndarray, knots: np.ndarray, heights: np.ndarray) -> np.ndarray | None:
        if not _is_regular_table(builder, floats, knots.tolist(), heights.tolist()):
            return None
        return each(
            lambda at: functions.interpolate(floats, at, knots.tolist(), heights.tolist()), x
        )

    return interp if name == "_interp" and _is_call_of(jnp.interp, 3, equation) else None


def _is_regular_table(
    builder: GraphBuilder, floats: Floats, knots: list[int], heights: list[int]
) -> bool:
    """`interp` treats very close knots as a step, and unsorted ones have no meaning."""
    if max(knots + heights) >= 0 or len(knots) < 2:
        return False
    table = np.array(np.broadcast_arrays(*map(builder.graph.value, knots + heights)))
    if not (np.abs(table) < min(floats.exact.largest / 4, 1e100)).all():
        return False
    return bool((np.diff(table[: len(knots)], axis=0) > 8 * floats.unit**2).all())


def _is_call_of(function: Callable[..., object], count: int, equation: compat.Equation) -> bool:
    """A name proves nothing, since a user's function may have it too: compare the code."""
    avals = [atom.aval for atom in equation.invars]
    shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in avals]
    if len(shapes) != count:
        return False
    try:
        call = compat.opened(jax.make_jaxpr(lambda *x: function(*x))(*shapes))[0].eqns[-1]
    except (TypeError, ValueError):
        return False
    ours, theirs = (compat.opened(e.params["jaxpr"])[0] for e in (call, equation))
    return _code(ours) == _code(theirs)


def _code(jaxpr: compat.Jaxpr) -> str:
    # Removing dead code, as the oracle does, rewrites nested calls.
    return str(compat.keep_outputs(jaxpr, [True] * len(jaxpr.outvars))[0])


def across_the_batch(
    builder: GraphBuilder, reduce: Callable[..., float], x: np.ndarray
) -> np.ndarray:
    """`unvmap_any` and its kin reduce over the scenarios and policies of a batch."""
    constants = [builder.graph.constant(element) for element in x.ravel().tolist()]
    if None in constants or not constants:
        raise Unsupported("while or cond, with a condition that Equinox takes across a batch")
    return np.array(builder.graph.number(reduce(constants)))


def select_if_batched(scalars: Arithmetic, condition: int, x: int, y: int) -> int:
    """Unless its condition is batched, `select_if_vmap` gives x whatever that condition is."""
    return scalars.select(condition, x, scalars.either(x, y))
