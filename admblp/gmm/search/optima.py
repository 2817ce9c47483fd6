"""Searching from dispersed starts, and telling apart the optima that they reach."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from admblp.gmm.objectives import Point, Surface
from admblp.gmm.search.least_squares import Found, second_order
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


def is_minimum(surface: Surface, point: Point, space: Space) -> bool:
    """Whether the Hessian is positive definite in the parameters that no bound holds."""
    movable = space.movable(point.x, point.gradient)
    jacobian = point.slopes.residuals
    hessian = (jacobian.T @ jacobian + second_order(surface, point, space))[np.ix_(movable, movable)]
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
        known = next((optimum for optimum in optima if _same(optimum, found, space)), None)
        if known is not None:
            known.starts += 1
        else:
            minimum = found.converged and is_minimum(surface, end, space)
            optima.append(Optimum(end.x, end.value, 1, found.converged, minimum))
    return best, sorted(optima, key=lambda optimum: optimum.objective)


def _same(optimum: Optimum, found: Found, space: Space) -> bool:
    point = found.point
    if not (optimum.converged and found.converged):
        return False
    apart = np.abs(optimum.x - point.x) / (np.abs(point.x) + space.scale)
    return bool(
        abs(optimum.objective - point.value) < 1e-6 * (point.value + point.unit**2)
        and apart.max(initial=0) < 0.01
    )
