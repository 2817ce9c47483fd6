"""Whether the CUE's quasi-posterior lies at its peak, or on the plateau where its objective levels off.

The density is integrated along rays from the optimum under fixed weights, which have no plateau. The rays
are those on which the data say least, so the check errs towards finding one. F parameters are free.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import fdtri

from admblp.gmm.objectives import Point, Surface
from admblp.gmm.sampling.priors import Priors
from admblp.gmm.sampling.tails import Tails
from admblp.gmm.search.space import Space
from admblp.runtime.trees import Floats

# The peak is the region that holds this much of the posterior under fixed weights.
PEAK = 0.9999
# The plateau starts this many times as far out. Nearer, the CUE's peak is only skewed.
MARGIN = 2.0
# The share of the posterior's variance that may come from it.
NEGLIGIBLE = 0.05
# The ratio of successive distances along a ray, before the plateau and on it.
STRIDES, MOST_STRIDES = (1.4, 2.0), 40


def peak_height(tails: Tails, reach: float = 1.0) -> float:
    """The largest objective under fixed weights within the peak, or within `reach` times its radius."""
    rise = tails.inflation * tails.size * fdtri(tails.size, min(tails.dof, 1e6), PEAK)
    return float(tails.least + reach**2 * rise)


def _updated(surface: Surface, point: Point) -> float:
    """The objective under the weights of `point` itself, with the linear parameters fitted again."""
    moments = point.moments
    try:
        root = np.linalg.cholesky(moments.covariance + surface.weighting.noise)
    except np.linalg.LinAlgError:
        return np.inf
    mean, slope = (np.linalg.solve(root, own) for own in (moments.mean, moments.linear.slope))
    basis = np.linalg.qr(slope)[0]
    return float(surface.model.sample.count) * float(np.sum((mean - basis @ (basis.T @ mean)) ** 2))


def _directions(optimum: Floats, covariance: Floats, spread: Floats) -> Floats:
    """(n, F) away from zero, where all tastes grow together, and each way along the principal axes."""
    axes = np.linalg.eigh(covariance / np.outer(spread, spread))[1].T[::-1] * spread
    outward = [optimum] if len(optimum) > 1 and optimum.any() else []
    return np.array([*outward, *(sign * axis for axis in axes for sign in (1, -1))])


def has_plateau(
    surface: Surface, point: Point, space: Space, priors: Priors, covariance: Floats, tails: Tails
) -> bool:
    """Whether the plateau matters, judged from the optimum of fixed weights and its `covariance` (F, F)."""
    free, optimum, size = space.free, point.x[space.free], len(covariance)
    log_prior: Any = priors.log
    whitener, height = np.linalg.inv(np.linalg.cholesky(covariance)), peak_height(tails, MARGIN)
    own = tails._replace(least=np.float64(_updated(surface, point)))
    prior, lowest = float(log_prior(optimum).sum()), float(own.half(0.0))

    def along(direction: Floats) -> Iterator[tuple[bool, float]]:
        """For each stretch of a ray, whether it is on the plateau, and the log of its part in E[r²]."""
        step, last, before = direction * np.sqrt(size) / 2 / np.linalg.norm(whitener @ direction), point, 0.0
        for _ in range(MOST_STRIDES):
            x = point.x.copy()
            x[free] = np.clip(optimum + step, space.lower[free], space.upper[free])
            if (radius := float(np.linalg.norm(whitener @ (x[free] - optimum)))) <= before:
                return
            volume = (size + 1) * np.log(radius) + np.log(radius - before) + float(log_prior(x[free]).sum())
            # Here the prior leaves nothing, even to a perfect fit.
            if last.value > height and volume - lowest < prior - float(own.half(own.least)) - 10:
                return
            if not (last := surface(x, last)).usable:
                return
            yield last.value > height, volume - float(own.half(_updated(surface, last)))
            step, before = step * STRIDES[last.value > height], radius

    rays, near, far = _directions(optimum, covariance, priors.spread), -np.inf, -np.inf
    for direction in rays:
        for beyond, part in along(direction):
            if np.isfinite(part):
                near, far = (near, np.logaddexp(far, part)) if beyond else (np.logaddexp(near, part), far)
        if far > near + np.log(len(rays)) > -np.inf:
            return True
    return bool(far > np.logaddexp(near, far) + np.log(NEGLIGIBLE))
