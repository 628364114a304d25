"""Linear systems whose matrix does not depend on the policy."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrb.bounds.enclosure import arithmetic, arrays
from jaxrb.bounds.enclosure.forms import Form, choose, lift


def triangular(matrix: Array, b: Form, options: Mapping[str, Any]) -> Form:
    """`lax.linalg.triangular_solve`, by substitution, with each row summed in any order."""

    def transposed(part: Array) -> Array:
        return part.swapaxes(-1, -2)

    lower, left = options["lower"], options["left_side"]
    matrix = jnp.tril(matrix) if lower else jnp.triu(matrix)
    if options["transpose_a"] == left:
        matrix, lower = transposed(matrix), not lower
    b = b if left else arrays.each(transposed, b)
    size = matrix.shape[-1]
    places = jnp.arange(size)

    def substitute(solved: Form, i: Array) -> tuple[Form, None]:
        here, row = places == i, matrix[..., i, None, :]
        # Rows not yet solved are zero, and row i stands in for b[i].
        here_by_row = here.reshape(*[1] * (b.lo.ndim - 2), size, 1)
        terms = choose(here_by_row, b, solved)
        value = arrays.weighted(jnp.matmul, size, jnp.where(here, 1, -row), terms)
        if not options["unit_diagonal"]:
            value = arithmetic.divide_by_known(value, row[..., i, None])
        return choose(here_by_row, value, solved), None

    x = jax.lax.scan(substitute, lift(jnp.zeros_like(b.lo)), places, reverse=not lower)[0]
    return x if left else arrays.each(transposed, x)
