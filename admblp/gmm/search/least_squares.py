"""The default optimiser: least squares in a trust region, with a quadratic model of each residual."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from admblp.gmm.objectives import Point, Surface
from admblp.gmm.search.curvature import Curvature
from admblp.gmm.search.space import Space
from admblp.gmm.search.steps import Region, propose
from admblp.runtime.trees import Floats

# Distances to the optimum, in standard errors: the search aims for the first and accepts the second.
TARGET = 1e-5
ACCEPTED = 1e-4
MAX_STEPS = 250
MOST_STRIDES = 4
# No step is predicted to move an inner solution by more than this.
LEAP = 100.0
# An inner solution beyond this, and well beyond where it began, is running off.
RUNAWAY = 500.0


class Found(NamedTuple):
    """Where a search ended."""

    point: Point
    distance: float  # the length of a Newton step from there, in standard errors
    curvature: Curvature | None = None  # what the search learnt on its way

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
    if not values[0] > 0:
        return np.inf
    gradient = (point.residuals @ jacobian / diagonal) @ vectors
    return float(np.sqrt(np.sum(gradient**2 / values)) / unit)


def second_order(surface: Surface, point: Point, space: Space, curvature: Curvature | None = None) -> Floats:
    """(P, P) half the Hessian less J′J, by differences of the exact Jacobian, which `curvature` learns."""
    jacobian = point.slopes.residuals
    term = np.zeros((len(point.x),) * 2)
    steps = 1e-5 * np.minimum(point.unit / column_norms(jacobian), np.abs(point.x) + space.scale)
    for k in np.flatnonzero(space.free):
        step = -steps[k] if point.x[k] + steps[k] > space.upper[k] else steps[k]
        moved = surface(point.x + step * (np.arange(len(steps)) == k), point)
        if moved.usable and step:
            term[k] = point.residuals @ (moved.slopes.residuals - jacobian) / step * space.free
            if curvature is not None:
                curvature.remember(moved)
    return (term + term.T) / 2


def judge(surface: Surface, point: Point, space: Space, unit: float) -> Found:
    """How far `point` is from stationary. Where a column of J vanishes, only Newton's step can tell."""
    space = space.off_zero(point.x)
    gap = distance(point, space, unit)
    if point.usable and gap >= ACCEPTED:
        gap = min(gap, distance(point, space, unit, second_order(surface, point, space)))
    return Found(point, gap)


class Proposal(NamedTuple):
    """A step that has not been tried yet."""

    x: Floats  # (P,)
    fall: float  # in the objective, as predicted
    length: float  # in the trust region's measure
    whole: bool  # whether the trust region left it as long as it wanted to be


