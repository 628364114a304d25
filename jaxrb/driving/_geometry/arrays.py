"""Code that runs in JAX for a plan, and in NumPy for what was driven."""

from types import ModuleType
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

Values: TypeAlias = jax.Array | np.ndarray
Real: TypeAlias = Values | float
"""It broadcasts."""
Alike = TypeVar("Alike", jax.Array, np.ndarray)


def namespace(*values: object) -> ModuleType:
    """NumPy unless a value is JAX's, so that arrays of a new shape compile nothing."""
    return jnp if any(isinstance(value, jax.Array) for value in values) else np
