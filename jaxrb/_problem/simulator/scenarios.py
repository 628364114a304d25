"""Scenarios: checked, copied, and put on the device in the working precision."""

import copy
import functools
from collections.abc import Mapping

import jax
import numpy as np
from jaxtyping import Array

from jaxrb._common import checks, labels
from jaxrb._common.checks import InputError
from jaxrb._common.types import Scenarios
from jaxrb._problem.simulator.compat import TreeDef
from jaxrb._problem.simulator.program import digest
from jaxrb._problem.simulator.rewriting import is_key, private_copy
from jaxrb._problem.space import as_arrays
from jaxrb._rules.probabilities import Weights


class ScenarioSet:
    """A DataFrame is one array with a row for each scenario.

    In `leaves`, one of probability zero is replaced by another, so that it has no effect at all.
    """

    structure: TreeDef

    def __init__(
        self,
        tree: Scenarios,
        dtype: np.dtype,
        probabilities: object = None,
        rows: labels.Rows = None,
    ) -> None:
        """`rows` label the scenarios, if these have no labels of their own."""
        entries, self.structure = jax.tree.flatten_with_path(as_arrays(tree))
        named = {jax.tree_util.keystr(path) or "scenarios": leaf for path, leaf in entries}
        named = labels.with_rows_matched(named)
        arrays = {
            name: leaf if is_key(leaf) else labels.unmasked(f"scenario array {name}", leaf)
            for name, leaf in named.items()
        }
        self.count, self.dtype = 1 if tree is None else checks.common_length(arrays), dtype
        if probabilities is not None and not isinstance(probabilities, Weights):
            if not named:
                raise InputError("probabilities need scenarios, but there are none")
            own = labels.rows_of(named.values())
            probabilities = Weights.of(probabilities, self.count, rows if own is None else own)
        self.weights: Weights | None = probabilities
        if self.weights is not None and not self.weights.values.all():
            chosen = self.weights.substitutes
            arrays = {name: _taken(array, chosen) for name, array in arrays.items()}
        with jax.enable_x64(dtype == np.float64):
            self.leaves = [
                private_copy(
                    working(name, array, dtype) if isinstance(array, np.ndarray) else array
                )
                for name, array in arrays.items()
            ]
            self._given = list(map(_copied, named.values()))

    @functools.cached_property
    def digest(self) -> str:
        return digest(self.leaves)

    def as_given(self) -> Scenarios:
        """A new copy each time."""
        with jax.enable_x64(self.dtype == np.float64):
            return self.structure.unflatten(map(_copied, self._given))

    def others(self, tree: Scenarios, probabilities: object) -> "ScenarioSet":
        """Scenarios whose labelled columns are laid out as these are. None keeps these."""
        ours = self.structure.unflatten(self._given)
        if tree is None:
            return ScenarioSet(ours, self.dtype, probabilities, self.weights and self.weights.rows)
        return ScenarioSet(_laid_out_like(ours, tree), self.dtype, probabilities)

    def __reduce__(self) -> tuple[object, ...]:
        return ScenarioSet, (self.structure.unflatten(self._given), self.dtype, self.weights)


def _taken(array: np.ndarray | Array, rows: np.ndarray) -> np.ndarray | Array:
    if not is_key(array):
        return array[rows]
    # Indexing in JAX would have to be compiled.
    bits = np.asarray(jax.random.key_data(array))[rows]
    return jax.random.wrap_key_data(bits, impl=jax.random.key_impl(array))


def _copied(leaf: object) -> object:
    return private_copy(leaf) if isinstance(leaf, jax.Array) else copy.deepcopy(leaf)


def _laid_out_like(ours: Scenarios, theirs: Scenarios) -> Scenarios:
    if labels.is_frame(ours):
        if isinstance(theirs, Mapping):
            theirs = type(ours)(dict(theirs))
        is_frame = labels.is_frame(theirs)
        return labels.matched("scenarios", theirs, [list(ours.columns)]) if is_frame else theirs
    if isinstance(ours, Mapping) and labels.is_frame(theirs):
        table = labels.matched("scenarios", theirs, [list(ours)])
        return labels.as_mapping("scenarios", table)
    has_frames = any(map(labels.is_frame, jax.tree.leaves(ours)))
    structure: TreeDef = jax.tree.structure(ours)
    if has_frames and structure == jax.tree.structure(as_arrays(theirs)):
        return jax.tree.map(_laid_out_like, ours, as_arrays(theirs))
    return theirs


def working(name: str, array: np.ndarray, dtype: np.dtype) -> np.ndarray:
    is_float = jax.dtypes.issubdtype(array.dtype, np.floating)
    if not is_float and array.dtype.kind not in "biu":
        raise InputError(f"scenario array {name} must hold numbers, got {array.dtype}")
    return checks.converted(
        f"scenario array {name}",
        array,
        dtype if is_float else jax.dtypes.canonicalize_dtype(array.dtype),
    )
