"""The default optimiser: least squares in a trust region, turning quasi-Newton where residuals are large.

It keeps two models of the objective's curvature, as Dennis, Gay and Welsch (1981) do: Gauss-Newton's
J′J, and J′J plus a secant estimate of what that leaves out. Each step uses the one that predicted better.
"""

from typing import NamedTuple

import numpy as np

from admblp.gmm.objectives import Point, Surface
from admblp.gmm.search.space import Space
from admblp.runtime.trees import Floats

# Distances to the optimum, in standard errors: the search aims for the first and accepts the second.
TARGET = 1e-6
ACCEPTED = 1e-4
MAX_STEPS = 500


class Found(NamedTuple):
    """Where a search ended."""

    point: Point
    distance: float  # the length of a Newton step from there, in standard errors

    @property
    def converged(self) -> bool:
        return self.distance < ACCEPTED


def column_norms(matrix: Floats) -> Floats:
    """(P,) the lengths of the columns of (M, P), with one in place of zero."""
    norms = np.linalg.norm(matrix, axis=0)
    return np.where(norms > 0, norms, 1.0)


def distance(point: Point, space: Space, unit: float, second: Floats | None = None) -> float:
    """The gradient's size on a measure that no rescaling of parameters or moments changes.

    It is the Gauss-Newton step in standard errors, or Newton's, given the `second`-order term (P, P).
    """
    if not point.usable:
        return np.inf
    movable = space.movable(point.x, point.gradient)
    if not movable.any():
        return 0.0
    jacobian = point.slopes.residuals[:, movable]
    norms = column_norms(jacobian)
    jacobian = jacobian / norms
    if second is None:
        step = np.linalg.lstsq(jacobian, point.residuals, rcond=1e-10)[0]
        return float(np.linalg.norm(jacobian @ step) / unit)
    hessian = jacobian.T @ jacobian + second[np.ix_(movable, movable)] / np.outer(norms, norms)
    diagonal = np.sqrt(np.maximum(np.abs(np.diag(hessian)), 1e-300))
    values, vectors = np.linalg.eigh(hessian / np.outer(diagonal, diagonal))
    if values[0] <= 0:
        return np.inf
    gradient = (point.residuals @ jacobian / diagonal) @ vectors
    return float(np.sqrt(np.sum(gradient**2 / values)) / unit)


def second_order(surface: Surface, point: Point, space: Space) -> Floats:
    """(P, P) half the Hessian less J′J, by differences of the exact Jacobian."""
    jacobian = point.slopes.residuals
    term = np.zeros((len(point.x),) * 2)
    steps = 1e-5 * np.minimum(point.unit / column_norms(jacobian), np.abs(point.x) + space.scale)
    for k in np.flatnonzero(space.free):
        step = -steps[k] if point.x[k] + steps[k] > space.upper[k] else steps[k]
        moved = surface(point.x + step * (np.arange(len(steps)) == k), point)
        if moved.usable and step:
            term[k] = point.residuals @ (moved.slopes.residuals - jacobian) / step * space.free
    return (term + term.T) / 2


def judge(surface: Surface, point: Point, space: Space, unit: float) -> Found:
    """How far `point` is from stationary. Where a column of J vanishes, only Newton's step can tell."""
    gap = distance(point, space, unit)
    if point.usable and gap >= ACCEPTED:
        gap = min(gap, distance(point, space, unit, second_order(surface, point, space)))
    return Found(point, gap)


def _within(hessian: Floats, gradient: Floats, radius: float) -> Floats:
    """(P,) the minimum of a quadratic within a ball."""
    values, vectors = np.linalg.eigh(hessian)
    along = gradient @ vectors
    shift = max(0.0, -values[0]) + 1e-14 * max(values[-1], 1e-10)
    for _ in range(50):
        step = along / (values + shift)
        length = np.linalg.norm(step)
        if length <= 1.05 * radius:
            break
        # Newton's method on 1/length, which is nearly linear in the shift (Moré and Sorensen 1983).
        shift += (length / radius - 1) * length**2 / np.sum(step**2 / (values + shift))
    return -vectors @ step


