"""A user's JAX function from a random key to one scenario."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, UInt32

from jaxrb._common.checks import InputError
from jaxrb._common.types import Scenario, Scenarios
from jaxrb._problem.distributions.distribution import PILOT_DRAWS, stream
from jaxrb._problem.distributions.simulated import (
    Leaves,
    Simulated,
    block_sizes,
    key_kind,
    with_keys,
)
from jaxrb._problem.oracle import Oracle
from jaxrb._problem.simulator.compat import TreeDef
from jaxrb._problem.simulator.oracle import JaxOracle
from jaxrb._problem.simulator.program import Program, trace
from jaxrb._problem.simulator.rewriting import is_key
from jaxrb._problem.simulator.sharding import batch_kernel
from jaxrb._problem.simulator.traced_function import TracedFunction

# A sampler is traced so often, to see whether anything but its key moves it.
TRACES = 5
# Likelihood ratios must leave the draws worth this share of as many plain ones.
LEAST_EFFECTIVE_SHARE = 0.05


class Weighted(NamedTuple):
    """What a sampler returns to draw rare events more often than they happen.

    Attributes:
        scenario: one draw from a density q.
        ratio: the true density over q at that draw. A constant factor does not matter.
    """

    scenario: Scenario
    ratio: Float[ArrayLike, ""]


SamplerFunction: TypeAlias = Callable[[PRNGKeyArray], Scenario | Weighted]


class Layout(NamedTuple):
    """Of a sampler's result. A ratio is the last of the arrays."""

    structure: TreeDef
    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]
    key_kinds: tuple[str, ...]
    is_weighted: bool

    def __str__(self) -> str:
        return ", ".join(map("{} of shape {}".format, self.names, self.shapes))


class Sampler(Simulated):
    kind = "sampler"

    def __init__(self, function: SamplerFunction, dtype: np.dtype) -> None:
        if not callable(function):
            raise InputError(f"sampler must be a function of a random key, got {function!r}")
        self._traced = TracedFunction("the sampler", function, functools.partial(_program, dtype))
        self._dtype, self._layout = dtype, _steady_layout(dtype, function)
        self.is_weighted = self._layout.is_weighted

    @property
    def digest(self) -> str:
        return self._traced.program.digest()

    def describe(self, oracle: Oracle) -> str:
        return f"a sampler, {self._dtype}"

    def pilot(self) -> tuple[Scenarios, Float[np.ndarray, " draws"] | None]:
        """Draws that no search uses, with their ratios. It refuses a sampler that is unfit."""
        leaves, ratios = self._draw(None, range(max(self._batch, PILOT_DRAWS)))
        # Flags alone may well be those of a rare event.
        if all((leaf == leaf[:1]).all() and leaf.dtype != bool for leaf in leaves):
            raise InputError(
                f"the sampler is not random: {len(leaves[0]):,} keys all give the same scenario. "
                "For a rare event, return the random number that decides it"
            )
        if ratios is not None:
            _check_spread(ratios)
        with jax.enable_x64(self._dtype == np.float64):
            first = [leaf[:PILOT_DRAWS] for leaf in leaves]
            tree = self._layout.structure.unflatten(with_keys(first, self._layout.key_kinds))
        return tree, None if ratios is None else ratios[:PILOT_DRAWS]

    def draw(
        self, oracle: JaxOracle, seed: int, numbers: range
    ) -> tuple[Leaves, Float[np.ndarray, " draws"] | None]:
        return self._draw(seed, numbers)

    @property
    def _batch(self) -> int:
        return block_sizes([jax.ShapeDtypeStruct(x, bool) for x in self._layout.shapes])[0]

    def _draw(
        self, seed: int | None, numbers: range
    ) -> tuple[Leaves, Float[np.ndarray, " draws"] | None]:
        data = self._traced.program, stream(seed).integers(2**32, size=2, dtype=np.uint32)
        kernel = batch_kernel()(_drawn, data, self._dtype == np.float64, "the sampler")
        words = np.column_stack(np.divmod(np.arange(numbers.start, numbers.stop), 2**32))
        leaves = kernel.map([self._batch], words.astype(np.uint32), batches=1)
        for name, leaf in zip(self._layout.names, leaves, strict=True):
            if np.isnan(leaf).any():
                count = np.isnan(leaf).reshape(len(leaf), -1).any(axis=1).sum()
                raise InputError(
                    f"the sampler gives NaN for {name}, in {count:,} of {len(leaf):,} draws"
                )
        if not self.is_weighted:
            return leaves, None
        ratios = leaves.pop().astype(float)
        for ratio in ratios[(ratios < 0) | (ratios == np.inf)][:1]:
            raise InputError(f"the sampler's ratios must be finite and not negative, got {ratio}")
        return leaves, ratios


