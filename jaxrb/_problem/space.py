"""The box of policies, and the map between a user's pytree and a flat vector."""

import copy
import math
from collections.abc import Mapping

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jaxrb._common import labels
from jaxrb._common.checks import InputError
from jaxrb._common.types import Point, Points, Policies, Policy
from jaxrb._problem.simulator.compat import TreeDef

# A start or a corner that is outside the box by so many eps of its bounds is there by rounding.
OUTSIDE_ULPS = 4


class PolicySpace:
    """Flat bounds of policies that are shaped like the user's `lower`.

    They are held in float64, but rounded as the oracle rounds a policy, so the box is just what the
    oracle makes of the stated one. On an axis that `integers` marks, these bounds and those of
    every box are whole numbers.
    """

    structure: TreeDef

    def __init__(
        self, lower: Policy, upper: Policy, dtype: np.dtype, integers: Policy = None
    ) -> None:
        given, self.structure = jax.tree.flatten(_as_tree("lower", lower))
        self._axes, self._names = list(map(labels.axes_of, given)), _coordinate_names(lower)
        leaves = self._leaves("lower", lower)[0]
        self.shapes = [leaf.shape for leaf in leaves]
        self.dtype = dtype
        self.size = sum(leaf.size for leaf in leaves)
        if self.size == 0:
            raise InputError(f"the bounds are empty: lower is {lower!r}")
        self.integers = np.zeros(self.size, bool) if integers is None else self._flags(integers)
        self.has_integers = bool(self.integers.any())
        self._set_box(lower, upper)

    def _flags(self, integers: Policy) -> Bool[np.ndarray, " d"]:
        """One flag may stand for a whole array."""
        leaves, structure = self._leaves("integers", integers)
        if structure == self.structure:
            pairs = zip(leaves, self.shapes, strict=True)
            spread = [x if x.ndim else np.full(shape, x) for x, shape in pairs]
            if [x.shape for x in spread] == self.shapes:
                integers = np.concatenate([x.ravel() for x in spread])
        flags = self.flatten("integers", integers)
        if not np.isin(flags, (0, 1)).all():
            raise InputError(f"integers must be True or False for each variable, got {flags}")
        return flags == 1

    def moved(self, lower: Policy, upper: Policy) -> "PolicySpace":
        """The same policies in another box. None keeps a corner."""
        new, (low, high) = copy.copy(self), self._stated
        new._set_box(low if lower is None else lower, high if upper is None else upper)
        return new

    def _set_box(self, lower: Policy, upper: Policy) -> None:
        dtype = self.dtype
        self._stated = lower, upper = self.flatten("lower", lower), self.flatten("upper", upper)
        self.lower, self.upper = map(self.representable, self._integer_bounds(lower, upper))
        too_wide = self.upper / 2 - self.lower / 2 > np.finfo(dtype).max / 2
        if too_wide.any():
            axis = int(np.argmax(too_wide))
            raise InputError(
                f"the box's width overflows {dtype} at coordinate {axis}: from {self.lower[axis]} "
                f"to {self.upper[axis]}; give bounds of the size that policies really have"
            )
        with np.errstate(over="ignore"):
            self.width = self.upper - self.lower
        # Divides lengths into shares of the box, also along an axis of zero width.
        self.scale = np.where(self.width > 0, self.width, 1)
        # How far descent can move each variable.
        self.smooth_width = np.where(self.integers, 0.0, self.width)
        if (self.width < 0).any():
            axis = int(np.argmax(self.width < 0))
            raise InputError(
                f"the bounds are inverted at coordinate {axis}: "
                f"lower {lower[axis]} > upper {upper[axis]}"
            )

    def _integer_bounds(self, lower: Point, upper: Point) -> tuple[Point, Point]:
        largest, (low, high) = 2.0 ** np.finfo(self.dtype).nmant, self.inwards(lower, upper)
        for axis in np.flatnonzero(self.integers):
            where = f"integer coordinate {axis}, from {lower[axis]} to {upper[axis]},"
            if low[axis] > high[axis]:
                raise InputError(f"{where} holds no whole number")
            if max(-low[axis], high[axis]) > largest:
                raise InputError(
                    f"{where} passes {largest:.0f}, which is too large for {self.dtype}"
                )
        return low, high

    def flatten(self, name: str, policy: Policy) -> Point:
        """One finite policy as a vector."""
        leaves, structure = self._leaves(name, policy)
        shapes = [leaf.shape for leaf in leaves]
        flat_already = structure.num_nodes == 1 and shapes == [(self.size,)]
        if (structure, shapes) != (self.structure, self.shapes) and not flat_already:
            raise InputError(
                f"{name} must be shaped like lower, {self.structure.unflatten(self.shapes)}, "
                f"got {structure.unflatten(shapes)}"
            )
        vector = np.concatenate([leaf.ravel() for leaf in leaves])
        unusable = ~(np.abs(vector) <= np.finfo(self.dtype).max)
        if unusable.any():
            axis = int(np.argmax(unusable))
            raise InputError(
                f"{name} must be finite in {self.dtype}, got {vector[axis]} at coordinate {axis}"
            )
        return vector

    def inside(self, name: str, policy: Policy) -> Point:
        """The nearest policy in the box, if this one is in the stated box up to rounding."""
        vector, (lower, upper) = self.flatten(name, policy), self._stated
        with np.errstate(over="ignore"):
            # A number that float32 holds may have been computed in it.
            is_single = (vector.astype(np.float32) == vector) | (self.dtype == np.float32)
        eps = np.where(is_single, np.finfo(np.float32).eps, np.finfo(float).eps)
        size = np.maximum(np.abs(lower), np.abs(upper))
        slack = OUTSIDE_ULPS * eps * np.where(size > 0, size, 1)
        nearest = self.snap(vector)
        outside = np.abs(vector - np.minimum(np.maximum(vector, lower), upper)) > slack
        for axis in np.flatnonzero(outside & (self.rounded(vector) != nearest))[:1]:
            raise InputError(
                f"{name} is outside the bounds at coordinate {axis}: {vector[axis]} is not in "
                f"[{lower[axis]}, {upper[axis]}]"
            )
        return nearest

    def rows(self, policies: Policies) -> Points:
        """A batch, given as (n, d), as a list or as a pytree with a leading axis, as (n, d)."""
        if isinstance(policies, list) and policies and not np.isscalar(policies[0]):
            try:
                return np.stack([self.flatten("a policy", policy) for policy in policies])
            except InputError:
                # Otherwise the list is the policy's own pytree, or is not finite.
                if labels.is_pandas(policies[0]) and self.structure.num_nodes == 1:
                    raise
        leaves, structure = self._leaves("policies", policies, batch=True)
        if structure.num_nodes == 1 and leaves and leaves[0].shape[1:] == (self.size,):
            return leaves[0]
        fits = structure == self.structure and [leaf.shape[1:] for leaf in leaves] == self.shapes
        if not fits or len({leaf.shape[:1] for leaf in leaves}) != 1 or leaves[0].ndim == 0:
            found = structure.unflatten([leaf.shape for leaf in leaves])
            raise InputError(
                f"policies must have shape (n, {self.size}), got {found}; "
                "for a single policy, pass [policy]"
            )
        return np.hstack([leaf.reshape(len(leaf), math.prod(leaf.shape[1:])) for leaf in leaves])

    def boxes(self, lower: Policies, upper: Policies) -> tuple[Points, Points]:
        """The corners of one or more finite boxes, each as (n, d)."""
        rows = None if isinstance(lower, list) else labels.rows_of(jax.tree.leaves(lower))
        if rows is not None:
            upper = jax.tree.map(lambda x: labels.in_row_order("upper", x, rows), upper)
        lower, upper = self.rows(lower), self.rows(upper)
        if len(lower) != len(upper) or not len(lower):
            raise InputError(
                f"boxes need as many lower as upper corners, and at least one; "
                f"got {len(lower)} and {len(upper)}"
            )
        bad = ~(np.isfinite(lower) & np.isfinite(upper) & (lower <= upper)).all(axis=1)
        if bad.any():
            box = int(np.argmax(bad))
            raise InputError(f"box {box} is inverted or not finite: {lower[box]} to {upper[box]}")
        low, high = self.inwards(lower, upper)
        for box in np.flatnonzero((low > high).any(axis=1))[:1]:
            raise InputError(f"box {box} holds no whole number: {lower[box]} to {upper[box]}")
        return low, high

    def unflatten(self, vector: Float[np.ndarray | Array, " d"]) -> Policy:
        """A NumPy or JAX vector as the user's pytree."""
        ends = np.cumsum([0, *map(math.prod, self.shapes)])
        parts = zip(ends[:-1], ends[1:], self.shapes, strict=True)
        return self.structure.unflatten([vector[a:b].reshape(shape) for a, b, shape in parts])

    def as_policy(self, vector: Point) -> Policy:
        """A copy as the user's pytree, whose arrays know the labels of the bounds."""
        leaves = jax.tree.leaves(self.unflatten(vector.copy()))
        return self.structure.unflatten(map(labels.labelled, leaves, self._axes))

    def _leaves(
        self, name: str, tree: PyTree[ArrayLike], batch: bool = False
    ) -> tuple[list[np.ndarray], TreeDef]:
        """Plain arrays, in which whatever had labels is in the order of the bounds."""
        is_bare = self.structure.num_nodes == 1
        if isinstance(tree, Mapping) and is_bare and self._names:
            keys, values = list(tree), list(tree.values())
            columns = [
                labels.unmasked(name, values[i]) for i in labels.positions(name, keys, self._names)
            ]
            tree = np.stack(columns, -1)
        if labels.is_pandas(tree) and tree.ndim == 1 + batch and not is_bare:
            if self._names is None and labels.are_names(labels.axes_of(tree)[-1]):
                raise InputError(
                    f"{name} has labels, but lower does not name each coordinate; "
                    "pass .to_numpy() to match by position"
                )
            tree = labels.matched(name, tree, [self._names] if self._names else [])
        if isinstance(tree, labels.LabelledArray) and self._names:
            tree = labels.matched(name, tree, [self._names])
        structure: TreeDef
        entries, structure = jax.tree.flatten_with_path(_as_tree(name, tree))
        named = {name + jax.tree_util.keystr(path): leaf for path, leaf in entries}
        if structure == self.structure:
            pairs = zip(named.items(), self._axes, strict=True)
            named = {key: labels.matched(key, leaf, axes) for (key, leaf), axes in pairs}
        if batch:
            named = labels.with_rows_matched(named)
        arrays = [labels.unmasked(key, leaf) for key, leaf in named.items()]
        try:
            return [np.asarray(array, float) for array in arrays], structure
        except (TypeError, ValueError, OverflowError) as error:
            raise InputError(f"{name} must hold arrays of real numbers: {error}") from None

    def snap(self, points: np.ndarray) -> np.ndarray:
        """The nearest points of the box that the working precision represents exactly."""
        return self.representable(np.clip(self.rounded(points), self.lower, self.upper))

    def representable(self, values: np.ndarray) -> np.ndarray:
        """The nearest numbers of the working precision, which are those that the oracle runs."""
        # Adding zero turns -0.0 into 0.0, so that equal points have equal bytes.
        return values.astype(self.dtype).astype(float) + 0.0

    def rounded(self, points: np.ndarray) -> np.ndarray:
        """With the nearest whole number on each integer axis."""
        return np.where(self.integers, np.rint(points), points) if self.has_integers else points

    def inwards(self, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least boxes that hold the same policies. Their corners cross if there are none."""
        whole = self.integers
        return np.where(whole, np.ceil(lower), lower), np.where(whole, np.floor(upper), upper)

    def divide(
        self,
        lower: np.ndarray,
        upper: np.ndarray,
        axes: np.ndarray | list[int] | int,
        is_geometric: np.ndarray | bool = False,
    ) -> tuple[np.ndarray, ...]:
        """For sides along these axes: where the first half ends, and where the second begins."""
        middle, whole = lower / 2 + upper / 2, self.integers[axes]
        if np.any(is_geometric):
            geometric = np.clip(
                np.sqrt(np.abs(lower)) * np.sqrt(np.abs(upper)), lower, upper - whole
            )
            middle = np.where(is_geometric, geometric, middle)
        end = np.where(whole, np.floor(middle), middle)
        return end, end + whole

    def sample(self, count: int, rng: np.random.Generator) -> Points:
        # Half a step beyond its ends makes each whole number as likely as any other.
        lower, width = self.lower - self.integers / 2, self.width + self.integers
        return self.snap(lower + width * rng.random((count, self.size)))

    def sample_with_faces(self, count: int, rng: np.random.Generator) -> Points:
        """A quarter are pushed to faces and corners, where optima lie and slopes often peak."""
        unit = rng.random((count, self.size))
        unit[: count // 4] = 3 * unit[: count // 4] - 1
        return self.snap(self.lower + self.width * unit)


def round_up(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    rounded = values.astype(dtype)
    return np.where(rounded < values, np.nextafter(rounded, dtype.type(np.inf)), rounded)


def round_down(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    return -round_up(-values, dtype)


def as_arrays(tree: PyTree[ArrayLike]) -> PyTree[ArrayLike]:
    """A pytree in which each list of plain numbers has become one array."""

    def is_array(node: object) -> bool:
        if not isinstance(node, list) and type(node) is not tuple:
            return False
        parts = jax.tree.leaves(node, is_leaf=lambda part: not isinstance(part, list | tuple))
        return all(isinstance(part, int | float | np.number | np.bool) for part in parts)

    return jax.tree.map(lambda x: np.array(x) if is_array(x) else x, tree, is_leaf=is_array)


def _as_tree(name: str, tree: PyTree[ArrayLike]) -> PyTree[ArrayLike]:
    try:
        return as_arrays(tree)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold arrays of real numbers: {error}") from None


def _coordinate_names(lower: Policy) -> labels.Labels | None:
    """The labels of a vector, or the keys or fields of a record of single numbers."""
    if len(axes := labels.axes_of(lower)) == 1:
        return axes[0]
    names = []
    for path, leaf in jax.tree.flatten_with_path(as_arrays(lower))[0]:
        name = getattr(path[0], "key", getattr(path[0], "name", None)) if len(path) == 1 else None
        if name is None or np.size(leaf) != 1:
            return None
        names.append(name)
    return names
