"""Searching from dispersed starts, and telling apart the optima that they reach."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from admblp.gmm.objectives import Point, Surface
from admblp.gmm.search.least_squares import Found, least_squares, second_order
from admblp.gmm.search.space import Space
from admblp.runtime.trees import Floats


@dataclass
class Optimum:
    """A point where searches ended."""

    x: Floats  # (P,)
    objective: float
    starts: int
    converged: bool
    minimum: bool  # whether the second-order condition holds


def is_minimum(point: Point, space: Space, second: Floats) -> bool:
    """Whether J′J + `second` (P, P) is positive definite in the parameters that no bound holds."""
    movable = space.off_zero(point.x).movable(point.x, point.gradient)
    jacobian = point.slopes.residuals
    hessian = (jacobian.T @ jacobian + second)[np.ix_(movable, movable)]
    diagonal = np.diag(hessian)
    if not (diagonal > 0).all():
        return False
    return bool((np.linalg.eigvalsh(hessian / np.sqrt(np.outer(diagonal, diagonal))) > 0).all())


def reachable(surface: Surface, point: Point, x: Floats) -> Point:
    """The model at `x` (P,); if it cannot be computed there, at a point drawn in towards one where it can."""
    for pull in (1.0, 0.5, 0.25, 0.1):
        if (start := surface(point.x + pull * (x - point.x), point)).usable:
            break
    return start


def _mirror(surface: Surface, point: Point, space: Space, columns: NDArray[np.bool_]) -> Point | None:
    """The point with the start's signs in these `columns` (K,) of Σ's factor, if that is another."""
    x, factor = point.x, space.factor
    for k in np.flatnonzero(columns & factor.opposed(x, space.start)):
        if space.holds(moved := factor.flipped(x, np.arange(len(factor.diagonal)) == k)):
            x = moved
    if x is point.x or not point.usable:
        return None
    return mirror if (mirror := surface.at(x, point.moments.solution)).usable else None


def upright(surface: Surface, found: Found, space: Space) -> Found:
    """The same end, with the start's sign in each column of Σ's factor whose sign does not matter."""
    if (mirror := _mirror(surface, found.point, space, space.factor.symmetric)) is None:
        return found
    if found.curvature is not None:
        found.curvature.mirror(np.where(mirror.x == found.point.x, 1.0, -1.0), mirror)
    return found._replace(point=mirror)


def nearly_upright(surface: Surface, found: Found, space: Space) -> Found:
    """Where signs matter only by the error of integration, the optimum's image with the start's signs."""
    if not (space.factor.incidental and found.converged):
        return found
    if (mirror := _mirror(surface, found.point, space, ~space.factor.symmetric)) is None:
        return found
    other = least_squares(surface, mirror, space)
    return other if other.converged and other.point.value < found.point.value + found.point.unit**2 else found


def distinct(surface: Surface, space: Space, ends: Iterable[Found]) -> tuple[Found, list[Optimum]]:
    """The best of the ends of several searches, and the distinct ones in the order of their objectives."""
    optima: list[Optimum] = []
    best: Any = None
    for found in ends:
        best = best or found
        end = found.point
        if end.value < best.point.value * (1 - 1e-9) or (
            found.converged and not best.converged and end.value <= best.point.value * (1 + 1e-9)
        ):
            best = found
        known = next((optimum for optimum in optima if same(optimum, found, space)), None)
        if known is not None:
            known.starts += 1
        else:
            minimum = found.converged and is_minimum(end, space, second_order(surface, end, space))
            optima.append(Optimum(end.x, end.value, 1, found.converged, minimum))
    return best, sorted(optima, key=lambda optimum: optimum.objective)


def same(optimum: Optimum, found: Found, space: Space) -> bool:
    """Whether a search converged to this optimum."""
    point = found.point
    if not (optimum.converged and found.converged):
        return False
    apart = np.abs(optimum.x - point.x) / np.where(space.free, np.abs(point.x) + space.scale, 1.0)
    return bool(
        abs(optimum.objective - point.value) < 1e-6 * (point.value + point.unit**2)
        and apart.max(initial=0) < 0.01
    )
