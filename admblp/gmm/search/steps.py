"""The next step of a search: the least sum of squares of quadratic residuals, within a ball and a box."""

from typing import NamedTuple

import numpy as np

from admblp.runtime.trees import Floats

ROUNDS = 6
_FRACTIONS = np.array([1.0, 0.85, 0.7, 0.55, 0.4, 0.3, 0.2, 0.12, 0.06, 0.02, 0.005])
_PATH = np.column_stack([_FRACTIONS, _FRACTIONS**2 / 2])


class Region(NamedTuple):
    """The steps s (n,) with |metric·s| ≤ radius and lower ≤ s ≤ upper."""

    metric: Floats
    radius: float
    lower: Floats
    upper: Floats


def _in_ball(hessian: Floats, gradient: Floats, radius: float) -> Floats:
    """(n,) the minimum of a quadratic within a ball."""
    values, vectors = np.linalg.eigh(hessian)
    along = gradient @ vectors
    shift = max(0.0, -values[0]) + 1e-14 * max(values[-1], -values[0], 1e-100)
    for _ in range(50):
        step = along / (values + shift)
        length = float(step @ step) ** 0.5
        if length <= 1.05 * radius:
            break
        # Newton's method on 1/length, which is nearly linear in the shift (Moré and Sorensen 1983).
        shift += (length / radius - 1) * length**2 / (step @ (step / (values + shift)))
    return -vectors @ step


def _in_region(hessian: Floats, gradient: Floats, region: Region, held: Floats) -> Floats:
    """(n,) the same in a region. A parameter that would cross a bound stops, and the rest are solved again.

    `held` (n,) is NaN but for parameters that are known to stop.
    """
    metric, radius, lower, upper = region
    scaled, movable = hessian / metric / metric[:, None], np.isnan(held)
    step = np.where(movable, 0.0, held)
    while movable.any():
        if movable.all():
            step = _in_ball(scaled, gradient / metric, radius) / metric
        else:
            step[movable] = 0.0
            slope = ((gradient + hessian @ step) / metric)[movable]
            step[movable] = _in_ball(scaled[movable][:, movable], slope, radius) / metric[movable]
        if not (crossed := (step < lower) | (step > upper)).any():
            break
        step, movable = np.clip(step, lower, upper), movable & ~crossed
    return step


def propose(residuals: Floats, jacobian: Floats, tensor: Floats, region: Region) -> tuple[Floats, float]:
    """A step (n,), and the fall in the sum of squares that it should bring.

    `tensor` (M, b, b) holds the second derivatives of `residuals` (M,) in the first b parameters.
    """
    b, step, fall = tensor.shape[1], np.zeros(jacobian.shape[1]), 0.0
    flat, jacobian = tensor.reshape(len(tensor), b * b), jacobian.copy()
    for _ in range(ROUNDS):
        gradient, gauss = residuals @ jacobian, jacobian.T @ jacobian
        held = np.where(np.where(gradient > 0, step <= region.lower, step >= region.upper), step, np.nan)
        newton = gauss.copy()
        newton[:b, :b] += (residuals @ flat).reshape(b, b)
        # Gauss-Newton leads, so that curvature which is only a guess does not choose the direction.
        for hessian in (newton, gauss) if fall else (gauss, newton):
            move = _in_region(hessian, gradient - hessian @ step, region, held) - step
            turn = tensor @ move[:b]
            changes = _PATH @ np.array([jacobian @ move, turn @ move[:b]])
            gains = -np.einsum("fm,fm->f", changes, changes + 2 * residuals)
            if (gain := gains[best := gains.argmax()]) > 0:
                break
        else:
            break
        step = step + _FRACTIONS[best] * move
        residuals, fall = residuals + changes[best], fall + gain
        jacobian[:, :b] += _FRACTIONS[best] * turn
        surprise = abs(gain + move @ (2 * gradient + hessian @ move))
        if gain < 1e-3 * fall or (best == 0 and hessian is newton and surprise < 0.01 * fall):
            break
    return step, float(fall)
