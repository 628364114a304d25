"""Bezier curves of any degree, and cubic B-splines."""

import math
from collections.abc import Sequence
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxrb.driving._geometry.arrays import Alike, Values, namespace

Numbers: TypeAlias = Float[ArrayLike, " _"] | Sequence[float]


def bernstein(degree: int, phase: Numbers) -> Float[Values, "phases points"]:
    """The Bernstein basis, at phases in [0, 1] that may be traced."""
    xp = namespace(phase)
    at = xp.atleast_1d(phase if xp is jnp else np.asarray(phase, float))
    terms = [
        float(math.comb(degree, j)) * at**j * (1 - at) ** (degree - j) for j in range(degree + 1)
    ]
    return xp.stack(terms, axis=-1)


def bezier(
    points: Float[ArrayLike, "points ..."] | Sequence[float], phase: Numbers, derivative: int = 0
) -> Float[Array, "phases ..."]:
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


class Spline:
    """A cubic B-spline: a chain of Bezier curves of these lengths, with continuous curvature.

    It has three more control points than curves. Beyond its ends, it and each derivative keep
    their last values.

    >>> Spline([1.0, 1.0])(np.array([0.0, 0, 0, 6, 6]), np.array([0.0, 1, 2])).round(9).tolist()
    [0.0, 1.0, 5.0]
    """

    def __init__(self, lengths: Sequence[float]) -> None:
        self.lengths, self.starts = np.array(lengths), np.cumsum(lengths) - lengths
        self.length, self.points = float(sum(lengths)), np.eye(len(lengths) + 3)
        # Boehm's construction, with one more curve at each end, as weights of the control points.
        padded = np.pad(self.lengths, 2, "edge")[:, None]
        before, own, after = padded[:-2], padded[1:-1], padded[2:]
        leg = np.diff(self.points, axis=0) / (before + own + after)
        second, third = self.points[:-1] + before * leg, self.points[1:] - after * leg
        joints = (own[1:] * third[:-1] + own[:-1] * second[1:]) / (own[:-1] + own[1:])
        self._to_bezier = np.stack([joints[:-1], second[1:-1], third[1:-1], joints[1:]], axis=1)

    def __call__(self, points: Alike, at: Alike, derivative: int = 0) -> Alike:
        xp, scale = namespace(points, at), math.perm(3, derivative) / self.lengths**derivative
        control = scale[:, None, None] * np.diff(self._to_bezier, derivative, axis=1) @ points
        # Adding up what each curve has gained so far needs no index that depends on the place.
        basis = bernstein(3 - derivative, xp.clip((at[:, None] - self.starts) / self.lengths, 0, 1))
        return control[0, 0] + xp.tensordot(basis, control - control[:, :1], axes=2)


def elevate(points: ArrayLike, degree: int) -> np.ndarray:
    """Control points of the same curve at a higher degree."""
    control = np.asarray(points, float)
    for count in range(len(control), degree + 1):
        share = (np.arange(1, count) / count).reshape(-1, *[1] * (control.ndim - 1))
        inner = share * control[:-1] + (1 - share) * control[1:]
        control = np.concatenate([control[:1], inner, control[-1:]])
    return control
