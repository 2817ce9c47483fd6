"""Optimising with Optax, in coordinates where the problem is round and of unit size."""

from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from admblp.errors import ModelError
from admblp.gmm.moments import Model, Weighting
from admblp.gmm.objectives import Point, Surface, objective
from admblp.gmm.search.least_squares import Found, column_norms, distance, judge
from admblp.gmm.search.space import Space
from admblp.runtime.compiling import compiled

STEPS = 40
TARGET = 1e-6  # the distance to aim for, in standard errors
MAX_ROUNDS = 150


@cache
def _named(name: str) -> optax.GradientTransformation:
    # Built once, because a transformation is part of the compiled program's identity.
    if name == "lbfgs":
        return optax.lbfgs()
    return optax.adabelief(optax.cosine_decay_schedule(0.1, STEPS, 0.1), b1=0.7)


class _Frame(NamedTuple):
    """Coordinates u (P,) for x = centre + axes·u, in which the objective is about ½|u − u*|²."""

    centre: Any  # (P,)
    axes: Any  # (P, P)
    lower: Any  # (P,)
    upper: Any  # (P,)
    value: Any  # () the objective at the centre
    size: Any  # () the length of a unit step, in whitened residuals


@partial(compiled, static_argnums=0)
def _round(transformation: Any, model: Model, weighting: Weighting, hint: Array, frame: _Frame) -> Array:
    """(P,) the best point of one run of the transformation."""
    optimizer = optax.with_extra_args_support(transformation)

    def place(u: Array) -> Array:
        x = frame.centre + frame.axes @ u
        # Unlike a clip, this keeps the whole gradient at the bound itself.
        return jnp.where(x < frame.lower, frame.lower, jnp.where(x > frame.upper, frame.upper, x))

    def loss(u: Array, hint: Array) -> tuple[Array, Array]:
        value, moments = objective(model, place(u), weighting, hint)
        return (value - frame.value) / (2 * frame.size**2), moments.solution

    def advance(carry: tuple, _: None) -> tuple[tuple, None]:
        u, state, hint, best, lowest = carry
        (value, solution), gradient = jax.value_and_grad(loss, has_aux=True)(u, hint)
        usable = jnp.isfinite(value) & jnp.isfinite(gradient).all()
        better = usable & (value < lowest + 1e-12 * frame.value / frame.size**2)
        best, lowest = jnp.where(better, u, best), jnp.where(better, value, lowest)
        hint, gradient = jnp.where(usable, solution, hint), jnp.where(usable, gradient, 0.0)
        updates, state = optimizer.update(
            gradient, state, u, value=value, grad=gradient, value_fn=lambda v: loss(v, hint)[0]
        )
        moved = jnp.where(usable & jnp.isfinite(updates).all(), u + updates, (u + best) / 2)
        return (jnp.where(jnp.isfinite(moved), moved, best), state, hint, best, lowest), None

    origin = jnp.zeros_like(frame.centre)
    first = (origin, optimizer.init(origin), hint, origin, jnp.array(jnp.inf))
    return place(lax.scan(advance, first, length=STEPS)[0][3])


def descend(surface: Surface, point: Point, space: Space, optimizer: Any) -> Found:
    """Minimise from `point` by "adabelief", "lbfgs" or any Optax transformation.

    It runs in rounds. Each whitens the parameters by the Gauss-Newton matrix and scales them by the
    distance still to go, so one learning rate suits every problem and every stage of it.
    """
    if isinstance(optimizer, str):
        optimizer = _named(optimizer)
    elif not isinstance(optimizer, optax.GradientTransformation):
        raise ModelError(
            f"optimizer must be 'auto', 'adabelief', 'lbfgs' or an Optax transformation such as "
            f"optax.adam(0.1), not {type(optimizer).__name__}."
        )
    if not point.usable:
        return Found(point, np.inf)
    model, least_unit = surface.model.for_gradients(), max(1e-7 * point.unit, 1e-100)
    caution, failures = 1.0, 0
    for _ in range(MAX_ROUNDS):
        unit = max(point.unit, least_unit)
        gap = distance(point, space, unit)
        if gap < TARGET or failures == 5:
            break
        movable = space.movable(point.x, point.gradient)
        jacobian = point.slopes.residuals[:, movable]
        # A column that vanishes, as at σ = 0, must not make its parameter's steps boundless.
        norms = np.maximum(column_norms(jacobian), 1e-3 * unit / (np.abs(point.x) + space.scale)[movable])
        values, vectors = np.linalg.eigh((jacobian / norms).T @ (jacobian / norms))
        size, axes = caution * gap * unit, np.zeros((len(movable),) * 2)
        root = vectors / np.sqrt(np.maximum(values, 1e-10)) @ vectors.T
        axes[np.ix_(movable, movable)] = size * root / norms[:, None]
        frame = _Frame(point.x, axes, space.lower, space.upper, point.value, size)
        trial = surface(
            np.array(_round(optimizer, model, surface.weighting, point.moments.solution, frame)), point
        )
        level = trial.value < point.value * (1 + 1e-11) and distance(trial, space, unit) < gap
        if level or trial.value < point.value * (1 - 1e-11):
            point, caution, failures = trial, min(1.0, 2 * caution), 0
        else:
            caution, failures = caution / 8, failures + 1
    return judge(surface, point, space, max(point.unit, least_unit))
