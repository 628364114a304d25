"""Bezier curves of any degree, and chains of cubic ones."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxrb.driving.geometry import namespace

# Four neighbouring points of a uniform cubic B-spline, to the Bezier points of their segment.
TO_BEZIER = np.array([[1, 4, 1, 0], [0, 4, 2, 0], [0, 2, 4, 0], [0, 1, 4, 1]]) / 6


def bernstein(degree: int, phase: ArrayLike) -> Any:
    """The Bernstein basis, (phases, points), at phases in [0, 1] that may be traced."""
    xp = namespace(phase)
    at = xp.atleast_1d(phase if xp is jnp else np.asarray(phase, float))
    terms = [
        float(math.comb(degree, j)) * at**j * (1 - at) ** (degree - j) for j in range(degree + 1)
    ]
    return xp.stack(terms, axis=-1)


def bezier(points: ArrayLike, phase: ArrayLike, derivative: int = 0) -> Float[Array, "phases ..."]:
    """A curve, or a derivative with respect to its phase, from control points on axis 0.

    >>> bezier([0.0, 1.0, 4.0], [0.0, 0.5, 1.0]).tolist()
    [0.0, 1.5, 4.0]
    """
    control = jnp.asarray(points) * 1.0
    for _ in range(derivative):
        degree = len(control) - 1
        control = degree * jnp.diff(control, axis=0) if degree else jnp.zeros_like(control)
    basis = jnp.asarray(bernstein(len(control) - 1, phase), control.dtype)
    return jnp.tensordot(basis, control, axes=1, precision="highest")


def spline(points: Any, phase: Any, derivative: int = 0) -> Any:
    """A uniform cubic B-spline, whose phase counts its segments: one cubic Bezier curve each.

    Before the first segment and after the last, it and each derivative keep their last values.

    >>> spline(np.array([0.0, 0.0, 0.0, 6.0, 6.0]), np.array([0.0, 1.0, 2.0])).tolist()
    [0.0, 1.0, 5.0]
    """
    xp, count = namespace(points, phase), len(points) - 3
    segments = TO_BEZIER @ np.array([np.eye(4, count + 3, first) for first in range(count)])
    control = math.perm(3, derivative) * np.diff(segments, derivative, axis=1) @ points
    # Adding up what each segment has gained so far needs no index that depends on the phase.
    basis = bernstein(3 - derivative, xp.clip(phase[:, None] - np.arange(count), 0, 1))
    return control[0, 0] + xp.tensordot(basis, control - control[:, :1], axes=2)


def elevate(points: ArrayLike, degree: int) -> np.ndarray:
    """Control points of the same curve at a higher degree."""
    control = np.asarray(points, float)
    for count in range(len(control), degree + 1):
        share = (np.arange(1, count) / count).reshape(-1, *[1] * (control.ndim - 1))
        inner = share * control[:-1] + (1 - share) * control[1:]
        control = np.concatenate([control[:1], inner, control[-1:]])
    return control
