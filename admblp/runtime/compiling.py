"""Compiling few programs, once."""

import hashlib
import inspect
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache, lru_cache, wraps
from threading import RLock
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from admblp.errors import ModelError
from admblp.runtime import host
from admblp.runtime.arrays.namespace import traced
from admblp.runtime.cache import executable
from admblp.runtime.devices import require_float64
from admblp.runtime.trees import PyTree, static

# With fewer numbers than this among its arguments, a program's cost is its compilation.
SMALL = 150_000
# Held while compiling, so that threads which need the same program wait for one compilation.
lock = RLock()


@cache
def compiler_options(platform: str, small: bool) -> dict[str, Any]:
    """Those of the tuned options that this version of XLA knows."""
    if platform != "cpu":
        return {}
    options: dict[str, Any] = {
        "xla_backend_optimization_level": 1,
        # The library's fused reductions are many times slower than plain loops on broadcast operands.
        "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
        "xla_cpu_parallel_codegen_split_count": host.cores(),
        # By default XLA ends the process if one core waits 40 seconds for another.
        "xla_cpu_collective_call_warn_stuck_seconds": 3600,
        "xla_cpu_collective_call_terminate_timeout_seconds": 86400,
        "xla_cpu_collective_timeout_seconds": 86400,
    }
    if small:
        # The older emitters compile twice as fast, but are slow at sums over groups.
        options["xla_cpu_use_fusion_emitters"] = False
    probe = jax.jit(lambda x: x).lower(jax.device_put(0.0, jax.local_devices(backend="cpu")[0]))
    while True:
        try:
            probe.compile(options)
            return options
        except jax.errors.JaxRuntimeError as error:
            if not (unknown := [name for name in options if name in str(error)]):
                return {}
            del options[unknown[0]]


def compiled(
    function: Callable, *, static_argnames: str | Sequence[str] = (), static_argnums: int | None = None
) -> Callable:
    """`jax.jit`, with tuned compiler options and the cache on disk for a call from outside any trace."""
    signature = inspect.signature(function)
    names = {static_argnames} if isinstance(static_argnames, str) else set(static_argnames)
    names |= set() if static_argnums is None else {list(signature.parameters)[static_argnums]}
    inner = jax.jit(function, static_argnames=tuple(names))

    @lru_cache(maxsize=64)
    def program(fixed: tuple, structure: Any, shapes: tuple) -> Callable:
        @wraps(function, ["__name__"], [])
        def flat(*leaves: Any) -> Any:
            return function(**dict(fixed), **structure.unflatten(leaves))

        del flat.__wrapped__
        placed = [own.sharding for own in shapes if own.sharding is not None]
        meshes = [own.mesh for own in placed if hasattr(own, "mesh")] + [
            own for _, own in fixed if isinstance(own, Mesh)
        ]
        # Otherwise a result may stay split, with parts that this process cannot read.
        apart = meshes and meshes[0].is_multi_process
        options: Any = {"out_shardings": NamedSharding(meshes[0], PartitionSpec())} if apart else {}
        lowered = jax.jit(flat, **options).lower(*shapes)
        devices = list(
            meshes[0].devices.flat if meshes else placed[0].device_set if placed else jax.local_devices()[:1]
        )
        small = sum(own.size for own in shapes) < SMALL
        found = executable(lowered, compiler_options(devices[0].platform, small), devices)
        _require_room(found, devices)
        return found

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        require_float64()
        given = dict(signature.bind(*arguments, **keywords).arguments)
        fixed = tuple((name, given.pop(name)) for name in sorted(names & set(given)))
        leaves, structure = jax.tree.flatten(given)
        with traced():
            if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
                return inner(*arguments, **keywords)
            with lock:
                found = program(fixed, structure, tuple(map(_shape, leaves)))
            return found(*leaves)

    return call


def _require_room(program: Any, devices: list[Any]) -> None:
    """Raise an error if the CPU devices, which each have their own working arrays, would fill the host."""
    count = sum(own.platform == "cpu" and own.process_index == jax.process_index() for own in devices)
    if count < 2 or (sizes := program.memory_analysis()) is None:
        return
    each = sizes.temp_size_in_bytes + sizes.output_size_in_bytes
    if count * each > (limit := host.memory()):
        raise ModelError(
            f"On {count} devices this would need about {count * each / 1e9:,.3g} GB of memory, and "
            f"{limit / 1e9:,.3g} GB is available. Use fewer, as with "
            f"admblp.Compute(devices={max(1, int(limit / 2 / each))}), or a larger machine."
        )


def _shape(leaf: Any) -> jax.ShapeDtypeStruct:
    kind = jax.typeof(leaf)
    sharding = leaf.sharding if isinstance(leaf, jax.Array) and leaf.committed else None
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, sharding=sharding, weak_type=kind.weak_type)


@dataclass(frozen=True)
class _Program:
    function: Any
    fingerprint: str
    outputs: Any
    reverse: bool
    jaxpr: Any = field(compare=False)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Traced:
    """A user's function as it is now, with the arrays that it closes over turned into data.

    `jax.jit` recognises a function by identity, so it would go on using the old value of a global
    that has changed since. This is recognised by what it computes.
    """

    constants: list[Any]
    program: _Program = static()

    @property
    def reverse(self) -> bool:
        """Whether it contains a rule for reverse mode only, such as `fixed_point`."""
        return self.program.reverse

    def __call__(self, *arguments: PyTree) -> PyTree:
        flat = jax.core.eval_jaxpr(self.program.jaxpr, self.constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(self.program.outputs, flat)


def trace(function: Callable, *arguments: PyTree, identity: Any) -> tuple[Traced, PyTree]:
    """Trace `function` at arguments of these shapes; also return the shapes of its result.

    `identity` is the user's own function. It tells apart what a trace does not show: derivative rules.
    """
    require_float64()
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    text = str(closed.jaxpr)
    digest = hashlib.sha256(text.encode())
    for value in _embedded(closed.jaxpr):
        is_key = jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key)
        digest.update(np.asarray(jax.random.key_data(value) if is_key else value).tobytes())
    try:
        hash(identity)
    except TypeError:
        identity = object()
    outputs = jax.tree.structure(shapes)
    program = _Program(identity, digest.hexdigest(), outputs, "custom_vjp" in text, closed.jaxpr)
    return Traced(list(closed.consts), program), shapes


def _embedded(jaxpr: Any) -> Iterator[Any]:
    """The values written into a program, which its text may abbreviate."""
    atoms = [*jaxpr.outvars, *(atom for equation in jaxpr.eqns for atom in equation.invars)]
    yield from (atom.val for atom in atoms if hasattr(atom, "val"))
    for equation in jaxpr.eqns:
        for inner in jax.tree.leaves(list(equation.params.values())):
            if hasattr(inner, "eqns"):
                yield from getattr(inner, "consts", ())
                yield from _embedded(getattr(inner, "jaxpr", inner))
