"""Attaching a derivative to a value that a solver found.

`jax.custom_jvp` would do, but JAX 0.10 drops such a rule when it splits a `scan` for reverse mode, and a
Hessian through `lax.map` is then silently wrong. A primitive of our own survives that.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from admblp.runtime.arrays.namespace import xp
from admblp.runtime.trees import PyTree

# From the value, its inputs, and the tangents of those inputs that move by their positions, to its tangent.
_Rule = Callable[[Array, list[Array], dict[int, Array]], Array]

_solution = Primitive("implicit_solution")
_solution.def_impl(lambda value, *inputs, rule: value)
_solution.def_abstract_eval(lambda value, *inputs, rule: value)
mlir.register_lowering(_solution, lambda context, value, *inputs, rule: [value])


def _differentiate(primals: list[Array], tangents: list[Any], *, rule: _Rule) -> tuple[Array, Any]:
    # The rule sees the value with its derivative attached, so that higher orders are implicit too.
    value = _solution.bind(*primals, rule=rule)
    moving = {k: tangent for k, tangent in enumerate(tangents[1:]) if type(tangent) is not ad.Zero}
    return value, rule(value, list(primals[1:]), moving) if moving else jnp.zeros_like(value)


def _batch(arrays: list[Array], axes: list[int | None], *, rule: _Rule) -> tuple[Array, int]:
    size = next(array.shape[axis] for array, axis in zip(arrays, axes, strict=True) if axis is not None)
    value, first, rest = arrays[0], axes[0], list(axes[1:])
    value = jnp.broadcast_to(value, (size, *value.shape)) if first is None else jnp.moveaxis(value, first, 0)

    def batched(value: Array, inputs: list[Array], moving: dict[int, Array]) -> Array:
        return jax.vmap(rule, (0, rest, {k: rest[k] for k in moving}))(value, inputs, moving)

    return _solution.bind(value, *arrays[1:], rule=batched), 0


ad.primitive_jvps[_solution] = _differentiate
batching.primitive_batchers[_solution] = _batch


def with_tangent(
    value: Array,
    inputs: PyTree,
    equations: Callable[[Array, PyTree], tuple[Callable[[PyTree], Array], Callable[[Array], Array]]],
) -> Array:
    """`value`, which depends on `inputs` as the implicit function theorem says, at every order.

    `equations(value, inputs)` returns a residual as a function of the inputs, and the linear solve that
    turns a change in that residual into the change in `value`. It must close over no traced array.
    """
    leaves, structure = jax.tree.flatten(inputs)
    if not xp.compiles:
        if not any(leaf.dtype.kind == "c" for leaf in leaves):
            return value
        residual, solve = equations(value, xp.stop_gradient(inputs))
        return value + 1j * solve(residual(inputs).imag)

    def rule(value: Array, leaves: list[Array], moving: dict[int, Array]) -> Array:
        residual, solve = equations(value, jax.tree.unflatten(structure, leaves))

        def moved(changed: dict[int, Array]) -> Array:
            return residual(
                jax.tree.unflatten(structure, [changed.get(k, leaf) for k, leaf in enumerate(leaves)])
            )

        return solve(jax.jvp(moved, ({k: leaves[k] for k in moving},), (moving,))[1])

    return _solution.bind(value, *map(jnp.asarray, leaves), rule=rule)
