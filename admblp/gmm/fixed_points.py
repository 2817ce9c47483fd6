"""Fixed points: an accelerated solver, and its derivative by the implicit function theorem."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from admblp.runtime.arrays.namespace import xp
from admblp.runtime.trees import PyTree

MEMORY = 6
ROUNDING = 8 * 2.0**-52


class FixedPoint(NamedTuple):
    """A solver's answer. `value` means nothing unless `converged` is true."""

    value: PyTree
    converged: Array  # () bool
    iterations: Array  # () int


class _Search(NamedTuple):
    point: Array  # (n,) where the map is evaluated next
    image: Array  # (n,) the last accepted point's image
    residual: Array  # (n,) and its residual
    history: Array  # (MEMORY, 2, n) orthonormal changes of the residual, with those of the image
    stored: Array  # () rows of history in use; -1 before the first point of a cycle
    best: Array  # (n,) image of the point with the smallest residual
    error: Array  # () that residual's largest entry
    iterations: Array  # ()
    size: Array  # () of the start and its image


def anderson(
    step: Callable[[Array], Array], start: Array, tolerance: float | Array, max_iterations: int | Array
) -> FixedPoint:
    """Solve x = step(x) for a vector (n,) by restarted Anderson acceleration. Not differentiable.

    The history is kept orthonormal, so the least-squares problem needs no linear solve. An
    extrapolation that fails or overshoots is dropped for a plain step from the best point.
    """

    def unfinished(search: _Search) -> Array:
        # Rounding grows with the solution, but a point that has run off must not pass for that reason.
        allowed = tolerance + ROUNDING * xp.minimum(xp.max(xp.abs(search.best)), 1e7 * search.size)
        return ~(search.error <= allowed)

    def advance(search: _Search) -> _Search:
        image = step(search.point)
        residual = image - search.point
        error = xp.max(xp.where(xp.isnan(residual), xp.inf, xp.abs(residual)))
        # Plain steps always stand, so that the solver does no worse than plain iteration.
        plain = search.stored <= 0
        accepted = (error < xp.inf) & (plain | (error < 4 * search.error))
        improved = accepted & (plain | (error < search.error))
        best = xp.where(improved, image, search.best)

        history = xp.where(search.stored < MEMORY, search.history, 0.0)
        slot = search.stored % MEMORY
        change = xp.stack([residual - search.residual, image - search.image])
        size = xp.sum(change[0] ** 2)
        overlap = xp.sum(history[:, 0] * change[0][None], axis=1)
        change = change - xp.sum(overlap[:, None, None] * history, axis=0)
        length = xp.sum(change[0] ** 2)
        usable = accepted & (search.stored >= 0) & (length > 1e-14 * size)
        history = xp.where(
            (xp.arange(MEMORY) == slot)[:, None, None], change * (1 / xp.sqrt(length)), history
        )
        history = xp.where(usable, history, 0.0)
        mix = xp.sum(history[:, 0] * residual[None], axis=1)
        point = xp.where(accepted, image - xp.sum(mix[:, None] * history[:, 1], axis=0), best)
        stored = xp.where(usable, slot + 1, xp.where(accepted, 0, -1))
        stuck = plain & ~accepted
        return _Search(
            point,
            image,
            residual,
            history,
            stored,
            best,
            xp.where(improved, error, search.error),
            xp.where(stuck, max_iterations, search.iterations + 1),
            xp.where(search.iterations == 0, search.size + xp.where(accepted, error, 0.0), search.size),
        )

    history = xp.zeros((MEMORY, 2, len(start)), start.dtype)
    first = _Search(
        start,
        start,
        start,
        history,
        xp.array(-1),
        start,
        xp.array(xp.inf),
        xp.array(0),
        xp.max(xp.abs(start)),
    )
    last = xp.while_loop(lambda s: unfinished(s) & (s.iterations < max_iterations), advance, first)
    return FixedPoint(last.best, ~unfinished(last), last.iterations)


def forward_fixed_point(
    step: Callable[[Array], Array], start: Array, max_iterations: int | Array
) -> FixedPoint:
    """Solve x = step(x) for (n,), with the tangent found as a fixed point of its own. Forward mode only."""

    def root(gap: Callable[[Array], Array], point: Array) -> tuple[Array, Array]:
        found = anderson(lambda x: x - gap(x), point, 1e-13, max_iterations)
        # Integers among the auxiliary outputs would break differentiation.
        return found.value, xp.stack([found.converged * 1.0, found.iterations * 1.0])

    def tangent(operator: Callable[[Array], Array], right: Array) -> Array:
        scale = xp.maximum(xp.max(xp.abs(right)), 1e-300)
        found = anderson(lambda u: u + right / scale - operator(u), right / scale, 1e-11, max_iterations)
        return xp.where(found.converged, found.value * scale, xp.nan)

    value, status = xp.custom_root(lambda x: x - step(x), start, root, tangent)
    return FixedPoint(value, status[0] > 0, status[1].astype(int))


def fixed_point(
    f: Callable[[PyTree, PyTree], PyTree],
    start: PyTree,
    params: PyTree,
    *,
    tolerance: float = 1e-13,
    max_iterations: int = 1000,
) -> FixedPoint:
    """Solve x = f(x, params), differentiably in `params` and in whatever `f` closes over.

    Reverse mode only: the adjoint is itself a fixed point (Chia 2021, section 3.2), so no Jacobian
    is formed and the derivative does not depend on `start`. If the adjoint does not converge, the
    derivative is NaN.
    """
    flat, unravel = ravel_pytree(jax.tree.map(lambda leaf: xp.asarray(leaf, float), start))

    def step(x: Array) -> Array:
        return ravel_pytree(f(unravel(x), params))[0]

    # Tracing turns everything that the map closes over into explicit arguments.
    traced = jax.make_jaxpr(step)(flat)

    def explicit(x: Array, constants: PyTree) -> Array:
        return jax.core.eval_jaxpr(traced.jaxpr, constants, x)[0]

    frozen = xp.stop_gradient(traced.consts)
    found = anderson(lambda x: explicit(x, frozen), xp.stop_gradient(flat), tolerance, max_iterations)
    value = implicit(explicit, max_iterations, found.value, traced.consts)
    return found._replace(value=unravel(value))


@partial(jax.custom_vjp, nondiff_argnums=(0, 1))
def implicit(f: Callable[[Array, PyTree], Array], max_iterations: int, value: Array, params: PyTree) -> Array:
    """Return `value` (n,), a solution of x = f(x, params), with the derivative of that solution."""
    return value


def _forward(f: Callable, max_iterations: int, value: Array, params: PyTree) -> tuple[Array, PyTree]:
    # Calling the decorated function makes second derivatives implicit too.
    value = implicit(f, max_iterations, value, params)
    return value, (value, params)


def _backward(f: Callable, max_iterations: int, saved: PyTree, cotangent: Array) -> tuple[None, PyTree]:
    value, params = saved
    _, in_value = jax.vjp(lambda x: f(x, params), value)
    _, in_params = jax.vjp(lambda p: f(value, p), params)

    def solve(operator: Callable[[Array], Array], right: Array) -> Array:
        scale = xp.maximum(xp.max(xp.abs(right)), 1e-300)
        unit = right / scale
        found = anderson(lambda u: u + unit - operator(u), unit, 1e-12, max_iterations)
        return xp.where(found.converged, found.value * scale, xp.nan)

    adjoint = lax.custom_linear_solve(lambda u: u - in_value(u)[0], cotangent, solve, solve)
    return None, in_params(adjoint)[0]


implicit.defvjp(_forward, _backward)
