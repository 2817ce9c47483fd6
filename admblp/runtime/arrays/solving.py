"""Dense linear solves inside a market.

On a CPU, jaxlib's batched LAPACK calls each block one of XLA's threads while waiting for the others, so as
many independent calls as there are cores never return. These solves take a batch one matrix at a time.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

# Up to this size, eliminating in all markets at once beats calling LAPACK for each.
SMALL = 32


def _in_turn(function: Callable, plain: Callable, size: int, batched: list[bool], *arguments: Array) -> Any:
    """`function` over a batch in turn on a CPU, and `plain` over all of it at once elsewhere."""
    whole = [
        a if mapped else jnp.broadcast_to(a, (size, *a.shape))
        for a, mapped in zip(arguments, batched, strict=True)
    ]
    return lax.platform_dependent(
        *whole, cpu=lambda *arrays: lax.map(lambda one: function(*one), arrays), default=jax.vmap(plain)
    )


def _plain_factor(matrix: Array) -> tuple[Array, Array]:
    factors, _, permutation = lax.linalg.lu(matrix)
    return factors, permutation


_factor = custom_vmap(_plain_factor)


@_factor.def_vmap
def _factor_batch(size: int, batched: list[bool], matrix: Array) -> tuple[Any, tuple[bool, bool]]:
    return _in_turn(_factor, _plain_factor, size, batched, matrix), (True, True)


def _substitution(transposed: bool) -> Callable[[Array, Array], Array]:
    """Forward and back substitution with LU factors (n, n), for right sides (n, k)."""

    def plain(factors: Array, right: Array) -> Array:
        solve = partial(lax.linalg.triangular_solve, factors, left_side=True, transpose_a=transposed)
        for lower in (not transposed, transposed):
            right = solve(right, lower=lower, unit_diagonal=lower)
        return right

    substitute = custom_vmap(plain)

    @substitute.def_vmap
    def batch(size: int, batched: list[bool], factors: Array, right: Array) -> tuple[Array, bool]:
        if batched[0]:
            return _in_turn(substitute, plain, size, batched, factors, right), True
        # Directions of a derivative share the matrix, and are just more columns.
        columns = jnp.moveaxis(right, 0, 1)
        return jnp.moveaxis(
            substitute(factors, columns.reshape(len(factors), -1)).reshape(columns.shape), 1, 0
        ), True

    return substitute


_SUBSTITUTE = {transposed: _substitution(transposed) for transposed in (False, True)}


def solve(matrix: Array, right: Array, product: Callable[[Array], Array] | None = None) -> Array:
    """x (n,) or (n, k) such that `matrix` (n, n) · x = `right`, in every mode of differentiation.

    `product` computes matrix · x in a way that is cheaper to differentiate, if there is one.
    """
    factors, permutation = _factor(lax.stop_gradient(matrix))

    def substitute(transposed: bool, values: Array) -> Array:
        return _SUBSTITUTE[transposed](factors, values.reshape(len(values), -1)).reshape(values.shape)

    return lax.custom_linear_solve(
        product or (lambda x: matrix @ x),
        right,
        lambda _, values: substitute(False, values[permutation]),
        lambda _, values: jnp.zeros_like(values).at[permutation].set(substitute(True, values)),
    )


def _inverse(matrix: Array) -> Array:
    """(n, n) by Gauss-Jordan elimination without pivoting."""
    steps = jnp.arange(len(matrix))

    def eliminate(k: Array, rest: Array) -> Array:
        row, column = (
            lax.dynamic_index_in_dim(rest, k, axis, allow_negative_indices=False) for axis in (0, 1)
        )
        own = steps == k
        row = jnp.where(own[None], 1.0, row) / lax.dynamic_index_in_dim(
            row, k, 1, allow_negative_indices=False
        )
        return jnp.where(own[:, None], row, jnp.where(own[None], 0.0, rest) - column * row)

    return lax.fori_loop(0, len(matrix), eliminate, matrix)


def solve_dominant(matrix: Array, right: Array) -> Array:
    """As `solve`, for a matrix that needs no pivoting: diagonally dominant, or a rescaled definite one."""
    if len(matrix) > SMALL:
        return solve(matrix, right)
    inverse = _inverse(lax.stop_gradient(matrix))
    return lax.custom_linear_solve(
        lambda x: matrix @ x, right, lambda _, b: inverse @ b, lambda _, b: b @ inverse
    )
