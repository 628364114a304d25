"""Batches spread over several devices, and over several hosts that run the same program."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from jaxrb._problem.simulator.kernel import Kernel
from jaxrb._problem.simulator.rewriting import is_key

_ROWS, _WHOLE = PartitionSpec("batch"), PartitionSpec()


class ShardedKernel(Kernel):
    """A kernel that gives each device a batch, and every host all the results."""

    def __init__(
        self,
        function: Callable[..., PyTree[Array]],
        data: PyTree[Array],
        x64: bool,
        purpose: str,
        **settings: Any,
    ) -> None:
        self._mesh = Mesh(np.array(jax.devices()), ("batch",))
        with jax.enable_x64(x64):
            data = jax.tree.map(lambda leaf: self._placed(leaf, _WHOLE), data)
        super().__init__(
            _on_each_device, data, x64, purpose, inner=function, mesh=self._mesh, **settings
        )

    def _placed(self, array: Array | np.ndarray, layout: PartitionSpec) -> Array:
        if is_key(array):
            bits = self._placed(jax.random.key_data(array), layout)
            return jax.random.wrap_key_data(bits, impl=jax.random.key_impl(array))
        sharding = NamedSharding(self._mesh, layout)
        return jax.make_array_from_callback(array.shape, sharding, np.asarray(array).__getitem__)

    def _sharding(self, is_data: bool) -> NamedSharding:
        return NamedSharding(self._mesh, _WHOLE if is_data else _ROWS)

    def _run_batches(self, batches: Sequence[Sequence[np.ndarray]]) -> list[PyTree[np.ndarray]]:
        # Every host must start its collectives in the same order, so no threads here.
        executable = self.compiled(*batches[0])
        with jax.enable_x64(self._x64):
            return [
                self._run(executable, [self._placed(array, _ROWS) for array in batch])
                for batch in batches
            ]

    @property
    def devices(self) -> int:
        return self._mesh.size


def _on_each_device(
    data: PyTree[Array],
    *arrays: Array,
    inner: Callable[..., PyTree[Array]],
    mesh: Mesh,
    **settings: Hashable,
) -> PyTree[Array]:
    results = jax.shard_map(
        functools.partial(inner, **settings),
        mesh=mesh,
        in_specs=(_WHOLE, *[_ROWS] * len(arrays)),
        out_specs=_ROWS,
        check_vma=False,
    )(data, *arrays)
    return jax.lax.with_sharding_constraint(results, NamedSharding(mesh, _WHOLE))


def batch_kernel() -> type[Kernel]:
    """The kind whose `map` uses every device there is."""
    return ShardedKernel if jax.device_count() > 1 else Kernel


def agreed(value: float) -> float:
    """The first host's reading of a clock. Hosts that read their own would part ways."""
    if jax.process_count() == 1:
        return value
    from jax.experimental import multihost_utils

    return float(multihost_utils.broadcast_one_to_all(np.float32(value)))