def _propose(
    point: Point, hessian: Floats, scale: Floats, radius: float, space: Space, unit: float
) -> Floats:
    """(P,) the next point. A parameter that would cross a bound stops, and the rest are solved again."""
    x, movable = point.x, space.movable(point.x, point.gradient)
    # Landing on σ = 0 in one stride would strand the search where the gradient vanishes by symmetry.
    lower, upper = (
        np.where(np.isfinite(edge) & (np.abs(edge - x) * scale > 0.01 * unit), 0.1 * x + 0.9 * edge, edge)
        for edge in (space.lower, space.upper)
    )
    target = x.copy()
    while movable.any():
        target[movable] = x[movable]
        gradient = (point.gradient + hessian @ (target - x)) / scale
        scaled = (hessian / np.outer(scale, scale))[np.ix_(movable, movable)]
        target[movable] += _within(scaled, gradient[movable], radius) / scale[movable]
        crossed = (target < lower) | (target > upper)
        if not crossed.any():
            break
        target, movable = np.clip(target, lower, upper), movable & ~crossed
    return target


def _secant(second: Floats, old: Point, new: Point) -> Floats:
    """(P, P) the second-order term, updated to agree with the step just taken."""
    step, change = new.x - old.x, new.gradient - old.gradient
    wanted = new.residuals @ (new.slopes.residuals - old.slopes.residuals)
    if (size := abs(step @ second @ step)) > 0:
        second = second * min(1.0, abs(step @ wanted) / size)
    if (curvature := step @ change) <= 0:
        return second
    miss, direction = wanted - second @ step, change / curvature
    cross = np.outer(miss, direction)
    return second + cross + cross.T - (miss @ step) * np.outer(direction, direction)


def least_squares(surface: Surface, point: Point, space: Space) -> Found:
    """Minimise from `point`. A point where an inner solver fails is a rejected step."""
    if not point.usable:
        return Found(point, np.inf)
    # A model that fits exactly leaves no noise to measure distances by.
    least_unit = max(1e-7 * point.unit, 1e-100)
    scale, radius = column_norms(point.slopes.residuals), np.sqrt(point.value)
    second, augmented, measured, failures = np.zeros((len(scale),) * 2), False, False, 0
    for count in range(1, MAX_STEPS + 1):
        unit, jacobian = max(point.unit, least_unit), point.slopes.residuals
        gap = distance(point, space, unit)
        if gap < TARGET:
            return Found(point, gap)
        stalled = radius < 1e-3 * TARGET * unit or failures >= 12
        flat = augmented and gap > 100 * TARGET and distance(point, space, unit, second) < TARGET
        if stalled and (measured or gap < ACCEPTED):
            break
        if not measured and (stalled or flat or count % 40 == 0):
            second, augmented, measured, failures = second_order(surface, point, space), True, True, 0
            if (newton := distance(point, space, unit, second)) < TARGET:
                return Found(point, newton)
            radius = max(radius, 0.01 * unit)

        gauss = jacobian.T @ jacobian
        x = _propose(point, gauss + augmented * second, scale, radius, space, unit)
        step = x - point.x
        length = float(np.linalg.norm(step * scale))
        plain = -step @ (2 * point.gradient + gauss @ step)
        predictions = (plain, plain - step @ second @ step)
        if not predictions[augmented] > 0:
            radius = min(radius, length) / 4
            continue
        trial = surface(x, point)
        gain = point.value - trial.value
        ratio = gain / predictions[augmented]
        if max(abs(gain), predictions[augmented]) < 1e-11 * max(point.value, unit**2):
            # The objective's last digits are rounding error, but the gradient still points the way.
            known = second if measured else None
            ratio = float(distance(trial, space, unit, known) < distance(point, space, unit, known))
            failures += 3 * (ratio == 0)
        elif trial.usable:
            slow = gain < 0.2 * point.value
            augmented = bool(slow and abs(gain - predictions[1]) < abs(gain - predictions[0]))
        if ratio < 0.25:
            radius = min(radius, length) / (2 if ratio > 0 else 4)
        elif ratio > 0.75:
            radius = max(radius, 3 * length)
        if ratio > 1e-4:
            second, point, measured, failures = _secant(second, point, trial), trial, False, 0
            scale = np.maximum(0.8 * scale, np.linalg.norm(point.slopes.residuals, axis=0))
        else:
            failures += 1
    return judge(surface, point, space, max(point.unit, least_unit))
