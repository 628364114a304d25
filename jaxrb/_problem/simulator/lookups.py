"""Look-ups that read one contiguous row for a whole batch of policies.

`vmap` puts the batch first in a table that depends on the policy. If the scenario gives the index,
as with a delay, XLA then fetches each policy's entry by itself, which is up to five times as slow.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrb._problem.simulator import compat


def by_rows(lookup: compat.Equation) -> compat.Equation:
    """A `dynamic_slice` that is laid out for a `vmap` over policies in one over scenarios."""
    sizes = lookup.params["slice_sizes"]

    def plain(table: Array, *starts: Array) -> Array:
        return lookup.primitive.bind(table, *starts, **lookup.params)

    def for_policies(tables: Array, *starts: Array) -> Array:
        return jax.vmap(lambda table: plain(table, *starts))(tables)

    def for_scenarios(count: int, is_batched: list[bool], tables: Array, *starts: Array) -> Array:
        # The tables are turned over at each look-up, which only pays for short ones.
        if is_batched[0] or tables[0].size > count:
            return _mapped(for_policies, is_batched)(tables, *starts)

        def row(turned: Array, *starts: Array) -> Array:
            everyone = jnp.zeros_like(starts[0])
            return lookup.primitive.bind(
                turned, *starts, everyone, slice_sizes=(*sizes, len(tables))
            )

        turned = jax.lax.optimization_barrier(jnp.moveaxis(tables, 0, -1))
        return jnp.moveaxis(_mapped(row, is_batched)(turned, *starts), -1, 1)

    def first_batch(count: int, is_batched: list[bool], *operands: Array) -> Array:
        if any(is_batched[1:]):
            return _mapped(plain, is_batched)(*operands)
        return _with_rule(for_policies, for_scenarios)(*operands)

    return compat.as_call_of(lookup, _with_rule(plain, first_batch))


def _mapped(function: Callable[..., Array], is_batched: list[bool]) -> Callable[..., Array]:
    return jax.vmap(function, [0 if batched else None for batched in is_batched])


def _with_rule(function: Callable[..., Array], rule: Callable[..., Array]) -> Callable[..., Array]:
    wrapped = jax.custom_batching.custom_vmap(function)
    wrapped.def_vmap(lambda *arguments: (rule(*arguments), True))
    return wrapped
