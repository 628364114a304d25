"""Keeps batched linear algebra from deadlocking on a CPU.

Before 0.11.1, jaxlib shares a large batch of matrices out to XLA's threads, and waits for them in
one of those threads. Once all of them wait, none is left to work. A small batch is not shared out.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array, PyTree

from jaxrb._problem.simulator import compat, rewriting

# For each operation, how many axes of its first operand are not those of the batch.
RANKS = {"tridiagonal_solve": 1} | dict.fromkeys(
    (
        *("cholesky", "lu", "triangular_solve", "qr", "geqrf", "geqp3", "householder_product"),
        *("ormqr", "eig", "eigh", "svd", "schur", "hessenberg", "tridiagonal"),
    ),
    2,
)
# jaxlib shares out from 200,000 operations on. It counts under 32 n^3 for a matrix of side n.
MAX_CUBES = 200_000 // 32


def one_at_a_time(function: Callable[[Array], PyTree[Array]]) -> Callable[[Array], PyTree[Array]]:
    """For our own linear algebra, which a user may put under `vmap`."""
    return (
        jax.custom_batching.sequential_vmap(function) if compat.lapack_can_deadlock() else function
    )


def lowered(function: Callable[..., PyTree[Array]], *arguments: object) -> jax.stages.Lowered:
    """The function ready to compile, with loops over small batches in the place of large ones."""
    traced = jax.jit(function).trace(*arguments)
    equations = compat.equations(compat.opened(traced.jaxpr)[0])
    if not (compat.lapack_can_deadlock() and any(map(_is_too_large, equations))):
        return traced.lower()
    run = jaxpr_as_fun(rewriting.replaced(traced.jaxpr, _in_small_batches))
    results = jax.tree.structure(traced.out_info)

    def rewritten(*inputs: PyTree[Array]) -> PyTree[Array]:
        return jax.tree.unflatten(results, run(*jax.tree.leaves(inputs)))

    return jax.jit(rewritten).lower(*arguments)


def _batch(equation: compat.Equation) -> tuple[int, ...]:
    return equation.invars[0].aval.shape[: -RANKS[equation.primitive.name]]


def _safe_count(equation: compat.Equation) -> int:
    axes = len(_batch(equation))
    side = max(1, *(size for atom in equation.invars for size in atom.aval.shape[axes:]))
    return max(1, MAX_CUBES // side**3)


def _is_too_large(equation: compat.Equation) -> bool:
    return equation.primitive.name in RANKS and math.prod(_batch(equation)) > _safe_count(equation)


def _in_small_batches(equation: compat.Equation) -> list[compat.Equation]:
    if not _is_too_large(equation):
        return [equation]
    batch = _batch(equation)
    count = math.prod(batch)
    steps = math.ceil(count / _safe_count(equation))
    size = math.ceil(count / steps)

    def divided(operand: Array) -> Array:
        shape = operand.shape[len(batch) :]
        rows = operand.reshape(count, *shape)
        return jnp.concatenate([rows, rows[: steps * size - count]]).reshape(steps, size, *shape)

    def joined(result: Array) -> Array:
        shape = result.shape[2:]
        return result.reshape(steps * size, *shape)[:count].reshape(*batch, *shape)

    def loop(*operands: Array) -> list[Array]:
        results = jax.lax.map(lambda x: compat.bind(equation, *x), list(map(divided, operands)))
        return list(map(joined, results))

    # Inside `shard_map`, shapes only make sense under the equation's mesh.
    with equation.ctx.manager:
        return [compat.as_call_of(equation, jax.jit(loop))]
