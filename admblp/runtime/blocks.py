"""Running a function of one market over all markets: in size classes, in chunks, across devices."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from admblp.runtime.devices import require_float64
from admblp.runtime.trees import PyTree

# What the backward pass keeps; it recomputes everything else, so its memory is that of a chunk.
SOLUTION = "solution"
# The one axis of a plan's mesh, under a name that no user's mesh has.
AXIS = "admblp_markets"
# CPU devices use an array where it lies if its address is a multiple of this, and otherwise each copies it.
ALIGNMENT = 64


class Blocks(NamedTuple):
    """Pytrees of arrays, by what their first axis counts.

    For all markets that axis runs over the padded rows, agents or markets of a `Plan`. For one market
    it has length J, length I, and is absent.
    """

    rows: PyTree = None
    agents: PyTree = None
    markets: PyTree = None


MarketFunction = Callable[[Blocks, PyTree], Blocks]


class SizeClass(NamedTuple):
    """Markets that are padded to one shape."""

    markets: int  # a multiple of the chunk times the devices
    products: int
    agents: int
    chunk: int

    @property
    def shapes(self) -> tuple[tuple[int, ...], ...]:
        """Of its rows, its agents and its markets."""
        return (self.markets, self.products), (self.markets, self.agents), (self.markets,)


@dataclass(frozen=True)
class Plan:
    """How markets lie in flat arrays: class after class, market after market, with padding."""

    classes: tuple[SizeClass, ...]
    devices: tuple[Any, ...]

    @cached_property
    def mesh(self) -> Mesh:
        return Mesh(np.array(self.devices), (AXIS,))

    @cached_property
    def local_devices(self) -> tuple[Any, ...]:
        """Those of this process."""
        return tuple(device for device in self.devices if device.process_index == jax.process_index())

    @cached_property
    def totals(self) -> tuple[int, ...]:
        """How many padded rows, agents and markets there are."""
        return tuple(sum(math.prod(size.shapes[axis]) for size in self.classes) for axis in range(3))

    @property
    def markets(self) -> int:
        return self.totals[2]

    @cached_property
    def cuts(self) -> list[list[Callable[[Any], Any]]]:
        """By class and by part of `Blocks`, what takes a flat array to that class's (markets, ...)."""
        offsets, cuts = [0, 0, 0], []
        for size in self.classes:
            cuts.append([partial(_cut, *place) for place in zip(offsets, size.shapes, strict=True)])
            offsets = [at + math.prod(shape) for at, shape in zip(offsets, size.shapes, strict=True)]
        return cuts  # type: ignore[return-value]

    def by_class(self, blocks: Blocks) -> list[Blocks]:
        """Flat arrays as views (markets, ...) for each class."""
        return [Blocks(*map(jax.tree.map, cuts, blocks)) for cuts in self.cuts]

    def place(self, tree: PyTree) -> PyTree:
        """Put arrays on the plan's devices once, rather than at every call. CPU devices share one copy."""
        require_float64()
        if len(self.devices) == 1:
            default = self.devices[0] == jax.local_devices()[0]
            return jax.device_put(tree, None if default else self.devices[0])
        everywhere = NamedSharding(self.mesh, PartitionSpec())

        def spread(leaf: Any) -> Array:
            values = _aligned(np.asarray(leaf))
            return jax.make_array_from_callback(values.shape, everywhere, lambda _: values)

        return jax.tree.map(spread, tree)

    def map(self, function: MarketFunction, inputs: Blocks, common: PyTree = None) -> Blocks:
        """Apply `function(one market's blocks, common)` to every market, padding included.

        What is differentiated belongs in the arguments: across devices, reverse mode fails on a closure.
        """
        results = []
        for size, blocks in zip(self.classes, self.by_class(inputs), strict=True):
            rows, agents, markets = self._spread(partial(_chunked, function, size.chunk), blocks, common)
            results.append(Blocks(_merge(rows), _merge(agents), markets))
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), *results)

    def _spread(self, function: MarketFunction, blocks: Blocks, common: PyTree) -> Blocks:
        if len(self.devices) == 1:
            return function(blocks, common)
        split, whole = PartitionSpec(AXIS), PartitionSpec()
        sharded = jax.shard_map(
            function, mesh=self.mesh, in_specs=(split, whole), out_specs=split, check_vma=False
        )
        # What follows is linear in rows and cheap, so every device does all of it and none waits.
        return lax.with_sharding_constraint(sharded(blocks, common), NamedSharding(self.mesh, whole))


def _aligned(values: np.ndarray) -> np.ndarray:
    room = np.empty(values.nbytes + ALIGNMENT, np.uint8)
    copy = np.ndarray(values.shape, values.dtype, room, -room.ctypes.data % ALIGNMENT)
    copy[...] = values
    return copy


def _cut(offset: int, shape: tuple[int, ...], flat: Any) -> Any:
    return flat[offset : offset + math.prod(shape)].reshape(*shape, *flat.shape[1:])


def _merge(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf.reshape(leaf.shape[0] * leaf.shape[1], *leaf.shape[2:]), tree)


def _chunked(function: MarketFunction, chunk: int, blocks: Blocks, common: PyTree) -> Blocks:
    """The function over a batch of markets, a chunk at a time so that its arrays stay in the cache."""

    def one(blocks: Blocks) -> Blocks:
        return function(blocks, common)

    count = len(jax.tree.leaves(blocks)[0])
    if count == chunk:
        return jax.vmap(one)(blocks)
    policy = jax.checkpoint_policies.save_only_these_names(SOLUTION)
    if chunk == 1:
        return lax.map(jax.checkpoint(one, policy=policy, prevent_cse=False), blocks)
    chunks = jax.tree.map(lambda leaf: leaf.reshape(count // chunk, chunk, *leaf.shape[1:]), blocks)
    return _merge(lax.map(jax.checkpoint(jax.vmap(one), policy=policy, prevent_cse=False), chunks))
