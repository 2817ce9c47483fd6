"""Solving conditions that may hold derivatives of their own, so that no further one can be taken of them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
from jax import Array

from admblp.gmm.fixed_points import FixedPoint, anderson
from admblp.runtime.arrays.namespace import xp

Function = Callable[[Array], Array]
DIFFERENCE, PRECISE, ENOUGH = 1e-7, 1e-13, 1e-11
# A step changes no entry by more than this, or this fraction of it, and is halved down to this length.
LONGEST, SHORTEST = 0.5, 1e-3


def differences(function: Function, point: Array) -> Array:
    """(n, n) the Jacobian by forward differences, at a point (n,) whose entries are of order one."""
    value, places = function(point), xp.arange(len(point))

    def advance(state: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, column = state
        slope = (function(point + DIFFERENCE * (places == column)) - value) / DIFFERENCE
        return xp.where((places == column)[None], slope[:, None], matrix), column + 1

    start = (xp.zeros((len(point), len(point))), xp.array(0))
    return xp.while_loop(lambda state: state[1] < len(point), advance, start)[0]


def inverse_slope(function: Function, point: Array) -> Array:
    """(n, n) the inverse of `differences`."""
    return xp.solve(differences(function, point), xp.eye(len(point)))


class _Steps(NamedTuple):
    point: Array  # (n,)
    value: Array  # (n,)
    length: Array  # () of the next step, as a fraction of Newton's; zero to end the run
    moved: Array  # () bool: this Jacobian has given a step
    iterations: Array  # ()


def newton(function: Function, start: Array, max_iterations: int | Array) -> FixedPoint:
    """A root (n,) by damped steps. A Jacobian serves for as long as each step cuts the next to a fifth."""

    def unfinished(state: _Steps) -> Array:
        return ~(xp.max(xp.abs(state.value)) <= PRECISE) & (state.iterations < max_iterations)

    def run(state: _Steps) -> _Steps:
        inverse = inverse_slope(function, state.point)

        def advance(state: _Steps) -> _Steps:
            step = inverse @ state.value
            reach = xp.max(xp.abs(step) / xp.maximum(xp.abs(state.point), 1.0))
            point = state.point - state.length * step / xp.maximum(reach / LONGEST, 1.0)
            value = function(point)
            ratio = xp.sum((inverse @ value) ** 2) / xp.sum(step**2)
            shorter = xp.where(state.moved | (state.length < SHORTEST), 0.0, state.length / 2)
            return _Steps(
                xp.where(ratio < 1, point, state.point),
                xp.where(ratio < 1, value, state.value),
                xp.where(ratio < 1, xp.where(ratio < 0.04, 1.0, 0.0), shorter),
                state.moved | (ratio < 1),
                state.iterations + 1,
            )

        state = state._replace(length=xp.array(1.0), moved=xp.array(False))
        return xp.while_loop(lambda state: unfinished(state) & (state.length > 0), advance, state)

    def hopeful(state: _Steps) -> Array:
        return unfinished(state) & state.moved & ~(xp.max(xp.abs(state.value)) <= ENOUGH)

    end = xp.while_loop(
        hopeful, run, _Steps(start, function(start), xp.array(1.0), xp.array(True), xp.array(0))
    )
    return FixedPoint(end.point, xp.max(xp.abs(end.value)) <= ENOUGH, end.iterations)


def implicit_fixed_point(step: Function, start: Array) -> Array:
    """x (n,) = step(x) for entries of order one, with its derivative in either mode; NaN if not found."""

    def root(gap: Function, point: Array) -> tuple[Array, Array]:
        found = anderson(lambda x: x - gap(x), point, 1e-14, 100)
        return found.value, xp.where(xp.max(xp.abs(gap(found.value))) <= ENOUGH, 1.0, xp.nan)

    def tangent(operator: Function, right: Array) -> Array:
        axes = xp.eye(len(right))
        rows = jax.vmap(operator)(axes) if xp.compiles else xp.stack([operator(axis) for axis in axes])
        return xp.solve(rows.T, right)

    value, sound = xp.custom_root(lambda x: x - step(x), start, root, tangent)
    return value * sound