class Descent:
    """One search in progress. A point where an inner solver fails is a rejected step."""

    def __init__(
        self, surface: Surface, point: Point, space: Space, curvature: Curvature | None = None
    ) -> None:
        """`point` is usable, and some parameter is free."""
        self.surface, self.space = surface, space.off_zero(point.x)
        if ((inside := np.clip(point.x, self.space.lower, self.space.upper)) != point.x).any():
            point = moved if (moved := surface(inside, point)).usable else point
        self.curvature = curvature or Curvature(point, self.space)
        # A model that fits exactly leaves no noise to measure distances by.
        self.least_unit = max(1e-7 * point.unit, 1e-100)
        self.radius = self.size = max(np.sqrt(point.value), 1e-100)
        self.farthest = max(RUNAWAY, 3 * surface.largest(point.moments.solution))
        self.metric, self.blind = np.zeros(self.space.free.sum()), 0
        self.natural = self.space.natural[self.space.free]
        wary = self.space.natural.copy()
        wary[space.factor.lone] = False
        self.wary = wary[self.space.free]
        self.arrive(point, np.inf)

    def arrive(self, point: Point, fall: float) -> None:
        """Stand at `point`, after a step that promised this `fall`."""
        space, curvature = self.space, self.curvature
        self.point, self.unit, self.measured, self.failures = (
            point,
            max(point.unit, self.least_unit),
            False,
            0,
        )
        self.jacobian, self.gap = curvature.jacobian(point), distance(point, space, self.unit)
        # Jacobian columns vanish at σ = 0, so they measure steps only where there is no natural scale.
        sizes = self.size * curvature.scale / space.strides(point.x)[space.free]
        self.metric = np.where(
            self.natural, sizes, np.maximum(0.8 * self.metric, column_norms(self.jacobian))
        )
        if self.natural.any():
            self.radius = min(self.radius, MOST_STRIDES * self.size)
        self.flat = False
        if self.gap > TARGET and fall < (0.01 * self.unit) ** 2:
            if space.factor.correlated and space.factor.symmetric.all():
                self.gap = min(
                    self.gap, distance(point, space, self.unit, curvature.second(point, known=True))
                )
            if self.gap > 100 * ACCEPTED:
                self.flat = distance(point, space, self.unit, curvature.second(point)) < TARGET

    def propose(self) -> Proposal:
        point, space, scale = self.point, self.space, self.curvature.scale
        rooms = ((edge - point.x)[space.free] / scale for edge in (space.lower, space.upper))
        # A bound may be next to a pole or hold a spurious minimum, so the last of the way is another step.
        lower, upper = (np.where(self.wary & (np.abs(room) > 0.1), 0.9 * room, room) for room in rooms)
        region = Region(self.metric, self.radius, lower, upper)
        step, fall = propose(point.residuals, self.jacobian, self.curvature.tensor, region)
        x, length = point.x.copy(), float(np.linalg.norm(step * self.metric))
        x[space.free] += step * scale
        rounding = 1e-13 * (space.scale + np.abs(x)) * space.free
        x = np.where(
            x < space.lower + rounding, space.lower, np.where(x > space.upper - rounding, space.upper, x)
        )
        return Proposal(x, fall, length, length < 0.9 * self.radius)

    def attempt(self, proposal: Proposal) -> None:
        point, (x, fall, length, _) = self.point, proposal
        if not fall > 0:
            self.radius, self.failures = self.radius / 4, self.failures + 1
            return
        if (leap := self.surface.largest((hint := point.hint(x)) - point.moments.solution)) > LEAP:
            self.radius = min(self.radius, length) * max(0.1, 0.8 * LEAP / leap)
            return
        trial = self.surface.at(x, hint)
        gain = point.value - trial.value
        if max(abs(gain), fall) < 1e-11 * max(point.value, self.unit**2):
            # The objective's last digits are rounding error, but the gradients still tell its change.
            gain, self.blind = float((point.gradient + trial.gradient) @ (point.x - x)), self.blind + 1
        ratio = gain / fall
        if ratio < 0.25:
            self.radius = min(self.radius, length) / (2 if ratio > 0 else 3)
        elif ratio > 0.6:
            self.radius = max(self.radius, 2.5 * length)
        if trial.value < 10 * point.value:
            self.curvature.remember(trial)
            self.curvature.centre(trial if ratio > 1e-4 else point)
        if ratio > 1e-4:
            self.arrive(trial, fall)
        else:
            self.failures += 1

    def measure(self) -> None:
        """Measure the curvature, where what was learnt of it does not get the search further."""
        second = second_order(self.surface, self.point, self.space, self.curvature)
        self.curvature.centre(self.point)
        self.gap = min(self.gap, distance(self.point, self.space, self.unit, second))
        self.measured, self.failures, self.radius = True, 0, max(self.radius, 1e-3 * self.size)

    @np.errstate(all="ignore")
    def run(self, target: float = TARGET, enough: Callable[[Point, Proposal], bool] | None = None) -> Found:
        """Go on until the distance is below `target`, or until `enough` says so before a step."""
        revivals = 0
        for _ in range(MAX_STEPS):
            if self.gap < target or self.surface.largest(self.point.moments.solution) > self.farthest:
                break
            stalled = self.failures >= 12 or self.blind > (2 if self.gap < ACCEPTED else 10)
            if stalled and (self.measured or self.gap < ACCEPTED or revivals == 2):
                break
            proposal = self.propose()
            if enough is not None and enough(self.point, proposal):
                break
            if stalled or (self.flat and not self.measured):
                revivals, self.blind = revivals + stalled, 0
                self.measure()
            else:
                self.attempt(proposal)
        else:
            if self.gap >= ACCEPTED:
                self.measure()
        return Found(self.point, self.gap, self.curvature)


def least_squares(
    surface: Surface, point: Point, space: Space, curvature: Curvature | None = None, target: float = TARGET
) -> Found:
    """Minimise from `point`, with the `curvature` of an earlier search of this space if there was one."""
    if not point.usable or not space.free.any():
        return Found(point, 0.0 if point.usable else np.inf)
    return Descent(surface, point, space, curvature).run(target)
