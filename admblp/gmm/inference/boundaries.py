"""Standard deviations at or near zero.

The moments depend on σ mostly through σ², so their slope in σ vanishes at zero while that in σ² does not
(Ketz 2019). The sandwich is the same in either parameter wherever both slopes exist. So the model is
linearised at an anchor a little way from zero, which gives every other parameter the standard error that it
has when the variance is estimated, and gives σ one that spans its interval.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from admblp.gmm.estimator import Outcome, Task
from admblp.gmm.objectives import Point, Surface
from admblp.gmm.search.space import Space
from admblp.gmm.variance import Influence, influence
from admblp.runtime.trees import Floats

# A σ within this many standard errors of zero has lost its slope.
FLAT = 0.25
# Within this many, its distribution is not near enough to normal, and that of its square is.
NEAR = 6.0
# Where the search for an anchor starts and how far it may go, in units of σ's plausible size.
FIRST, FARTHEST = 0.1, 1.0


class Anchor(NamedTuple):
    """Where the model is linearised."""

    point: Point  # the estimates' moments and weights, with the slopes at the anchor
    effect: Influence
    values: Floats  # (P + L,) the parameters there
    moved: NDArray[np.bool_]  # (P,) the σs that are not at their estimates


def _errors(effect: Influence, variance: Floats) -> Floats:
    """(P + L,) standard errors from Var(ḡ) (M, M); infinite where there is none."""
    errors = np.sqrt(np.abs(np.sum(effect.matrix @ variance * effect.matrix, axis=1)))
    return np.where(effect.unidentified, np.inf, errors)


def _at(task: Task, surface: Surface, point: Point, moved: NDArray[np.bool_], sizes: Floats) -> Anchor | None:
    space = task.space
    negative = (point.x < -1e-3 * space.scale) | (space.upper <= 0)
    x = np.where(moved, np.clip(np.where(negative, -sizes, sizes), space.lower, space.upper), point.x)
    if not (there := surface(x, point)).usable:
        return None
    tilted = point._replace(slopes=there.slopes)
    values = np.concatenate([x, there.moments.linear.values])
    return Anchor(tilted, influence(tilted, space, task.nudges), values, moved)


def anchor(task: Task, surface: Surface, point: Point, deviations: Sequence[int], variance: Floats) -> Anchor:
    """The estimates, with any of the `deviations` (positions in x) that has lost its slope moved off zero."""
    space, size, count = task.space, np.abs(point.x), len(point.x)
    effect, values = influence(point, space, task.nudges), np.append(point.x, point.moments.linear.values)
    plain, errors = (
        Anchor(point, effect, values, np.zeros(count, dtype=bool)),
        _errors(effect, variance)[:count],
    )
    flat = np.isin(np.arange(count), deviations) & space.free & (size < FLAT * errors)
    flat &= size < FARTHEST * space.scale / 2
    if not flat.any():
        return plain
    found, sizes = plain, np.maximum(size, FIRST * space.scale)
    for _ in range(3):
        if (trial := _at(task, surface, point, flat, sizes)) is None:
            break
        found, there = trial, _errors(trial.effect, variance)[:count]
        # Where σ equals its standard error, which is half way to the end of its interval from zero.
        wanted = np.clip(np.sqrt(sizes * there), size, np.maximum(size, FARTHEST * space.scale))
        if not np.isfinite(there[flat]).all() or np.allclose(wanted[flat], sizes[flat], rtol=0.3, atol=0):
            break
        sizes = np.where(flat, np.maximum(wanted, 1e-4 * space.scale), sizes)
    # With few nodes in each market a σ has a slope of its own at zero, and needs no anchor.
    return found if (_errors(found.effect, variance)[:count] < errors / 2)[flat].any() else plain


def pivots(space: Space, at: Anchor, errors: Floats, deviations: Sequence[str]) -> dict[str, float]:
    """For each free σ that is near zero, the value at which its standard error (P + L,) was taken."""
    entries = {label: space.labels.index(label) for label in deviations}
    return {
        label: float(at.values[k])
        for label, k in entries.items()
        if space.free[k] and at.values[k] and (at.moved[k] or abs(at.values[k]) < NEAR * errors[k])
    }


def fixed_slopes(task: Task, outcome: Outcome, deviations: Sequence[str]) -> dict[str, Floats]:
    """(M,) the moments' slope in each fixed parameter. For a σ at zero it is that in the variance."""
    space, point = task.space, outcome.found.point
    slopes, zero = point.slopes.mean, ~space.free & np.isin(space.labels, deviations) & (point.x == 0)
    if zero.any() and not outcome.interrupted:
        there = outcome.surface(point.x + zero * FIRST * space.scale, point)
        slopes = np.where(zero, there.slopes.mean, slopes) if there.usable else slopes
    return {space.labels[k]: slopes[:, k] for k in np.flatnonzero(~space.free) if k not in task.nudges}
