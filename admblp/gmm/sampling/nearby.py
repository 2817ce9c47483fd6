"""The residuals' Jacobian near the optimum as a linear function, which spares the sampler differentiating.

The leapfrog is reversible and keeps volume under any force that depends on the position alone, and every
point is weighed by the exact density. So an error here can slow the chains, but cannot bias them.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from admblp.gmm.objectives import Point, Surface
from admblp.gmm.search.space import Space
from admblp.runtime.trees import Floats

# The radii that are tried, in standard deviations beyond the √F of a typical draw.
MARGINS = (0.5, 1.5, 2.5)
# The largest error of the force that is allowed, where a standard deviation's restoring force is one.
FORCE_ERROR = 0.4


class Nearby(NamedTuple):
    """J(θ) ≈ J + H·z within an ellipsoid, z being θ − `centre` in standard deviations."""

    centre: Any  # (F,)
    whitener: Any  # (F, F)
    radius: Any  # () zero if the approximation holds nowhere
    terms: Any  # (M, F, 1 + F) J and H

    def covers(self, values: Array) -> Array:
        """() whether the approximation was found good as far out as `values` (F,)."""
        z = self.whitener @ (values - self.centre)
        return z @ z < self.radius**2

    def jacobian(self, values: Array) -> Array:
        """(M, F) at `values` (F,)."""
        return self.terms[:, :, 0] + self.terms[:, :, 1:] @ (self.whitener @ (values - self.centre))


def fit_nearby(surface: Surface, point: Point, space: Space, covariance: Floats) -> Nearby:
    """Fit exact Jacobians on ever larger ellipsoids of `covariance` (F, F), for as long as they fit well."""
    free, root, size = space.free, np.linalg.cholesky(covariance), len(covariance)
    whitener = np.linalg.inv(root)
    best = Nearby(point.x[free], whitener, np.float64(0), np.zeros((len(point.residuals), size, 1 + size)))
    others = np.random.default_rng(0).standard_normal((4 * (size > 1), size))
    directions = np.vstack([np.eye(size), -np.eye(size), others / np.linalg.norm(others, axis=1)[:, None]])
    points = [point]
    for radius in np.sqrt(size) + np.array(MARGINS):
        for direction in directions:
            x = point.x.copy()
            x[free] = np.clip(x[free] + radius * root @ direction, space.lower[free], space.upper[free])
            points.append(surface(x, point))
            if not points[-1].usable:
                return best
        features = np.array([np.append(1, whitener @ (other.x - point.x)[free]) for other in points])
        exact = np.array([other.slopes.residuals[:, free] for other in points])
        terms = np.einsum("kn,nmf->mfk", np.linalg.pinv(features), exact)
        misses = exact - np.einsum("mfk,nk->nmf", terms, features)
        errors = np.einsum("nm,nmf->nf", [other.residuals for other in points], misses) @ root
        if not np.linalg.norm(errors, axis=1).max() < FORCE_ERROR:
            break
        best = best._replace(radius=radius, terms=terms)
    return best
