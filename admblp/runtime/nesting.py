"""Functions that users call inside their own `pmap`, `shard_map` or mesh."""

from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import Any

import jax
import numpy as np
from jax.sharding import PartitionSpec

from admblp.errors import ModelError
from admblp.runtime.blocks import AXIS, Plan
from admblp.runtime.devices import require_float64
from admblp.runtime.trees import PyTree


def _has_plan(node: Any) -> bool:
    return isinstance(getattr(node, "plan", None), Plan)


def _unsplit(node: PyTree) -> PyTree:
    """The same arrays and plans, tied to no devices."""
    if _has_plan(node):
        alone = Plan(node.plan.classes, node.plan.local_devices[:1])
        return replace(jax.tree.map(_unsplit, node), plan=alone)
    mesh = getattr(getattr(node, "sharding", None), "mesh", None)
    return np.asarray(node) if mesh is not None and mesh.axis_names == (AXIS,) else node


def nestable(function: Callable) -> Callable:
    """`jax.jit` of `function(x, *data)`, which leaves the devices to a caller who has a mesh.

    A program has only one mesh, so there each of the caller's devices computes all markets.
    """
    jitted = jax.jit(function)

    @wraps(function)
    def call(x: jax.Array, *data: PyTree) -> Any:
        require_float64()
        meshes = (jax.sharding.get_abstract_mesh(), jax.typeof(x).sharding.mesh)
        theirs = any(mesh.axis_names not in ((), (AXIS,)) for mesh in meshes)
        if theirs or (not isinstance(x, jax.core.Tracer) and x.committed and meshes[1].empty):
            data = jax.tree.map(_unsplit, data, is_leaf=_has_plan)
        if meshes[0].explicit_axes:
            # Solvers do not say how each of their steps is sharded, so that is left to the compiler.
            free = jax.sharding.auto_axes(
                lambda x: jitted(x, *data), axes=meshes[0].explicit_axes, out_sharding=PartitionSpec()
            )
            return free(x)
        try:
            return jitted(x, *data)
        except TypeError as error:
            if meshes[0].manual_axes and "manual ax" in str(error):
                raise ModelError(
                    "Inside jax.shard_map, admblp's solvers need check_vma=False. Pass that."
                ) from error
            raise

    return call
