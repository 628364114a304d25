"""How a search runs under `vmap`.

In a batch, every loop lasts as long as its slowest member, and a search has five inside each other.
A CPU has too few lanes to make up for that, so there the members take turns in one compiled loop.
"""

from collections.abc import Callable
from typing import TypeVar, cast

import jax

F = TypeVar("F", bound=Callable[..., object])


def batched(function: F) -> F:
    is_cpu = jax.default_backend() == "cpu"
    return cast(F, jax.custom_batching.sequential_vmap(function)) if is_cpu else function
