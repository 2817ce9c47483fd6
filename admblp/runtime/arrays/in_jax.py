"""`xp` in JAX: `jax.numpy`, and the few functions that it lacks."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from admblp.runtime.arrays import solving

compiles = True
solve, solve_dominant = solving.solve, solving.solve_dominant
stop_gradient = lax.stop_gradient
while_loop = lax.while_loop
segment_sum = jax.ops.segment_sum


def __getattr__(name: str) -> Any:
    return getattr(jnp, name)


def put(array: Array, positions: Any, values: Array) -> Array:
    """A copy of `array` with `values` at these positions."""
    return jnp.asarray(array).at[positions].set(values)


def block_diag(*blocks: Array) -> Array:
    return jax.scipy.linalg.block_diag(*blocks)


def cholesky(matrix: Array) -> Array:
    """The lower factor of (n, n); NaN if it is not positive definite."""
    return lax.linalg.cholesky(matrix)


def solve_triangular(matrix: Array, right: Array, lower: bool) -> Array:
    """x (n, k) such that the triangular `matrix` (n, n) · x = `right`."""
    return lax.linalg.triangular_solve(matrix, right, left_side=True, lower=lower)


def positive_definite(matrix: Array) -> Array:
    """() whether (n, n) is."""
    # One market at a time, for the reason that `solving` gives.
    return jnp.isfinite(sequential_vmap(jnp.linalg.cholesky)(lax.stop_gradient(matrix))).all()


def jacobian(function: Callable[[Array], Array], point: Array) -> Array:
    """(m, n), a column at a time: all at once would hold n copies of every array inside the function."""
    return lax.map(jax.linearize(function, point)[1], jnp.eye(len(point))).T


def along(function: Callable[[Array], Any], size: int) -> tuple[Any, Any]:
    """For a function of (size,) that returns a pair: at zero, its first part's derivatives and its second."""
    return jax.jacfwd(function, has_aux=True)(jnp.zeros(size))


def custom_root(gap: Callable, start: Array, find: Callable, tangent: Callable) -> tuple[Array, Any]:
    """The root (n,) and the status from `find(gap, start)`, with the derivative that `tangent` solves for."""
    return lax.custom_root(gap, start, find, tangent, has_aux=True)


def frozen(function: Callable[[Array], Array], example: Array) -> Callable[[Array], Array]:
    """The function, with no derivative in what it closes over."""
    explicit, constants = jax.closure_convert(function, example)
    return lambda x: explicit(x, *lax.stop_gradient(constants))
