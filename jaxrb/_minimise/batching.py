"""How a search runs under `vmap`.

In a batch, every loop lasts as long as its slowest member, and a search has five inside each other.
A CPU has too few lanes to make up for that, so there the members take turns in one compiled loop.
"""

from collections.abc import Callable
from typing import TypeVar, cast

import jax
from jaxtyping import Array, Bool

F = TypeVar("F", bound=Callable[..., object])


def batched(function: F) -> F:
    if jax.default_backend() != "cpu":
        return function
    # `jit` keeps the constants inside. A `cond` would batch them, which JAX then refuses.
    return cast(F, jax.custom_batching.sequential_vmap(jax.jit(function)))


@jax.custom_batching.custom_vmap
def for_any_member(flags: Bool[Array, "..."]) -> Bool[Array, ""]:
    """A `cond` on this stays one. JAX cannot transpose what it makes of a batched one."""
    return flags.any()


@for_any_member.def_vmap
def _across_the_batch(_size: int, _: list[bool], flags: Array) -> tuple[Array, bool]:
    return for_any_member(flags), False