def _drawn(data: tuple[Program, UInt32[Array, "2"]], numbers: UInt32[Array, "n 2"]) -> list[Array]:
    program, seed = data

    def one(words: Array) -> list[Array]:
        key = functools.reduce(jax.random.fold_in, words, _key(seed))
        return program(jax.random.key_data(key))

    return jax.vmap(one)(numbers)


def _key(bits: UInt32[Array, "2"]) -> PRNGKeyArray:
    # JAX's other generators give other numbers in another batch.
    return jax.random.wrap_key_data(bits, impl="threefry2x32")


def _program(dtype: np.dtype, function: SamplerFunction) -> Program:
    return _traced(dtype, function)[0]


def _traced(dtype: np.dtype, function: SamplerFunction) -> tuple[Program, Layout]:
    layouts = []

    def call(function: SamplerFunction, bits: Array) -> list[Array]:
        drawn = function(_key(bits))
        is_weighted = isinstance(drawn, Weighted)
        entries, structure = jax.tree.flatten_with_path(drawn.scenario if is_weighted else drawn)
        named = {jax.tree_util.keystr(path) or "the scenario": leaf for path, leaf in entries}
        if not named:
            raise InputError(f"the sampler must return a scenario of arrays, got {drawn!r}")
        leaves = [_array(name, leaf, dtype) for name, leaf in named.items()]
        kinds = tuple(map(key_kind, leaves))
        if is_weighted:
            named["the ratio"] = ratio = _array("the ratio", drawn.ratio, dtype)
            if ratio.size != 1:
                raise InputError(f"the sampler's ratio must be one number, got shape {ratio.shape}")
            leaves.append(ratio.reshape(()))
        shapes = tuple(leaf.shape for leaf in leaves)
        layouts.append(Layout(structure, tuple(named), shapes, kinds, is_weighted))
        return [jax.random.key_data(leaf) if is_key(leaf) else leaf for leaf in leaves]

    try:
        with jax.enable_x64(dtype == np.float64):
            program = trace(call, function, jax.ShapeDtypeStruct((2,), np.uint32))
    except (TypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            "the sampler must be a JAX function of one key, whose shapes do not depend on the "
            f"key; for draws from other code, pass draws=. Tracing it gave: {error}"
        ) from error
    return program, layouts[0]


def _array(name: str, leaf: ArrayLike, dtype: np.dtype) -> Array:
    if isinstance(leaf, str | bytes):
        raise InputError(f"the sampler must return numbers, got {leaf!r} for {name}")
    array = jnp.asarray(leaf)
    return array.astype(dtype) if jnp.issubdtype(array.dtype, jnp.floating) else array


def _steady_layout(dtype: np.dtype, function: SamplerFunction) -> Layout:
    """A trace would freeze whatever else is random, so that has to be refused."""
    (program, layout), *others = (_traced(dtype, function) for _ in range(TRACES))
    for _, other in others:
        if other != layout:
            raise InputError(f"the sampler returns changing shapes: {layout}, and then {other}")
    if any(other.digest() != program.digest() for other, _ in others):
        raise InputError(
            "the sampler is not random by its key alone: it changes from call to call, as with "
            "NumPy's generators. Draw everything with jax.random from the key, or pass draws="
        )
    if not any(program.reads(leaf)[0] for leaf in range(len(layout.key_kinds))):
        raise InputError(f"the sampler is not random: it ignores its key, and returns {layout}")
    return layout


def _check_spread(ratios: np.ndarray) -> None:
    """Ratios are scaled by their mean, which a few huge ones would leave unknown."""
    scaled = ratios / (ratios.max() or 1)
    effective = scaled.sum() ** 2 / (scaled @ scaled or 1)
    if effective < LEAST_EFFECTIVE_SHARE * len(ratios):
        raise InputError(
            f"the sampler's ratios are so uneven that {len(ratios):,} draws count as "
            f"{effective:.0f}. Draw half from the true density p and half from your q, with the "
            "ratio 2 p / (p + q)"
        )
