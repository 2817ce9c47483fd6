"""The residuals near the optimum as a polynomial, which spares trajectories the model and its derivatives.

The point that a trajectory ends at is accepted or rejected by the exact density (Christen and Fox 2005). So
an error here can slow the chains, but cannot bias them. F free parameters, M moments, T terms.
"""

from itertools import combinations_with_replacement
from math import comb
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from admblp.gmm.objectives import Point, Surface
from admblp.gmm.sampling.tails import Tails
from admblp.gmm.search.space import Space
from admblp.runtime.trees import Codes, Floats

# How far it reaches, in standard deviations beyond the √F of a typical draw.
MARGIN = 2.5
# The most terms that each degree may have. The highest such degree is used.
MOST_TERMS = {5: 100, 4: 100, 3: 1200, 2: 1200}
# Exact values and slopes for each coefficient, and the fewest points to fit and to check.
REDUNDANCY, FEWEST = 3, 8
# The largest root mean squared error of the log density that is allowed.
ERROR = 0.35


class Nearby(NamedTuple):
    """A polynomial within an ellipsoid, in z, which is θ − `centre` in standard deviations."""

    centre: Any  # (F,)
    whitener: Any  # (F, F)
    radius: Any  # () zero if the approximation holds nowhere
    factors: Any  # (T, degree) each term's positions in (1, z)
    coefficients: Any  # (T, M)

    def covers(self, values: Array) -> Array:
        """() whether it stands in for the model at `values` (F,)."""
        z = self.whitener @ (values - self.centre)
        return z @ z < self.radius**2

    def objective(self, values: Array) -> Array:
        """() the residuals' sum of squares at `values` (F,)."""
        z = jnp.append(1.0, self.whitener @ (values - self.centre))
        return jnp.sum((jnp.prod(z[self.factors], axis=1) @ self.coefficients) ** 2)


def _terms(factors: Codes, z: Floats) -> Floats:
    """(1 + F, T) the terms at `z` (F,), and their derivatives."""
    parts, rows = np.append(1.0, z)[factors], np.zeros((1 + len(z), len(factors)))
    for k, column in enumerate(factors.T):
        rows[column, np.arange(len(factors))] += np.delete(parts, k, axis=1).prod(axis=1)
    rows[0] = parts.prod(axis=1)
    return rows


def fit_nearby(surface: Surface, point: Point, space: Space, covariance: Floats, tails: Tails) -> Nearby:
    """Fit exact residuals and Jacobians within an ellipsoid of `covariance` (F, F), and check on others."""
    free, root, size = space.free, np.linalg.cholesky(covariance), len(covariance)
    degree = max((own for own, most in MOST_TERMS.items() if comb(size + own, own) <= most), default=0)
    factors = np.array(list(combinations_with_replacement(range(1 + size), degree)), dtype=int)
    centre, whitener, radius = point.x[free], np.linalg.inv(root), np.sqrt(size) + MARGIN
    nowhere = Nearby(centre, whitener, np.float64(0), factors, np.zeros((len(factors), len(point.residuals))))
    if not degree:
        return nowhere

    fitted = max(REDUNDANCY * len(factors) // (1 + size), FEWEST)
    reaches = [np.linspace(max(radius - 4, 0.5), radius, n) for n in (fitted, max(fitted // 4, FEWEST))]
    rng, points, direction = np.random.default_rng(0), [], np.zeros(size)
    for k, reach in enumerate(np.concatenate(reaches)):
        direction = -direction if k % 2 else rng.standard_normal(size)
        x = point.x.copy()
        x[free] += reach * root @ direction / np.linalg.norm(direction)
        # Reflected at the bounds, so that points do not pile up on them.
        x = np.clip(2 * np.clip(x, space.lower, space.upper) - x, space.lower, space.upper)
        points.append(surface(np.where(free, x, point.x), point))
        if not points[-1].usable:
            return nowhere

    terms = np.array([_terms(factors, whitener @ (own.x[free] - centre)) for own in points])
    exact = np.array([np.vstack([own.residuals, (own.slopes.residuals[:, free] @ root).T]) for own in points])
    values = np.array([own.value for own in points])

    def relevance(objective: Floats) -> Floats:
        """One where the posterior lies, and less where it is far lower."""
        rise = (objective - point.value) / tails.inflation
        return 1 / np.maximum(rise / (size + np.sqrt(2 * size) + 2), 1) ** 2

    def solve(count: int) -> Floats:
        weights = relevance(values[:count])[:, None, None]
        left, right = ((own[:count] * weights).reshape(-1, own.shape[2]) for own in (terms, exact))
        return np.linalg.lstsq(left, right, rcond=1e-10)[0]

    guesses, values_left = np.sum((terms[fitted:, 0] @ solve(fitted)) ** 2, axis=1), values[fitted:]
    errors = (guesses - values_left) / (2 * tails.inflation) * relevance(np.minimum(guesses, values_left))
    if not np.sqrt(np.mean(errors**2)) < ERROR:
        return nowhere
    return nowhere._replace(radius=np.float64(radius), coefficients=solve(len(points)))
